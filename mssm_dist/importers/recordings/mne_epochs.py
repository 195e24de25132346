"""Read MNE's Epochs, as an object or from a FIF file."""

from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mssm_dist.errors import InputError, listing
from mssm_dist.extras import from_mne_extra
from mssm_dist.importers.channel_types import are_untyped
from mssm_dist.importers.positions import positions_in
from mssm_dist.importers.recordings.recording import (
    NO_VOLTAGE,
    Channel,
    Recording,
    continuous_error,
    in_samples,
)
from mssm_dist.store.study_format import ImportNotes
from mssm_dist.text import counted

_FIFF_VOLTS = 107


def read_fif(path: Path) -> Recording:
    mne = from_mne_extra("mne", f"Reading {path.name}")
    try:
        return _recording(mne.read_epochs(path, proj=False))
    except ValueError:
        content = mne.what(path)
        if content == "raw":
            raise continuous_error(path, "with mne.Epochs") from None
        if content == "evoked":
            raise InputError(f"{path} holds averages. Import the epochs behind them.") from None
        raise


def from_epochs(epochs: Any) -> Recording:
    # Loading drops bad epochs and projecting changes the signal, so spare the caller's object.
    ready = epochs.preload and not _pending_projectors(epochs)
    return _recording(epochs if ready else epochs.copy().load_data())


def _pending_projectors(epochs: Any) -> list[str]:
    return [projector["desc"] for projector in epochs.info["projs"] if not projector["active"]]


def _recording(epochs: Any) -> Recording:
    notes = _notes(epochs)
    if _pending_projectors(epochs):
        epochs.apply_proj()
    kinds = epochs.get_channel_types()
    untyped = are_untyped(dict(zip(epochs.ch_names, kinds, strict=True)))
    unitless = set(kinds) == {"misc"}
    channels = [
        Channel(
            channel["ch_name"],
            None if untyped else kind,
            None if unitless else "V" if _is_voltage(channel, kind) else NO_VOLTAGE,
            channel["ch_name"] in epochs.info["bads"],
        )
        for channel, kind in zip(epochs.info["chs"], kinds, strict=True)
    ]
    names: dict[int, list[str]] = {}
    for name, code in epochs.event_id.items():
        names.setdefault(code, []).append(name)
    rate = float(epochs.info["sfreq"])
    return Recording(
        channels,
        positions_in(epochs.info),
        rate,
        starts=np.full(len(epochs), in_samples(epochs.times[0], rate)),
        signals=epochs.get_data(copy=False),
        epochs=epochs.selection.tolist(),
        events=["/".join(names.get(code, [str(code)])) for code in epochs.events[:, 2]],
        metadata=pd.DataFrame() if epochs.metadata is None else epochs.metadata,
        notes=notes,
        subject=_subject(epochs.info),
    )


def _subject(info: Any) -> str | None:
    stated = str((info["subject_info"] or {}).get("his_id") or "").strip()
    # Anonymizing gives every subject the same id.
    return None if stated in ("", "0") else stated


def _notes(epochs: Any) -> ImportNotes:
    understood = ["MNE's epochs: 'epoch' is their selection, which counts from 0."]
    if pending := _pending_projectors(epochs):
        understood.append(
            f"The pending projectors are applied: {listing(pending)}. To import the signal "
            "without them, call epochs.del_proj() first."
        )
    if epochs.baseline is not None:
        low, high = (1000 * end for end in epochs.baseline)
        understood.append(f"MNE has subtracted the baseline from {low:.0f} to {high:.0f} ms.")
    if n_annotated := _count_annotated_as_bad(epochs):
        understood.append(f"{n_annotated:,} of the epochs overlap a BAD annotation, and are kept.")
    # IGNORED stands for an event of another kind, which never was an epoch.
    drops = [reasons for reasons in epochs.drop_log if reasons and "IGNORED" not in reasons]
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


def _is_voltage(channel: dict[str, Any], kind: str) -> bool:
    return channel["unit"] == _FIFF_VOLTS and kind != "stim"
