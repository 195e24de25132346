"""From a user's table to the rows of a fit: complete, checked, and in working order."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mssm_dist.arrays import Bools, Floats, Ints
from mssm_dist.design.events import complete_by_event, match_events
from mssm_dist.design.specification import Specification
from mssm_dist.design.weighting import Weighting, find_gaps
from mssm_dist.errors import InputError, listing
from mssm_dist.terms.rows import Rows, require_columns
from mssm_dist.terms.series import SERIES, factorize, label_series


@dataclass(frozen=True, eq=False)
class Observations:
    """`positions` says where in the table each row came from, and `bounds` where series start."""

    rows: Rows
    positions: Ints
    bounds: Ints
    weighting: Weighting
    interval: float | None = None

    def __getitem__(self, series: slice) -> "Observations":
        if series == slice(0, len(self.bounds) - 1):
            return self
        bounds = self.bounds[series.start : series.stop + 1]
        rows = slice(bounds[0], bounds[-1])
        return Observations(
            self.rows.take(rows),
            self.positions[rows],
            bounds - bounds[0],
            self.weighting[rows],
            self.interval,
        )

    def weighted(self, weighting: Weighting) -> "Observations":
        return replace(self, weighting=weighting)

    def in_table_order(self) -> "Observations":
        """With each row on its own. Not for whitened rows."""
        return self.regrouped(self.positions, None)

    def series(self) -> Ints:
        return np.repeat(np.arange(len(self.bounds) - 1), np.diff(self.bounds))

    def regrouped(self, series: Ints | None, clock: Floats | None) -> "Observations":
        """With other series, or with each row on its own. Not for whitened rows."""
        if series is None:
            return replace(self, bounds=np.arange(len(self.rows) + 1))
        order = _ordering(series, clock)
        if order is None:
            return replace(self, bounds=_bounds(series))
        weights = None if self.weighting.weights is None else self.weighting.weights[order]
        weighting = Weighting(len(order), weights)
        return Observations(
            self.rows.take(order), self.positions[order], _bounds(series[order]), weighting
        )


def as_frame(data: object, name: str) -> pd.DataFrame:
    """With column names as text, so that a formula can name the column 7 as `7`."""
    if not isinstance(data, pd.DataFrame):
        raise InputError(f"{name} must be a pandas DataFrame, not a {type(data).__name__}.")
    if all(isinstance(column, str) for column in data.columns):
        return data
    return data.set_axis([str(column) for column in data.columns], axis="columns")


def model_table(spec: Specification, data: pd.DataFrame) -> pd.DataFrame:
    """A copy of the columns that a fit and its checks read, with `series` made from its keys."""
    clock = () if spec.time is None else (spec.time,)
    plain = [name for name in spec.columns if not (spec.series and name == SERIES)]
    if SERIES in plain and SERIES not in data.columns:
        raise InputError("The formula uses 'series'. Name its key columns, as in series=['trial'].")
    require_columns([*plain, *spec.series, *clock], data.columns)
    if data.empty:
        raise InputError("The table has no rows. Check how it was read or filtered.")
    table = data[list(dict.fromkeys([*plain, *clock]))].copy()
    if not spec.series:
        return table
    if SERIES in data.columns and SERIES in spec.variables and spec.series != (SERIES,):
        raise InputError(
            f"'series' is a column, and also the factor made from {listing(spec.series)}. "
            "Rename the column, with data.rename(columns={'series': 'block'})."
        )
    series = label_series(data, spec.series)
    if spec.time is not None:
        _require_distinct_times(spec, series, data[spec.time])
    return table.assign(**{SERIES: series})


def complete_rows(spec: Specification, table: pd.DataFrame) -> Bools:
    """Which rows have a value in each of the table's columns that their formula reads."""
    if not isinstance(spec.formula, dict):
        return (
            table[[name for name in spec.columns if name in table]].notna().all(axis=1).to_numpy()
        )
    events = match_events(list(spec.formula), table[str(spec.event_column)], strict=False)
    columns = dict(zip(spec.formula, (each.columns for each in spec.formulas), strict=True))
    return complete_by_event(table, events, columns)


