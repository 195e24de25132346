"""Predictions and differences with standard errors, at new rows."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special

from mssm_dist.arguments import choose, require_flag, require_level
from mssm_dist.arrays import Floats, Sparse, slices
from mssm_dist.design.observations import as_frame
from mssm_dist.errors import InputError
from mssm_dist.families.family import ResponseScale
from mssm_dist.families.links import LINKS
from mssm_dist.fitting.estimate import Estimate
from mssm_dist.inference.bands import Covariance, critical_value
from mssm_dist.model.newdata import has_values, needed_columns, parts_left_out, warn_of_no_contrast
from mssm_dist.model.ranges import warn_of_ranges
from mssm_dist.terms.rows import Rows

COLUMNS = ("fit", "se", "lower", "upper")
_ROWS_AT_ONCE = 2**15
_LINK_SCALE = ResponseScale(LINKS["identity"], (-np.inf, np.inf))


@dataclass(frozen=True)
class Request:
    """The options that `predict` and `difference` share."""

    type: str
    exclude: str | Sequence[str]
    random: bool
    level: float
    parameter: int = 0
    simultaneous: bool = False
    unconditional: bool = False

    def __post_init__(self) -> None:
        choose("type", self.type, ("link", "response"))
        require_level(self.level)
        for name in ("random", "simultaneous", "unconditional"):
            require_flag(name, getattr(self, name))
        given: Any = () if self.exclude is None else self.exclude
        names = given if pd.api.types.is_list_like(given) else (given,)
        object.__setattr__(self, "exclude", tuple(map(str, names)))


def predict(estimate: Estimate, frames: dict[str, object], request: Request) -> pd.DataFrame:
    """The prediction at the first of the named frames, minus that at the second if there is one."""
    estimate, left_out = for_one_predictor(estimate, request)
    tables = [
        needed_columns(estimate, as_frame(frame, name), left_out) for name, frame in frames.items()
    ]
    if len(tables[0]) != len(tables[-1]):
        raise InputError(
            f"a has {len(tables[0])} rows and b has {len(tables[-1])}. Give them as many rows."
        )
    complete = np.flatnonzero(np.all([has_values(estimate.design, t) for t in tables], axis=0))
    values = np.full((len(tables[0]), len(COLUMNS)), np.nan)
    step = max(1, len(complete)) if request.simultaneous else _ROWS_AT_ONCE
    for run in slices(len(complete), step):
        rows = complete[run]
        sides = [_linear(estimate, Rows(table.iloc[rows]), left_out, request) for table in tables]
        values[rows] = np.column_stack(_columns(estimate, request, sides))
    return pd.DataFrame(values, index=tables[0].index, columns=COLUMNS)


def warn_of_rows(
    estimate: Estimate,
    frames: Iterable[object],
    request: Request,
    difference: pd.DataFrame | None = None,
) -> None:
    """Warn of what looks mistaken in frames that `predict` has accepted.

    It stands apart so that many channels or curves give one warning.
    """
    left_out = for_one_predictor(estimate, request)[1]
    tables = [as_frame(frame, "newdata") for frame in frames]
    warn_of_ranges(estimate, tables, left_out)
    if difference is not None:
        warn_of_no_contrast(estimate, tables[0], tables[1], difference, left_out)


@dataclass(frozen=True)
class _Linearized:
    """Values, and their derivatives in the coefficients."""

    values: Floats
    slopes: Sparse

    def on_response_scale(self, scale: ResponseScale) -> "_Linearized":
        """The means. They are NaN where a prediction leaves the range of the link."""
        low, high = scale.predictor_range
        eta = np.where((low < self.values) & (self.values < high), self.values, np.nan)
        with np.errstate(over="ignore"):
            mean = scale.link.inverse(eta)
            slope = scale.link.slope(eta, mean)
        return _Linearized(
            mean, sparse.diags_array(np.where(np.isfinite(slope), slope, 0)) @ self.slopes
        )


def with_interval(
    estimate: Estimate, request: Request, values: Floats, slopes: Sparse
) -> list[Floats]:
    """The `COLUMNS` of values whose derivatives in the coefficients are `slopes` (delta method)."""
    spread: Covariance = estimate.uncertainty if request.unconditional else estimate.posterior
    se = np.sqrt(estimate.scale * spread.variances(slopes))
    se = np.where(np.isfinite(values), se, np.nan)
    critical = special.ndtri((1 + request.level) / 2)
    if request.simultaneous:
        residual_df = estimate.uncertainty.fitted.residual_df
        critical = critical_value(spread, slopes, request.level, residual_df)
    return [values, se, values - critical * se, values + critical * se]


def for_one_predictor(estimate: Estimate, request: Request) -> tuple[Estimate, set[str]]:
    """Drop the other linear predictors' offsets, and list all the terms to leave out."""
    design, wanted = estimate.design, request.parameter
    left_out = parts_left_out(design, request.exclude, request.random)
    needs_all = request.type == "response" and estimate.family.couples_predictors
    choices = (
        range(-1, estimate.family.n_probabilities - 1) if needs_all else range(design.n_parameters)
    )
    given: Any = wanted
    if isinstance(given, bool) or not isinstance(given, Integral) or wanted not in choices:
        rule = "linear predictors count from 0, as the formulas stand"
        rule = "the classes' probabilities count from -1" if needs_all else rule
        raise InputError(f"parameter={wanted!r}: {rule}. Use {' or '.join(map(str, choices))}.")
    if needs_all or design.n_parameters == 1:
        return estimate, left_out
    pairs = zip(design.offsets, design.offset_parameters, strict=True)
    offsets = tuple(text for text, parameter in pairs if parameter == wanted)
    design = replace(design, offsets=offsets, offset_parameters=(wanted,) * len(offsets))
    left_out |= {label for label, term, _ in design.parts() if term.parameter != wanted}
    return replace(estimate, design=design), left_out


