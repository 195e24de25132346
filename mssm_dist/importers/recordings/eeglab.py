"""Read an EEGLAB dataset: its signal, channels and subject.

MNE's reader turns channels of types that it does not know into EEG, ignores the marks for
rejection, and relies on fields that EEGLAB derives from others, such as `xmax` and `epoch`.
"""

from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np

from mssm_dist.arrays import Floats
from mssm_dist.errors import InputError
from mssm_dist.importers import positions
from mssm_dist.importers.channel_types import channel_kind
from mssm_dist.importers.recordings.eeglab_epochs import read_epochs, trial_variables
from mssm_dist.importers.recordings.eeglab_marks import rejection_marks
from mssm_dist.importers.recordings.matlab import read_mat, records, scalar, text_of
from mssm_dist.importers.recordings.recording import (
    Channel,
    Recording,
    continuous_error,
    distinct_names,
    find_sidecar,
    in_samples,
)
from mssm_dist.store.study_format import MICROVOLTS, ImportNotes

_NOSE_DIRECTIONS = {"+Y": 1j, "-X": -1, "-Y": -1j}
_LARGEST_HEAD = 0.25


def read_eeglab(path: Path) -> Recording:
    dataset = read_mat(path, None, ignored=["icaact"])
    if "ALLEEG" in dataset:
        raise InputError(f"{path} holds several datasets. Save each with pop_saveset.")
    dataset = dataset.get("EEG", dataset)
    if (n_trials := int(dataset["trials"])) < 2:
        raise continuous_error(path, "with pop_epoch")
    rate = float(dataset["srate"])
    signals, of_file = _signals(path, dataset)
    locations = _locations(path, dataset)
    names, of_names = distinct_names(
        [text_of(at.get("labels")) or f"EEG {i:03d}" for i, at in enumerate(locations)]
    )
    epochs, of_events = read_epochs(dataset)
    events, metadata, of_trials = trial_variables(dataset, epochs)
    rejected, of_marks = rejection_marks(dataset, epochs)
    return Recording(
        [_channel(name, at) for name, at in zip(names, locations, strict=True)],
        _positions(dataset, dict(zip(names, locations, strict=True))),
        rate,
        starts=np.full(n_trials, in_samples(dataset["xmin"], rate).round()),
        signals=signals,
        epochs=range(1, n_trials + 1),
        events=events,
        metadata=metadata,
        notes=_notes(dataset) + of_file + of_names + of_events + of_trials + of_marks,
        subject=text_of(dataset.get("subject")),
        rejected=rejected,
    )


def _signals(path: Path, dataset: dict[str, Any]) -> tuple[Floats, ImportNotes]:
    shape = tuple(int(dataset[size]) for size in ("nbchan", "pnts", "trials"))
    data, notes = dataset["data"], ImportNotes()
    if isinstance(data, str):
        if not data.lower().endswith(".fdt"):
            raise InputError(f"{path} keeps its signal in {data!r}. Save it again in EEGLAB.")
        file, notes = find_sidecar(path, path.parent / PureWindowsPath(data).name)
        if not file.exists():
            raise InputError(
                f"{path} keeps its signal in an .fdt file, and {path.with_suffix('.fdt').name} is "
                "not beside it. Copy that file too."
            )
        data = np.fromfile(file, "<f4")
    elif np.ndim(data) == 3 and np.shape(data) != shape:
        raise ValueError(f"its data have the shape {np.shape(data)}, and it states {shape}")
    return np.reshape(data, shape, order="F").transpose(2, 0, 1), notes


def _locations(path: Path, dataset: dict[str, Any]) -> list[dict[str, Any]]:
    n_channels = int(dataset["nbchan"])
    locations = records(dataset.get("chanlocs"), "labels") or [{}] * n_channels
    if len(locations) != n_channels:
        raise InputError(
            f"{path} has {n_channels} channels and {len(locations)} entries in chanlocs, so their "
            "names are in doubt. Correct them with pop_chanedit."
        )
    return locations


def _channel(name: str, location: dict[str, Any]) -> Channel:
    bad = (text_of(location.get("status")) or "").casefold() == "bad"
    return Channel(name, channel_kind(text_of(location.get("type"))), MICROVOLTS, bad)


def _positions(dataset: dict[str, Any], locations: dict[str, Any]) -> positions.Positions:
    points = positions.known_positions(
        {name: _numbers(at, "X", "Y", "Z") for name, at in locations.items()}
    ) or positions.known_positions({name: _from_polar(at) for name, at in locations.items()})
    if not points:
        return {}
    # The file states no unit of length: it is the power of ten that gives a head's size.
    radius = np.linalg.norm(list(points.values()), axis=1).mean()
    unit = 10 ** np.ceil(np.log10(radius / _LARGEST_HEAD))
    info = dataset.get("chaninfo")
    nose = text_of(info.get("nosedir")) if isinstance(info, dict) else None
    turn = positions.QUARTER_TURN / _NOSE_DIRECTIONS.get((nose or "").upper(), 1)
    return positions.oriented(positions.rotated({n: at / unit for n, at in points.items()}, turn))


def _numbers(location: dict[str, Any], *fields: str) -> Floats:
    values = (scalar(location.get(field)) for field in fields)
    return np.array([value if isinstance(value, int | float) else np.nan for value in values])


def _from_polar(location: dict[str, Any]) -> Floats:
    """`theta` runs clockwise from the nose in degrees, and `radius` is 0.5 at the equator."""
    theta, radius = _numbers(location, "theta", "radius")
    azimuth, polar = -np.radians(theta), np.pi * radius
    return np.append(np.sin(polar) * np.array([np.cos(azimuth), np.sin(azimuth)]), np.cos(polar))


def _notes(dataset: dict[str, Any]) -> ImportNotes:
    understood = ["EEGLAB, whose signal is in µV: 'epoch' counts from 1."]
    if (reference := text_of(dataset.get("ref"))) not in (None, "common"):
        understood.append(f"The file gives its reference as {reference!r}.")
    start = float(in_samples(dataset["xmin"], dataset["srate"]))
    if abs(shift := round(start) - start) > 0.01:
        ms = 1000 * shift / dataset["srate"]
        understood.append(f"The times are moved by {ms:.2g} ms, so that a sample falls on 0 ms.")
    return ImportNotes(understood)
