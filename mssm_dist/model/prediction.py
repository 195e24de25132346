"""Predictions and differences with standard errors, at new rows."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from mssm_dist.arrays import Floats, Sparse
from mssm_dist.errors import InputError, listing, suggestion
from mssm_dist.model.estimate import Estimate
from mssm_dist.model.observations import as_frame
from mssm_dist.model.specification import choose
from mssm_dist.terms.rows import Rows, expression, require_columns
from mssm_dist.terms.series import SERIES, label_series

COLUMNS = ("fit", "se", "lower", "upper")
_ROWS_AT_ONCE = 2**15


@dataclass(frozen=True)
class Request:
    """The options that `predict` and `difference` share."""

    type: str
    exclude: str | Sequence[str]
    random: bool
    level: float

    def __post_init__(self) -> None:
        choose("type", self.type, ("link", "response"))
        if not isinstance(self.level, Real) or not 0 < float(self.level) < 1:
            raise InputError(f"level={self.level!r}: use a probability such as 0.95.")
        if not isinstance(self.random, bool | np.bool_):
            raise InputError(f"random={self.random!r}: use True or False.")
        given: Any = () if self.exclude is None else self.exclude
        names = given if pd.api.types.is_list_like(given) else (given,)
        object.__setattr__(self, "exclude", tuple(map(str, names)))


def refuse_unknown(method: str, arguments: Iterable[str]) -> None:
    for name in arguments:
        nearest = suggestion(name, Request.__dataclass_fields__)
        raise InputError(f"{method}() has no argument {name!r}. {nearest}")


def predict(estimate: Estimate, frames: dict[str, object], request: Request) -> pd.DataFrame:
    """The prediction at the first of the named frames, minus that at the second if there is one."""
    left_out = _left_out(estimate, request)
    tables = [_table(estimate, as_frame(frame, name), left_out) for name, frame in frames.items()]
    if len(tables[0]) != len(tables[-1]):
        raise InputError(
            f"a has {len(tables[0])} rows and b has {len(tables[-1])}. Give them as many rows."
        )
    complete = np.flatnonzero(np.all([table.notna().all(axis=1) for table in tables], axis=0))
    fit, variance = np.full((2, len(tables[0])), np.nan)
    for start in range(0, len(complete), _ROWS_AT_ONCE):
        rows = complete[start : start + _ROWS_AT_ONCE]
        matrix, offset = _contrast(estimate, [Rows(table.iloc[rows]) for table in tables], left_out)
        fit[rows] = matrix @ estimate.coef + offset
        variance[rows] = estimate.posterior.variances(matrix)
    se = np.sqrt(estimate.scale * variance)
    margin = special.ndtri((1 + request.level) / 2) * se
    values = dict(zip(COLUMNS, (fit, se, fit - margin, fit + margin), strict=True))
    return pd.DataFrame(values, index=tables[0].index)


def _contrast(
    estimate: Estimate, sides: Sequence[Rows], left_out: set[str]
) -> tuple[Sparse, Floats]:
    design = estimate.design
    matrix, offset = design.matrix(sides[0], left_out), design.offset(sides[0])
    for rows in sides[1:]:
        matrix, offset = matrix - design.matrix(rows, left_out), offset - design.offset(rows)
    return matrix, offset


def _left_out(estimate: Estimate, request: Request) -> set[str]:
    """The labels of the parts to leave out. A smooth with a factor `by` may be named as a whole."""
    parts = list(estimate.design.parts())
    left_out = {label for label, term, _ in parts if term.random and not request.random}
    for name in request.exclude:
        matches = {label for label, term, _ in parts if name in (label, term.label)} or {
            label
            for label, term, _ in parts
            if name.replace(" ", "") in (label.replace(" ", ""), term.label.replace(" ", ""))
        }
        if not matches:
            labels = [label for label, _, _ in parts]
            raise InputError(f"There is no term {name!r} to exclude. {suggestion(name, labels)}")
        left_out |= matches
    return left_out


def _table(estimate: Estimate, frame: pd.DataFrame, left_out: set[str]) -> pd.DataFrame:
    """The columns that the remaining terms need."""
    design, keys = estimate.design, estimate.spec.series
    terms = [term for label, term, _ in design.parts() if label not in left_out]
    needed = [name for offset in design.offsets for name in expression(offset).columns]
    needed += [name for term in terms if not term.random for name in term.columns]
    of_random = [name for term in terms if term.random for name in term.columns]
    if keys and SERIES in (*needed, *of_random) and set(keys) <= set(frame.columns):
        require_columns(keys, frame.columns)
        frame = frame.assign(**{SERIES: label_series(frame, keys)})
    require_columns(needed, frame.columns)
    if absent := [name for name in of_random if name not in frame.columns]:
        names = keys if keys and absent[0] == SERIES else absent[:1]
        raise InputError(
            f"The random terms need the columns {listing(names)}. Add them, or pass random=False "
            "for the population's curve."
        )
    require_columns(of_random, frame.columns)
    return frame[list(dict.fromkeys(needed + of_random))]
