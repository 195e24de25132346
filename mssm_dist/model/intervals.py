"""From trials with times and censoring to the rows of a piecewise exponential model."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mssm_dist.arrays import Bools, Floats, Ints
from mssm_dist.design.observations import as_frame
from mssm_dist.errors import InputError
from mssm_dist.memory import require_memory
from mssm_dist.terms.rows import Rows, require_columns

EXPOSURE = "log_exposure"
ROUNDING = 1e-7
"""A time that passes the end of an interval by no more than this share of itself lies inside."""


def expand_intervals(
    trials: pd.DataFrame,
    *,
    time: str,
    event: str,
    width: float | None = None,
    breaks: ArrayLike | None = None,
) -> pd.DataFrame:
    """Split trials into the intervals at risk, for a Poisson fit of the hazard.

    This is the piecewise exponential model of Bender, Groll and Scheipl (2018, Statistical
    Modelling 18, 299).

    Parameters
    ----------
    trials
        One row for each trial. Its other columns are repeated, text as categories.
    time
        The column of times, which are above 0. In the result it holds each interval's end.
    event
        The column that is 1 where the event was observed, and 0 where the trial was censored. In
        the result it is 1 in the interval of the event alone.
    width
        The length of all intervals. The first starts at 0.
    breaks
        The ends of the intervals, in place of `width`. A trial that outlasts the last is censored
        there.

    Returns
    -------
    pandas.DataFrame
        A row for each trial and interval at risk, with the same columns and `log_exposure`, the
        logarithm of the time at risk within the interval.

    Examples
    --------
    >>> trials = pd.DataFrame({"rt": [250.0], "seen": [1]})
    >>> md.expand_intervals(trials, time="rt", event="seen", width=100)["seen"].tolist()
    [0, 0, 1]
    """
    trials = as_frame(trials, "trials")
    _require_names(trials, time, event)
    times, observed = _times(trials, time), _events(trials, event)
    if (width is None) == (breaks is None):
        raise InputError("Give either the intervals' width or their breaks, as in width=10.")
    row_bytes = 8 * (trials.shape[1] + 3)
    ends = _given_ends(breaks) if width is None else _even_ends(width, times, row_bytes)
    last = np.searchsorted(ends, times * (1 - ROUNDING))
    observed = observed & (last < len(ends))
    last = np.minimum(last, len(ends) - 1)
    _require_room(float(last.sum() + len(last)), row_bytes)

    edges, stops = np.r_[0, ends], np.cumsum(last + 1)
    interval = np.arange(stops[-1])
    interval -= np.repeat(stops - last - 1, last + 1)
    response = np.zeros(len(interval), dtype=np.int8)
    response[stops - 1] = observed
    exposure = np.log(np.diff(edges))[interval]
    exposure[stops - 1] = np.log(np.minimum(times, ends[last]) - edges[last])
    made = {time: ends[interval], event: response, EXPOSURE: exposure}
    del interval
    columns = {
        name: made[name] if name in made else _repeated(trials[name], last + 1)
        for name in (*trials.columns, EXPOSURE)
    }
    return pd.DataFrame(columns, copy=False)


def as_times(values: ArrayLike, name: str) -> Floats:
    """A number or a list of numbers from 0 up, as an array."""
    try:
        times = np.atleast_1d(np.asarray(values))
    except ValueError:
        times = np.empty(0)
    if times.dtype.kind not in "fiu" or times.ndim != 1 or not len(times):
        raise InputError(f"{name} must be a list of numbers, as in {name}=[100, 200, 300].")
    if (bad := ~np.isfinite(times) | (times < 0)).any():
        raise InputError(f"{name} holds {times[bad][0]:g}. Use finite times from 0 up.")
    return times.astype(np.float64)


def _require_names(trials: pd.DataFrame, time: str, event: str) -> None:
    require_columns([time, event, *trials.columns], trials.columns)
    if time == event:
        raise InputError(f"time and event both name {time!r}. Give each a column of its own.")
    if EXPOSURE in trials.columns:
        raise InputError(
            f"The trials have a column {EXPOSURE!r}, the name of the offset that is added. "
            "Rename it, unless these trials are expanded already."
        )
    if trials.empty:
        raise InputError("The table has no trials. Check how it was read or filtered.")


def _refuse(column: pd.Series, bad: Bools, fault: str, remedy: str) -> None:
    if bad.any():
        row = int(np.argmax(bad))
        raise InputError(
            f"{column.name!r} is {fault} in {bad.sum()} rows, first in row {column.index[row]} "
            f"({column.iloc[row]}). {remedy}"
        )


def _times(trials: pd.DataFrame, name: str) -> Floats:
    column = trials[name]
    remedy = "Give a trial without an event the time at which it was censored, or drop it."
    _refuse(column, column.isna().to_numpy(), "missing", remedy)
    times = Rows(trials).column(name)
    _refuse(column, times <= 0, "0 or negative", "Such a trial was never at risk, so drop it.")
    return times


def _events(trials: pd.DataFrame, name: str) -> Bools:
    column = trials[name]
    remedy = "Use 1 for an observed event, and 0 for a censored trial."
    _refuse(column, ~column.isin([0, 1, False, True]).to_numpy(bool), "not 0 or 1", remedy)
    return column.to_numpy(dtype=bool)


def _even_ends(width: object, times: Floats, row_bytes: int) -> Floats:
    if isinstance(width, bool) or not isinstance(width, Real) or not 0 < float(width) < np.inf:
        raise InputError(f"width={width!r}: use a number above 0, in the unit of the times.")
    _require_room(float(times.sum()) / float(width), row_bytes)
    return float(width) * np.arange(1, times.max() / float(width) + 2)


def _given_ends(breaks: Any) -> Floats:
    given = as_times(breaks, "breaks")
    if not np.ndim(breaks):
        raise InputError(f"breaks={breaks!r}: give a list of numbers, or else a width.")
    if (np.diff(given) <= 0).any() or not given[-1]:
        raise InputError("breaks must rise, and reach beyond 0. Sort them, and drop duplicates.")
    return given[given > 0]


def _require_room(n_rows: float, row_bytes: int) -> None:
    require_memory(n_rows * row_bytes, f"{n_rows:,.0f} rows at risk", "Use wider intervals.")


def _repeated(column: pd.Series, counts: Ints) -> Any:
    if pd.api.types.infer_dtype(column) == "string":
        column = column.astype("category")
    return column.array.repeat(counts)
