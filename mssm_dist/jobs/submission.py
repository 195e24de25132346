"""Checking a job before it is submitted, as far as this machine can see its stores."""

from typing import Any

from mssm_dist.errors import InputError
from mssm_dist.families import Likelihood
from mssm_dist.head.results import Results
from mssm_dist.jobs.run.preparation import Prepared, prepare, require_same, specification_of
from mssm_dist.jobs.settings import JobSettings
from mssm_dist.jobs.suggested_formula import require_suggestible
from mssm_dist.store import files
from mssm_dist.store.locations import is_url
from mssm_dist.store.results_format import RESULTS, Origin
from mssm_dist.store.study import Study
from mssm_dist.store.study_format import EEG, STUDY
from mssm_dist.terms.rows import require_columns

# Planning reads the covariates of all rows, which beyond this is too much for a login node.
_MOST_ROWS_TO_PLAN = 2**21


def checked_record(job: JobSettings, *, overwrite: bool) -> dict[str, Any]:
    """The job as plain data, with paths that mean the same in every process."""
    if not isinstance(overwrite, bool):
        raise InputError(f"overwrite={overwrite!r}: use True or False.")
    require_suggestible(job)
    places = {"study": files.locate(job.study), "output": files.locate(job.output)}
    # A formula that cannot be suggested here stays empty, and the driver writes it.
    record = job.model_dump(mode="json") | places | ({} if job.formula else {"formula": ""})
    if isinstance(job.family, Likelihood) and not isinstance(record["family"], str):
        raise InputError(
            f"A submitted job is plain data, and cannot carry this {type(job.family).__name__}. "
            "Put the class in a module that the cluster can import, and give its import path: "
            "family='module:Class', or family={'name': 'module:Class', ...} with its arguments. "
            "run() takes any instance."
        )
    # The study's own roles are not known yet, and any will do to check the other options.
    stand_in = {} if job.predictors is None else {"formula": f"{EEG} ~ 1"}
    spec = specification_of(job.model_copy(update=stand_in), ("series",), "time")
    # The credentials for an object store may be on the cluster alone.
    if is_url(places["study"]) or files.kind_at(places["study"]) != STUDY.kind:
        return record
    study = Study.open(places["study"])
    if study.n_samples > _MOST_ROWS_TO_PLAN:
        require_columns(spec.variables, [*study.columns, *study.channels, EEG])
        return record
    prepared = prepare(job)
    if job.predictors is not None:
        record["formula"] = prepared.job.formula
    if not overwrite and not is_url(places["output"]):
        _require_resumable(prepared, record)
    return record


def _require_resumable(prepared: Prepared, record: dict[str, Any]) -> None:
    output = record["output"]
    if files.kind_at(output) != RESULTS.kind:
        files.check_vacant(output, RESULTS, overwrite=False)
        return
    origin = Origin(record, prepared.study.path, prepared.study.fingerprint())
    require_same(prepared, origin, Origin.of(files.open_store(output, RESULTS)), Results(output))
