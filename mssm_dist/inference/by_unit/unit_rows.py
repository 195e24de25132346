"""From the rows of a fitted channel to the cross-products that its units' scores need."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
import pandas as pd

from mssm_dist.arrays import Bools, Floats, Ints, Sparse
from mssm_dist.crossproducts.by_series import BySeries, SeriesSums
from mssm_dist.design.observations import observe
from mssm_dist.design.response import response_of
from mssm_dist.errors import InputError
from mssm_dist.families.family import RowFamily
from mssm_dist.fitting.estimate import Estimate
from mssm_dist.head.nesting import Nesting
from mssm_dist.head.unit_scores import ChannelFit, UnitScores, unit_scores
from mssm_dist.model.newdata import needed_columns, parts_left_out
from mssm_dist.terms.rows import Rows
from mssm_dist.terms.series import SERIES

MOST_UNITS = 100


@dataclass(frozen=True, eq=False)
class Units:
    """The independent units, such as subjects. `codes` has each series' unit, or −1."""

    over: str
    codes: Ints

    @property
    def count(self) -> int:
        return int(self.codes.max()) + 1

    @property
    def n_blocks(self) -> int:
        return min(self.count, MOST_UNITS)

    @cached_property
    def blocks(self) -> Ints:
        """Each series' block. Many units are grouped at random into blocks that flip together."""
        if self.count <= MOST_UNITS:
            return self.codes
        return np.random.default_rng(0).permutation(self.count)[self.codes] % MOST_UNITS


@dataclass(frozen=True, eq=False)
class Contrast:
    """The two conditions, with just the columns that the population's curves need."""

    a: pd.DataFrame
    b: pd.DataFrame

    @classmethod
    def of(cls, estimate: Estimate, a: pd.DataFrame, b: pd.DataFrame) -> "Contrast":
        left_out = parts_left_out(estimate.design, (), random=False)
        return cls(*(needed_columns(estimate, frame, left_out) for frame in (a, b)))

    def matrix(self, estimate: Estimate) -> Sparse:
        """The contrast matrix C, whose Cβ is a minus b. A row with a missing value is zero."""
        design, left_out = estimate.design, parts_left_out(estimate.design, (), random=False)
        is_complete = np.all([frame.notna().all(axis=1) for frame in (self.a, self.b)], axis=0)
        if not is_complete.any():
            raise InputError(
                "a and b have no row without a missing value. Check how they were made."
            )
        rows = np.where(is_complete, np.arange(len(self.a)), np.argmax(is_complete))
        a, b = Rows(self.a.iloc[rows]), Rows(self.b.iloc[rows])
        if not np.array_equal(design.offset(a), design.offset(b)):
            raise InputError("a and b differ in an offset, which is no estimate. Make it equal.")
        matrix = (design.matrix(a, left_out) - design.matrix(b, left_out)).tocsr()
        matrix.data *= np.repeat(is_complete, np.diff(matrix.indptr))
        matrix.eliminate_zeros()
        if not matrix.nnz:
            raise InputError(
                "a and b are the same in every term that is not random, so there is nothing to "
                "test. Let them differ in a column of the formula."
            )
        return matrix


def require_working_model(estimate: Estimate) -> None:
    if not estimate.family.has_independent_rows or estimate.family.n_parameters > 1:
        raise InputError(
            "test_difference needs independent rows with one linear predictor, which the family "
            f'{estimate.family.name!r} does not have. Fit "gaussian" or "scaled_t": the test does '
            "not rely on a constant variance."
        )


@dataclass(frozen=True, eq=False)
class ContrastData:
    """What the tests of all channels share. `constant` columns do not vary within a series."""

    table: pd.DataFrame
    constant: frozenset[str]
    units: Units
    contrast: Contrast


class UnitRows:
    """The model matrix by series. Channels with one design and the same missing rows share it."""

    def __init__(self, data: ContrastData, estimate: Estimate, signal: dict[str, Floats]) -> None:
        self._design, self._present = estimate.design, _present(signal)
        self._units, self._contrast = data.units, data.contrast.matrix(estimate)
        self._observed = observed = observe(estimate.spec, data.table.assign(**signal))
        first_rows = observed.rows.take(observed.bounds[:-1])
        self._series = first_rows.frame[SERIES].cat.codes.to_numpy()
        if (unknown := self._units.codes[self._series] < 0).any():
            raise InputError(
                f"over={self._units.over!r} is missing in the series "
                f"{first_rows.frame[SERIES].iloc[np.argmax(unknown)]!r}. Give every series its "
                "unit."
            )
        nesting = Nesting(self._design, first_rows, data.constant)
        self.roles = nesting.roles(self._units.codes[self._series])
        self._chunk = BySeries(nesting.layout(), observed.rows, observed.bounds, observed.weighting)
        self._offset = self._design.offset(observed.rows)
        self._diagonals = self._design.penalties.diagonals(np.arange(self._design.n_coef))

    def applies_to(self, estimate: Estimate, signal: dict[str, Floats]) -> bool:
        return estimate.design is self._design and np.array_equal(_present(signal), self._present)

    def scores(self, estimate: Estimate, signal: dict[str, Floats]) -> UnitScores:
        penalty = self._design.penalty_map @ estimate.smoothing @ self._diagonals
        sums = self._sums(estimate, signal, penalty)
        fit = ChannelFit(self._design, self.roles, estimate.coef, penalty, estimate.scale, sums)
        blocks = self._units.blocks[self._series]
        return unit_scores(fit, self._contrast, blocks, self._units.n_blocks)

    def _sums(self, estimate: Estimate, signal: dict[str, Floats], penalty: Floats) -> SeriesSums:
        observed, spec = self._observed, estimate.spec
        own = {name: values[observed.positions] for name, values in signal.items()}
        observed = replace(observed, rows=Rows(observed.rows.frame.assign(**own)))
        response = response_of(spec, estimate.classes, observed)
        if spec.is_linear:
            return self._chunk.sums(response.y - self._offset, estimate.errors, penalty)
        linear = self._chunk.times(estimate.coef)
        found = cast(RowFamily, estimate.family).derivatives(
            linear + self._offset[:, None], response
        )
        weights = found.information[:, 0, 0]
        return self._chunk.working_sums(
            weights, weights * linear[:, 0] + found.score[:, 0], penalty
        )


def _present(signal: dict[str, Floats]) -> Bools:
    return ~np.isnan(list(signal.values()))
