"""The events of an EEGLAB dataset, and the trial variables that they give.

`EEG.event` is the source. EEGLAB derives `EEG.epoch` from it, which may be empty or out of date.
"""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from mssm_dist.errors import listing
from mssm_dist.importers.recordings.continuous import Marks
from mssm_dist.importers.recordings.matlab import as_list, is_empty, records, scalar, text_of
from mssm_dist.importers.recordings.recording import (
    NEXT_EVENT,
    NEXT_EVENT_TIME,
    OTHER_EVENTS,
    in_samples,
)
from mssm_dist.store.study_format import ImportNotes

Event: TypeAlias = dict[str, Any]
"""An event's fields. `type` is text or None, and `latency` is in ms from time 0, or NaN."""

BOUNDARIES = ("boundary", "-99")
_NO_EVENTS = {*BOUNDARIES, "TLE", "Time 0"}
_OF_THE_DATASET = ("condition", "group", "session")
_INTERNAL_FIELDS = {"type", "latency", "duration", "urevent", "epoch", "channel", "visible"}
_INTERNAL_FIELDS |= {"bvtime", "bvmknum", "init_index", "init_time", ""}


@dataclass(frozen=True)
class Epoch:
    """An epoch's events, and its own fields in `EEG.epoch`. `step_ms` is the sampling interval."""

    events: list[Event]
    fields: dict[str, Any]
    step_ms: float

    @property
    def at_zero(self) -> list[Event]:
        return [event for event in self.events if abs(event["latency"]) < self.step_ms]

    @property
    def locked(self) -> list[Event]:
        """The events at time 0, or all if none is there, as some exporters misstate latencies."""
        locked = self.at_zero or self.events
        return [event for event in locked if event["type"] not in _NO_EVENTS] or locked

    @property
    def following(self) -> dict[str, Any]:
        locked = set(map(id, self.locked))
        others = (e for e in self.events if id(e) not in locked and e["latency"] > 0)
        later = [event for event in others if event["type"] not in (None, *_NO_EVENTS)]
        if not later:
            return {}
        first = min(later, key=lambda event: event["latency"])
        return {NEXT_EVENT: first["type"], NEXT_EVENT_TIME: first["latency"]}


def read_epochs(dataset: dict[str, Any]) -> tuple[list[Epoch], ImportNotes]:
    n_trials, step_ms = int(dataset["trials"]), 1000 / float(dataset["srate"])
    table = records(dataset.get("epoch"), "event")
    table = table if len(table) == n_trials else [{}] * n_trials
    sources, epochs, n_stale = _source_events(dataset), [], 0
    for source, row in zip(sources, table, strict=True):
        events = derived = _derived_events(row)
        if any(sources):
            events = _combined(source, derived, step_ms * int(dataset["pnts"]))
            n_stale += _differ(events, derived, step_ms)
        fields = {name: value for name, value in row.items() if not name.startswith("event")}
        epochs.append(Epoch(events, fields, step_ms))
    stale = (
        f"The events come from EEG.event. EEG.epoch is empty or disagrees with it in {n_stale:,} "
        "of the epochs."
    )
    return epochs, ImportNotes([stale] if n_stale else [])


def continuous_marks(dataset: dict[str, Any]) -> tuple[Marks, ImportNotes]:
    """`EEG.event` of a continuous dataset, whose latencies count samples from 1."""
    listed = [_event(fields) for fields in records(dataset.get("event"), "type")]
    events = [event for event in listed if event["type"] and np.isfinite(event["latency"])]
    columns, notes = _columns([_fields([event]) for event in events])
    if n_odd := len(listed) - len(events):
        notes += ImportNotes(dropped=[f"{n_odd:,} of the events, which lack a type or a latency."])
    durations = pd.Series([scalar(event.get("duration")) for event in events], dtype=object)
    marks = Marks(
        [BOUNDARIES[0] if event["type"] in BOUNDARIES else event["type"] for event in events],
        np.array([event["latency"] - 1 for event in events]),
        pd.to_numeric(durations, errors="coerce").to_numpy(float),
        pd.DataFrame(columns),
        channels=[()] * len(events),
    )
    return marks, notes


def _event(fields: dict[str, Any]) -> Event:
    latency = scalar(fields.get("latency"))
    latency = float(latency) if isinstance(latency, int | float) else np.nan
    return fields | {"type": text_of(fields.get("type")), "latency": latency}


