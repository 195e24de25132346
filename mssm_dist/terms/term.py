"""A term of a model, in the one form that all kinds of term take.

A term's raw columns are the row-wise Kronecker product of its factors' indicators and its margins'
functions. Its constraint, if it has one, maps its coefficients to those raw columns.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod

import numpy as np
import pandas as pd
from scipy import sparse

from mssm_dist.arrays import Floats, Ints, Sparse
from mssm_dist.errors import InputError, suggestion
from mssm_dist.terms.basis import Functions, Linear
from mssm_dist.terms.rows import Rows, expression


@dataclass(frozen=True, eq=False)
class Factor:
    """Indicators of levels. A `random` factor takes an unseen level for the population."""

    variable: str
    levels: tuple[str, ...]
    skips_first: bool = False
    random: bool = False

    @property
    def coded_levels(self) -> tuple[str, ...]:
        return self.levels[self.skips_first :]

    @property
    def width(self) -> int:
        return len(self.levels) - self.skips_first

    @cached_property
    def _index(self) -> pd.Index:
        return pd.Index(self.levels, dtype=object)

    def codes(self, rows: Rows) -> Ints:
        """The column that is 1 in each row, or a negative number where none is."""
        found = rows.levels(self.variable)
        known = self._index.get_indexer(pd.Index(found.names, dtype=object))
        if not self.random and (known < 0).any():
            unseen = found.names[int(np.argmin(known))]
            raise InputError(
                f"The model has not seen the level {unseen!r} of {self.variable!r}. "
                + suggestion(unseen, self.levels)
            )
        return (known - self.skips_first)[found.codes]


@dataclass(frozen=True, eq=False)
class Margin:
    """Functions of numeric variables."""

    variables: tuple[str, ...]
    functions: Functions

    @property
    def width(self) -> int:
        return self.functions.width

    def values(self, rows: Rows) -> Floats:
        points = rows.points(self.variables)
        values = self.functions(points.values)
        is_in_order = len(values) == len(rows) and bool((np.diff(points.codes) == 1).all())
        return values if is_in_order else values.take(points.codes, axis=0)


@dataclass(frozen=True, eq=False)
class Penalty:
    """`repeats` copies of `matrix` down the diagonal, from the term's coefficient `start` on.

    A one-dimensional `matrix` is a diagonal. Penalties of one `name` share their λ.
    """

    name: str
    matrix: Floats
    start: int = 0
    repeats: int = 1


@dataclass(frozen=True, eq=False)
class Term:
    """`parts` labels equal runs of the coefficients: one for each level of a factor `by`.

    `parameter` numbers the linear predictor that the term belongs to, and `event` is the key of the
    events, if they have formulas of their own.
    """

    label: str
    factors: tuple[Factor, ...] = ()
    margins: tuple[Margin, ...] = ()
    constraint: Sparse | None = None
    penalties: tuple[Penalty, ...] = ()
    parts: tuple[str, ...] = ()
    smooth: bool = False
    random: bool = False
    parameter: int = 0
    event: str | None = None
    correlated: int = 0
    """Its place, from 1 on, in a run of terms whose effects are correlated. Otherwise 0."""

    @property
    def variables(self) -> tuple[str, ...]:
        numeric = (variable for margin in self.margins for variable in margin.variables)
        return tuple(dict.fromkeys([*(factor.variable for factor in self.factors), *numeric]))

    @property
    def ranging(self) -> list[str]:
        """The numeric variables, without those that merely multiply a smooth."""
        margins = (m for m in self.margins if not (self.smooth and isinstance(m.functions, Linear)))
        return [variable for margin in margins for variable in margin.variables]

    @property
    def multipliers(self) -> list[str]:
        """The other numeric variables: a `by`, or a random slope."""
        numeric = (variable for margin in self.margins for variable in margin.variables)
        return [variable for variable in numeric if variable not in self.ranging]

    @property
    def grouped_by(self) -> tuple[str, ...]:
        """The random factors whose levels are all alike, in one order for all terms."""
        if self.constraint is not None:
            return ()
        return tuple(sorted(factor.variable for factor in self.factors if factor.random))

    @property
    def is_constant(self) -> bool:
        """Whether its columns are unpenalized, and add up to 1."""
        return not (self.smooth or self.margins or any(f.skips_first for f in self.factors))

    @property
    def labels(self) -> tuple[str, ...]:
        """Those that users see: one for each part of a smooth, and one for any other term."""
        return self.parts if self.smooth else (self.label,)

    def levels_in(self, labels: Collection[str]) -> dict[str, list[str]]:
        """Each factor's levels, but of a factor `by` only those whose parts are named."""
        levels = {factor.variable: list(factor.levels) for factor in self.factors}
        if self.labels != (self.label,):
            pairs = zip(self.factors[0].coded_levels, self.parts, strict=True)
            levels[self.factors[0].variable] = [level for level, part in pairs if part in labels]
        return levels

    @property
    def columns(self) -> tuple[str, ...]:
        names = (name for variable in self.variables for name in expression(variable).columns)
        return tuple(dict.fromkeys(names))

    @property
    def n_raw(self) -> int:
        return prod(factor.width for factor in self.factors) * self.n_nonzero

    @property
    def n_nonzero(self) -> int:
        """How many raw columns one row can touch."""
        return prod(margin.width for margin in self.margins)

    @property
    def n_coef(self) -> int:
        return self.n_raw if self.constraint is None else self.constraint.shape[1]

    def coefficient_names(self) -> list[str]:
        if not self.smooth:
            return list(self.parts)
        numbers = range(1, self.n_coef // len(self.parts) + 1)
        return [f"{part}.{number}" for part in self.parts for number in numbers]

    def with_levels(self, variable: str, kept: Ints) -> "Term":
        """With only some levels of one of its random factors."""
        old = next(f for f in self.factors if f.random and f.variable == variable)
        new = replace(old, levels=tuple(old.levels[level] for level in kept.tolist()))
        penalties = tuple(
            replace(
                p,
                start=p.start // old.width * new.width,
                repeats=p.repeats // old.width * new.width,
            )
            for p in self.penalties
        )
        factors = tuple(new if factor is old else factor for factor in self.factors)
        return replace(self, factors=factors, penalties=penalties)

    def raw_columns(self, rows: Rows) -> Sparse:
        return kronecker_columns(self.factors, self.margins, rows)


def row_kronecker(blocks: Sequence[Floats], n_rows: int) -> Floats:
    """Row by row, all products of one column from each block. The last block varies fastest."""
    if not blocks:
        return np.ones((n_rows, 1))
    values = blocks[0]
    for block in blocks[1:]:
        width = values.shape[1] * block.shape[1]
        values = (values[:, :, None] * block[:, None, :]).reshape(n_rows, width)
    return values


def cell_codes(factors: Sequence[Factor], rows: Rows) -> Ints:
    """Each row's column among the products of the factors' indicators, or -1 for none."""
    cells = np.zeros(len(rows), dtype=np.int64)
    for factor in factors:
        codes = factor.codes(rows)
        cells = np.where((cells < 0) | (codes < 0), -1, cells * factor.width + codes)
    return cells


def kronecker_columns(factors: Sequence[Factor], margins: Sequence[Margin], rows: Rows) -> Sparse:
    """The row-wise Kronecker product of indicators and functions, as a sparse matrix."""
    cells = cell_codes(factors, rows)
    values = row_kronecker([margin.values(rows) for margin in margins], len(rows))
    width, present = values.shape[1], cells >= 0
    if not present.all():
        cells, values = cells[present], values[present]
    columns = cells[:, None] * width + np.arange(width)
    starts = np.r_[0, np.cumsum(present) * width]
    shape = (len(rows), prod(factor.width for factor in factors) * width)
    return sparse.csr_array((values.ravel(), columns.ravel(), starts), shape=shape)


def dense_columns(factors: Sequence[Factor], margins: Sequence[Margin], rows: Rows) -> Floats:
    """The same product as a dense matrix."""
    indicators = [1.0 * (f.codes(rows)[:, None] == np.arange(f.width)) for f in factors]
    return row_kronecker([*indicators, *(margin.values(rows) for margin in margins)], len(rows))
