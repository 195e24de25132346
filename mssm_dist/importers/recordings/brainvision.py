"""Read BrainVision files: continuous ones through MNE, and segments, which MNE would join."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mssm_dist.arrays import Ints
from mssm_dist.errors import InputError, listing
from mssm_dist.extras import from_mne_extra
from mssm_dist.importers.channel_types import EEG_KIND
from mssm_dist.importers.positions import HEAD_RADIUS, Positions, known_positions
from mssm_dist.importers.recordings.brainvision_files import Header, read_markers, read_numbers
from mssm_dist.importers.recordings.continuous import ContinuousRecording
from mssm_dist.importers.recordings.mne_raw import from_raw, without_stated_types
from mssm_dist.importers.recordings.recording import (
    NEXT_EVENT,
    NEXT_EVENT_TIME,
    NO_VOLTAGE,
    OTHER_EVENTS,
    Channel,
    Recording,
    distinct_names,
    find_sidecar,
)
from mssm_dist.importers.units import IN_MICROVOLTS, canonical_unit
from mssm_dist.store.study_format import MICROVOLTS, ImportNotes

_TIME_ZERO = "Time 0"
_NEW_SEGMENT = "New Segment"
_BAD_INTERVAL = "Bad Interval"
_EOG_NAMES = ("HEOGL", "HEOGR", "VEOGb")
_IGNORED_BY_MNE = ("UseBigEndianOrder", "DataOffset", "ChannelOffset", "TrailerSize")


def read_brainvision(path: Path) -> Recording | ContinuousRecording:
    header = Header.read(path)
    _require_signal(header)
    is_continuous = header.text("SegmentationType").upper() in ("", "NOTSEGMENTED")
    return _continuous(header) if is_continuous else _segments(header)


def _continuous(header: Header) -> ContinuousRecording:
    for key in _IGNORED_BY_MNE:
        if header.text(key).upper() not in ("", "0", "NO"):
            raise InputError(
                f"{header.path} has {key}={header.text(key)}, which MNE's reader of continuous "
                "recordings ignores. Export it again without that setting."
            )
    mne = from_mne_extra("mne", f"Reading {header.path.name}")
    return without_stated_types(from_raw(mne.io.read_raw_brainvision(header.path)))


def _segments(header: Header) -> Recording:
    names, references, resolutions, units = zip(*_channel_entries(header), strict=True)
    data_file, of_data = find_sidecar(header.path, header.sidecar("DataFile"))
    signal = read_numbers(header, data_file)
    signal *= [[float(resolution or 1)] for resolution in resolutions]
    rate = 1e6 / float(header.text("SamplingInterval"))
    markers, of_markers = _markers(header, signal.shape[1])
    firsts = _segment_starts(header, markers, signal.shape[1])
    zeros = _time_zero_samples(header, markers, firsts)
    events, metadata, of_trials = _trials(markers, firsts, zeros, rate)
    labels, of_names = distinct_names([name or str(i) for i, name in enumerate(names, 1)])
    points = _positions(header, labels)
    notes = _notes(header, references, units) + of_data + of_markers + of_names
    return Recording(
        [_channel(name, unit, points) for name, unit in zip(labels, units, strict=True)],
        points,
        rate,
        starts=(firsts - zeros).astype(float),
        signals=np.split(signal, firsts[1:], axis=1),
        epochs=range(1, len(firsts) + 1),
        events=events,
        metadata=metadata,
        notes=notes + of_trials,
    )


def _require_signal(header: Header) -> None:
    path = header.path
    if not header.text("DataFile"):
        raise InputError(f"{path} is no BrainVision header: it has no DataFile. Export it again.")
    if (kind := header.text("DataType").upper()) not in ("", "TIMEDOMAIN"):
        raise InputError(
            f"{path} holds spectra or complex numbers (DataType={kind}), not a signal over time. "
            "Export the segments."
        )
    if header.text("Averaged").upper() == "YES":
        raise InputError(f"{path} holds an average. Export the segments behind it.")


def _channel_entries(header: Header) -> list[list[str]]:
    """Each channel's name, reference, resolution and unit, in the order of the data."""
    entries, count = header.rows("channel infos", 4), header.count("NumberOfChannels")
    keys = [f"ch{number}" for number in range(1, len(entries) + 1)]
    if count != len(entries) or entries.keys() != set(keys):
        raise InputError(
            f"{header.path} has NumberOfChannels={count}, and its [Channel Infos] are not Ch1 to "
            f"Ch{count}. Correct the header, or export it again."
        )
    return [entries[key] for key in keys]


