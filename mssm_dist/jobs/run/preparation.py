"""All that can be checked and planned before a cluster starts, and the opening of the output."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from mssm_dist.design.observations import complete_rows, observe
from mssm_dist.design.overlap import overlap_plan
from mssm_dist.design.plan import Plan, make_plan
from mssm_dist.design.response_summary import ResponseSummary
from mssm_dist.design.specification import Specification
from mssm_dist.errors import InputError, listing
from mssm_dist.head.results import Results, store_of
from mssm_dist.jobs.cluster.interrupts import uninterrupted
from mssm_dist.jobs.settings import JobSettings
from mssm_dist.jobs.suggested_formula import formula_of
from mssm_dist.store import files
from mssm_dist.store.channel_names import channel_range, find_channel
from mssm_dist.store.format_1 import upgrade
from mssm_dist.store.results_format import (
    RESULTS,
    Origin,
    ResultsWriter,
    create_results,
    study_places,
)
from mssm_dist.store.spans import read_span, spans_of
from mssm_dist.store.study import Study
from mssm_dist.store.study_format import EEG
from mssm_dist.terms.rows import require_columns
from mssm_dist.terms.series import SERIES
from mssm_dist.text import counted

# The keys that say where and how a job runs or what its report shows, and not what it fits.
_EXECUTION_KEYS = ("study", "output", "channels", "series", "time", "strategy", "effects")
# These count through the formula that they give.
_SUGGESTION_KEYS = ("predictors", "subject", "item")


@dataclass(frozen=True)
class Prepared:
    """A checked job with its formula, study and plan.

    `plan` holds for every channel with no missing sample. `channels` are in the output's order.
    """

    job: JobSettings
    study: Study
    channels: tuple[str, ...]
    plan: Plan


def dropped_note(prepared: Prepared) -> str:
    """What no channel can use, for lack of a covariate or for a weight of 0. Empty if nothing."""
    plan, study = prepared.plan, prepared.study
    if not plan.n_dropped:
        return ""
    table = study.table(plan.spec.columns, None)
    is_complete = complete_rows(plan.spec, table)
    lacking = [name for name in table if table[name][~is_complete].isna().any()]
    if plan.spec.overlap:
        n_events = table[SERIES][~is_complete].nunique()
        return (
            f"{counted(plan.n_dropped, 'sample')} in the windows of {counted(n_events, 'event')} "
            f"with a missing value in {listing(lacking)}"
        )
    n_series = study.n_series - (len(observe(plan.spec, table).bounds) - 1)
    whole = f", among them {n_series:,} of the {study.n_series:,} series altogether" * bool(
        n_series
    )
    reasons = [f"a missing value in {listing(lacking)}"] * bool(lacking)
    reasons += ["a weight of 0"] * (plan.spec.weights is not None or not lacking)
    return f"{counted(plan.n_dropped, 'row')} with {' or '.join(reasons)}{whole}"


def prepare(job: JobSettings) -> Prepared:
    study = Study.open(job.study)
    job = job.model_copy(update={"formula": formula_of(job)})
    spec = _specification(job, study)
    needed = spec.variables if spec.overlap else spec.columns
    require_columns(needed, [*study.columns, *([EEG] if study.channels else [])])
    for effect in job.effects:
        effect.require_columns([name for name in spec.columns if name != EEG], study.columns)
    study = study.with_regions(_regions(job, study))
    channels = _channels(job, study, spec)
    return Prepared(job, study, channels, plan_for(study, spec))


def plan_for(study: Study, spec: Specification, channel: str | None = None) -> Plan:
    """The plan for the rows that `channel` has, or else for all rows."""
    if spec.overlap:
        return _overlap_plan(study, spec)
    table = study.table(spec.columns, channel)
    observed = observe(spec, table)
    plan = make_plan(spec, observed, len(table), keep_series=True)[0]
    if EEG not in spec.columns:
        ResponseSummary.of(plan, observed).require_fit(plan, repr(spec.response.label))
    return plan


def specification_of(
    job: JobSettings, series: tuple[str, ...], time: str, event_column: str | None = None
) -> Specification:
    options: dict[str, Any] = {"series": series, "time": time, "event_column": event_column}
    shared = Specification.__dataclass_fields__.keys() & JobSettings.model_fields.keys()
    options |= {name: getattr(job, name) for name in shared - options.keys()}
    spec = Specification(**options)
    if job.overlap and job.strategy == "sharded":
        raise InputError("overlap=True fits each channel as one task. Leave strategy out.")
    if job.smoothing == "shared" and not spec.is_linear:
        raise InputError(
            f'smoothing="shared" needs the family "gaussian" with the identity link, not '
            f'{spec.family!r}. Use smoothing="channel".'
        )
    if job.smoothing == "shared" and job.strategy == "sharded":
        raise InputError(
            'smoothing="shared" spreads whole channels over the workers. Leave strategy out.'
        )
    return spec


def _specification(job: JobSettings, study: Study) -> Specification:
    for option, given, own in (
        ("series", job.series, study.series_keys),
        ("time", job.time, study.time),
    ):
        if given not in (None, own):
            raise InputError(f"{option}={given!r}, but the study has {own!r}. Leave {option} out.")
    event_column = _event_column(job, study) if job.overlap else None
    spec = specification_of(job, study.series_keys, study.time, event_column)
    if job.strategy == "sharded" and not spec.family.sums_over_rows:
        raise InputError(
            'strategy="sharded" needs a likelihood that is a sum over rows, and this one is not. '
            'Use strategy="channels", or declare sums_over_rows = True in a class of your own.'
        )
    for name in spec.columns:
        if name in study.channels and name not in study.columns:
            raise InputError(
                f"{name!r} is a channel. Write 'eeg' as the response, and choose it with "
                f"channels=[{name!r}] (--channels on the command line)."
            )
    if EEG in spec.columns and EEG not in spec.response.columns:
        raise InputError("'eeg' can only be the response. Put it before the '~'.")
    if EEG in spec.columns and not study.channels:
        raise InputError(
            f"{study.path} was imported without channels, and so has no 'eeg'. Use a column as the "
            "response, or import it again with its channels."
        )
    return spec


def _event_column(job: JobSettings, study: Study) -> str | None:
    """Raises InputError unless the study's epochs can be put back into their recordings."""
    remedy = "Import the continuous recording with `epochs` (--epochs), and without a baseline."
    if (placement := study.manifest.placement) is None:
        raise InputError(
            f"overlap=True needs epochs that know their place in the recording, and those of "
            f"{study.path} do not. {remedy} MNE's epochs will do too, if they were not resampled."
        )
    if placement.is_baseline_corrected:
        raise InputError(
            f"The epochs of {study.path} were baseline-corrected, so they are no longer pieces of "
            f"one recording, which overlap=True needs. {remedy} A high-pass filter removes drifts."
        )
    if placement.event_column is None and isinstance(job.formula, dict):
        raise InputError(f"The epochs of {study.path} have no names of events. Give one formula.")
    return placement.event_column


