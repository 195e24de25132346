"""Describe a study in words: what it holds, and what its import understood and dropped."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from mssm_dist.arrays import Ints, slices
from mssm_dist.importers.units import IN_MILLISECONDS
from mssm_dist.store import files
from mssm_dist.store.study import Study
from mssm_dist.store.study_format import EEG, Column
from mssm_dist.terms.series import SERIES
from mssm_dist.text import counted, printable

_SUBJECTS = ("subject", "subj", "sub", "participant", "subject_id", "participant_id")
_ROWS_AT_ONCE = 2**20
_SERIES_FOR_RATE = 200


def describe_study(path: files.Location) -> str:
    """Describe a study in the words that `mssm-dist import` prints.

    Parameters
    ----------
    path : str or path
        The folder or URL of a study.

    Returns
    -------
    str
        The trials, subjects, channels, times and units, each column's kind and levels, and all
        that the import assumed, changed and dropped.

    Examples
    --------
    >>> table = pd.DataFrame({"trial": [1, 1, 2, 2], "time_ms": [0, 4, 0, 4]})
    >>> table["Cz"] = [0.5, 1.5, 2.5, 3.5]
    >>> _ = md.import_study(table, "study.zarr", series="trial", time="time_ms", channels="Cz")
    >>> print(md.describe_study("study.zarr"))
    Trials    2, told apart by trial; 2 samples each
    Channels  1 as eeg in µV, none with positions: Cz
    Time      time_ms, 0 to 4 ms, at 250 Hz
    Columns
      trial   number per trial, 1 to 2
      series  factor with a level for each trial
    Understood
      The signal is taken to be in µV. If it is not, say so: units={'eeg': 'V'} (--unit eeg=V).
    """
    study = Study.open(path)
    columns = [column for column in study.manifest.columns if column.name != study.time]
    facts = {"Trials": _trials(study), **_subjects(study)}
    facts |= {"Channels": _channels(study), "Time": _time(study)}
    kinds = {printable(column.name): _column(study, column) for column in columns}
    kinds[SERIES] = "factor with a level for each trial"
    lines = [*_aligned(facts), "Columns", *(f"  {line}" for line in _aligned(kinds))]
    notes = study.notes
    for heading, sentences in (("Understood", notes.understood), ("Dropped", notes.dropped)):
        lines += [heading, *(f"  {printable(text)}" for text in sentences)] if sentences else []
    return "\n".join(lines)


def _aligned(facts: dict[str, str]) -> list[str]:
    width = max(map(len, facts))
    return [f"{name:{width}}  {fact}" for name, fact in facts.items()]


def _some(names: Sequence[str], most: int = 8) -> str:
    shown = [*names[: most - 1], "...", names[-1]] if len(names) > most else names
    return ", ".join(map(printable, shown))


def _from_to(counts: Ints) -> str:
    return " to ".join(f"{n:,}" for n in sorted({counts.min(), counts.max()}))


def _trials(study: Study) -> str:
    each = _from_to(np.diff(study.bounds))
    return f"{study.n_series:,}, told apart by {_some(study.series_keys)}; {each} samples each"


def _subjects(study: Study) -> dict[str, str]:
    for column in study.manifest.columns:
        if column.name.casefold() in _SUBJECTS and column.dim == SERIES:
            counts = pd.Series(study.stored(column)).value_counts().loc[lambda n: n > 0]
            each = f", with {_from_to(counts)} trials each" if len(counts) > 1 else ""
            return {"Subjects": f"{len(counts):,}{each}"}
    return {}


def _channels(study: Study) -> str:
    if not study.channels:
        return "none, so any column can be the response"
    unit = f" in {printable(study.units[EEG])}" if EEG in study.units else ""
    positions = study.positions
    placed = "none" if positions is None else int(np.isfinite(positions[:, 0]).sum())
    return f"{len(study.channels):,} as eeg{unit}, {placed} with positions: {_some(study.channels)}"


def _time(study: Study) -> str:
    column = next(column for column in study.manifest.columns if column.name == study.time)
    first = study.frame([study.time], slice(_SERIES_FOR_RATE))[study.time].to_numpy()
    steps = np.delete(np.diff(first), study.bounds[1 : min(study.n_series, _SERIES_FOR_RATE)] - 1)
    span = f"{printable(study.time)}, {_span(study, column)}"
    if not len(steps):
        return span
    # Times that were rounded when they were saved still give their rate.
    usual = steps[np.abs(steps / np.median(steps) - 1) < 0.3]
    if len(usual) <= len(steps) / 2:
        return f"{span}, in uneven steps"
    if milliseconds := IN_MILLISECONDS.get(study.units.get(study.time, "")):
        return f"{span}, at {1000 / (milliseconds * usual.mean()):.4g} Hz"
    return f"{span}, in steps of {usual.mean():.4g}"


def _column(study: Study, column: Column) -> str:
    empty = study.stored(column, slice(0))
    per = "per trial" if column.dim == SERIES else "per sample"
    if not isinstance(empty, pd.Categorical):
        return f"number {per}, {_span(study, column)}"
    missing = sum(int(part.isna().sum()) for part in _parts(study, column))
    levels = list(empty.categories)
    kind = "ordered factor" if empty.ordered else "factor"
    return f"{kind} {per}, {counted(len(levels), 'level')}: {_some(levels)}{_missing(missing)}"


def _span(study: Study, column: Column) -> str:
    parts = [(part.min(), part.max(), part.isna().sum()) for part in _parts(study, column)]
    lows, highs, missing = (pd.Series(values) for values in zip(*parts, strict=True))
    if lows.isna().all():
        return "always missing"
    unit = f" {printable(study.units[column.name])}" if column.name in study.units else ""
    return f"{lows.min():.6g} to {highs.max():.6g}{unit}{_missing(missing.sum())}"


def _missing(count: int) -> str:
    return f"; {count:,} missing" if count else ""


def _parts(study: Study, column: Column) -> Iterator[pd.Series]:
    size = study.n_series if column.dim == SERIES else study.n_samples
    return (pd.Series(study.stored(column, run)) for run in slices(size, _ROWS_AT_ONCE))
