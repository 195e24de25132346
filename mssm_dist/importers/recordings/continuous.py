"""The `ContinuousRecording` that readers return for a signal that is not cut into epochs."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mssm_dist.arrays import Floats, Ints
from mssm_dist.importers.positions import Positions
from mssm_dist.importers.recordings.recording import Channel
from mssm_dist.store.study_format import ImportNotes

_BREAK = re.compile(r"(?i)((bad |edge )?boundary|edge|new segment)(/.*)?")


@dataclass(frozen=True)
class Events:
    """Events in any order. Their samples count from the recording's first, which is 0."""

    names: Sequence[str]
    samples: Ints
    durations: Floats
    """In samples."""
    columns: pd.DataFrame
    origin: str
    """Where they were found, such as "the annotations"."""


@dataclass(frozen=True)
class BadSpan:
    """The samples from `start` up to `stop`, in the named channels, or in all if none is named."""

    start: int
    stop: int
    channels: tuple[str, ...] = ()


@dataclass(frozen=True)
class Marks:
    """A file's annotations, whose names tell events from breaks and bad spans, as in MNE.

    `onsets` and `durations` are in samples. `channels` has each mark's own channels, if any.
    """

    names: Sequence[str]
    onsets: Floats
    durations: Floats
    columns: pd.DataFrame
    channels: Sequence[Sequence[str]]

    def events(self, origin: str) -> Events:
        kept = [i for i, name in enumerate(self.names) if not (is_break(name) or _is_bad(name))]
        return Events(
            [self.names[i] for i in kept],
            np.round(self.onsets[kept]).astype(np.int64),
            self.durations[kept],
            self.columns.reindex(kept).reset_index(drop=True),
            origin,
        )

    def breaks(self) -> Ints:
        return samples_after(self.onsets[[i for i, n in enumerate(self.names) if is_break(n)]])

    def bad_spans(self) -> list[BadSpan]:
        starts, stops = np.round([self.onsets, self.onsets + self.durations])
        return [
            BadSpan(int(starts[i]), int(stops[i]), tuple(self.channels[i]))
            for i, name in enumerate(self.names)
            if _is_bad(name) and stops[i] > starts[i]
        ]


@dataclass(frozen=True)
class ContinuousRecording:
    """A recording whose signal is read on demand."""

    channels: Sequence[Channel]
    montage: Positions
    rate: float
    n_times: int
    read: Callable[[Sequence[int], int, int], Floats]
    """A new array of these channels from `start` up to `stop`, in the channels' units."""
    events: Events
    breaks: Ints
    """The first sample after each place where the recording was paused, cut or joined."""
    bad_spans: Sequence[BadSpan]
    notes: ImportNotes
    subject: str | None = None

    @property
    def bounds(self) -> Ints:
        """The first sample of each unbroken stretch, and then the number of samples."""
        return np.union1d([0, self.n_times], self.breaks.clip(0, self.n_times))


def is_break(name: str) -> bool:
    """Whether MNE, EEGLAB or BrainVision marks a break with this name."""
    return bool(_BREAK.fullmatch(name))


def _is_bad(name: str) -> bool:
    return name.lower().startswith("bad") and not is_break(name)


def samples_after(breaks: Any) -> Ints:
    """MNE puts a break on the sample that follows it, and EEGLAB half a sample before that."""
    return np.floor(np.asarray(breaks, dtype=float) + 0.75).astype(np.int64)
