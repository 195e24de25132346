"""Read an EEGLAB dataset: its signal, channels and subject.

MNE's reader turns channels of types that it does not know into EEG, ignores the marks for
rejection, and relies on fields that EEGLAB derives from others, such as `xmax` and `epoch`.
"""

from collections.abc import Callable, Sequence
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np

from mssm_dist.arrays import Floats
from mssm_dist.errors import InputError
from mssm_dist.importers import positions
from mssm_dist.importers.channel_types import channel_kind
from mssm_dist.importers.recordings.continuous import ContinuousRecording
from mssm_dist.importers.recordings.eeglab_epochs import (
    continuous_marks,
    read_epochs,
    trial_variables,
)
from mssm_dist.importers.recordings.eeglab_marks import rejection_marks
from mssm_dist.importers.recordings.matlab import read_mat, records, scalar, text_of
from mssm_dist.importers.recordings.recording import (
    Channel,
    Recording,
    distinct_names,
    find_sidecar,
    in_samples,
)
from mssm_dist.store.study_format import MICROVOLTS, ImportNotes

_NOSE_DIRECTIONS = {"+Y": 1j, "-X": -1, "-Y": -1j}
_LARGEST_HEAD = 0.25


def read_eeglab(path: Path) -> Recording | ContinuousRecording:
    dataset = read_mat(path, None, ignored=["icaact"])
    if "ALLEEG" in dataset:
        raise InputError(f"{path} holds several datasets. Save each with pop_saveset.")
    dataset = dataset.get("EEG", dataset)
    return _epochs(path, dataset) if int(dataset["trials"]) > 1 else _continuous(path, dataset)


def _continuous(path: Path, dataset: dict[str, Any]) -> ContinuousRecording:
    read, of_file = _reader(path, dataset)
    channels, montage, of_names = _channels(path, dataset)
    marks, of_events = continuous_marks(dataset)
    return ContinuousRecording(
        channels,
        montage,
        float(dataset["srate"]),
        int(dataset["pnts"]),
        read,
        marks.events("EEG.event"),
        marks.breaks(),
        marks.bad_spans(),
        notes=_reference(dataset) + of_file + of_names + of_events,
        subject=text_of(dataset.get("subject")),
    )


def _epochs(path: Path, dataset: dict[str, Any]) -> Recording:
    n_trials, rate = int(dataset["trials"]), float(dataset["srate"])
    signals, of_file = _signals(path, dataset)
    channels, montage, of_names = _channels(path, dataset)
    epochs, of_events = read_epochs(dataset)
    events, metadata, of_trials = trial_variables(dataset, epochs)
    rejected, of_marks = rejection_marks(dataset, epochs)
    return Recording(
        channels,
        montage,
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
        file, notes = _data_file(path, data)
        data = np.fromfile(file, "<f4")
    elif np.ndim(data) == 3 and np.shape(data) != shape:
        raise ValueError(f"its data have the shape {np.shape(data)}, and it states {shape}")
    return np.reshape(data, shape, order="F").transpose(2, 0, 1), notes


def _reader(
    path: Path, dataset: dict[str, Any]
) -> tuple[Callable[[Sequence[int], int, int], Floats], ImportNotes]:
    if not isinstance(dataset["data"], str):
        whole = _signals(path, dataset)[0][0]
        return lambda rows, start, stop: whole[list(rows), start:stop].astype(float), ImportNotes()
    file, notes = _data_file(path, dataset["data"])
    n_channels = int(dataset["nbchan"])
    if file.stat().st_size != 4 * n_channels * int(dataset["pnts"]):
        raise ValueError(f"{file.name} does not have the size that it states")

    def read(rows: Sequence[int], start: int, stop: int) -> Floats:
        values = np.fromfile(
            file, "<f4", (stop - start) * n_channels, offset=4 * start * n_channels
        )
        return values.reshape(-1, n_channels).T[list(rows)].astype(float)

    return read, notes


def _data_file(path: Path, stated: str) -> tuple[Path, ImportNotes]:
    if not stated.lower().endswith(".fdt"):
        raise InputError(f"{path} keeps its signal in {stated!r}. Save it again in EEGLAB.")
    file, notes = find_sidecar(path, path.parent / PureWindowsPath(stated).name)
    if not file.exists():
        raise InputError(
            f"{path} keeps its signal in an .fdt file, and {path.with_suffix('.fdt').name} is "
            "not beside it. Copy that file too."
        )
    return file, notes


def _channels(
    path: Path, dataset: dict[str, Any]
) -> tuple[list[Channel], positions.Positions, ImportNotes]:
    locations = _locations(path, dataset)
    names, notes = distinct_names(
        [text_of(at.get("labels")) or f"EEG {i:03d}" for i, at in enumerate(locations)]
    )
    channels = [_channel(name, at) for name, at in zip(names, locations, strict=True)]
    return channels, _positions(dataset, dict(zip(names, locations, strict=True))), notes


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


def _reference(dataset: dict[str, Any]) -> ImportNotes:
    if (reference := text_of(dataset.get("ref"))) in (None, "common"):
        return ImportNotes()
    return ImportNotes([f"The file gives its reference as {reference!r}."])


def _notes(dataset: dict[str, Any]) -> ImportNotes:
    understood = ["EEGLAB, whose signal is in µV: 'epoch' counts from 1."]
    understood += _reference(dataset).understood
    start = float(in_samples(dataset["xmin"], dataset["srate"]))
    if abs(shift := round(start) - start) > 0.01:
        ms = 1000 * shift / dataset["srate"]
        understood.append(f"The times are moved by {ms:.2g} ms, so that a sample falls on 0 ms.")
    return ImportNotes(understood)
