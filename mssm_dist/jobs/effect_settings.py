"""The tables under a job's key `effects`: the questions that its report answers."""

from collections.abc import Collection, Mapping
from typing import Any, Literal

import numpy as np
import pydantic

from mssm_dist.arguments import choose
from mssm_dist.errors import InputError, listing, suggestion
from mssm_dist.inference.by_unit.methods import METHODS

_WANTED = {
    "term": "should be text such as 'prime' or 'prime:frequency'",
    "by": "should be a name or a list of names",
    "at": "should give a value for each column, as in { w = 3.0 }",
    "contrasts": "should be 'pairwise', or give each contrast's weights by level",
    "windows": "should give two times for each name, as in { N400 = [300, 500] }",
}


class EffectSettings(pydantic.BaseModel):
    """The arguments of `Results.effect` and `Effect.test`, and the windows to measure."""

    model_config = pydantic.ConfigDict(
        frozen=True, extra="forbid", strict=True, allow_inf_nan=False
    )

    term: str = pydantic.Field(min_length=1)
    by: str | tuple[str, ...] | None = None
    at: dict[str, bool | int | float | str] | None = None
    contrasts: Literal["pairwise"] | dict[str, dict[str, float]] | None = None
    event: str | None = None
    over: str | None = None
    method: str = "max_t"
    joint: bool = False
    windows: dict[str, tuple[float, float]] = {}

    def is_in(self, in_formula: Collection[str]) -> bool:
        """Whether a formula with these columns has all that the effect names."""
        return not self._lacking(in_formula)

    def _lacking(self, in_formula: Collection[str]) -> list[str]:
        crossed = [self.term] if self.term in in_formula else self.term.split(":")
        by = [self.by] if isinstance(self.by, str) else self.by or ()
        names = (*crossed, *by, *(self.at or ()))
        return [n for n in names if n not in in_formula and n.strip().strip("`") not in in_formula]

    def require_columns(self, in_formula: Collection[str], in_study: Collection[str]) -> None:
        """Raise InputError for a name that the model, or for `over` the study, does not have."""
        for name in self._lacking(in_formula):
            raise InputError(
                f"The effect {self.term!r} needs {name!r}, which the formula lacks. "
                + suggestion(name, in_formula)
            )
        if self.over is not None and self.over not in in_study:
            raise InputError(
                f"The effect {self.term!r} has over={self.over!r}, but the study has no such "
                f"column. {suggestion(self.over, in_study)}"
            )


def read_effect(table: object) -> EffectSettings:
    """Raises InputError for a key that is unknown, missing or wrong."""
    if isinstance(table, EffectSettings):
        return table
    if not isinstance(table, Mapping):
        raise InputError(f"each effect is a table such as {{'term': 'prime'}}, not {table!r}.")
    known = EffectSettings.model_fields
    if unknown := [key for key in table if key not in known]:
        raise InputError(
            f"unknown key {unknown[0]!r}. {suggestion(unknown[0], known)} "
            "The job's own keys go before [[effects]]."
        )
    if "term" not in table:
        raise InputError("each effect needs the key 'term', as in term = 'prime'.")
    try:
        effect = EffectSettings(**_with_tuples(table))
    except pydantic.ValidationError as error:
        problem = error.errors()[0]
        key = str(problem["loc"][0])
        wanted = _WANTED.get(key, problem["msg"].removeprefix("Input "))
        raise InputError(f"{key!r} {wanted}, not {table[key]!r}.") from None
    choose("method", effect.method, tuple(METHODS))
    if backward := [name for name, (start, end) in effect.windows.items() if start > end]:
        raise InputError(f"the window {listing(backward)} ends before it starts. Swap its times.")
    return effect


def _with_tuples(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _with_tuples(inner) for key, inner in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return tuple(map(_with_tuples, value))
    return value.item() if isinstance(value, np.generic) else value
