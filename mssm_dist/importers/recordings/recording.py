"""The `Recording` that every reader of recordings returns."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mssm_dist.arrays import Floats, Ints
from mssm_dist.errors import listing
from mssm_dist.importers.positions import Positions
from mssm_dist.store.study_format import ImportNotes

SUBJECT = "subject"
FILE = "file"
EPOCH = "epoch"
EVENT = "event"
REJECTED = "rejected"
TIME = "time_ms"
NEXT_EVENT = "next_event"
NEXT_EVENT_TIME = "next_event_ms"
OTHER_EVENTS = "The events within the trials, other than that at time 0 and the next one."

NO_VOLTAGE = ""
# The share of a sampling interval by which rounding may have moved a time.
TOLERANCE = 1e-3


@dataclass(frozen=True)
class Channel:
    """`kind` and `unit` are None where the file does not state them."""

    name: str
    kind: str | None
    unit: str | None
    bad: bool = False


@dataclass(frozen=True)
class EventPlaces:
    """For each trial, its unbroken stretch of the file, from 0, and its sample at time 0 there.

    `n_lost` counts the events whose epochs have been dropped.
    """

    stretches: Ints
    zeros: Ints
    is_baseline_corrected: bool = False
    n_lost: int = 0


@dataclass(frozen=True)
class Recording:
    """One file's trials. Sample i of trial j is at (starts[j] + i) / rate seconds."""

    channels: Sequence[Channel]
    montage: Positions
    rate: float
    starts: Floats
    signals: Sequence[Floats] | Floats | Callable[[Sequence[int]], Iterable[Floats]]
    """For each trial, shape (n_channels, n_times), in the channels' units. Or a function that
    reads them as `read` does."""
    epochs: Sequence[int]
    """The trials' numbers, as the program that wrote the file counts them."""
    events: Sequence[str | None] | None
    metadata: pd.DataFrame
    notes: ImportNotes
    subject: str | None = None
    """The subject, if the file states one."""
    rejected: Mapping[str, NDArray[np.bool_]] = field(default_factory=dict)
    """Which trials are marked for rejection, by the place of the mark."""
    places: EventPlaces | None = None

    def read(self, rows: Sequence[int]) -> Iterable[Floats]:
        """These channels of each trial."""
        if callable(self.signals):
            return self.signals(rows)
        return (signal[list(rows)] for signal in self.signals)


def in_samples(seconds: Any, rate: float) -> Floats:
    """Convert seconds to samples, rounding near-integers so that trials share their times."""
    samples = np.asarray(seconds, dtype=float) * rate
    whole = samples.round()
    return np.where(np.abs(samples - whole) < TOLERANCE, whole, samples.round(6))


def distinct_names(names: Sequence[str]) -> tuple[list[str], ImportNotes]:
    """Number the channels that share a name, as MNE does."""
    counts, distinct = Counter(names), list(names)
    for index, name in enumerate(names):
        if counts[name] > 1:
            distinct[index] = f"{name}-{names[:index].count(name)}"
    numbered = [name for name in distinct if name not in counts]
    note = f"Channels that share a name are numbered: {listing(numbered, len(numbered))}."
    return distinct, ImportNotes([note] if numbered else [])


def find_sidecar(main: Path, stated: Path) -> tuple[Path, ImportNotes]:
    """The file that `main` names, or else its namesake: renaming files leaves old names in them."""
    namesake = main.with_suffix(stated.suffix)
    if not namesake.is_file() or (stated.exists() and stated.samefile(namesake)):
        return stated, ImportNotes()
    if stated.exists():
        note = f"Check that the file is right to name {stated.name}: {namesake.name} is not read."
        return stated, ImportNotes([note])
    return namesake, ImportNotes([f"{namesake.name} is read, as {stated.name} is not there."])
