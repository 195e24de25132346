"""Cut a continuous recording into an epoch for each event that the option `epochs` names."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase

import numpy as np
import pandas as pd

from mssm_dist.arrays import Floats, Ints
from mssm_dist.design.events import keys_for
from mssm_dist.errors import InputError, listing
from mssm_dist.importers.recordings.continuous import ContinuousRecording
from mssm_dist.importers.recordings.pieces import PieceReader
from mssm_dist.importers.recordings.preprocessing import check_epoch_window
from mssm_dist.importers.recordings.recording import (
    EPOCH,
    EVENT,
    FILE,
    SUBJECT,
    TIME,
    EventPlaces,
    Recording,
)
from mssm_dist.store.study_format import RESERVED, ImportNotes
from mssm_dist.text import counted, printable

ONSET = "onset_ms"
DURATION = "duration_ms"

_TAKEN = (SUBJECT, FILE, EPOCH, EVENT, TIME, ONSET, *RESERVED)
_MOST_LISTED = 50


@dataclass
class Cutting:
    """The windows in ms by an event's name or a pattern, and the events seen in all files."""

    windows: Mapping[str, Sequence[float]] | None
    seen: Counter[str] = field(default_factory=Counter)

    def __post_init__(self) -> None:
        if self.windows is None:
            return
        keys = list(self.windows) if isinstance(self.windows, Mapping) else []
        if not keys or not all(isinstance(key, str) for key in keys):
            raise InputError(
                "epochs must map the names of events, as text, to windows in milliseconds, as in "
                f"{_example('stimulus')}. It is {self.windows!r}."
            )
        for key, window in self.windows.items():
            check_epoch_window(f"epochs[{key!r}]", window)

    def epochs(
        self, recording: Recording | ContinuousRecording, name: str, rate: float | None
    ) -> Recording:
        """A recording's epochs. A continuous one is resampled to `rate` before it is cut."""
        if isinstance(recording, Recording):
            if self.windows is not None:
                raise InputError(
                    f"{name} is already cut into epochs, and epochs (--epochs) is for continuous "
                    "recordings. Leave it out. To shorten the epochs, use crop (--crop)."
                )
            return recording
        counts = Counter(recording.events.names)
        windows = self._windows_by_event(counts, name)
        self.seen += counts
        absent = [f"No event is {key!r}." for key in self._unmatched(counts)]
        return _cut(recording, windows, rate or recording.rate, name, ImportNotes(absent))

    def require_all_found(self) -> None:
        """Raise InputError if a key has matched no event of any file."""
        if unknown := self._unmatched(self.seen):
            raise InputError(
                f"epochs (--epochs) names {listing(unknown)}, and no event is called so. Choose "
                f"among {_with_counts(self.seen)}."
            )

    def _unmatched(self, events: Iterable[str]) -> list[str]:
        return [
            key
            for key in self.windows or ()
            if not any(event == key or fnmatchcase(event, key) for event in events)
        ]

    def _windows_by_event(self, counts: Counter[str], name: str) -> dict[str, Sequence[float]]:
        if not counts:
            raise InputError(
                f"{name} is continuous and has no events, neither as annotations nor in a trigger "
                "channel, so it cannot be cut into epochs. Leave it out, or add the events with "
                "MNE's raw.set_annotations and import the Raw object."
            )
        if self.windows is None:
            raise InputError(
                f"{name} is continuous. Name the events to cut it at, each with a window in ms, as "
                f"in {_example(counts.most_common(1)[0][0])}. It has {_with_counts(counts)}."
            )
        keys = {event: _key_of(event, self.windows) for event in counts}
        if all(key is None for key in keys.values()):
            raise InputError(
                f"epochs (--epochs) names {listing(self.windows)}, and no event of {name} is "
                f"called so. Leave the file out, or choose among {_with_counts(counts)}."
            )
        return {event: self.windows[key] for event, key in keys.items() if key is not None}


def _key_of(event: str, keys: Collection[str]) -> str | None:
    matching = keys_for(event, keys)
    if len(matching) > 1:
        raise InputError(
            f"The event {event!r} matches the patterns {listing(matching)} of epochs (--epochs). "
            "Narrow one of them, or give the event a window under its own name."
        )
    return matching[0] if matching else None


def _example(event: str) -> str:
    flag = f"{event}=-200,800"
    return f"epochs={{{event!r}: (-200, 800)}} (--epochs {flag if event.isalnum() else repr(flag)})"


def _with_counts(counts: Counter[str]) -> str:
    shown = [f"{event!r} ({n:,})" for event, n in sorted(counts.most_common(_MOST_LISTED))]
    rest = f" and {len(counts) - len(shown):,} rarer ones" if len(counts) > len(shown) else ""
    return f"the events {printable(', '.join(shown))}{rest}"


def _cut(
    recording: ContinuousRecording,
    windows: Mapping[str, Sequence[float]],
    rate: float,
    name: str,
    notes: ImportNotes,
) -> Recording:
    events = recording.events
    order = np.argsort(events.samples, kind="stable")
    chosen = order[[events.names[index] in windows for index in order]]
    names = [events.names[index] for index in chosen]
    stretches = np.searchsorted(recording.bounds[1:-1], events.samples[chosen], side="right")
    zeros = np.round(events.samples[chosen] * (rate / recording.rate)).astype(np.int64)
    ms = np.array([windows[event] for event in names], dtype=float)
    firsts, lasts = np.round(ms / 1000 * rate).astype(np.int64).T

    def signals(rows: Sequence[int]) -> Iterator[Floats]:
        reader = PieceReader(recording, rows, rate, name)
        return reader.windows(stretches, zeros + firsts, lasts - firsts + 1)

    metadata, of_columns = _columns(recording, chosen)
    return Recording(
        recording.channels,
        recording.montage,
        rate,
        starts=firsts.astype(float),
        signals=signals,
        epochs=range(len(chosen)),
        events=names,
        metadata=metadata,
        notes=_notes(recording, windows) + recording.notes + notes + of_columns,
        subject=recording.subject,
        places=EventPlaces(stretches, zeros),
    )


def _columns(recording: ContinuousRecording, chosen: Ints) -> tuple[pd.DataFrame, ImportNotes]:
    events, step_ms = recording.events, 1000 / recording.rate
    own = events.columns.reindex(chosen).dropna(axis="columns", how="all").reset_index(drop=True)
    renamed = {column: f"{EVENT}_{column}" for column in own if column in _TAKEN}
    times = {ONSET: events.samples[chosen] * step_ms}
    # Some formats give every marker the length of one sample.
    if (events.durations[chosen] > 1.5).any() and DURATION not in own:
        times[DURATION] = events.durations[chosen] * step_ms
    notes = [f"The events' own {old!r} is called {new!r}." for old, new in renamed.items()]
    return own.rename(columns=renamed).infer_objects().assign(**times), ImportNotes(notes)


def _notes(recording: ContinuousRecording, windows: Mapping[str, object]) -> ImportNotes:
    events = recording.events
    understood = [f"Continuous, with the events of {events.origin}: 'epoch' counts from 0."]
    if n_breaks := len(recording.bounds) - 2:
        understood.append(
            f"The recording has {counted(n_breaks, 'break')}, which no epoch crosses."
        )
    if spans := recording.bad_spans:
        understood.append(f"The samples in {counted(len(spans), 'BAD span')} are missing.")
    others = sorted(set(events.names) - windows.keys())
    dropped = [f"The events that epochs does not name: {listing(others)}."] if others else []
    return ImportNotes(understood, dropped)
