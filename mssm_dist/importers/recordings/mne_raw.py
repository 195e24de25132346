"""Read MNE's Raw, whose signal stays in its file until a piece of it is needed."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mssm_dist.arrays import Floats
from mssm_dist.errors import listing
from mssm_dist.extras import from_mne_extra
from mssm_dist.importers.channel_types import EEG_KIND
from mssm_dist.importers.positions import positions_in
from mssm_dist.importers.recordings.continuous import ContinuousRecording, Events, Marks
from mssm_dist.importers.recordings.mne_info import channels_of, pending_projectors, subject_of
from mssm_dist.store.study_format import ImportNotes

# BioSemi's amplifiers report their own state in the bits above these.
_BIOSEMI_TRIGGERS = 2**16 - 1


def from_raw(raw: Any) -> ContinuousRecording:
    annotations, rate = raw.annotations, float(raw.info["sfreq"])
    marks = Marks(
        [str(name) for name in annotations.description],
        (annotations.onset - raw.first_time) * rate,
        annotations.duration * rate,
        pd.DataFrame([dict(extras) for extras in annotations.extras]),
        annotations.ch_names,
    )
    events = marks.events("its annotations")
    pending = pending_projectors(raw)
    applied = (
        f"The pending projectors are applied: {listing(pending)}. To import the signal without "
        "them, call raw.del_proj() first."
    )
    return ContinuousRecording(
        channels_of(raw),
        positions_in(raw.info),
        rate,
        int(raw.n_times),
        _reader(raw),
        events if events.names or "stim" not in raw.get_channel_types() else _triggers(raw),
        marks.breaks(),
        marks.bad_spans(),
        ImportNotes([applied] if pending else []),
        subject_of(raw.info),
    )


def without_stated_types(recording: ContinuousRecording) -> ContinuousRecording:
    """For formats that state no channel types, where MNE takes EEG for granted."""
    channels = [replace(c, kind=None) if c.kind == EEG_KIND else c for c in recording.channels]
    return replace(recording, channels=channels)


def _reader(raw: Any) -> Callable[[Sequence[int], int, int], Floats]:
    def read(rows: Sequence[int], start: int, stop: int) -> Floats:
        return raw.get_data(list(rows), start, stop, verbose="warning")

    if not pending_projectors(raw):
        return read
    mne, n_channels = from_mne_extra("mne", "A Raw object"), len(raw.ch_names)
    projector = mne.io.RawArray(np.eye(n_channels), raw.info.copy()).apply_proj().get_data()

    def read_projected(rows: Sequence[int], start: int, stop: int) -> Floats:
        used = np.flatnonzero(projector[list(rows)].any(axis=0)).tolist() or list(rows)
        return projector[np.ix_(rows, used)] @ read(used, start, stop)

    return read_projected


def _triggers(raw: Any) -> Events:
    mne = from_mne_extra("mne", "A Raw object")
    is_biosemi = any(str(file).lower().endswith(".bdf") for file in raw.filenames)
    found = mne.find_events(
        raw, shortest_event=1, mask=_BIOSEMI_TRIGGERS if is_biosemi else None, verbose="error"
    )
    names = [str(code) for code in found[:, 2]]
    samples = found[:, 0].astype(np.int64) - raw.first_samp
    return Events(names, samples, np.zeros(len(found)), pd.DataFrame(), "its trigger channel")
