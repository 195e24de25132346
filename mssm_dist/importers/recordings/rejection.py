"""Leave out the trials that a recording marks for rejection, or keep them with their mark."""

from dataclasses import replace
from itertools import compress

import numpy as np

from mssm_dist.errors import InputError
from mssm_dist.importers.recordings.recording import REJECTED, Recording
from mssm_dist.store.study_format import ImportNotes

_OPTION = "keep_rejected, or --keep-rejected, keeps them"


def apply_rejection(recording: Recording, name: str, *, keep: bool) -> Recording:
    places = [place for place, mask in recording.rejected.items() if mask.any()]
    marked = np.zeros(len(recording.epochs), bool)
    for mask in recording.rejected.values():
        marked |= mask
    which = f"{marked.sum():,} of the {len(marked):,} epochs"
    why = f"marked for rejection by {' or '.join(places)}"
    metadata = recording.metadata.reset_index(drop=True).reindex(range(len(marked)))
    if keep:
        column = f"{REJECTED}_by_mark" if REJECTED in metadata else REJECTED
        notes = ImportNotes([f"{which} are {why}, and are kept: see {column!r}."] if places else [])
        metadata[column] = marked
        return replace(recording, metadata=metadata, notes=recording.notes + notes)
    if not places:
        return recording
    if marked.all():
        raise InputError(f"All epochs of {name} are {why} ({_OPTION}). Leave the file out.")
    kept = ~marked
    return replace(
        recording,
        starts=recording.starts[kept],
        signals=list(compress(recording.read(range(len(recording.channels))), kept)),
        epochs=list(compress(recording.epochs, kept)),
        events=None if recording.events is None else list(compress(recording.events, kept)),
        metadata=metadata[kept],
        notes=recording.notes + ImportNotes(dropped=[f"{which}, {why} ({_OPTION})."]),
        rejected={},
        places=None,
    )
