"""Find the EEG recordings of a BIDS folder, and add what their sidecar files state."""

import os
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from mssm_dist.errors import InputError
from mssm_dist.extras import from_mne_extra
from mssm_dist.importers.recordings.continuous import ContinuousRecording, Events
from mssm_dist.importers.recordings.mne_raw import from_raw
from mssm_dist.importers.recordings.recording import SUBJECT
from mssm_dist.store.study_format import ImportNotes

_DESCRIPTION = "dataset_description.json"
_RECORDING = re.compile(r"(sub-[A-Za-z0-9+]+)_(.*_)?eeg\.(?i:vhdr|set|edf|bdf|fif)")
_MISSING = ("n/a", "")


def is_bids_folder(path: Path) -> bool:
    # Unlike pathlib, this raises no error for a name that no file can have.
    return os.path.isfile(path / _DESCRIPTION)  # noqa: PTH113


def recordings_in(root: Path) -> list[Path]:
    found = sorted([*root.glob("sub-*/eeg/*"), *root.glob("sub-*/ses-*/eeg/*")])
    if recordings := [path for path in found if _RECORDING.fullmatch(path.name)]:
        return recordings
    raise InputError(
        f"The BIDS folder {root} has no EEG recordings, such as sub-01/eeg/sub-01_task-a_eeg.vhdr. "
        "Name the files to import."
    )


def with_sidecars(recording: ContinuousRecording, path: Path) -> ContinuousRecording:
    """The recording as BIDS describes it, if its file lies in a BIDS folder."""
    path = path.absolute()
    named = _RECORDING.fullmatch(path.name)
    root = next((up for up in path.parents[2:4] if is_bids_folder(up)), None)
    if not named or root is None or path.parent.name != "eeg":
        return recording
    mne_bids = from_mne_extra("mne_bids", f"Reading the BIDS folder {root}")
    try:
        bids_path = mne_bids.get_bids_path_from_fname(path, check=False).update(root=root)
        has_events = bids_path.find_matching_sidecar("events", ".tsv", on_error="ignore")
        described = from_raw(mne_bids.read_raw_bids(bids_path))
        participant, notes = _participant(root / "participants.tsv", named[1])
    except MemoryError:
        raise
    # A sidecar that breaks the standard gives errors of every kind.
    except Exception as error:
        raise InputError(
            f"Cannot read the BIDS files of {path} ({type(error).__name__}: {error}). Check the "
            "folder with the BIDS validator, or copy the recording out of it."
        ) from error
    events = _typed_events(described.events) if has_events else recording.events
    # mne-bids replaces the file's own annotations, but its breaks and bad spans still hold.
    return replace(
        described,
        montage=described.montage or recording.montage,
        events=_with_columns(events, participant),
        breaks=np.union1d(described.breaks, recording.breaks),
        bad_spans=list(dict.fromkeys([*described.bad_spans, *recording.bad_spans])),
        notes=described.notes + notes,
        subject=None,
    )


def _typed_events(events: Events) -> Events:
    """mne-bids gives the columns in a random order, and one with an n/a as text."""
    origin = events.origin.replace("its annotations", "events.tsv")
    return replace(events, columns=_typed(events.columns.sort_index(axis=1)), origin=origin)


def _typed(table: pd.DataFrame) -> pd.DataFrame:
    columns = {}
    for name in table:
        values = table[name].mask(table[name].isin(_MISSING))
        numbers = pd.to_numeric(values, errors="coerce")
        columns[name] = numbers if numbers.count() == values.count() else values
    return pd.DataFrame(columns, index=table.index)


def _participant(file: Path, subject: str) -> tuple[dict[str, object], ImportNotes]:
    if not file.is_file():
        return {}, ImportNotes()
    table = pd.read_csv(file, sep="\t", dtype=str, keep_default_na=False, encoding="utf-8-sig")
    ids = table.pop("participant_id").str.strip()
    rows = _typed(table)[ids == subject]
    if len(rows) != 1:
        note = f"{file.name} has {len(rows)} rows for the subject, so its columns are missing."
        return {}, ImportNotes([note])
    return {name: rows[name].iloc[0] for name in rows}, ImportNotes()


def _with_columns(events: Events, participant: dict[str, object]) -> Events:
    taken = (*events.columns, SUBJECT)
    added = {f"participant_{n}" if n in taken else n: value for n, value in participant.items()}
    return replace(events, columns=events.columns.reindex(range(len(events.names))).assign(**added))
