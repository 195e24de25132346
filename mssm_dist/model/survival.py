"""Survival curves with intervals, from a model of the hazard."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse, special

from mssm_dist.arrays import Floats, Sparse, slices
from mssm_dist.design.observations import as_frame, observe
from mssm_dist.errors import InputError, listing, suggestion
from mssm_dist.families.cox import Baseline
from mssm_dist.fitting.estimate import Estimate
from mssm_dist.model.intervals import ROUNDING, as_times
from mssm_dist.model.newdata import needed_columns, parts_left_out, warn_caller
from mssm_dist.model.prediction import COLUMNS, Request
from mssm_dist.model.ranges import Range, warn_of_ranges
from mssm_dist.terms.rows import Rows
from mssm_dist.terms.series import SERIES

_ROWS_AT_ONCE = 2**15
_ENTRIES_AT_ONCE = 2**20
_EXPOSURE_TOLERANCE = 1e-3


def survival(
    estimate: Estimate,
    data: Callable[[], pd.DataFrame],
    newdata: object,
    times: ArrayLike,
    time: str | None,
    request: Request,
) -> pd.DataFrame:
    """`data` gives the table that was fitted."""
    frame, moments = as_frame(newdata, "newdata"), as_times(times, "times")
    if estimate.baseline is not None:
        if time is not None:
            raise InputError(f"time={time!r}: a Cox model's time is its response. Leave it out.")
        hazard = _proportional_hazard(estimate, estimate.baseline, frame, moments, request)
        column, name, ends = None, estimate.spec.response.label, estimate.baseline.times
    else:
        column = _time_column(estimate, frame, time)
        intervals = _Intervals.of(estimate, data(), column)
        hazard = _piecewise_hazard(estimate, intervals, frame, moments, request)
        name, ends = column, intervals.ends
    if doubt := _time_range(name, ends).doubt(moments):
        warn_caller(doubt)
    left_out = parts_left_out(estimate.design, request.exclude, request.random)
    warn_of_ranges(estimate, [frame], left_out, ignored=column)
    return _survival_table(*hazard, frame.index, moments, request.level)


def _time_range(name: str, ends: Floats) -> Range:
    return Range(name, 0.0, float(ends[-1]), is_time=True)


def curve_times(
    estimate: Estimate, data: Callable[[], pd.DataFrame], frame: pd.DataFrame, time: str | None
) -> tuple[str, Floats]:
    """The name of the time, and its values at which a survival curve steps or bends."""
    if estimate.baseline is not None:
        return estimate.spec.response.label, estimate.baseline.times
    column = _time_column(estimate, frame, time)
    return column, _Intervals.of(estimate, data(), column).ends


def _survival_table(
    hazard: Floats, variances: Floats, index: pd.Index, times: Floats, level: float
) -> pd.DataFrame:
    """S = exp(−H). The interval is symmetric in log H, which keeps it inside [0, 1]."""
    values, spread = hazard.ravel(), np.sqrt(variances.ravel())
    with np.errstate(over="ignore", invalid="ignore"):
        ratio = np.exp(special.ndtri((1 + level) / 2) * spread / np.where(values > 0, values, 1))
        fit = np.exp(-values)
        columns = fit, fit * spread, np.exp(-values * ratio), np.exp(-values / ratio)
    keys = {"row": index.to_flat_index().repeat(len(times)), "time": np.tile(times, len(index))}
    named = dict(zip(COLUMNS, columns, strict=True))
    return pd.DataFrame(keys | named | {"cumulative_hazard": values})


def _proportional_hazard(
    estimate: Estimate, baseline: Baseline, frame: pd.DataFrame, times: Floats, request: Request
) -> tuple[Floats, Floats]:
    """A Cox model's cumulative hazard and its variance, both of shape (n_rows, n_times).

    H = exp(η)h for the baseline's h, whose slopes in the coefficients are −a.
    """
    design = estimate.design
    left_out = parts_left_out(design, request.exclude, request.random)
    table = needed_columns(estimate, frame, left_out)
    complete = np.flatnonzero(table.notna().all(axis=1))
    values, variances = np.full((2, len(frame), len(times)), np.nan)
    if not len(complete):
        return values, variances
    rows = Rows(table.iloc[complete])
    matrix = design.matrix(rows, left_out)
    ratios = np.exp(matrix @ estimate.coef + design.offset(rows) - baseline.level)[:, None]
    posterior, step = estimate.posterior, max(1, _ENTRIES_AT_ONCE // design.n_coef)
    own = posterior.variances(matrix)[:, None]
    for run in slices(len(times), step):
        hazard, noise, slopes = baseline.at(times[run])
        slopes = slopes[:, posterior.border]
        solved = posterior.factor.solve(slopes.T)
        mixed, of_baseline = matrix[:, posterior.border] @ solved, (slopes.T * solved).sum(axis=0)
        through_coef = np.maximum(hazard**2 * own - 2 * hazard * mixed + of_baseline, 0)
        values[complete, run] = ratios * hazard
        variances[complete, run] = ratios**2 * (noise + through_coef)
    return values, variances


@dataclass(frozen=True, eq=False)
class _Intervals:
    """The fit's time intervals. exp(η) without offsets, times `exposures`, is their hazard."""

    time: str
    ends: Floats
    exposures: Floats

    @classmethod
    def of(cls, estimate: Estimate, data: pd.DataFrame, time: str) -> "_Intervals":
        rows, design = observe(estimate.spec, data).rows, estimate.design
        codes, ends = pd.factorize(rows.column(time), sort=True)
        if ends[0] <= 0:
            raise InputError(
                f"{time!r} goes down to {ends[0]:g} in the fitted rows, but must hold the end of "
                "each interval. Make the rows with expand_intervals."
            )
        if not design.offsets:
            if estimate.spec.weights is not None:
                raise InputError(
                    "With weights and no offset, the time at risk is unclear. Add "
                    "offset(log_exposure) to the formula."
                )
            return cls(time, ends, np.ones(len(ends)))
        longest, widths = np.full(len(ends), -np.inf), np.diff(ends, prepend=0)
        np.maximum.at(longest, codes, design.offset(rows))
        excess = longest - np.log(widths)
        # Perhaps no trial lasts through the final interval.
        excess[-1] = max(excess[-1], 0)
        if (differs := np.abs(excess) > _EXPOSURE_TOLERANCE).any():
            at = int(np.argmax(differs))
            raise InputError(
                f"The interval that ends at {time} = {ends[at]:g} is {widths[at]:g} long, but the "
                f"offsets give it an exposure of {np.exp(longest[at]):g}. Fit the rows from "
                "expand_intervals, with offset(log_exposure) as the only offset."
            )
        return cls(time, ends, widths)

    def accumulated(self, hazards: Floats, times: Floats) -> Floats:
        """Sums up to each time, of values that have a row for each whole interval."""
        within = np.minimum(np.searchsorted(self.ends, times), len(self.ends) - 1)
        edges = np.r_[0, self.ends]
        share = (times - edges[within]) / np.diff(edges)[within]
        before = np.cumsum(np.vstack([0 * hazards[:1], hazards[:-1]]), axis=0)
        return before[within] + share[:, None] * hazards[within]


