"""Read the recordings one at a time, and keep their signals on disk until the study is written."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import compress

import numpy as np
import pandas as pd

from mssm_dist.arrays import Floats
from mssm_dist.errors import InputError, listing
from mssm_dist.importers.recordings.channels import Head
from mssm_dist.importers.recordings.columns import trial_columns
from mssm_dist.importers.recordings.recording import Channel, Recording
from mssm_dist.importers.recordings.sources import Source, open_recording
from mssm_dist.importers.recordings.timing import Timing, Trial
from mssm_dist.importers.tables.spill import Spill, Spilled
from mssm_dist.store.study_format import ImportNotes

# FIF holds the rate in single precision.
_SAME_RATE = 1e-6
_ROUNDING = 1e-14


@dataclass(frozen=True)
class File:
    """A recording without its signal. `spread` is each `stored` channel's mean range."""

    name: str
    channels: Sequence[Channel]
    stored: Sequence[Channel]
    spread: Floats
    notes: ImportNotes


@dataclass(frozen=True)
class Kept:
    """A trial in microvolts: shape (n_times, stored channels), from the sample `start` on."""

    file: int
    start: float
    signal: Spilled


@dataclass
class Gathered:
    """`trials` has an item for each row of `tables`. `names` are all that can be renamed."""

    head: Head
    rate: float = 0.0
    files: list[File] = field(default_factory=list)
    tables: list[pd.DataFrame] = field(default_factory=list)
    trials: list[Kept] = field(default_factory=list)
    names: set[str] = field(default_factory=set)


@dataclass(frozen=True)
class Gatherer:
    timing: Timing
    variable: str | None
    spill: Spill

    def gather(self, sources: Sequence[Source], head: Head) -> Gathered:
        gathered = Gathered(head)
        for source in sources:
            self._add(gathered, source, open_recording(source, self.variable))
        return gathered

    def _add(self, gathered: Gathered, source: Source, recording: Recording) -> None:
        if not len(recording.epochs):
            raise InputError(f"{source.name} has no epochs left. Leave it out.")
        head, rate = gathered.head, self.timing.resample or recording.rate
        gathered.rate = gathered.rate or rate
        if abs(rate / gathered.rate - 1) > _SAME_RATE:
            lowest = f"{min(rate, gathered.rate):g}"
            raise InputError(
                f"{gathered.files[0].name} is sampled at {gathered.rate:g} Hz and {source.name} at "
                f"{rate:g} Hz. Choose one rate, as in resample={lowest} (--resample {lowest})."
            )
        channels = head.add(source.name, recording)
        rows = [row for row, channel in enumerate(channels) if head.may_be_chosen(channel)]
        stored = [channels[row] for row in rows]
        factors = np.array([head.to_microvolts(channel) for channel in stored])[:, np.newaxis]
        ranges = []
        for number, start, signal in zip(
            recording.epochs, recording.starts, recording.signals, strict=True
        ):
            place, signal = f"epoch {number} of {source.name}", signal[rows] * factors
            _refuse_infinite(signal, stored, place)
            ranges.append(np.fmax.reduce(signal, axis=1) - np.fmin.reduce(signal, axis=1))
            trial = self.timing.apply(Trial(signal, start, recording.rate), place)
            spilled = self.spill.put(_compact(trial.signal.T))
            gathered.trials.append(Kept(len(gathered.files), trial.start, spilled))
        table, notes = trial_columns(source, recording, head.rename)
        spread = pd.DataFrame(ranges).mean().to_numpy()
        gathered.files.append(File(source.name, channels, stored, spread, recording.notes + notes))
        gathered.tables.append(table)
        gathered.names.update(_names(source, recording))


def _names(source: Source, recording: Recording) -> Iterable[str]:
    yield from (*source.columns, *map(str, recording.metadata.columns))
    yield from (channel.name for channel in recording.channels)


def _refuse_infinite(signal: Floats, channels: Sequence[Channel], place: str) -> None:
    if np.iscomplexobj(signal):
        raise InputError(f"The signal in {place} is complex. Take its real part or its magnitude.")
    if names := [channel.name for channel in compress(channels, np.isinf(signal).sum(axis=1))]:
        raise InputError(
            f"{listing(names)} is infinite in {place}. Correct the "
            "values, set them to NaN, or leave the channel out with channels (--channels)."
        )


def _compact(signal: Floats) -> Floats:
    """Single precision where that is all the file had, but for the rounding of its unit."""
    with np.errstate(over="ignore"):
        single = signal.astype(np.float32)
    lossy = (np.abs(single - signal) > _ROUNDING * np.abs(signal)).any()
    return signal if lossy else single
