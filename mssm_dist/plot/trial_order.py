"""The trials of an ERP image: which they are, and the values that sort them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mssm_dist.arrays import Bools, Floats, Ints
from mssm_dist.design.events import events_named
from mssm_dist.errors import InputError, suggestion
from mssm_dist.head.stored_fits import StoredState
from mssm_dist.model.effects.chosen_event import ChosenEvent, choose_event
from mssm_dist.model.model import FittedState
from mssm_dist.model.quantities import name_and_unit
from mssm_dist.store.study import Study
from mssm_dist.terms.rows import decides
from mssm_dist.terms.series import SERIES

_DIRECTIONS = {"next": 1, "previous": -1}


@dataclass(frozen=True, eq=False)
class SortKey:
    """A value for each trial, or NaN."""

    values: Floats
    name: str
    unit: str | None = None


@dataclass(frozen=True, eq=False)
class Trials:
    """The series of a model's `table`, in their order. Other columns come from its study."""

    state: FittedState
    table: pd.DataFrame

    @cached_property
    def of_rows(self) -> Ints:
        """The number of each row's trial, or -1."""
        return pd.factorize(self.table[SERIES])[0]

    @cached_property
    def _first_rows(self) -> Ints:
        numbers, rows = np.unique(self.of_rows, return_index=True)
        return rows[numbers >= 0]

    @cached_property
    def _study(self) -> Study | None:
        return self.state.study() if isinstance(self.state, StoredState) else None

    def event(self, name: object) -> ChosenEvent | None:
        """An ordinary fit's trials can be chosen by their events too."""
        if name is None or self.state.estimate.spec.event_column is not None:
            return choose_event(self.state.estimate, name, self.table)
        return self._named(str(name))

    def are_of(self, event: ChosenEvent | None) -> Bools:
        if event is None:
            return np.ones(len(self._first_rows), dtype=bool)
        return event.holds(self._column("event", event.column).to_frame())

    def sort_key(self, sort_by: Any, is_shown: Bools) -> SortKey:
        if sort_by is None:
            return SortKey(np.arange(len(is_shown), dtype=float), "")
        if not isinstance(sort_by, str):
            return _given(sort_by, is_shown, self.state)
        direction, _, name = sort_by.partition(":")
        if name and direction in _DIRECTIONS and sort_by not in self._columns:
            lags = self._lags(_DIRECTIONS[direction], self._named(name.strip()), is_shown)
            unit = name_and_unit(str(self.state.estimate.spec.time), self.state.units)[1]
            return SortKey(lags, f"the {direction} {name.strip()}", unit)
        column = self._column("sort_by", sort_by)
        if pd.api.types.is_numeric_dtype(column):
            values = column.to_numpy(float, na_value=np.nan)
            return SortKey(values, *name_and_unit(sort_by, self.state.units))
        codes = pd.factorize(column, sort=True)[0]
        return SortKey(np.where(codes < 0, np.nan, codes), sort_by)

    @property
    def _columns(self) -> list[str]:
        return list(self.table if self._study is None else self._study.columns)

    def _column(self, option: str, name: str) -> pd.Series:
        """Its value in each trial."""
        if name not in self._columns:
            owner = "the model's rows have" if self._study is None else "the study has"
            other = " Or give values, or a lag such as 'next:rt'." * (option == "sort_by")
            raise InputError(
                f"{option}: {owner} no column {name!r}. {suggestion(name, self._columns)}{other}"
            )
        column = self.table[name] if self._study is None else self._study.frame([name])[name]
        known = self.of_rows >= 0
        if not decides(self.of_rows[known], pd.factorize(column)[0][known]):
            raise InputError(
                f"{name!r} changes within trials. Use a column that describes a trial."
            )
        return column.iloc[self._first_rows]

    def _named(self, name: str) -> ChosenEvent:
        placement = self._study and self._study.manifest.placement
        column = (placement.event_column if placement else None) or "event"
        return ChosenEvent(name, column, tuple(events_named(name, self._column("event", column))))

    def _lags(self, direction: int, other: ChosenEvent, is_shown: Bools) -> Floats:
        """To the nearest `other` event, unless a break or another shown trial comes first."""
        if self._study is None or not self._study.manifest.placement:
            raise InputError(
                "Lags need a job's model, of epochs that know their place in the recording. Give "
                "sort_by a column or values."
            )
        (stretches, starts), bounds = self._study.places(), self._study.bounds
        times = self.table[self._study.time].to_numpy(float)
        firsts, lasts = times[bounds[:-1]], times[bounds[1:] - 1]
        interval = (lasts - firsts).sum() / max((np.diff(bounds) - 1).sum(), 1) or 1.0
        onsets, is_other = starts - np.round(firsts / interval), self.are_of(other)
        # On one sample, a shown trial stands before the other event, which is then its neighbour.
        order = np.lexsort((is_other, direction * onsets, stretches))
        order = order[(is_shown | is_other)[order]]
        own, then = order[:-1], order[1:]
        is_pair = is_other[then] & (stretches[own] == stretches[then])
        lags = np.full(len(onsets), np.nan)
        lags[own[is_pair]] = interval * (onsets[then] - onsets[own])[is_pair]
        return lags


def _given(sort_by: Any, is_shown: Bools, state: FittedState) -> SortKey:
    try:
        given = np.asarray(sort_by, dtype=float)
    except (TypeError, ValueError):
        given = np.empty(0)
    values = np.full(len(is_shown), np.nan)
    if given.shape == values.shape:
        values = given
    elif given.shape == (is_shown.sum(),):
        values[is_shown] = given
    else:
        counts = " or ".join(dict.fromkeys(f"{n:,}" for n in (is_shown.sum(), len(is_shown))))
        raise InputError(f"sort_by takes a column's name, or a number for each of {counts} trials.")
    name = getattr(sort_by, "name", None)
    return SortKey(values, *name_and_unit(str(name or "the given values"), state.units))
