"""The rows at which a population's curves are predicted: what varies, and what is held."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mssm_dist.arrays import Floats
from mssm_dist.errors import InputError, listing, suggestion
from mssm_dist.model.effects.chosen_event import ChosenEvent
from mssm_dist.model.model import FittedState
from mssm_dist.plot.covariates import Covariates, Range
from mssm_dist.terms.rows import expression
from mssm_dist.terms.series import level_name
from mssm_dist.terms.term import Factor, Term

Setting = Mapping[str, Any]

_LOW_MIDDLE_HIGH = (0.1, 0.5, 0.9)


@dataclass(frozen=True, eq=False)
class Conditions:
    """The columns of the fixed terms of one linear predictor, or with None of all.

    With an `event`, they are those of its formula, and the `covariates` those of its rows.
    """

    state: FittedState
    covariates: Covariates
    parameter: int | None = 0
    event: ChosenEvent | None = None

    @cached_property
    def terms(self) -> list[Term]:
        terms = self.state.estimate.design.terms
        terms = tuple(t for t in terms if self.event is None or t.event == self.event.key)
        return [t for t in terms if not t.random and self.parameter in (None, t.parameter)]

    @cached_property
    def columns(self) -> list[str]:
        design = self.state.estimate.design
        pairs = zip(design.offsets, design.offset_parameters, strict=True)
        offsets = [expression(text) for text, k in pairs if self.parameter in (None, k)]
        names = [name for term in self.terms for name in term.columns]
        names += [name for offset in offsets for name in offset.columns]
        return list(dict.fromkeys(names))

    @cached_property
    def factors(self) -> dict[str, Factor]:
        """By the name of their column, which may stand inside factor()."""
        found = (factor for term in self.terms for factor in term.factors)
        named = ((expression(factor.variable).operand.column, factor) for factor in found)
        return {name: factor for name, factor in named if name is not None}

    @cached_property
    def numeric(self) -> list[str]:
        """The columns that a curve can run along: the time, those of smooths, and the others."""
        terms = sorted(self.terms, key=lambda term: not term.smooth)
        variables = (v for term in terms for margin in term.margins for v in margin.variables)
        names = dict.fromkeys(name for each in variables for name in expression(each).columns)
        return sorted(names, key=lambda name: name != self.state.estimate.spec.time)

    def along(self, option: str, column: str | None, besides: str | None = None) -> str:
        """The numeric column that was asked for, or else the first."""
        choices = [name for name in self.numeric if name != besides]
        if not choices:
            raise InputError(
                f"The fixed terms have no numeric column for {option}. plot.term draws any term."
            )
        if column is not None and column not in choices:
            raise InputError(
                f"{option}={column!r} is no numeric column of the fixed terms. "
                + suggestion(column, choices)
            )
        return column or choices[0]

    def checked(self, option: str, given: object, varying: Sequence[str] = ()) -> dict[str, Any]:
        """A setting from the user, with one value for each column."""
        if not isinstance(given, Mapping | None):
            raise InputError(f"{option} maps columns to values, as in {{'type': 'word'}}.")
        for column in given or ():
            self.require_column(option, column)
            if column in varying:
                raise InputError(f"{column!r} varies in this picture. Take it out of {option}.")
        return {name: self._value(option, name, value) for name, value in (given or {}).items()}

    def require_column(self, option: str, column: str) -> None:
        if column not in self.columns:
            raise InputError(
                f"{option}: {column!r} is in no fixed term. {suggestion(column, self.columns)}"
            )

    def _value(self, option: str, column: str, value: object) -> object:
        if not pd.api.types.is_scalar(value) or pd.isna(value):
            raise InputError(f"{option}: give {column!r} one value, not {value!r}.")
        if (
            (event := self.event)
            and column == event.column
            and level_name(value) not in event.names
        ):
            raise InputError(
                f"{option}: {value!r} is not among the events of {event.label!r}. Choose from "
                f"{listing(event.names)}, or give another `event`."
            )
        is_number = isinstance(value, Real) and not isinstance(value, bool)
        return float(value) if is_number else value  # type: ignore[arg-type]

    def cells(self, by: object, varying: Sequence[str]) -> list[dict[str, Any]]:
        """A setting for each curve, from names of columns, or from their values by name."""
        if not isinstance(by, Mapping):
            names: Any = by if pd.api.types.is_list_like(by) else [by] * (by is not None)
            by = {name: self._levels(name) for name in names}
        values = [each if pd.api.types.is_list_like(each) else [each] for each in by.values()]
        cells = [dict(zip(by, cell, strict=True)) for cell in product(*values)]
        if not cells:
            raise InputError(f"by gives no values for {listing(by)}. Name at least one for each.")
        return [self.checked("by", cell, varying) for cell in cells]

    def _levels(self, column: str) -> list[Any]:
        self.require_column("by", column)
        if column not in self.factors:
            return list(dict.fromkeys(self._quantiles(column, _LOW_MIDDLE_HIGH)))
        levels = self.factors[column].levels
        if self.event is not None and column == self.event.column:
            levels = tuple(level for level in levels if level in self.event.names)
        if column not in self.numeric:
            return list(levels)
        return [float({"FALSE": 0, "TRUE": 1}.get(level, level)) for level in levels]

    def held(self, given: Setting, varying: Sequence[str]) -> dict[str, Any]:
        """All other columns: a number at its median, and a factor at its first level."""
        rest = [name for name in self.columns if name not in (*varying, *given)]
        return dict(given) | {
            name: (self._levels(name) if name in self.factors else self._quantiles(name, (0.5,)))[0]
            for name in rest
        }

    def _quantiles(self, column: str, shares: tuple[float, ...]) -> list[Any]:
        if found := self.covariates.quantiles(column, shares):
            return found
        low, high = self._range(column)
        return [low + share * (high - low) for share in shares]

    def _range(self, column: str) -> Range:
        event, design = self.event, self.state.estimate.design
        # The model knows the ranges of each formula, but not of some of its events.
        if (
            event
            and event.label != event.key
            and (own := self.covariates.quantiles(column, (0, 1)))
        ):
            return own[0], own[-1]
        for variable, ends in design.ranges_of(None if event is None else event.key).items():
            if expression(variable).column == column:
                return ends
        if ends_in_data := self.covariates.quantiles(column, (0.0, 1.0)):
            return ends_in_data[0], ends_in_data[-1]
        raise InputError(
            f"The values of {column!r} are known only from the study, which is missing. Restore "
            "it, or use plot.term."
        )

    def cell_of(self, columns: Sequence[str], setting: Setting) -> dict[str, str]:
        """The levels, by variable, of the factors that share a term with these columns."""
        sharing = [term for term in self.terms if set(columns) & set(term.columns)]
        return {
            factor.variable: level_name(setting[name])
            for name, factor in self.factors.items()
            if name in setting and any(name in term.columns for term in sharing)
        }

    def steps(self, column: str, count: int, settings: Sequence[Setting] = ()) -> Floats:
        """Even steps over the stretch in which every one of the settings has data."""
        low, high = self._range(column)
        for setting in settings:
            cell = self.cell_of([column], setting)
            known = self.covariates.extents(variable_of(column), list(cell)) or {}
            start, stop = known.get(tuple(cell.values()), (low, high))
            low, high = max(low, start), min(high, stop)
        if low > high:
            raise InputError(f"These conditions have no values of {column!r} in common.")
        return np.linspace(low, high, count)

    def rows_at(self, setting: Setting, varying: Mapping[str, Floats]) -> pd.DataFrame:
        """New data, which name their event also if the formula does not."""
        event = {} if self.event is None else {self.event.column: self.event.names[0]}
        return pd.DataFrame({**event, **setting, **varying})


def variable_of(column: str) -> str:
    """A column as a formula would name it."""
    return "`" + column.replace("\\", "\\\\").replace("`", "\\`") + "`"
