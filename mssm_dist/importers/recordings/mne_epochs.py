"""Read MNE's Epochs as an object, and FIF files."""

from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mssm_dist.errors import InputError, listing
from mssm_dist.extras import from_mne_extra
from mssm_dist.importers.positions import positions_in
from mssm_dist.importers.recordings.continuous import ContinuousRecording
from mssm_dist.importers.recordings.mne_info import channels_of, pending_projectors, subject_of
from mssm_dist.importers.recordings.mne_places import places_of
from mssm_dist.importers.recordings.mne_raw import from_raw
from mssm_dist.importers.recordings.recording import Recording, in_samples
from mssm_dist.store.study_format import ImportNotes
from mssm_dist.text import counted


def read_fif(path: Path) -> Recording | ContinuousRecording:
    mne = from_mne_extra("mne", f"Reading {path.name}")
    # The reader of epochs would load a continuous file whole before refusing it, so it comes last.
    try:
        raw = mne.io.read_raw_fif(path)
    except ValueError:
        return _epochs_in(path)
    return from_raw(raw)


def _epochs_in(path: Path) -> Recording:
    mne = from_mne_extra("mne", f"Reading {path.name}")
    try:
        return _recording(mne.read_epochs(path, proj=False))
    except ValueError:
        if mne.what(path) == "evoked":
            raise InputError(f"{path} holds averages. Import the epochs behind them.") from None
        raise


def from_epochs(epochs: Any) -> Recording:
    # Loading drops bad epochs and projecting changes the signal, so spare the caller's object.
    ready = epochs.preload and not pending_projectors(epochs)
    return _recording(epochs if ready else epochs.copy().load_data())


def _recording(epochs: Any) -> Recording:
    notes = _notes(epochs)
    if pending_projectors(epochs):
        epochs.apply_proj()
    names: dict[int, list[str]] = {}
    for name, code in epochs.event_id.items():
        names.setdefault(code, []).append(name)
    rate = float(epochs.info["sfreq"])
    return Recording(
        channels_of(epochs),
        positions_in(epochs.info),
        rate,
        starts=np.full(len(epochs), in_samples(epochs.times[0], rate)),
        signals=epochs.get_data(copy=False),
        epochs=epochs.selection.tolist(),
        events=["/".join(names.get(code, [str(code)])) for code in epochs.events[:, 2]],
        metadata=pd.DataFrame() if epochs.metadata is None else epochs.metadata,
        notes=notes,
        subject=subject_of(epochs.info),
        places=places_of(epochs, n_lost=len(_drops(epochs))),
    )


def _drops(epochs: Any) -> list[tuple[str, ...]]:
    # IGNORED stands for an event of another kind, which never was an epoch.
    return [reasons for reasons in epochs.drop_log if reasons and "IGNORED" not in reasons]


def _notes(epochs: Any) -> ImportNotes:
    understood = ["MNE's epochs: 'epoch' is their selection, which counts from 0."]
    if pending := pending_projectors(epochs):
        understood.append(
            f"The pending projectors are applied: {listing(pending)}. To import the signal "
            "without them, call epochs.del_proj() first."
        )
    if epochs.baseline is not None:
        low, high = (1000 * end for end in epochs.baseline)
        understood.append(f"MNE has subtracted the baseline from {low:.0f} to {high:.0f} ms.")
    if n_annotated := _count_annotated_as_bad(epochs):
        understood.append(f"{n_annotated:,} of the epochs overlap a BAD annotation, and are kept.")
    drops = _drops(epochs)
    common = [reason for reason, _ in Counter(r for some in drops for r in some).most_common()]
    if drops:
        count = counted(len(drops), "epoch")
        understood.append(f"MNE had already dropped {count}, for {listing(common)}.")
    return ImportNotes(understood)


def _count_annotated_as_bad(epochs: Any) -> int:
    if not epochs.annotations or not len(epochs):
        return 0
    return sum(
        any(description.lower().startswith("bad") for _, _, description, *_ in annotations)
        for annotations in epochs.get_annotations_per_epoch()
    )