def _linear(estimate: Estimate, rows: Rows, left_out: set[str], request: Request) -> _Linearized:
    """A linear predictor, or the log odds of one class of several."""
    design, family, coef = estimate.design, estimate.family, estimate.coef
    matrix = design.matrix(rows, left_out)
    if not (request.type == "response" and family.couples_predictors):
        return _Linearized(matrix @ coef + design.offset(rows, request.parameter), matrix)
    eta = matrix @ design.by_parameter(coef)
    log_odds, slopes = family.log_odds(eta + design.offsets_of(rows), request.parameter + 1)
    entry_rows, entry_columns = matrix.tocoo().coords
    matrix.data *= slopes[entry_rows, design.parameters[entry_columns]]
    return _Linearized(log_odds, matrix)


def _columns(estimate: Estimate, request: Request, sides: Sequence[_Linearized]) -> list[Floats]:
    on_response = request.type == "response"
    scale = estimate.family.response_scale(request.parameter) if on_response else _LINK_SCALE
    if len(sides) == 2:
        a, b = (side.on_response_scale(scale) if on_response else side for side in sides)
        columns = with_interval(estimate, request, a.values - b.values, a.slopes - b.slopes)
        width = np.ptp(scale.attainable)
        return [*columns[:2], *np.clip(columns[2:], -width, width)]
    eta, se, *ends = with_interval(estimate, request, sides[0].values, sides[0].slopes)
    if not on_response:
        return [eta, se, *ends]
    link, mean = scale.link, sides[0].on_response_scale(scale).values
    with np.errstate(over="ignore", divide="ignore"):
        ends = list(np.sort(link.inverse(np.clip(ends, *scale.predictor_range)), axis=0))
        spread = se * np.abs(link.slope(eta, mean))
    return [mean, *np.where(np.isnan(mean), np.nan, [spread, *ends])]
