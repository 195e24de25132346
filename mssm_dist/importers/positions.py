"""Channel positions in MNE's head coordinates, from a standard montage or from a file."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from mssm_dist.arrays import Floats
from mssm_dist.errors import InputError, listing, suggestion
from mssm_dist.extras import from_mne_extra
from mssm_dist.store.study_format import ImportNotes
from mssm_dist.store.study_writer import Contents

Positions: TypeAlias = Mapping[str, Floats]
"""Metres to the right, to the front and up, by channel."""

HEAD_RADIUS = 0.095
# The plausible radii of a head in m, cm and mm, by the factor that converts to metres.
_RADII = {1.0: (0.04, 0.25), 1e-2: (4, 25), 1e-3: (40, 250)}
_NAME_COLUMNS = ("name", "ch_name", "channel", "label", "labels", "electrode", "sensor")
_TABLE_ENDINGS = (".csv", ".tsv", ".txt")
_OWN_READERS = {".fif": "read_dig_fif", ".bvct": "read_dig_captrak"}
# Multiplying x + iy by this rotates axes whose x points to the nose into MNE's, whose y does.
QUARTER_TURN = 1j


def read_montage(montage: Any) -> Positions:
    """Read positions from a file, an MNE montage, or a standard montage's name in any case."""
    if hasattr(montage, "get_positions"):
        return _head_positions(montage)
    if not isinstance(montage, str | os.PathLike):
        raise InputError(
            f"montage must be a name, a file or an MNE DigMontage, not a {type(montage).__name__}."
        )
    path = Path(montage).expanduser()
    if path.is_file():
        points = _from_table(path) if path.suffix.lower() in _TABLE_ENDINGS else None
        return oriented(_from_file(path) if points is None else points)
    return _standard_montage(str(montage))


@cache
def _standard_montage(name: str) -> Positions:
    mne = from_mne_extra("mne", f"There is no file {name!r}, and a montage by name")
    names = {known: known for known in mne.channels.get_builtin_montages()}
    # MNE 1.13 has renamed the montages that everybody knows as standard_1020 and so on.
    names |= {known.replace("colin27", "standard"): known for known in names}
    for alias, known in names.items():
        if alias.casefold() == name.casefold():
            return _head_positions(mne.channels.make_standard_montage(known))
    raise InputError(
        f"The montage {name!r} is neither a file nor one of MNE's. {suggestion(name, names)}"
    )


def _head_positions(montage: Any) -> Positions:
    mne = from_mne_extra("mne", "A montage")
    info = mne.create_info(montage.ch_names, 1.0, "eeg")
    info.set_montage(montage, verbose="error")
    return positions_in(info)


def positions_in(info: Any) -> Positions:
    """The positions in MNE's measurement info."""
    return known_positions({channel["ch_name"]: channel["loc"][:3] for channel in info["chs"]})


def known_positions(points: Positions) -> Positions:
    """Drop the unknown positions, which programs write as NaN or as zeros."""
    return {name: at for name, at in points.items() if np.isfinite(at).all() and np.any(at)}


def _from_file(path: Path) -> Positions:
    mne = from_mne_extra("mne", f"The montage {path}")
    read = getattr(mne.channels, _OWN_READERS.get(path.suffix.lower(), "read_custom_montage"))
    try:
        with mne.use_log_level("error"):
            return in_metres(_head_positions(read(path)))
    except Exception as error:
        raise InputError(
            f"Cannot read positions from {path}: {error} A CSV file with the columns name, x, y "
            "and z will do."
        ) from error


def _from_table(path: Path) -> Positions | None:
    """None if the file is no table with the columns x, y and z."""
    try:
        table = pd.read_csv(
            path, sep=None, engine="python", dtype=str, keep_default_na=False, encoding="utf-8-sig"
        )
    except Exception:
        return None
    table = table.rename(columns=lambda name: name.strip().lower())
    others = [name for name in table if name not in ("x", "y", "z")]
    if len(table.columns) - len(others) != 3 or not others:
        return None
    names = table[next((name for name in _NAME_COLUMNS if name in others), others[0])].str.strip()
    if (twice := names[names.duplicated()]).size:
        raise InputError(f"{path} has {listing(twice)} more than once. Give each channel one row.")
    axes = [pd.to_numeric(table[axis].str.replace(",", "."), errors="coerce") for axis in "xyz"]
    return in_metres(dict(zip(names, np.column_stack(axes).astype(float), strict=True)))


def in_metres(points: Positions) -> Positions:
    """Convert positions to metres. The head's radius shows whether they are in m, cm or mm.

    If the radius fits none of these units, the head is scaled to a radius of 9.5 cm.
    """
    if not (points := known_positions(points)):
        return {}
    radius = np.median(np.linalg.norm(list(points.values()), axis=1))
    fitting = (factor for factor, (low, high) in _RADII.items() if low <= radius <= high)
    factor = next(fitting, HEAD_RADIUS / radius)
    return {name: at * factor for name, at in points.items()}


def rotated(points: Positions, turn: complex) -> Positions:
    """Rotate about the vertical axis, by multiplying x + iy with `turn`."""
    flat = {name: complex(at[0], at[1]) * turn for name, at in points.items()}
    return {name: np.array([at.real, at.imag, points[name][2]]) for name, at in flat.items()}


def oriented(points: Positions) -> Positions:
    """Rotate by a multiple of 90° to match the 10-05 montage, since programs differ in axes.

    Nothing is rotated unless most channels have 10-05 names, because caps such as BioSemi's use a
    few of those names for other sites.
    """
    try:
        standard = _standard_montage("standard_1005")
    except InputError:
        return points
    own, proper = np.reshape(list(points.values()), (-1, 3)), _look_up(standard, list(points))
    named = np.isfinite(proper[:, 0])
    if named.sum() < max(3, 0.75 * len(points)):
        return points
    here, there = (at[named, 0] + 1j * at[named, 1] for at in (own, proper))
    agreement, most = np.vdot(here, there), np.linalg.norm(here) * np.linalg.norm(there)
    turn = max((1, 1j, -1, -1j), key=lambda turn: (agreement / turn).real)
    return rotated(points, turn) if (agreement / turn).real > 0.8 * most else points


def _look_up(points: Positions, channels: Sequence[str]) -> Floats:
    folded = {name.casefold(): at for name, at in points.items()}
    unknown = np.full(3, np.nan)
    found = [points.get(name, folded.get(name.casefold(), unknown)) for name in channels]
    return np.reshape(found, (-1, 3))


def with_positions(contents: Contents, points: Positions) -> Contents:
    """Replace all channel positions of the source with those of a montage."""
    channels = contents.metadata.channels
    if not channels:
        raise InputError("A montage places channels, and the study has none. Name its channels.")
    positions = _look_up(points, channels)
    lacking = [name for name, at in zip(channels, positions, strict=True) if np.isnan(at[0])]
    if len(lacking) == len(channels):
        raise InputError(
            f"The montage has none of the channels {listing(channels, 4)}, but "
            f"{listing(points, 4) or 'no positions at all'}. Choose another, or rename them."
        )
    rest = f", which lacks {listing(lacking, len(lacking))}" if lacking else ""
    notes = contents.notes + ImportNotes([f"Positions come from the montage{rest}."])
    return Contents(replace(contents.metadata, positions=positions), contents.blocks, notes)
