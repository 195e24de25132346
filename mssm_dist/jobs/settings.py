"""The keys of a job and their validation. `Job` adds the ways to run it."""

import inspect
import os
from collections.abc import Mapping
from typing import Any, Literal

import pydantic
import pydantic_core

from mssm_dist.design.control import Control
from mssm_dist.errors import InputError, suggestion
from mssm_dist.jobs.effect_settings import EffectSettings, read_effect
from mssm_dist.store.locations import checked


def _as_text(value: Any) -> Any:
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _as_names(value: Any) -> Any:
    if isinstance(value, str):
        return (value,)
    return tuple(value) if hasattr(value, "__iter__") and not isinstance(value, Mapping) else value


def _as_regions(value: Any) -> Any:
    if not isinstance(value, Mapping):
        return {} if value is None else value
    return {name: _as_names(members) for name, members in value.items()}


def _as_effects(value: Any) -> Any:
    if isinstance(value, Mapping):
        raise InputError("expected a list of tables. In a job file, begin each with [[effects]].")
    return tuple(map(read_effect, value)) if isinstance(value, list | tuple) else value


def _as_family(value: Any) -> Any:
    """Turn a built-in family into its name and settings. Leave a user's likelihood as it is."""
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
    return dict(value) if isinstance(value, Mapping) else value


def _as_error_model(value: float | str | None) -> float | str | None:
    if isinstance(value, str) and value != "estimate":
        from mssm_dist.design.error_model import error_model

        try:
            error_model(value)
        except InputError:
            raise pydantic_core.PydanticCustomError("error_model", "unknown") from None
    return value


def _as_control(value: Any) -> Any:
    if not isinstance(value, Mapping):
        if value is not None and not isinstance(value, Control):
            raise InputError(f"expected md.Control or a table of its keys, not {value!r}.")
        return value or Control()
    for key, given in value.items():
        if key in JobSettings.model_fields:
            raise InputError(f"{key!r} is a key of the job itself. Put it before [control].")
        if key not in Control.__dataclass_fields__:
            raise InputError(
                f"unknown key {key!r}. {suggestion(key, Control.__dataclass_fields__)}"
            )
        if isinstance(given, bool):
            raise InputError(f"{key!r} should be a number, not {given!r}.")
    return Control(**value)


# For these keys pydantic's own words name only one of the forms that are allowed.
_WANTED = {
    "ar1": "should be a number or 'estimate'",
    "channels": "should be a name or a list of names",
    "effects": "should be a list of tables, each with a term",
    "predictors": "should be a name or a list of names",
    "regions": "should give a list of channels for each name",
    "formula": "should be a formula, a list of formulas, or a table of them by event",
    "series": "should be a name or a list of names",
}


class JobSettings(pydantic.BaseModel):
    """What to fit and where to write it, as frozen data. `Job` documents the keys.

    Once a formula has been suggested, it stands beside the predictors that it was written for.
    """

    model_config = pydantic.ConfigDict(frozen=True, extra="forbid", strict=True)

    study: str
    output: str
    formula: str | tuple[str, ...] | dict[str, str] | None = None
    predictors: tuple[str, ...] | None = None
    subject: str | None = None
    item: str | None = None
    channels: tuple[str, ...] | None = None
    family: Any = "gaussian"
    link: str | None = None
    weights: str | None = None
    event: str | None = None
    select: bool = False
    series: tuple[str, ...] | None = None
    time: str | None = None
    ar1: float | str | None = None
    method: str = "auto"
    solver: str = "auto"
    strategy: Literal["auto", "channels", "sharded"] = "auto"
    smoothing: Literal["channel", "shared"] = "channel"
    overlap: bool = False
    control: Control = Control()
    regions: dict[str, tuple[str, ...]] = {}
    effects: tuple[EffectSettings, ...] = ()

    # Validators within the annotations would fill the signature that help() shows.
    _read_paths = pydantic.field_validator("study", "output", mode="before")(_as_text)
    _check_paths = pydantic.field_validator("study", "output")(checked)
    _read_formula = pydantic.field_validator("formula", mode="before")(_as_formulas)
    _read_names = pydantic.field_validator("channels", "series", "predictors", mode="before")(
        _as_names
    )
    _read_regions = pydantic.field_validator("regions", mode="before")(_as_regions)
    _read_effects = pydantic.field_validator("effects", mode="before")(_as_effects)
    _read_family = pydantic.field_validator("family", mode="before")(_as_family)
    _check_ar1 = pydantic.field_validator("ar1")(_as_error_model)
    _read_control = pydantic.field_validator("control", mode="before")(_as_control)
    _write_family = pydantic.field_serializer("family")(staticmethod(_as_record))

    def __init__(self, /, **settings: Any) -> None:
        """Validate the keys. Raises InputError for one that is unknown, missing or wrong."""
        try:
            super().__init__(**settings)
        except pydantic.ValidationError as error:
            raise InputError(_explained(error)) from None
        self._check_model()
        if self.predictors is not None and "ar1" not in settings and self._is_linear:
            # As with any default, the key does not count as given.
            vars(self)["ar1"] = "estimate"

    def _check_model(self) -> None:
        if self.formula is None and self.predictors is None:
            raise InputError("the key 'formula' is required, or 'predictors' in its place.")
        if self.predictors is None and (self.subject, self.item) != (None, None):
            raise InputError(
                "'subject' and 'item' go with 'predictors'. Beside a formula, leave them out, and "
                "write their random terms into it."
            )

    @property
    def _is_linear(self) -> bool:
        """Only such a model can have AR(1) errors."""
        family = self.family if isinstance(self.family, dict) else {"name": self.family}
        link = self.link or family.get("link", "identity")
        return family.get("name") == "gaussian" and link == "identity"

    def __hash__(self) -> int:
        """Of some keys only, since tables have no hash."""
        return hash((self.study, self.output, str(self.formula)))


# help() then lists the keys for __init__ too, in place of **settings.
_SELF = inspect.Parameter("self", inspect.Parameter.POSITIONAL_ONLY)
_KEYS = inspect.signature(JobSettings).parameters.values()
vars(JobSettings.__init__)["__signature__"] = inspect.Signature([_SELF, *_KEYS])


def _explained(error: pydantic.ValidationError) -> str:
    problems: dict[object, str] = {}
    for problem in sorted(error.errors(), key=lambda p: p["type"] != "extra_forbidden"):
        key = problem["loc"][0]
        if key in ("workers", "worker_memory", "scheduler", "overwrite"):
            flag = str(key).replace("_", "-")
            problems[key] = f"unknown key {key!r}. It belongs to a run of the job: use --{flag}."
        elif problem["type"] == "extra_forbidden":
            problems[key] = f"unknown key {key!r}. {suggestion(key, JobSettings.model_fields)}"
        elif problem["type"] == "missing":
            problems[key] = f"the key {key!r} is required."
        elif problem["type"] == "value_error":
            problems[key] = f"in {key!r}: {problem['ctx']['error']}"
        else:
            wanted = _WANTED.get(str(key), problem["msg"].removeprefix("Input "))
            problems.setdefault(key, f"{key!r} {wanted}, not {problem['input']!r}.")
    return next(iter(problems.values()))
