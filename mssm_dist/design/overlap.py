"""The plan for y = AXβ + e, in which A adds up the epochs' rows that lie on one sample.

X is the model matrix of the epochs, so terms, penalties and predictions are those of any model.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from mssm_dist.arrays import Bools
from mssm_dist.design.control import by_name
from mssm_dist.design.design import Design
from mssm_dist.design.events import Events, match_events
from mssm_dist.design.lags import Windows, lag_warnings
from mssm_dist.design.layout import Layout
from mssm_dist.design.observations import complete_rows
from mssm_dist.design.plan import Plan, ranges_of, require_room_for_fixed
from mssm_dist.design.specification import Specification
from mssm_dist.errors import InputError, listing
from mssm_dist.formula import Formula
from mssm_dist.terms.build import build_terms, data_warnings, of_event
from mssm_dist.terms.rows import Rows
from mssm_dist.terms.series import SAMPLE, SERIES, level_name
from mssm_dist.terms.side_conditions import side_condition_warnings
from mssm_dist.terms.term import Term

_MOST_KINDS = 12


def overlap_plan(spec: Specification, table: pd.DataFrame) -> Plan:
    """`table` has all rows of all epochs. Each channel counts its own samples later."""
    is_complete = complete_rows(spec, table)
    events = None
    if isinstance(spec.formula, dict):
        events = match_events(list(spec.formula), table[str(spec.event_column)])
    parts = {None: np.arange(len(table))} if events is None else events.rows(table)
    terms: list[Term] = []
    warnings: list[str] = []
    ranges = {}
    for (key, chosen), formula in zip(parts.items(), spec.formulas, strict=True):
        names = [name for name in formula.columns if name in table]
        rows = Rows(table[names].iloc[chosen[is_complete[chosen]]])
        own = _terms(formula, rows, key, select=spec.select)
        terms += own if key is None else [of_event(term, key) for term in own]
        warnings += data_warnings(formula, rows)
        ranges[str(key)] = ranges_of(own, rows)
    events = events and replace(events, ranges=ranges)
    design = Design(tuple(terms), ranges=_widest(ranges), overlaps=True, events=events)
    warnings += side_condition_warnings(terms)
    require_room_for_fixed(design)
    for given in (spec.control.fixed_smoothing, spec.control.start_smoothing):
        by_name(given, design.smoothing_names)
    samples = table[SAMPLE].to_numpy()
    n_spoilt = np.count_nonzero(np.bincount(samples[~is_complete]))
    interval, of_lags = _lags(spec, table, events)
    return Plan(
        spec=spec,
        layout=Layout(design),
        solver="sparse" if spec.solver == "sparse" else "blocked",
        n_rows=int(np.count_nonzero(np.bincount(samples)) - n_spoilt),
        n_dropped=int(n_spoilt),
        interval=interval,
        has_gaps=False,
        has_own_grids=False,
        warnings=tuple(dict.fromkeys([*warnings, *of_lags])),
    )


def _terms(formula: Formula, rows: Rows, key: str | None, *, select: bool) -> tuple[Term, ...]:
    where = "" if key is None else f"For the event {key!r}: "
    if not len(rows):
        raise InputError(
            f"{where}No epoch has a value in each of {listing(rows.frame)}. Give each kind of "
            "event a formula of its own, with the columns that it has."
        )
    try:
        return build_terms([formula], rows, select=select)
    except InputError as error:
        raise InputError(f"{where}{error}") from None


def _widest(ranges: dict[str, dict[str, tuple[float, float]]]) -> dict[str, tuple[float, float]]:
    found: dict[str, tuple[float, float]] = {}
    for name, (low, high) in (item for each in ranges.values() for item in each.items()):
        found[name] = min(low, *found.get(name, (low,))), max(high, *found.get(name, (high,)))
    return found


def _lags(
    spec: Specification, table: pd.DataFrame, events: Events | None
) -> tuple[float, list[str]]:
    """The sampling interval, and the warnings about lags."""
    series, times = table[SERIES].cat.codes.to_numpy(), table[str(spec.time)].to_numpy()
    starts = np.r_[0, np.flatnonzero(np.diff(series)) + 1]
    ends = np.r_[starts[1:], len(series)] - 1
    interval = float((times[ends] - times[starts]).sum() / max((ends - starts).sum(), 1)) or 1.0
    firsts, lasts = (table[SAMPLE].to_numpy()[rows] for rows in (starts, ends))
    onsets = firsts - np.round(times[starts] / interval).astype(int)
    order = np.argsort(onsets, kind="stable")
    kinds = _kinds(table.iloc[starts[order]], spec.event_column, events)
    windows = Windows(onsets[order], firsts[order], lasts[order])
    return interval, lag_warnings(windows, kinds, interval)


def _kinds(epochs: pd.DataFrame, column: str | None, events: Events | None) -> dict[str, Bools]:
    """The sets of events that may have responses of their own: by name, by key, and all."""
    found = {}
    counts = pd.Series() if column is None else epochs[column].value_counts()
    names = [name for name in counts.index[:_MOST_KINDS] if counts[name] > 1]
    for name in names:
        found[f"the events {level_name(name)!r}"] = (epochs[column] == name).to_numpy()
    for key, rows in ({} if events is None else events.rows(epochs)).items():
        found[f"the events {key!r}"] = np.isin(np.arange(len(epochs)), rows)
    everything = f"the events {listing(map(level_name, names))}" if names else "the events"
    return {**found, everything: np.ones(len(epochs), dtype=bool)}
