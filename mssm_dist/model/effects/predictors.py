"""The columns of a model's formula as predictors: factors with their levels, and covariates."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, product
from typing import Any

import numpy as np
import pandas as pd

from mssm_dist.arrays import Floats
from mssm_dist.design.design import Design
from mssm_dist.errors import InputError, suggestion
from mssm_dist.terms.rows import decides, expression
from mssm_dist.terms.series import SERIES, level_name
from mssm_dist.terms.term import Factor, Term


@dataclass(frozen=True, eq=False)
class Predictors:
    """`table` has the complete rows. Only the first linear predictor counts, of one `event`."""

    design: Design
    table: pd.DataFrame
    time: str
    event: str | None = None

    @cached_property
    def terms(self) -> list[Term]:
        return [
            term for term in self.design.terms if (term.parameter, term.event) == (0, self.event)
        ]

    @cached_property
    def fixed(self) -> list[str]:
        """The columns of the terms that are not random."""
        names = (name for term in self.terms if not term.random for name in term.columns)
        return [name for name in dict.fromkeys(names) if name != self.time]

    @cached_property
    def grouping(self) -> list[str]:
        """The columns that only name the levels of random terms."""
        variables = (f.variable for f in self._factors if f.random)
        names = dict.fromkeys(name for each in variables for name in expression(each).columns)
        return [name for name in names if name not in self.fixed]

    def require(self, name: object, option: str) -> None:
        if name == self.time:
            raise InputError(
                f"{option} names the time, over which every effect is a curve. Use `times` to "
                "choose its points."
            )
        if name not in (known := [*self.fixed, *self.grouping]):
            raise InputError(
                f"{option} names {name!r}, which is no predictor of the model. "
                f"{suggestion(name, known)} Name columns of the data, or add it to the formula."
            )

    def is_factor(self, name: str) -> bool:
        column = self.table[name]
        if not pd.api.types.is_numeric_dtype(column) or pd.api.types.is_bool_dtype(column):
            return True
        using = [f for f in self._factors if name in expression(f.variable).columns]
        return any(column.nunique() <= len(factor.levels) for factor in using)

    def levels(self, name: str) -> dict[str, Any]:
        """Each level's value by its name, in the order that the formula gives them."""
        column = self.table[name].drop_duplicates()
        is_text = column.dtype == object
        values = {level_name(v): v for v in sorted(column, key=str)} if is_text else {}
        values = values or {level_name(value): value for value in column.sort_values()}
        for factor in self._factors:
            if expression(factor.variable).columns == (name,) and {*factor.levels} == {*values}:
                return {level: values[level] for level in factor.levels}
        return values

    def of_trials(self, name: str) -> pd.Series:
        """A column's value in each trial, or in each row if it varies within trials."""
        column = self.table[name]
        return column[self._is_first] if self.is_constant_in(SERIES, name) else column

    def is_constant_in(self, outer: str, name: str) -> bool:
        if outer not in self.table:
            return False
        return decides(pd.factorize(self.table[outer])[0] + 1, pd.factorize(self.table[name])[0])

    def slope(self, name: str, n_bins: int) -> tuple[Floats, Floats]:
        """Values and weights that give the least-squares slope through the trials' fitted values.

        Values that share one of `n_bins` equal bins are pooled at their mean, if there are more.
        """
        values = self.of_trials(name).to_numpy(float)
        distinct, bins = np.unique(values, return_inverse=True)
        if len(distinct) < 2:
            raise InputError(f"{name!r} has one value only, and so no slope.")
        if len(distinct) > n_bins:
            places = np.floor((values - values.min()) / np.ptp(values) * (n_bins - 1e-6))
            bins = np.unique(places, return_inverse=True)[1]
        counts = np.bincount(bins)
        means = np.bincount(bins, values) / counts
        centred = means - values.mean()
        return means, counts * centred / (counts @ centred**2)

    def require_cells(self, used: dict[str, list[Any]]) -> None:
        """Refuse combinations of the `used` levels that have no data, and that the model needs."""
        cells = self.table[list(used)].drop_duplicates() if used else pd.DataFrame()
        groups = [[name for name in term.columns if name in used] for term in self.terms]
        groups = [group for group, t in zip(groups, self.terms, strict=True) if not t.random]
        for pair in combinations(used, 2):
            first, second = (pd.factorize(cells[name])[0] for name in pair)
            groups += [list(pair)] if decides(first, second) or decides(second, first) else []
        for names in (group for group in groups if len(group) > 1):
            present = set(cells[names].itertuples(index=False, name=None))
            for cell in product(*(used[name] for name in names)):
                if cell not in present:
                    pairs = zip(names, map(level_name, cell), strict=True)
                    where = " and ".join(f"{name} = {level!r}" for name, level in pairs)
                    raise InputError(
                        f"No trial has {where}, so this cell of the design has no estimate. Choose "
                        f"levels that were crossed, as in at={{{names[-1]!r}: [...]}}, or fit one "
                        "factor of the cells that exist and compare them with `contrasts`."
                    )

    @cached_property
    def _factors(self) -> list[Factor]:
        return [factor for term in self.terms for factor in term.factors]

    @cached_property
    def _is_first(self) -> Any:
        return ~self.table[SERIES].duplicated().to_numpy()
