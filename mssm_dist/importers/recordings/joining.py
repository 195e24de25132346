"""Join a table of variables to the trials, and read from it the times at which to cut them."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from mssm_dist.arrays import Floats
from mssm_dist.errors import InputError, listing, suggestion
from mssm_dist.importers.units import IN_MILLISECONDS
from mssm_dist.store.study_format import ImportNotes
from mssm_dist.terms.series import level_name

# Response times that are all below this many milliseconds must be in seconds.
_MIN_RESPONSE_MS = 20


def join(
    trials: pd.DataFrame, table: pd.DataFrame, on: Sequence[str] | None, *, drop_unmatched: bool
) -> tuple[pd.DataFrame, ImportNotes]:
    """Inner join of the trials with the table, which keeps the trials' order and index.

    Raises InputError if it would repeat a trial, or lose one without `drop_unmatched`.
    """
    keys = _keys(trials, table, on)
    left, right = _comparable(trials, table, keys)
    named = right.notna().all(axis="columns")
    table, right = table[named], pd.MultiIndex.from_frame(right[named])
    wanted = pd.MultiIndex.from_frame(left)
    if (repeated := right.duplicated() & right.isin(wanted)).any():
        raise InputError(
            f"The join would repeat trials: the table has {_row(table[repeated], keys)} more than "
            "once. Add the column that tells those rows apart to join_on (--join-on), or remove "
            "the extra rows."
        )
    table, right = table[~right.duplicated()], right.drop_duplicates()
    rows = right.get_indexer(wanted)
    lost = rows < 0
    if lost.all() or (lost.any() and not drop_unmatched):
        raise _unmatched(trials[lost], len(trials), table, keys)
    unused = len(named) - len(np.unique(rows[~lost]))
    trials, table = trials[~lost], table.iloc[rows[~lost]].set_axis(trials.index[~lost])
    _refuse_conflicts(
        trials, table, [name for name in table if name in trials and name not in keys]
    )
    added = [name for name in table if name not in trials]
    dropped = {
        f"{lost.sum():,} of the trials, which have no row in the joined table.": lost.sum(),
        f"{unused:,} of the joined table's rows, which belong to no trial.": unused,
    }
    notes = ImportNotes(
        [f"The table is joined by {listing(keys)}, and adds {listing(added) or 'nothing'}."],
        [sentence for sentence, count in dropped.items() if count],
    )
    return trials.join(table[added]), notes


def _keys(trials: pd.DataFrame, table: pd.DataFrame, on: Sequence[str] | None) -> list[str]:
    keys = [name for name in trials if name in table] if on is None else list(dict.fromkeys(on))
    if not keys:
        raise InputError(
            f"The table to join shares no column with the trials. It has {listing(table)}, and "
            f"they have {listing(trials)}. Give the keys one name with rename (--rename)."
        )
    for owner, frame in (("The trials have", trials), ("The table to join has", table)):
        if lacking := [key for key in keys if key not in frame]:
            raise InputError(
                f"{owner} no key {lacking[0]!r}. {suggestion(lacking[0], frame)} "
                "rename (--rename) gives two columns one name."
            )
    return keys


def _comparable(
    trials: pd.DataFrame, table: pd.DataFrame, keys: Sequence[str]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Both sides' keys as text. sub-01, 01 and 1 are equal, unless one side has two of them."""
    left, right = pd.DataFrame(), pd.DataFrame()
    for key in keys:
        texts = [side[key].astype(object).map(level_name, "ignore") for side in (trials, table)]
        plain = [text.map(_normalized_key, "ignore") for text in texts]
        distinct = all(a.nunique() == b.nunique() for a, b in zip(texts, plain, strict=True))
        left[key], right[key] = plain if distinct else texts
    return left, right


def _normalized_key(text: str) -> str:
    return re.sub(r"^0+(?=\d+$)", "", text.removeprefix("sub-"))


def _row(frame: pd.DataFrame, keys: Sequence[str]) -> str:
    return ", ".join(f"{key} = {level_name(frame[key].iloc[0])!r}" for key in keys)


def _unmatched(
    lost: pd.DataFrame, n_trials: int, table: pd.DataFrame, keys: Sequence[str]
) -> InputError:
    example = f", whose first row has {_row(table, keys)}" if len(table) else ""
    way_out = " To leave those trials out, use drop_unmatched=True (--drop-unmatched)."
    return InputError(
        f"The join would lose {len(lost):,} of {n_trials:,} trials: {_row(lost, keys)} is not in "
        f"the table{example}. Do both sides spell and count alike? join_on (--join-on) chooses "
        f"the keys.{way_out if len(lost) < n_trials else ''}"
    )


def _refuse_conflicts(trials: pd.DataFrame, table: pd.DataFrame, shared: Sequence[str]) -> None:
    for name in shared:
        left, right = (side[name].fillna("") for side in _comparable(trials, table, [name]))
        if not (left == right).all():
            raise InputError(
                f"The trials and the table to join both have {name!r}, with different values. "
                "Check the keys, or rename the trials' column with rename (--rename)."
            )


def cut_times(trials: pd.DataFrame, column: str, units: Mapping[str, str]) -> Floats:
    """Each trial's last time in milliseconds, or NaN."""
    if not isinstance(column, str) or column not in trials:
        raise InputError(
            f"The trials have no column {column!r} to cut at. {suggestion(column, trials)}"
        )
    if isinstance(trials[column].dtype, pd.CategoricalDtype):
        raise InputError(f"cut_at needs times, but {column!r} is a factor. Convert it to numbers.")
    times = trials[column].astype(float)
    if column not in units and times.abs().max() < _MIN_RESPONSE_MS:
        raise InputError(
            f"{column!r} is at most {times.max():g}, too soon for milliseconds. State its unit, "
            f"as in units={{{column!r}: 's'}} (--unit {column}=s)."
        )
    if (unit := units.get(column, "ms")) not in IN_MILLISECONDS:
        raise InputError(f"cut_at needs times in 'ms' or 's', but {column!r} is in {unit!r}.")
    return times.to_numpy() * IN_MILLISECONDS[unit]