def _time_column(estimate: Estimate, frame: pd.DataFrame, time: str | None) -> str:
    """The time column of a piecewise exponential model. Other models are refused."""
    if not estimate.family.is_log_hazard:
        raise InputError(
            'Survival curves need a model of the hazard. Fit family="cox", or "poisson" with its '
            "log link to the rows from expand_intervals."
        )
    terms = estimate.design.terms
    used = list(dict.fromkeys(name for term in terms for name in term.columns if name != SERIES))
    if time is not None:
        if time not in used:
            raise InputError(
                f"time={time!r} is in no term of the formula. {suggestion(time, used)}"
            )
        return time
    if estimate.spec.time in used:
        return str(estimate.spec.time)
    fixed = {name for term in terms if not term.random for name in term.columns}
    absent = [name for name in used if name in fixed and name not in frame.columns]
    if len(absent) != 1:
        raise InputError(
            f"Name the formula's time column with time=. It is one of {listing(absent or used)}."
        )
    return absent[0]


def _piecewise_hazard(
    estimate: Estimate, intervals: _Intervals, frame: pd.DataFrame, times: Floats, request: Request
) -> tuple[Floats, Floats]:
    """H = Σ hⱼ over the intervals up to a time. Its slopes in the coefficients are Σ hⱼxⱼ."""
    if times.max() * (1 - ROUNDING) > intervals.ends[-1]:
        advice = _time_range(intervals.time, intervals.ends).unit_advice(times)
        raise InputError(
            f"times goes up to {times.max():g}, but no trial was at risk after {intervals.time} = "
            f"{intervals.ends[-1]:g}. Ask for times up to there. {advice}".rstrip()
        )
    values, variances = np.full((2, len(frame), len(times)), np.nan)
    for row, matrix in _matrices(estimate, intervals, frame, request):
        hazards = (np.exp(matrix @ estimate.coef) * intervals.exposures)[:, None]
        touched = np.unique(matrix.indices)
        slopes = intervals.accumulated(hazards * matrix[:, touched].toarray(), times)
        placed = sparse.csr_array(slopes)
        entries = placed.data, touched[placed.indices], placed.indptr
        placed = sparse.csr_array(entries, shape=(len(times), matrix.shape[1]))
        values[row] = intervals.accumulated(hazards, times)[:, 0]
        variances[row] = estimate.posterior.variances(placed)
    return values, variances


def _matrices(
    estimate: Estimate, intervals: _Intervals, frame: pd.DataFrame, request: Request
) -> Iterator[tuple[int, Sparse]]:
    """Each complete row's position, and its model matrix with a row for each interval."""
    design = replace(estimate.design, offsets=(), offset_parameters=())
    left_out, size = parts_left_out(design, request.exclude, request.random), len(intervals.ends)
    frame = frame.assign(**{intervals.time: 0.0})
    table = needed_columns(replace(estimate, design=design), frame, left_out)
    complete = np.flatnonzero(table.notna().all(axis=1))
    for run in slices(len(complete), max(1, _ROWS_AT_ONCE // size)):
        rows = complete[run]
        clock = {intervals.time: np.tile(intervals.ends, len(rows))}
        matrix = design.matrix(Rows(table.iloc[rows.repeat(size)].assign(**clock)), left_out)
        for place, row in enumerate(rows.tolist()):
            yield row, matrix[place * size : (place + 1) * size]
