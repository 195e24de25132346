"""The `Recording` that every reader of recordings returns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mssm_dist.arrays import Floats
from mssm_dist.errors import InputError
from mssm_dist.importers.positions import Positions
from mssm_dist.store.study_format import ImportNotes

SUBJECT = "subject"
FILE = "file"
EPOCH = "epoch"
EVENT = "event"
TIME = "time_ms"
NEXT_EVENT = "next_event"
NEXT_EVENT_TIME = "next_event_ms"
OTHER_EVENTS = "The events within the trials, other than that at time 0 and the next one."

EEG_KIND = "eeg"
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
class Recording:
    """One file's trials. Sample i of trial j is at (starts[j] + i) / rate seconds."""

    channels: Sequence[Channel]
    montage: Positions
    rate: float
    starts: Floats
    signals: Sequence[Floats] | Floats
    """For each trial, shape (n_channels, n_times), in the channels' units."""
    epochs: Sequence[int]
    """The trials' numbers, as the program that wrote the file counts them."""
    events: Sequence[str | None] | None
    metadata: pd.DataFrame
    notes: ImportNotes


def in_samples(seconds: Any, rate: float) -> Floats:
    """Convert seconds to samples, rounding near-integers so that trials share their times."""
    samples = np.asarray(seconds, dtype=float) * rate
    whole = samples.round()
    return np.where(np.abs(samples - whole) < TOLERANCE, whole, samples.round(6))


def continuous_error(source: object, remedy: str) -> InputError:
    return InputError(
        f"{source} is continuous: it has no epochs. Cut it into trials first, {remedy}."
    )
