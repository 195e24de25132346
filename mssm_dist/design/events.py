"""The kinds of event in a model of overlapping responses, each with a formula of its own."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase

import numpy as np
import pandas as pd

from mssm_dist.arrays import Bools, Ints
from mssm_dist.errors import InputError, listing, suggestion
from mssm_dist.terms.series import factorize, level_name


@dataclass(frozen=True, eq=False)
class Events:
    """`names` has the events of each formula by its key, and `ranges` their variables' ranges."""

    column: str
    names: Mapping[str, tuple[str, ...]]
    ranges: Mapping[str, Mapping[str, tuple[float, float]]]

    def key_of(self, name: object) -> str:
        """The key of the formula for an event. A key stands for its own events."""
        text = level_name(name)
        for key, names in self.names.items():
            if text in names:
                return key
        if text not in self.names:
            known = [each for names in self.names.values() for each in names]
            raise _unknown(text, known)
        return text

    def rows(self, table: pd.DataFrame) -> dict[str, Ints]:
        """The rows of each key that has any."""
        codes, values = factorize(table[self.column])
        keys = np.array([*map(self.key_of, values), None], dtype=object)
        found = {key: np.flatnonzero((keys == key)[codes]) for key in self.names}
        return {key: rows for key, rows in found.items() if len(rows)}


def events_named(key: str, column: pd.Series) -> list[str]:
    """The event of this name, or else all that match it as a pattern."""
    known = [level_name(value) for value in factorize(column)[1]]
    if not (found := [key] if key in known else [n for n in known if fnmatchcase(n, key)]):
        raise _unknown(key, known)
    return found


def keys_for(name: str, keys: Collection[str]) -> list[str]:
    """The key that is the event's own name, or else all patterns that match it."""
    return [name] if name in keys else [key for key in keys if fnmatchcase(name, key)]


def match_events(keys: Sequence[str], column: pd.Series, *, strict: bool = True) -> Events:
    """Give each event the key that names it, or else the one pattern that matches it.

    If `strict`, the column is that of the whole study, so that every key must have events.
    """
    known = [level_name(value) for value in factorize(column)[1]]
    names: dict[str, list[str]] = {key: [] for key in keys}
    for key in keys if strict else ():
        events_named(key, column)
    for name in known:
        found = keys_for(name, keys)
        if not found:
            raise InputError(
                f"The event {name!r} has no formula, but its response adds to the others. Give it "
                "one, or import the recordings without it."
            )
        if len(found) > 1:
            raise InputError(f"The event {name!r} matches {listing(found)}. Narrow these keys.")
        names[found[0]].append(name)
    if strict and (idle := [key for key in keys if not names[key]]):
        raise InputError(f"All events of {idle[0]!r} have a formula by their own name. Remove it.")
    return Events(str(column.name), {key: tuple(each) for key, each in names.items()}, {})


def complete_by_event(
    table: pd.DataFrame, events: Events, columns: Mapping[str, Iterable[str]]
) -> Bools:
    """Which rows have a value in each of their own event's `columns` that the table has."""
    is_complete = np.zeros(len(table), dtype=bool)
    for key, rows in events.rows(table).items():
        is_complete[rows] = True
        for name in set(columns[key]) & set(table.columns):
            is_complete[rows] &= table[name].notna().to_numpy()[rows]
    return is_complete


def _unknown(name: str, known: Sequence[str]) -> InputError:
    hint = suggestion(name, known)
    listed = (
        "" if all(repr(each) in hint for each in known) else f" There are {listing(known, 30)}."
    )
    return InputError(f"There is no event {name!r}. {hint}{listed}")