def _notes(header: Header, references: tuple[str, ...], units: tuple[str, ...]) -> ImportNotes:
    understood = ["BrainVision's segments: 'epoch' counts from 1."]
    if header.text("UseBigEndianOrder").upper() == "YES":
        understood.append("The header states big-endian samples.")
    if spelled := {u for u in units if u != MICROVOLTS and canonical_unit(u) == MICROVOLTS}:
        understood.append(f"The unit {listing(sorted(spelled))} is read as µV.")
    if stated := sorted(set(references) - {""}):
        understood.append(f"The file gives its reference as {listing(stated)}.")
    return ImportNotes(understood)


def _markers(header: Header, n_samples: int) -> tuple[pd.DataFrame, ImportNotes]:
    named = header.text("MarkerFile")
    stated = header.sidecar("MarkerFile") if named else header.path.with_suffix(".vmrk")
    file, notes = find_sidecar(header.path, stated)
    markers = read_markers(file if named or file.exists() else None)
    inside = markers["at"].between(0, n_samples - 1)
    if not inside.all():
        notes += ImportNotes(dropped=[f"{(~inside).sum():,} of the markers, beyond the signal."])
    return markers[inside], notes


def _segment_starts(header: Header, markers: pd.DataFrame, n_samples: int) -> Ints:
    """Each segment's first sample."""
    if length := header.count("SegmentDataPoints"):
        return np.arange(0, n_samples, length)
    return np.union1d([0], markers["at"][markers["type"] == _NEW_SEGMENT])


def _time_zero_samples(header: Header, markers: pd.DataFrame, firsts: Ints) -> Ints:
    """Each segment's sample at time 0. Segments of a fixed time have no marker, and begin there."""
    zeros = np.unique(markers["at"][markers["type"] == _TIME_ZERO])
    if np.array_equal(_segment_of(zeros, firsts), np.arange(len(firsts))):
        return zeros
    if not len(zeros) and header.text("SegmentationType").upper() == "FIXTIME":
        return firsts
    raise InputError(
        f"{header.path} has {len(firsts)} segments and {len(zeros)} 'Time 0' markers, and needs "
        "one in each. Is its .vmrk file beside it? Export the segments with their markers."
    )


def _segment_of(samples: Any, firsts: Ints) -> Ints:
    return np.searchsorted(firsts, samples, side="right") - 1


def _positions(header: Header, names: list[str]) -> Positions:
    """The coordinates are a radius in mm, or 1 for an ideal head, and two angles in degrees."""
    entries, points = header.rows("coordinates", 3), {}
    for number, name in enumerate(names, 1):
        radius, theta, phi = (float(x or 0) for x in entries.get(f"ch{number}", ["0"] * 3))
        theta, phi = np.radians([theta, phi])
        towards = [np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)]
        points[name] = np.array(towards) * (HEAD_RADIUS if radius == 1 else radius / 1000)
    return known_positions(points)


def _channel(name: str, unit: str, points: Positions) -> Channel:
    """The format has no types, so they follow from the unit, name and position, as in MNE."""
    if (unit := canonical_unit(unit or MICROVOLTS)) not in IN_MICROVOLTS:
        return Channel(name, "misc", NO_VOLTAGE)
    if name in _EOG_NAMES:
        return Channel(name, "eog", unit)
    return Channel(name, (EEG_KIND if name in points else "misc") if points else None, unit)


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
    if len(bad := markers[markers["type"] == _BAD_INTERVAL]):
        lasts = _segment_of(bad["at"] + bad["size"] - 1, firsts)
        touched = np.concatenate(list(map(np.arange, bad["segment"], lasts + 1)))
        metadata["bad_interval"] = metadata.index.isin(touched)
        kept = f"{len(set(touched)):,} of the segments are marked with a {_BAD_INTERVAL}"
        notes += ImportNotes([f"{kept}, and are kept: see 'bad_interval'."])
    return [names.get(index) for index in metadata.index], metadata, notes
