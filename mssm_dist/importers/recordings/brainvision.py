"""Read a segmented BrainVision export, which MNE reads as one continuous recording."""

import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mssm_dist.arrays import Floats, Ints
from mssm_dist.errors import InputError
from mssm_dist.extras import from_mne_extra
from mssm_dist.importers.positions import positions_in
from mssm_dist.importers.recordings.recording import (
    NEXT_EVENT,
    NEXT_EVENT_TIME,
    NO_VOLTAGE,
    OTHER_EVENTS,
    Channel,
    Recording,
    continuous_error,
)
from mssm_dist.importers.units import IN_MICROVOLTS, canonical_unit
from mssm_dist.store.study_format import ImportNotes

_TIME_ZERO = "Time 0"
_NEW_SEGMENT = "New Segment"
_BAD_INTERVAL = "Bad Interval"


def read_brainvision(path: Path) -> Recording:
    mne = from_mne_extra("mne", f"Reading {path.name}")
    header = path.read_bytes().decode("latin-1")
    if _setting(header, "DataFile") is None:
        raise InputError(f"{path} is no BrainVision header: it has no DataFile. Export it again.")
    if (_setting(header, "DataType") or "TIMEDOMAIN").upper() != "TIMEDOMAIN":
        raise InputError(f"{path} holds spectra, not a signal over time. Export the segments.")
    if (_setting(header, "Averaged") or "").upper() == "YES":
        raise InputError(f"{path} holds an average. Export the segments behind it.")
    if (_setting(header, "SegmentationType") or "NOTSEGMENTED").upper() == "NOTSEGMENTED":
        raise continuous_error(path, "with Analyzer's Segmentation or with mne.Epochs")
    raw = _read_raw(mne, path, header)
    rate, signal = float(raw.info["sfreq"]), raw.get_data()
    markers = pd.DataFrame(
        [text.partition("/")[::2] for text in raw.annotations.description], columns=["type", "name"]
    ).assign(at=np.round(raw.annotations.onset * rate).astype(int))
    firsts = _segment_starts(path, header, markers, signal.shape[1])
    zeros = _time_zero_samples(path, header, markers, firsts)
    channels = _channels(raw)
    signal /= [[IN_MICROVOLTS.get(channel.unit or "", 1e6) / 1e6] for channel in channels]
    events, metadata, notes = _trials(markers, firsts, zeros, rate)
    return Recording(
        channels,
        positions_in(raw.info),
        rate,
        starts=(firsts - zeros).astype(float),
        signals=np.split(signal, firsts[1:], axis=1),
        epochs=range(1, len(firsts) + 1),
        events=events,
        metadata=metadata,
        notes=ImportNotes(["BrainVision's segments: 'epoch' counts from 1."]) + notes,
    )


def _setting(header: str, key: str) -> str | None:
    found = re.search(rf"^{key}=(.*)$", header, re.MULTILINE | re.IGNORECASE)
    return found[1].strip() if found else None


def _read_raw(mne: Any, path: Path, header: str) -> Any:
    if (_setting(header, "DataFormat") or "").upper() != "ASCII":
        return mne.io.read_raw_brainvision(path)
    # MNE reads neither channels in rows nor a column of names, so it is given a binary copy.
    with tempfile.TemporaryDirectory() as folder:
        _from_text(path, header).astype("<f4").tofile(Path(folder, "signal.eeg"))
        Path(folder, "markers.vmrk").write_bytes(_sidecar(path, header, "MarkerFile").read_bytes())
        changes = {"DataFile": "signal.eeg", "MarkerFile": "markers.vmrk"}
        for key, value in (changes | {"DataFormat": "BINARY"}).items():
            header = re.sub(rf"(?mi)^{key}=.*$", f"{key}={value}", header)
        header = re.sub(
            r"(?mi)^\[ASCII Infos\]", "[Binary Infos]\nBinaryFormat=IEEE_FLOAT_32", header
        )
        Path(folder, "copy.vhdr").write_bytes(header.encode("latin-1"))
        return mne.io.read_raw_brainvision(Path(folder, "copy.vhdr"), preload=True)


def _sidecar(path: Path, header: str, key: str) -> Path:
    name = (_setting(header, key) or "").encode("latin-1")
    return path.parent / name.decode(
        "utf-8" if _setting(header, "Codepage") == "UTF-8" else "cp1252"
    )