def _overlap_plan(study: Study, spec: Specification) -> Plan:
    plan, placement = overlap_plan(spec, study.table(spec.columns, None)), study.manifest.placement
    # A channel's own task would take this refusal for the fault of that channel.
    read_span(study, spans_of(study, len(study.channels))[0], spec, study.channels[:1])
    if not (placement and placement.n_lost):
        return plan
    lost = (
        f"The study lacks {counted(placement.n_lost, 'epoch')} that were dropped, so the responses "
        "to their events stay in their neighbours. Import the continuous recording with `epochs` "
        "and `reject`, which keeps every event."
    )
    return replace(plan, warnings=(*plan.warnings, lost))


def _channels(job: JobSettings, study: Study, spec: Specification) -> tuple[str, ...]:
    if EEG not in spec.columns:
        if job.channels is not None or job.regions:
            key = "regions" if job.regions else "channels"
            raise InputError(f"{key} are given, but the response is not 'eeg'. Remove one of them.")
        return (spec.response.label,)
    if job.channels is None:
        return study.channels
    if not job.channels and not job.regions:
        raise InputError("The list of channels is empty. Name some, or leave it out to fit all.")
    return _named([*job.channels, *study.regions], study.channels)


def _named(given: Sequence[str], channels: Sequence[str]) -> tuple[str, ...]:
    """The channels that these names and ranges cover, each once and in the study's order."""
    find = partial(find_channel, names=channels, owner="The study")
    wanted = {name for item in given for name in channel_range(item, channels, find)}
    return tuple(name for name in channels if name in wanted)


