"""Read MNE's Epochs, as an object or from a FIF file."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mssm_dist.errors import InputError
from mssm_dist.extras import from_mne_extra
from mssm_dist.importers.positions import positions_in
from mssm_dist.importers.recordings.recording import (
    NO_VOLTAGE,
    Channel,
    Recording,
    continuous_error,
    in_samples,
)
from mssm_dist.store.study_format import ImportNotes

_FIFF_VOLTS = 107


def read_fif(path: Path) -> Recording:
    mne = from_mne_extra("mne", f"Reading {path.name}")
    try:
        return from_epochs(mne.read_epochs(path))
    except ValueError:
        content = mne.what(path)
        if content == "raw":
            raise continuous_error(path, "with mne.Epochs") from None
        if content == "evoked":
            raise InputError(f"{path} holds averages. Import the epochs behind them.") from None
        raise


def from_epochs(epochs: Any) -> Recording:
    # Loading drops bad epochs, which must not happen to the caller's object.
    epochs = epochs if epochs.preload else epochs.copy().load_data()
    kinds = epochs.get_channel_types()
    # MNE calls every channel misc where it was told no types.
    untyped = set(kinds) == {"misc"}
    channels = [
        Channel(
            channel["ch_name"],
            None if untyped else kind,
            None if untyped else "V" if _is_voltage(channel, kind) else NO_VOLTAGE,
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
        notes=ImportNotes(["MNE's epochs: 'epoch' is their selection, which counts from 0."]),
    )


def _is_voltage(channel: dict[str, Any], kind: str) -> bool:
    return channel["unit"] == _FIFF_VOLTS and kind != "stim"