def _from_text(path: Path, header: str) -> Floats:
    """Read an ASCII data file in its own orientation, skipping the names that start its lines."""
    in_rows = (_setting(header, "DataOrientation") or "").upper() == "VECTORIZED"
    count = int(_setting(header, "DataPoints" if in_rows else "NumberOfChannels") or 0)
    text = _sidecar(path, header, "DataFile").read_text("latin-1")
    if _setting(header, "DecimalSymbol") == ",":
        text = text.replace(",", ".")
    lines = text.replace(",", " ").split("\n")[int(_setting(header, "SkipLines") or 0) :]
    return np.array([np.array(line.split()[-count:], float) for line in lines if line.strip()])


def _segment_starts(path: Path, header: str, markers: pd.DataFrame, n_samples: int) -> Ints:
    """Each segment's first sample."""
    length = int(_setting(header, "SegmentDataPoints") or 0)
    if n_samples != int(_setting(header, "DataPoints") or n_samples) or n_samples % (length or 1):
        raise InputError(
            f"The signal of {path} has {n_samples:,} samples, which is not what its header says. "
            "Was the file cut short? Copy or export it again."
        )
    if length:
        return np.arange(0, n_samples, length)
    return np.union1d([0], markers["at"][markers["type"] == _NEW_SEGMENT])


def _time_zero_samples(path: Path, header: str, markers: pd.DataFrame, firsts: Ints) -> Ints:
    """Each segment's sample at time 0. Segments of a fixed time have no marker, and begin there."""
    zeros = np.unique(markers["at"][markers["type"] == _TIME_ZERO])
    if np.array_equal(_segment_of(zeros, firsts), np.arange(len(firsts))):
        return zeros
    if not len(zeros) and (_setting(header, "SegmentationType") or "").upper() == "FIXTIME":
        return firsts
    raise InputError(
        f"{path} has {len(firsts)} segments and {len(zeros)} 'Time 0' markers, and needs one in "
        "each. Is its .vmrk file beside it? Export the segments with their markers."
    )


def _segment_of(samples: Any, firsts: Ints) -> Ints:
    return np.searchsorted(firsts, samples, side="right") - 1


def _channels(raw: Any) -> list[Channel]:
    """The channels. Their types are ignored if none has a position, as MNE then says misc."""
    kinds = raw.get_channel_types()
    placed = bool(positions_in(raw.info))
    channels = []
    for name, kind in zip(raw.ch_names, kinds, strict=True):
        unit = canonical_unit(raw._orig_units.get(name, ""))
        if unit not in IN_MICROVOLTS:
            channels.append(Channel(name, kind, NO_VOLTAGE))
        else:
            channels.append(Channel(name, kind if placed or kind == "eog" else None, unit))
    return channels


def _trials(
    markers: pd.DataFrame, firsts: Ints, zeros: Ints, rate: float
) -> tuple[list[str | None], pd.DataFrame, ImportNotes]:
    segment = _segment_of(markers["at"], firsts)
    markers = markers.assign(
        segment=segment,
        ms=(markers["at"] - zeros[segment]) * 1000 / rate,
        name=markers["name"].where(markers["name"] != "", markers["type"]),
    )
    events = markers[~markers["type"].isin([_TIME_ZERO, _NEW_SEGMENT, _BAD_INTERVAL])]
    locked = events[events["ms"] == 0]
    names = locked.groupby("segment")["name"].agg("/".join)
    following = events[events["ms"] > 0].sort_values("at").groupby("segment").first()
    columns = {NEXT_EVENT: following["name"], NEXT_EVENT_TIME: following["ms"]}
    metadata = pd.DataFrame(columns if len(following) else {}, index=range(len(firsts)))
    notes = ImportNotes(dropped=[OTHER_EVENTS] * (len(events) > len(locked) + len(following)))
    if len(bad := markers["segment"][markers["type"] == _BAD_INTERVAL]):
        metadata["bad_interval"] = metadata.index.isin(bad)
        notes += ImportNotes([f"Segments with a {_BAD_INTERVAL} are kept: see 'bad_interval'."])
    return [names.get(index) for index in metadata.index], metadata, notes