def _regions(job: JobSettings, study: Study) -> dict[str, tuple[str, ...]]:
    regions = {}
    for name, members in job.regions.items():
        if not name.strip() or name in study.channels:
            raise InputError(
                f"The region {name!r} needs a name that no channel has, such as 'parietal'."
            )
        if not members:
            raise InputError(f"The region {name!r} is empty. List its channels.")
        try:
            regions[name] = _named(members, study.channels)
        except InputError as error:
            raise InputError(f"In the region {name!r}: {error}") from None
    return regions


def open_output(prepared: Prepared, *, overwrite: bool) -> tuple[ResultsWriter, list[int]]:
    """A new output, or that of an earlier run of the same job, and the slots left to fit."""
    job, study = prepared.job, prepared.study
    path = files.locate(job.output)
    record = job.model_dump(mode="json") | {"study": study.path, "output": path}
    places = study_places(study.path, path)
    origin = Origin(
        record, study_fingerprint=study.fingerprint(), method=prepared.plan.spec.method, **places
    )
    if overwrite or files.kind_at(path) != RESULTS.kind:
        with uninterrupted():
            create_results(
                path, origin, study, prepared.channels, prepared.plan.design, overwrite=overwrite
            )
        return ResultsWriter(path, origin.identity), list(range(len(prepared.channels)))
    results = Results(path)
    earlier = Origin.of(files.open_store(path, RESULTS))
    require_same(prepared, origin, earlier, results)
    if earlier.study_path != study.path:
        files.open_store(path, RESULTS, writable=True).update_attributes(places)
    if earlier.job.get("effects", []) != record["effects"]:
        revised = {**earlier.job, "effects": record["effects"]}
        files.open_store(path, RESULTS, writable=True).update_attributes({"job": revised})
    writer = ResultsWriter(path, earlier.identity)
    if slots := sorted(set(range(len(results))) - set(store_of(results).finished())):
        upgrade(writer, prepared.plan.design)
    for slot in slots:
        writer.write_state(slot, "pending")
    return writer, slots


def with_first_method(prepared: Prepared) -> Prepared:
    """The job with the method that its open output began with, whatever "auto" means today."""
    if prepared.job.method != "auto":
        return prepared
    plan, output = prepared.plan, files.open_store(files.locate(prepared.job.output), RESULTS)
    method = Origin.of(output).method or plan.spec.family.methods[0]
    if method == plan.spec.method:
        return prepared
    return replace(prepared, plan=replace(plan, spec=replace(plan.spec, method=method)))


def require_same(prepared: Prepared, origin: Origin, earlier: Origin, results: Results) -> None:
    """Raise InputError unless the earlier results are of the same model, channels and data."""
    remedy = "Choose another output, or replace it with overwrite=True (--overwrite)."
    # A key that a later release has added counts with its default.
    known = {key: value for key, value in earlier.job.items() if key in JobSettings.model_fields}
    before = JobSettings(**known).model_dump(mode="json")
    ignored = (*_EXECUTION_KEYS, *_SUGGESTION_KEYS)
    differing = [k for k, v in origin.job.items() if k not in ignored and before[k] != v]
    if "regions" not in differing and results.channels != prepared.channels:
        differing.append("channels")
    if differing:
        raise InputError(
            f"{results.path} already holds the results of a job with another "
            f"{listing(differing)}. {remedy}"
        )
    if earlier.study_fingerprint != origin.study_fingerprint:
        raise InputError(
            f"{results.path} already holds results for other data: the study has changed, or is "
            f"another one. {remedy}"
        )
