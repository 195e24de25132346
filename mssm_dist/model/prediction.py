"""Predictions and differences with standard errors, at new rows."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special

from mssm_dist.arrays import Floats, Sparse
from mssm_dist.errors import InputError, listing, suggestion
from mssm_dist.families.family import ResponseScale
from mssm_dist.families.links import LINKS
from mssm_dist.families.multinomial import Multinomial
from mssm_dist.model.estimate import Estimate
from mssm_dist.model.observations import as_frame
from mssm_dist.model.specification import choose
from mssm_dist.terms.rows import Rows, expression, require_columns
from mssm_dist.terms.series import SERIES, label_series

COLUMNS = ("fit", "se", "lower", "upper")
_ROWS_AT_ONCE = 2**15
_AS_IT_IS = ResponseScale(LINKS["identity"], (-np.inf, np.inf))


@dataclass(frozen=True)
class Request:
    """The options that `predict` and `difference` share."""

    type: str
    exclude: str | Sequence[str]
    random: bool
    level: float
    parameter: int = 0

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
    estimate, left_out = _narrowed(estimate, request)
    tables = [_table(estimate, as_frame(frame, name), left_out) for name, frame in frames.items()]
    if len(tables[0]) != len(tables[-1]):
        raise InputError(
            f"a has {len(tables[0])} rows and b has {len(tables[-1])}. Give them as many rows."
        )
    complete = np.flatnonzero(np.all([table.notna().all(axis=1) for table in tables], axis=0))
    values = np.full((len(tables[0]), len(COLUMNS)), np.nan)
    for start in range(0, len(complete), _ROWS_AT_ONCE):
        rows = complete[start : start + _ROWS_AT_ONCE]
        sides = [_linear(estimate, Rows(table.iloc[rows]), left_out, request) for table in tables]
        values[rows] = np.column_stack(_columns(estimate, sides, request))
    return pd.DataFrame(values, index=tables[0].index, columns=COLUMNS)


@dataclass(frozen=True)
class _Linear:
    """Values, and their derivatives in the coefficients."""

    values: Floats
    slopes: Sparse

    def through(self, scale: ResponseScale) -> "_Linear":
        """The means. They are NaN where a prediction leaves the range of the link."""
        low, high = scale.predictor_range
        eta = np.where((low < self.values) & (self.values < high), self.values, np.nan)
        with np.errstate(over="ignore"):
            mean = scale.link.inverse(eta)
            slope = scale.link.slope(eta, mean)
        return _Linear(
            mean, sparse.diags_array(np.where(np.isfinite(slope), slope, 0)) @ self.slopes
        )

    def with_limits(self, estimate: Estimate, level: float) -> list[Floats]:
        se = np.sqrt(estimate.scale * estimate.posterior.variances(self.slopes))
        se = np.where(np.isfinite(self.values), se, np.nan)
        margin = special.ndtri((1 + level) / 2) * se
        return [self.values, se, self.values - margin, self.values + margin]


def _narrowed(estimate: Estimate, request: Request) -> tuple[Estimate, set[str]]:
    """Without the offsets of the other linear predictors, and all the parts to leave out."""
    design, wanted, left_out = estimate.design, request.parameter, _left_out(estimate, request)
    needs_all = request.type == "response" and isinstance(estimate.family, Multinomial)
    choices = range(-needs_all, design.n_parameters)
    given: Any = wanted
    if isinstance(given, bool) or not isinstance(given, Integral) or wanted not in choices:
        raise InputError(
            f"parameter={wanted!r}: linear predictors count from 0, as the formulas stand. Use "
            f"{' or '.join(map(str, choices))}."
        )
    if needs_all or design.n_parameters == 1:
        return estimate, left_out
    pairs = zip(design.offsets, design.offset_parameters, strict=True)
    offsets = tuple(text for text, parameter in pairs if parameter == wanted)
    design = replace(design, offsets=offsets, offset_parameters=(wanted,) * len(offsets))
    left_out |= {label for label, term, _ in design.parts() if term.parameter != wanted}
    return replace(estimate, design=design), left_out


def _linear(estimate: Estimate, rows: Rows, left_out: set[str], request: Request) -> _Linear:
    """A linear predictor, or the log odds of one class of several."""
    design, family, coef = estimate.design, estimate.family, estimate.coef
    matrix = design.matrix(rows, left_out)
    if not (request.type == "response" and isinstance(family, Multinomial)):
        return _Linear(matrix @ coef + design.offset(rows, request.parameter), matrix)
    eta = matrix @ (coef[:, None] * np.eye(design.n_parameters)[design.parameters])
    log_odds, slopes = family.log_odds(eta + design.offsets_of(rows), request.parameter + 1)
    entry_rows, entry_columns = matrix.tocoo().coords
    matrix.data *= slopes[entry_rows, design.parameters[entry_columns]]
    return _Linear(log_odds, matrix)


def _columns(estimate: Estimate, sides: Sequence[_Linear], request: Request) -> list[Floats]:
    level, on_response = request.level, request.type == "response"
    scale = estimate.family.response_scale(request.parameter) if on_response else _AS_IT_IS
    if len(sides) == 2:
        a, b = (side.through(scale) if on_response else side for side in sides)
        columns = _Linear(a.values - b.values, a.slopes - b.slopes).with_limits(estimate, level)
        width = np.ptp(scale.attainable)
        return [*columns[:2], *np.clip(columns[2:], -width, width)]
    eta, se, *limits = sides[0].with_limits(estimate, level)
    if not on_response:
        return [eta, se, *limits]
    link, mean = scale.link, sides[0].through(scale).values
    with np.errstate(over="ignore", divide="ignore"):
        ends = np.sort(link.inverse(np.clip(limits, *scale.predictor_range)), axis=0)
        spread = se * np.abs(link.slope(eta, mean))
    return [mean, *np.where(np.isnan(mean), np.nan, [spread, *ends])]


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
