"""Load recordings one at a time, and spill their signals to disk until the study is written."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import compress

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mssm_dist.arrays import Floats
from mssm_dist.errors import InputError, listing
from mssm_dist.importers.recordings.channels import ChannelSelection
from mssm_dist.importers.recordings.columns import trial_columns
from mssm_dist.importers.recordings.cutting import Cutting
from mssm_dist.importers.recordings.formats import open_recording
from mssm_dist.importers.recordings.preprocessing import Preprocessing, Trial
from mssm_dist.importers.recordings.recording import (
    EVENT,
    FILE,
    NO_VOLTAGE,
    SUBJECT,
    Channel,
    EventPlaces,
    Recording,
)
from mssm_dist.importers.recordings.rejection import apply_rejection
from mssm_dist.importers.recordings.sources import Source, with_stated_subject
from mssm_dist.importers.tables.spill import SpilledArray, SpillFile
from mssm_dist.store.study_format import ImportNotes

# FIF holds the rate in single precision.
_SAME_RATE = 1e-6
_ROUNDING = 1e-14


@dataclass(frozen=True)
class FileSummary:
    """A recording without its signal.

    `stored` are the channels that were spilled, and `peak_to_peak` is their mean range in a trial.
    """

    name: str
    channels: Sequence[Channel]
    stored: Sequence[Channel]
    peak_to_peak: Floats
    notes: ImportNotes
    places: EventPlaces | None


@dataclass(frozen=True)
class SpilledTrial:
    """A trial in microvolts: shape (n_times, stored channels), from the sample `start` on."""

    file: int
    start: float
    signal: SpilledArray


@dataclass
class LoadedRecordings:
    """The recordings that have been added so far.

    `tables` has each file's trial variables, and `trials` the signal for each of their rows.
    `names` are the columns and channels that `rename` may refer to.
    """

    selection: ChannelSelection
    cutting: Cutting
    preprocessing: Preprocessing
    spill: SpillFile
    keep_rejected: bool
    rate: float = 0.0
    sources: list[Source] = field(default_factory=list)
    files: list[FileSummary] = field(default_factory=list)
    tables: list[pd.DataFrame] = field(default_factory=list)
    trials: list[SpilledTrial] = field(default_factory=list)
    names: set[str] = field(default_factory=set)
    event_column: str = EVENT

    def add(self, source: Source, variable: str | None) -> None:
        opened = open_recording(source.content, source.name, variable)
        recording = self.cutting.epochs(opened, source.name, self.preprocessing.resample)
        if not len(recording.epochs):
            raise InputError(f"{source.name} has no epochs left. Leave it out.")
        recording = apply_rejection(recording, source.name, keep=self.keep_rejected)
        source, of_subject = with_stated_subject(source, recording.subject)
        selection, rate = self.selection, self.preprocessing.resample or recording.rate
        self.rate = self.rate or rate
        if abs(rate / self.rate - 1) > _SAME_RATE:
            lowest = f"{min(rate, self.rate):g}"
            raise InputError(
                f"{self.files[0].name} is sampled at {self.rate:g} Hz and {source.name} at "
                f"{rate:g} Hz. Choose one rate, as in resample={lowest} (--resample {lowest})."
            )
        channels = selection.add(source.name, recording)
        rows = [row for row, channel in enumerate(channels) if selection.may_be_chosen(channel)]
        stored = [channels[row] for row in rows]
        peak_to_peak, of_limit = self._spill_trials(recording, rows, stored, source.name)
        table, notes = trial_columns(source, recording, selection.rename)
        notes = recording.notes + of_subject + notes + of_limit
        # Epochs that are resampled one by one no longer share their samples.
        places = recording.places if rate == recording.rate else None
        self.sources.append(source)
        self.files.append(FileSummary(source.name, channels, stored, peak_to_peak, notes, places))
        self.tables.append(table)
        if EVENT not in recording.metadata:
            self.event_column = selection.rename.get(EVENT, EVENT)
        self.names.update(source.columns, map(str, recording.metadata.columns))
        self.names.update(channel.name for channel in recording.channels)

    def _spill_trials(
        self, recording: Recording, rows: Sequence[int], stored: Sequence[Channel], name: str
    ) -> tuple[Floats, ImportNotes]:
        """Preprocess and spill each trial. Returns the channels' mean range in a trial."""
        factors = np.array([self.selection.to_microvolts(c) for c in stored])[:, np.newaxis]
        limit = self.preprocessing.reject or np.inf
        limits = np.array([np.inf if c.unit == NO_VOLTAGE else limit for c in stored])
        ranges = np.empty((len(recording.epochs), len(stored)))
        for number, start, signal, spans in zip(
            recording.epochs, recording.starts, recording.read(rows), ranges, strict=True
        ):
            place, signal = f"epoch {number} of {name}", signal * factors
            _refuse_infinite(signal, stored, place)
            spans[:] = np.fmax.reduce(signal, axis=1) - np.fmin.reduce(signal, axis=1)
            signal[spans > limits] = np.nan
            trial = self.preprocessing.apply(Trial(signal, start, recording.rate), place)
            spilled = self.spill.put(_downcast(trial.signal.T))
            self.trials.append(SpilledTrial(len(self.files), trial.start, spilled))
        return pd.DataFrame(ranges).mean().to_numpy(), _on_rejected(ranges > limits, stored, limit)

    def shared_subjects(self) -> dict[str, list[int]]:
        """The files of each subject that has several, if the files' names did not show that."""
        files: dict[str, list[int]] = {}
        for index, source in enumerate(self.sources):
            if FILE not in source.columns:
                files.setdefault(source.columns[SUBJECT], []).append(index)
        return {subject: some for subject, some in files.items() if len(some) > 1}

    def tell_files_apart(self) -> None:
        """Add the column `file` if the recordings turned out to share subjects."""
        if self.shared_subjects():
            self.names.add(FILE)
            column = self.selection.rename.get(FILE, FILE)
            for source, table in zip(self.sources, self.tables, strict=True):
                if column not in table:
                    table.insert(1, column, source.label)


def _on_rejected(
    rejected: NDArray[np.bool_], channels: Sequence[Channel], limit: float
) -> ImportNotes:
    if not rejected.any():
        return ImportNotes()
    counts = rejected.sum(axis=0)
    note = (
        f"{counts.sum():,} of the channels' {rejected.size:,} epochs, which span more than "
        f"{limit:g} µV and are now missing. {channels[counts.argmax()].name!r} has the most, "
        f"{counts.max():,} of {len(rejected):,}."
    )
    return ImportNotes(dropped=[note])


def _refuse_infinite(signal: Floats, channels: Sequence[Channel], place: str) -> None:
    if np.iscomplexobj(signal):
        raise InputError(f"The signal in {place} is complex. Take its real part or its magnitude.")
    if names := [channel.name for channel in compress(channels, np.isinf(signal).sum(axis=1))]:
        raise InputError(
            f"{listing(names)} is infinite in {place}. Correct the "
            "values, set them to NaN, or leave the channel out with channels (--channels)."
        )


def _downcast(signal: Floats) -> Floats:
    """Convert to float32 if that loses nothing but the rounding error of the change of unit."""
    with np.errstate(over="ignore"):
        single = signal.astype(np.float32)
    lossy = np.abs(single - signal) > _ROUNDING * np.abs(signal)
    # Value by value, so that a sample is the same in all epochs that hold it.
    return np.where(lossy, signal, single) if lossy.any() else single
