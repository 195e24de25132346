"""Read a FieldTrip structure through pymatreader.

MNE's reader refuses trials of unequal length, and drops the types and units of the channels.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mssm_dist.arrays import Floats
from mssm_dist.errors import InputError, listing, suggestion
from mssm_dist.importers import positions
from mssm_dist.importers.channel_types import channel_kind
from mssm_dist.importers.recordings.matlab import as_list, read_mat, records, scalar
from mssm_dist.importers.recordings.recording import (
    NO_VOLTAGE,
    Channel,
    Recording,
    in_samples,
)
from mssm_dist.importers.units import IN_MICROVOLTS, canonical_unit
from mssm_dist.store.study_format import ImportNotes
from mssm_dist.terms.series import level_name

_X_TO_THE_NOSE = ("ctf", "4d", "bti", "yokogawa", "eeglab", "eeglab-hj", "als")
_UNEVEN = 0.1
# Structures without single trials over time, by a field that gives them away.
_WITHOUT_TRIALS = {
    "freq": "spectra, from ft_freqanalysis. Save the trials that went into it",
    "individual": "subjects' averages. Save each subject's trials",
    "stat": "statistics. Save the trials behind them",
    "avg": "an average. Save the trials behind it, or use cfg.keeptrials = 'yes'",
}


def read_fieldtrip(path: Path, variable: str | None = None) -> Recording:
    variable, data = _structure(path, variable)
    labels = [str(label).strip() for label in as_list(data["label"])]
    signals, times = _trials(path, data, len(labels))
    rate = _rate(path, data, times)
    metadata, notes = _trialinfo(data.get("trialinfo"), len(signals))
    codes = metadata.get("trialinfo1")
    coded = codes is not None and (codes.dropna() % 1 == 0).all()
    understood = f"FieldTrip's variable {variable!r}: 'epoch' counts from 1"
    understood += ", and 'event' is the first column of trialinfo." if coded else "."
    if str(data.get("dimord")).startswith("subj"):
        notes += ImportNotes(["Each trial is a subject's average, as the file's dimord says."])
    return Recording(
        _channels(data, labels),
        _positions(data.get("elec")),
        rate,
        starts=in_samples([time[0] for time in times], rate),
        signals=signals,
        epochs=range(1, len(signals) + 1),
        events=list(codes.map(level_name, na_action="ignore")) if coded else None,
        metadata=metadata,
        notes=ImportNotes([understood]) + notes,
    )


def _structure(path: Path, variable: str | None) -> tuple[str, dict[str, Any]]:
    content = read_mat(path, None, ignored=["cfg", "previous", "orig"])
    structures = dict(_structures(content))
    found = {name: data for name, data in structures.items() if {"trial", "time"} <= data.keys()}
    for name, data in structures.items():
        if name not in found and (name == variable or not found):
            for field in (field for field in _WITHOUT_TRIALS if field in data):
                raise InputError(f"{name!r} in {path} holds {_WITHOUT_TRIALS[field]}.")
    if not found:
        names = [name for name in content if not name.startswith("__")]
        raise InputError(
            f"{path} holds no FieldTrip structure with the fields trial, time and label. Its "
            f"variables are {listing(names) or 'none'}. Save one such structure with its single "
            "trials, or an EEGLAB dataset as a .set file."
        )
    if variable is None and len(found) > 1:
        place = " in a cell array" if all(name.endswith("}") for name in found) else ""
        raise InputError(
            f"{path} holds several FieldTrip structures{place}: {listing(found)}. Join those of "
            "one subject with ft_appenddata, or choose one, as in "
            f"variable={next(iter(found))!r} (--variable)."
        )
    if variable is not None and variable not in found:
        raise InputError(f"{path} has no structure {variable!r}. {suggestion(variable, found)}")
    variable = variable or next(iter(found))
    return variable, found[variable]


def _structures(variables: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """All structures with channels, also within others, by their names in MATLAB."""
    for name, value in variables.items():
        if isinstance(value, list):
            yield from _structures({f"{name}{{{i}}}": v for i, v in enumerate(value, 1)}, prefix)
        elif isinstance(value, dict) and "label" not in value:
            yield from _structures(value, f"{prefix}{name}.")
        elif isinstance(value, dict) and _is_array(value):
            elements = enumerate(records(value, "label"), 1)
            yield from ((f"{prefix}{name}({i})", element) for i, element in elements)
        elif isinstance(value, dict):
            yield prefix + name, value


def _is_array(structure: dict[str, Any]) -> bool:
    fields = (structure.get(name) for name in ("label", "time"))
    return any(isinstance(f, list) and f and isinstance(f[0], list) for f in fields)


def _trials(path: Path, data: dict[str, Any], n_channels: int) -> tuple[list[Floats], list[Floats]]:
    trials, times = data["trial"], data["time"]
    dimord = str(data.get("trialdimord", data.get("dimord")))
    if not isinstance(trials, list) and (dimord.endswith("_chan_time") or np.ndim(trials) == 3):
        if dimord.endswith("_time_chan"):
            trials = np.swapaxes(trials, 1, 2)
        if np.ndim(trials) == 3 and trials.shape[1:] != (n_channels, np.size(times)):
            raise InputError(
                f"The trials of {path} have the shape {trials.shape}, which is not trials by "
                f"{n_channels} channels by {np.size(times)} times. Check it with ft_checkdata."
            )
        trials = list(np.reshape(trials, (-1, n_channels, np.size(times))))
        times = [times] * len(trials)
    if not isinstance(trials, list) or len(trials) < 2:
        raise InputError(
            f"{path} is continuous: it has no epochs. Cut it into trials with ft_redefinetrial."
        )
    times = [np.ravel(time).astype(float) for time in times]
    for number, (trial, time) in enumerate(zip(trials, times, strict=True), 1):
        squeezed = tuple(size for size in (n_channels, len(time)) if size != 1)
        if np.squeeze(trial).shape != squeezed or not len(time) or np.iscomplexobj(trial):
            raise InputError(
                f"Trial {number} of {path} must be real numbers for {n_channels} channels by "
                f"{len(time)} times, and not empty. Its shape is {np.shape(trial)}."
            )
    return [np.reshape(trial, (n_channels, -1)) for trial in trials], times


def _rate(path: Path, data: dict[str, Any], times: list[Floats]) -> float:
    """The sampling rate that the times imply, since `fsample` may be missing or out of date."""
    longest = max(times, key=len)
    rate = float(f"{(len(longest) - 1) / (longest[-1] - longest[0]):.9g}")
    stated = scalar(data.get("fsample"))
    if isinstance(stated, int | float) and abs(stated / rate - 1) * len(longest) < _UNEVEN:
        rate = float(stated)
    for number, time in enumerate(times, 1):
        if not (
            rate > 0 and np.abs((time - time[0]) * rate - np.arange(len(time))).max() < _UNEVEN
        ):
            raise InputError(
                f"The times of trial {number} in {path} do not rise evenly at {rate:g} Hz. "
                "Resample the trials with ft_resampledata, or import them as a table."
            )
    return rate


def _by_label(part: Any, field: str, labels: list[str]) -> dict[str, str]:
    """A field's value for each channel. A part without labels of its own has the data's."""
    if not isinstance(part, dict):
        return {}
    names = [str(name).strip() for name in as_list(part.get("label", labels))]
    values = [scalar(value) for value in as_list(part.get(field))]
    values = values * len(names) if len(values) == 1 else values
    pairs = zip(names, values, strict=True) if len(names) == len(values) else ()
    return {name: text for name, text in pairs if isinstance(text, str) and channel_kind(text)}


def _channels(data: dict[str, Any], labels: list[str]) -> list[Channel]:
    kinds = dict.fromkeys(_by_label(data.get("grad"), "label", labels), "meg")
    kinds |= dict.fromkeys(_by_label(data.get("opto"), "label", labels), "nirs")
    # `elec` comes first, to be overruled, since it calls every electrode EEG by default.
    for part in (data.get("elec"), data.get("hdr"), data):
        kinds |= _by_label(part, "chantype", labels)
    if {"topo", "unmixing"} & data.keys():
        kinds = dict.fromkeys(labels, "component")
    # Not those of `elec`, which FieldTrip sets to volts whatever the signal is in.
    stated = _by_label(data.get("hdr"), "chanunit", labels) | _by_label(data, "chanunit", labels)
    units = {
        label: canonical_unit(unit) if canonical_unit(unit) in IN_MICROVOLTS else NO_VOLTAGE
        for label, unit in stated.items()
    }
    return [Channel(name, channel_kind(kinds.get(name)), units.get(name)) for name in labels]


def _positions(electrodes: Any) -> positions.Positions:
    if not isinstance(electrodes, dict):
        return {}
    labels = as_list(electrodes.get("label"))
    stored = (electrodes.get(field, ()) for field in ("chanpos", "elecpos", "pnt"))
    points = next((at for at in stored if np.size(at) == 3 * len(labels)), None)
    if points is None:
        return {}
    located = positions.in_metres(dict(zip(labels, np.reshape(points, (-1, 3)), strict=True)))
    if str(electrodes.get("coordsys")).lower() in _X_TO_THE_NOSE:
        located = positions.rotated(located, positions.QUARTER_TURN)
    return positions.oriented(located)


def _trialinfo(info: Any, n_trials: int) -> tuple[pd.DataFrame, ImportNotes]:
    if isinstance(info, list) and len(info) == n_trials and all(isinstance(r, dict) for r in info):
        rows = [{name: scalar(value) for name, value in row.items()} for row in info]
        return pd.DataFrame(rows), ImportNotes()
    if isinstance(info, np.ndarray) and info.dtype.kind in "fiub" and info.shape[:1] == (n_trials,):
        columns = info.reshape(n_trials, -1).astype(float).T
        return pd.DataFrame({f"trialinfo{i}": c for i, c in enumerate(columns, 1)}), ImportNotes()
    unread = "trialinfo, which is no matrix with a row for each trial. Save it as CSV, and join it."
    absent = info is None or (isinstance(info, np.ndarray) and not info.size)
    return pd.DataFrame(), ImportNotes(dropped=[] if absent else [unread])
