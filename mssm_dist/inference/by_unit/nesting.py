"""How each random term lies among the independent units, and what a test does with it."""

from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from mssm_dist.arrays import Ints
from mssm_dist.design.design import Design
from mssm_dist.design.layout import Grouping, Layout
from mssm_dist.terms.rows import Rows, combine_codes, decides, expression
from mssm_dist.terms.term import Term, cell_codes

# The variance of fewer levels is too uncertain to be taken as known.
_FEWEST_CROSSED_LEVELS = 10


class Role(Enum):
    FIXED = auto()
    """No random term. It loses its penalty."""
    NESTED = auto()
    """Each level lies in one unit. It is eliminated there, with its penalty."""
    AS_FIXED = auto()
    """Its levels hold several units, or are few. It loses its penalty, like a fixed term."""
    CROSSED = auto()
    """It keeps its penalty, and the spread among its levels is added to that among the units."""


class CrossedFactor(NamedTuple):
    """Each series' level of a factor such as the items, and the numbers of that factor's terms."""

    name: str
    codes: Ints
    terms: list[int]


@dataclass(frozen=True, eq=False)
class Nesting:
    """How terms relate to series. `first_rows` has one row of each, for its `constant` columns."""

    design: Design
    first_rows: Rows
    constant: frozenset[str]

    def layout(self) -> Layout:
        """The layout of the cross-products, with the random terms of single series kept apart."""
        varying = frozenset(filter(self._varies, self.design.variables))
        cells = [term.grouped_by for term in self.design.terms if term.penalties]
        of_series = [
            Grouping(self.design, names)
            for names in dict.fromkeys(cells)
            if names and not varying & set(names)
            if self._cells(names).max() + 1 == len(self.first_rows)
        ]
        independent = [each for each in of_series if not each.is_correlated]
        grouping = max(independent, key=lambda each: each.n_coef, default=None)
        return Layout(self.design, grouping, varying, shared=grouping is not None)

    def roles(self, units: Ints) -> list[Role]:
        """The role of each term, given the unit of each series."""
        return [self._role(term, units) for term in self.design.terms]

    def crossed(self, roles: list[Role]) -> list[CrossedFactor]:
        """The factors of the crossed terms. One that is nested in another counts as part of it."""
        levels = {
            index: cell_codes(
                [f for f in term.factors if f.random and not self._varies(f.variable)],
                self.first_rows,
            )
            for index, term in enumerate(self.design.terms)
            if roles[index] is Role.CROSSED
        }
        found: list[CrossedFactor] = []
        for index, codes in sorted(levels.items(), key=lambda item: len(np.unique(item[1]))):
            outer = next((each for each in found if decides(codes, each.codes)), None)
            if outer is not None:
                outer.terms.append(index)
            elif codes.max() > 0:
                name = ":".join(self.design.terms[index].grouped_by)
                found.append(CrossedFactor(name, codes, [index]))
        return found

    def _role(self, term: Term, units: Ints) -> Role:
        if not (term.random and term.penalties):
            return Role.FIXED
        # Correlated terms share one role, which their grouping factor decides.
        factors = [factor for factor in term.factors if factor.random or not term.correlated]
        steady = [factor for factor in factors if not self._varies(factor.variable)]
        if decides(self._cells(tuple(factor.variable for factor in steady)), units):
            return Role.NESTED
        n_levels = max((factor.width for factor in term.factors if factor.random), default=1)
        is_coarser = any(decides(units, self._cells((f.variable,))) for f in steady if f.random)
        return Role.AS_FIXED if is_coarser or n_levels < _FEWEST_CROSSED_LEVELS else Role.CROSSED

    def _varies(self, variable: str) -> bool:
        return not self.constant.issuperset(expression(variable).columns)

    def _cells(self, variables: tuple[str, ...]) -> Ints:
        return combine_codes(
            [self.first_rows.codes(name) for name in variables], len(self.first_rows)
        )
