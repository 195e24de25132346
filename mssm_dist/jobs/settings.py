"""A job: one model for each channel of a study, as plain, validated data."""

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any, Literal

import pydantic

from mssm_dist.design.control import Control
from mssm_dist.errors import InputError, suggestion
from mssm_dist.jobs.job_file import read_settings
from mssm_dist.jobs.progress import Reporter
from mssm_dist.store.locations import checked

if TYPE_CHECKING:
    from distributed import Client

    from mssm_dist.head.results import Results
    from mssm_dist.jobs.handle import JobHandle


def _as_text(value: Any) -> Any:
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _as_names(value: Any) -> Any:
    if isinstance(value, str):
        return (value,)
    return tuple(value) if hasattr(value, "__iter__") and not isinstance(value, Mapping) else value


def _as_family(value: Any) -> Any:
    """An instance of one of our families becomes its table. A user's likelihood stays as it is."""
    if isinstance(value, str | Mapping):
        return value if isinstance(value, str) else dict(value)
    from mssm_dist.families import Likelihood, catalogue

    family = catalogue.resolve(value)
    return value if isinstance(value, Likelihood) else catalogue.as_plain(family)


def _as_record(family: Any) -> Any:
    if isinstance(family, str | dict):
        return family
    from mssm_dist.families import catalogue

    return catalogue.as_plain(family)


def _as_formulas(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return value[0] if len(value) == 1 else tuple(value)
    return value


def _as_control(value: Any) -> Any:
    if not isinstance(value, Mapping):
        if value is not None and not isinstance(value, Control):
            raise InputError(f"expected md.Control or a table of its keys, not {value!r}.")
        return value or Control()
    for key, given in value.items():
        if key in Job.model_fields:
            raise InputError(f"{key!r} is a key of the job itself. Put it before [control].")
        if key not in Control.__dataclass_fields__:
            raise InputError(
                f"unknown key {key!r}. {suggestion(key, Control.__dataclass_fields__)}"
            )
        if isinstance(given, bool):
            raise InputError(f"{key!r} should be a number, not {given!r}.")
    return Control(**value)


_Path = Annotated[str, pydantic.BeforeValidator(_as_text), pydantic.AfterValidator(checked)]
_Names = Annotated[tuple[str, ...] | None, pydantic.BeforeValidator(_as_names)]
_Family = Annotated[Any, pydantic.BeforeValidator(_as_family), pydantic.PlainSerializer(_as_record)]

# For these keys pydantic's own words name only one of the forms that are allowed.
_WANTED = {
    "ar1": "should be a number or 'estimate'",
    "channels": "should be a name or a list of names",
    "formula": "should be a formula or a list of formulas",
    "series": "should be a name or a list of names",
}


class Job(pydantic.BaseModel):
    """One model for each channel of a study.

    Parameters
    ----------
    study, output
        The study, and the results store to write.
    formula
        As in `fit`, with `eeg` for the channel's signal and `series` for the trial.
    channels
        Names, or ranges such as "FP1..CPZ". All by default.
    family, link, weights, event, select, ar1, method, solver, control
        As in `fit`. A family with settings may be a table: {"name": "scaled_t", "df": 4}. A
        likelihood of your own is an instance or, also for `submit`, a path: "module:Class".
    strategy
        "channels" fits each channel as one task, and "sharded" spreads each fit over the workers.
    series, time
        The study fixes these. If they are given, they must be the study's.
    """

    model_config = pydantic.ConfigDict(frozen=True, extra="forbid", strict=True)

    study: _Path
    output: _Path
    formula: Annotated[str | tuple[str, ...], pydantic.BeforeValidator(_as_formulas)]
    channels: _Names = None
    family: _Family = "gaussian"
    link: str | None = None
    weights: str | None = None
    event: str | None = None
    select: bool = False
    series: _Names = None
    time: str | None = None
    ar1: float | Literal["estimate"] | None = None
    method: str = "auto"
    solver: str = "auto"
    strategy: Literal["auto", "channels", "sharded"] = "auto"
    control: Annotated[Control, pydantic.BeforeValidator(_as_control)] = Control()

    def __init__(self, /, **settings: Any) -> None:
        try:
            super().__init__(**settings)
        except pydantic.ValidationError as error:
            raise InputError(_explained(error)) from None

    @classmethod
    def from_file(cls, path: str | os.PathLike[str]) -> "Job":
        """Read a TOML file that has the same keys. Its relative paths start from its folder."""
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"Expected the path of a job file, such as 'job.toml', not {path!r}.")
        try:
            return cls(**read_settings(path))
        except InputError as error:
            raise InputError(f"{os.fspath(path)}: {error}") from None

    def run(
        self,
        *,
        workers: int | None = None,
        client: "Client | None" = None,
        overwrite: bool = False,
        progress: Reporter | None = None,
    ) -> "Results":
        """Fit what the output does not hold yet, and return the results, failed channels and all.

        Parameters
        ----------
        workers
            The size of the local cluster. By default there is a worker for each core.
        client
            A Dask client to use in place of a local cluster.
        overwrite
            Replace the results at `output`, whichever job wrote them.
        progress
            Called at each step with an object that has `stage`, `done`, `total` and `dashboard`.
        """
        from mssm_dist.jobs.run.running import run

        return run(self, workers, client, overwrite=overwrite, report=progress)

    def submit(self, address: "str | Client", *, overwrite: bool = False) -> "JobHandle":
        """Hand the job to a Dask scheduler, where it goes on after this process has ended.

        Parameters
        ----------
        address
            The scheduler's address, or a client that is connected to it.
        overwrite
            As in `run`.
        """
        from mssm_dist.jobs.handle import JobHandle, Submissions

        submissions = Submissions(address)
        return JobHandle(submissions, submissions.submit(self, overwrite=overwrite))


def _explained(error: pydantic.ValidationError) -> str:
    problems: dict[object, str] = {}
    for problem in sorted(error.errors(), key=lambda p: p["type"] != "extra_forbidden"):
        key = problem["loc"][0]
        if key in ("workers", "scheduler", "overwrite"):
            problems[key] = f"unknown key {key!r}. It belongs to a run of the job: use --{key}."
        elif problem["type"] == "extra_forbidden":
            problems[key] = f"unknown key {key!r}. {suggestion(key, Job.model_fields)}"
        elif problem["type"] == "missing":
            problems[key] = f"the key {key!r} is required."
        elif problem["type"] == "value_error":
            problems[key] = f"in {key!r}: {problem['ctx']['error']}"
        else:
            wanted = _WANTED.get(str(key), problem["msg"].removeprefix("Input "))
            problems.setdefault(key, f"{key!r} {wanted}, not {problem['input']!r}.")
    return next(iter(problems.values()))