def observe(
    spec: Specification, table: pd.DataFrame, interval: float | None = None
) -> Observations:
    """The complete rows of positive weight. If the table has `series`, they are grouped by it."""
    used = complete_rows(spec, table)
    positions = np.flatnonzero(used)
    rows = Rows(table if used.all() else table.iloc[positions])
    weights = _prior_weights(spec, rows)
    if weights is not None and not weights.all():
        rows, positions = rows.take(np.flatnonzero(weights)), positions[weights > 0]
    bounds: Ints = np.arange(len(rows) + 1)
    gaps = None
    if spec.series and SERIES in table and len(rows):
        series = rows.frame[SERIES].cat.codes.to_numpy()
        time = rows.column(str(spec.time)) if spec.errors.is_serial else None
        if (order := _ordering(series, time)) is not None:
            rows, positions, series = rows.take(order), positions[order], series[order]
            time = None if time is None else time[order]
        bounds = _bounds(series)
        if time is not None:
            gaps, interval = find_gaps(time, bounds, str(spec.time), interval)
    weighting = Weighting(len(rows), _prior_weights(spec, rows), gaps)
    return Observations(rows, positions, bounds, weighting, interval)


def _prior_weights(spec: Specification, rows: Rows) -> Floats | None:
    """The column of weights, times the number of tries in cbind(successes, failures)."""
    weights = None if spec.weights is None else _weights(spec.weights, rows)
    if spec.parsed.failures is None:
        return weights
    counts = spec.response, spec.parsed.failures
    if not {name for count in counts for name in count.columns} <= set(rows.frame.columns):
        raise InputError("cbind() takes columns of counts, and not the signal 'eeg'.")
    first, second = (_not_negative("counts", c.text, rows.numbers(c.text), rows) for c in counts)
    return (first + second) * (1 if weights is None else weights)


def _not_negative(kind: str, name: str, values: Floats, rows: Rows) -> Floats:
    if (negative := values < 0).any():
        row = int(np.argmax(negative))
        raise InputError(
            f"The {kind} {name!r} are negative in {negative.sum()} rows, first in row "
            f"{rows.frame.index[row]} ({values[row]:g}). {kind.capitalize()} must be 0 or more."
        )
    return values


def _weights(column: str, rows: Rows) -> Floats:
    weights = _not_negative("weights", column, rows.column(column), rows)
    if len(weights) and not weights.any():
        raise InputError(f"The weights {column!r} are 0 in every row, so there is nothing to fit.")
    return weights


def _ordering(series: Ints, time: Floats | None) -> Ints | None:
    """The order by series and time, or None where the rows have it already."""
    steps = np.diff(series.astype(np.int64))
    if (steps >= 0).all() and (time is None or (np.diff(time)[steps == 0] >= 0).all()):
        return None
    return np.argsort(series, kind="stable") if time is None else np.lexsort((time, series))


def _bounds(series: Ints) -> Ints:
    return np.r_[0, np.flatnonzero(series[1:] != series[:-1]) + 1, len(series)]


def _require_distinct_times(spec: Specification, series: pd.Categorical, time: pd.Series) -> None:
    moments = factorize(time)[0]
    known = np.flatnonzero((series.codes >= 0) & (moments >= 0))
    pairs = pd.Index(series.codes[known].astype(np.int64) * (moments.max() + 1) + moments[known])
    if not pairs.is_unique:
        row = known[np.argmax(pairs.duplicated())]
        raise InputError(
            f"The series {series[row]!r} has {spec.time} = {time.iloc[row]} more than once, so "
            f"{listing(spec.series)} does not identify a series. Add the missing key column, such "
            "as the subject."
        )