def _source_events(dataset: dict[str, Any]) -> list[list[Event]]:
    """`EEG.event` by epoch. Its latencies count samples from 1, through all epochs end to end."""
    n_times, rate = int(dataset["pnts"]), float(dataset["srate"])
    start = float(in_samples(dataset["xmin"], rate))
    epochs: list[list[Event]] = [[] for _ in range(int(dataset["trials"]))]
    for event in map(_event, records(dataset.get("event"), "type")):
        number = scalar(event.get("epoch"))
        index = (
            number - 1 if isinstance(number, int | float) else (event["latency"] - 0.5) // n_times
        )
        if 0 <= index < len(epochs):
            samples = round(event["latency"] - 1 - index * n_times + start, 6)
            epochs[int(index)].append(event | {"latency": samples * 1000 / rate})
    return epochs


def _derived_events(row: dict[str, Any]) -> list[Event]:
    fields = {n.removeprefix("event"): v for n, v in row.items() if n.startswith("event")}
    if (count := len(as_list(fields.get("type")))) == 1:
        return [_event(fields)]
    whole = {n: as_list(values) for n, values in fields.items() if len(as_list(values)) == count}
    return [_event({name: values[i] for name, values in whole.items()}) for i in range(count)]


def _combined(source: list[Event], derived: list[Event], length_ms: float) -> list[Event]:
    """The source's events. If `EEG.epoch` has the same, it fills in fields and lost latencies."""
    if [event["type"] for event in source] != [event["type"] for event in derived]:
        return source
    return [
        copy | own | ({} if abs(own["latency"]) < length_ms else {"latency": copy["latency"]})
        for own, copy in zip(source, derived, strict=True)
    ]


def _differ(events: list[Event], derived: list[Event], step_ms: float) -> bool:
    return len(events) != len(derived) or any(
        own["type"] != copy["type"]
        or abs(own["latency"] - copy["latency"]) >= step_ms
        or any(text_of(own[n]) != text_of(copy.get(n)) for n in own.keys() - _INTERNAL_FIELDS)
        for own, copy in zip(events, derived, strict=True)
    )


def trial_variables(
    dataset: dict[str, Any], epochs: list[Epoch]
) -> tuple[list[str | None], pd.DataFrame, ImportNotes]:
    """The type of each epoch's event at time 0, and the fields of the event and of the epoch."""
    names = ["/".join(e["type"] for e in epoch.locked if e["type"]) or None for epoch in epochs]
    columns, of_fields = _columns(
        [_fields([epoch.fields, *reversed(epoch.locked)]) for epoch in epochs]
    )
    of_dataset = {name: scalar(dataset.get(name)) for name in _OF_THE_DATASET}
    rows = [of_dataset | epoch.following | row for epoch, row in zip(epochs, columns, strict=True)]
    several = any(len(e.events) > len(e.locked) + bool(e.following) for e in epochs)
    n_unlocked = sum(bool(epoch.events) and not epoch.at_zero for epoch in epochs)
    unlocked = f"No event is at time 0 in {n_unlocked:,} of the epochs: 'event' names all in them."
    notes = ImportNotes([unlocked] if n_unlocked else [], [OTHER_EVENTS] if several else [])
    return names, pd.DataFrame(rows).dropna(axis="columns", how="all"), notes + of_fields


def _fields(parts: list[dict[str, Any]]) -> dict[str, Any]:
    """The user's own fields. A later part overrules an earlier one."""
    fields: dict[str, Any] = {}
    for part in parts:
        fields |= {name: value for name, value in part.items() if not is_empty(value)}
    return {name: value for name, value in fields.items() if name not in _INTERNAL_FIELDS}


def _columns(rows: list[dict[str, Any]]) -> tuple[list[dict[str, Any]], ImportNotes]:
    """Make each field one value. A field that is a vector anywhere, as `bini` can be, is text."""
    cells = [(name, value) for row in rows for name, value in row.items()]
    several = [(name, value) for name, value in cells if not isinstance(value, str)]
    several = [(name, value) for name, value in several if scalar(value) is None]
    odd = {name for name, value in several if text_of(value) is None}
    lists = {name for name, _ in several} - odd
    values = [
        {n: text_of(v) if n in lists else scalar(v) for n, v in row.items() if n not in odd}
        for row in rows
    ]
    listed = "has several values for some events, and so is a factor with levels such as '1,3'."
    return values, ImportNotes(
        [f"{name!r} {listed}" for name in sorted(lists)],
        [f"The events' fields that hold neither numbers nor text: {listing(sorted(odd))}."]
        * bool(odd),
    )
