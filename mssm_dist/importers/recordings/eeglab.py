"""Read an EEGLAB dataset: its signal through MNE, and its events from `EEG.epoch`.

MNE names an epoch after all events in it, and keeps none of their fields.
"""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mssm_dist.errors import InputError
from mssm_dist.extras import from_mne_extra
from mssm_dist.importers.positions import oriented, positions_in
from mssm_dist.importers.recordings.matlab import as_list, read_mat, scalar
from mssm_dist.importers.recordings.recording import (
    NEXT_EVENT,
    NEXT_EVENT_TIME,
    OTHER_EVENTS,
    Channel,
    Recording,
    continuous_error,
    in_samples,
)
from mssm_dist.store.study_format import MICROVOLTS, ImportNotes
from mssm_dist.terms.series import level_name

_OF_THE_DATASET = ("condition", "group", "session")
_INTERNAL_FIELDS = {"type", "latency", "duration", "urevent", "epoch", "channel", "visible"}
_INTERNAL_FIELDS |= {"bvtime", "bvmknum", "init_index", "init_time", ""}
_NO_EVENTS = {"boundary", "TLE", "Time 0"}


def read_eeglab(path: Path) -> Recording:
    mne = from_mne_extra("mne", f"Reading {path.name}")
    fields = ["EEG", "trials", "epoch", "chanlocs", *_OF_THE_DATASET]
    header = read_mat(path, fields, ignored=["data", "icaact"])
    header = header.get("EEG", header)
    if (n_trials := int(header["trials"])) < 2:
        raise continuous_error(path, "with pop_epoch")
    # Dummy events stop MNE from parsing the file's own, on which it can fail.
    events = np.column_stack([np.arange(n_trials), np.tile([0, 1], (n_trials, 1))])
    try:
        epochs = mne.read_epochs_eeglab(path, events=events, event_id={"any": 1})
    except FileNotFoundError as error:
        raise InputError(
            f"{path} keeps its signal in an .fdt file, and {path.with_suffix('.fdt').name} is "
            "not beside it. Copy that file too."
        ) from error
    locations = header.get("chanlocs")
    typed = isinstance(locations, dict) and any(map(scalar, as_list(locations.get("type"))))
    kinds = epochs.get_channel_types() if typed else [None] * len(epochs.ch_names)
    signals, rate = epochs.get_data(copy=False), float(epochs.info["sfreq"])
    signals *= 1e6
    names, metadata, notes = _trials(header, n_trials, 1000 / rate)
    channels = zip(epochs.ch_names, kinds, strict=True)
    return Recording(
        [Channel(name, kind, MICROVOLTS) for name, kind in channels],
        oriented(positions_in(epochs.info)),
        rate,
        starts=np.full(n_trials, in_samples(epochs.times[0], rate)),
        signals=signals,
        epochs=range(1, n_trials + 1),
        events=names,
        metadata=metadata,
        notes=ImportNotes(["EEGLAB, whose signal is in µV: 'epoch' counts from 1."]) + notes,
    )


def _trials(
    header: dict[str, Any], n_trials: int, step_ms: float
) -> tuple[list[str | None], pd.DataFrame, ImportNotes]:
    """The type of each epoch's event at time 0, and the fields of the event and of the epoch."""
    stored = header["epoch"] if isinstance(header.get("epoch"), dict) else {}
    fields = {name: values for name, values in stored.items() if len(as_list(values)) == n_trials}
    of_dataset = {name: scalar(header.get(name)) for name in _OF_THE_DATASET}
    names, rows, several = [], [], False
    for index in range(n_trials):
        epoch = {name: values[index] for name, values in fields.items()}
        events = _events(epoch)
        locked = _at_time_zero(events, step_ms)
        following = _following(events, locked)
        several |= len(events) > len(locked) + bool(following)
        types = [level_name(event["type"]) for event in locked if event.get("type") is not None]
        names.append("/".join(types) or None)
        row = {name: scalar(value) for name, value in epoch.items() if not name.startswith("event")}
        for event in reversed(locked):
            row |= {name: value for name, value in event.items() if value is not None}
        own = {name: value for name, value in row.items() if name not in _INTERNAL_FIELDS}
        rows.append(of_dataset | following | own)
    metadata = pd.DataFrame(rows).dropna(axis="columns", how="all")
    return names, metadata, ImportNotes(dropped=[OTHER_EVENTS] if several else [])


def _events(epoch: dict[str, Any]) -> list[dict[str, Any]]:
    fields = {
        name.removeprefix("event"): as_list(values)
        for name, values in epoch.items()
        if name.startswith("event")
    }
    count = len(fields.get("type", []))
    whole = {name: values for name, values in fields.items() if len(values) == count}
    return [{name: scalar(values[i]) for name, values in whole.items()} for i in range(count)]


def _at_time_zero(events: list[dict[str, Any]], step_ms: float) -> list[dict[str, Any]]:
    """The events at time 0, or all if none is there, as some exporters write wrong latencies."""
    locked = [event for event in events if _is_timed(event) and abs(event["latency"]) < step_ms]
    locked = locked or events
    return [event for event in locked if event["type"] not in _NO_EVENTS] or locked


def _following(events: list[dict[str, Any]], locked: list[dict[str, Any]]) -> dict[str, Any]:
    others = [
        event
        for event in events
        if event not in locked and event["type"] not in (None, *_NO_EVENTS)
    ]
    later = [event for event in others if _is_timed(event) and event["latency"] > 0]
    if not later:
        return {}
    first = min(later, key=lambda event: event["latency"])
    return {NEXT_EVENT: level_name(first["type"]), NEXT_EVENT_TIME: float(first["latency"])}


def _is_timed(event: dict[str, Any]) -> bool:
    return isinstance(event.get("latency"), int | float)
