"""From the rows of fitted channels to their `Sandwich`. No later step sees a row."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Protocol, cast

import numpy as np
import pandas as pd

from mssm_dist.arrays import Bools, Floats, Ints, Sparse
from mssm_dist.crossproducts.by_series import BySeries, SeriesSums
from mssm_dist.design.design import Design
from mssm_dist.design.observations import observe
from mssm_dist.design.response import response_of
from mssm_dist.errors import InputError
from mssm_dist.families.family import RowFamily
from mssm_dist.fitting.estimate import Estimate
from mssm_dist.inference.by_unit.common_design import coefficients_in, fingerprint, with_all_levels
from mssm_dist.inference.by_unit.nesting import Nesting
from mssm_dist.inference.by_unit.sandwich import ChannelFit, Sandwich, sandwich
from mssm_dist.terms.rows import Rows, expression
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


class Contrast(Protocol):
    def matrix(self, design: Design) -> Sparse:
        """The matrix C, with a row for each point, whose Cβ is to be estimated."""


def require_working_model(estimate: Estimate) -> None:
    if not estimate.family.has_independent_rows or estimate.family.n_parameters > 1:
        raise InputError(
            "A test among units needs independent rows with one linear predictor, which the family "
            f'{estimate.family.name!r} does not have. Fit "gaussian" or "scaled_t": the test does '
            "not rely on a constant variance."
        )


@dataclass(frozen=True, eq=False)
class Trials:
    """The rows that all channels share. `constant` columns do not vary within a series."""

    table: pd.DataFrame
    constant: frozenset[str]
    units: Units
    _levels: dict[str, Sequence[str]] = field(default_factory=dict)

    @cached_property
    def series(self) -> Ints:
        return self.table[SERIES].cat.codes.to_numpy(np.intp)

    def levels(self, variable: str) -> Sequence[str]:
        if variable not in self._levels:
            rows = Rows(self.table[list(expression(variable).columns)].dropna())
            self._levels[variable] = rows.levels(variable).names
        return self._levels[variable]


class UnitScorer:
    """Gives each channel's `Sandwich`. Channels that lack only whole series share their work."""

    def __init__(self, trials: Trials, contrast: Contrast) -> None:
        self._trials, self._contrast = trials, contrast
        self._latest: tuple[Hashable, _UnitRows] | None = None

    def __call__(self, estimate: Estimate, signal: dict[str, Floats]) -> Sandwich:
        """`signal` has the channel's values by their name, unless the table holds the response."""
        require_working_model(estimate)
        signal, has_rows = self._filled(signal)
        bases = [fingerprint(term, with_random_levels=False) for term in estimate.design.terms]
        key = *bases, *(np.packbits(np.isnan(values)).tobytes() for values in signal.values())
        if self._latest is None or self._latest[0] != key:
            self._latest = None  # Its memory is free before the next is built.
            try:
                self._latest = key, _UnitRows(self._trials, self._contrast, estimate, signal)
            except InputError:
                if has_rows.all():
                    raise
                # The series that the channel lacks have a level that its model has not seen.
                is_there = has_rows[self._trials.series]
                signal = {name: np.where(is_there, each, np.nan) for name, each in signal.items()}
                self._latest = None, _UnitRows(self._trials, self._contrast, estimate, signal)
        return self._latest[1].sandwich(estimate, signal, has_rows)

    def _filled(self, signal: dict[str, Floats]) -> tuple[dict[str, Floats], Bools]:
        """With some valid value in the series that are missing, and which series are not."""
        series = self._trials.series
        has_rows = np.ones(len(self._trials.units.codes), dtype=bool)
        for name, values in signal.items():
            if (is_missing := np.isnan(values)).any():
                has_rows = np.bincount(series[~is_missing], minlength=len(has_rows)) > 0
                signal = {name: np.where(has_rows[series], values, values[np.argmin(is_missing)])}
        return signal, has_rows


class _UnitRows:
    """The model matrix by series, for channels with the same bases and the same gaps in series."""

    def __init__(
        self, trials: Trials, contrast: Contrast, estimate: Estimate, signal: dict[str, Floats]
    ) -> None:
        self._design = design = with_all_levels(estimate.design, trials.levels)
        self._units, self._contrast = trials.units, contrast.matrix(design)
        self._observed = observed = observe(estimate.spec, trials.table.assign(**signal))
        first_rows = observed.rows.take(observed.bounds[:-1])
        self._series = first_rows.frame[SERIES].cat.codes.to_numpy()
        if (unknown := self._units.codes[self._series] < 0).any():
            raise InputError(
                f"over={self._units.over!r} is missing in the series "
                f"{first_rows.frame[SERIES].iloc[np.argmax(unknown)]!r}. Give every series its "
                "unit."
            )
        nesting = Nesting(design, first_rows, trials.constant)
        self._roles = nesting.roles(self._units.codes[self._series])
        self._crossed = nesting.crossed(self._roles)
        self._chunk = BySeries(nesting.layout(), observed.rows, observed.bounds, observed.weighting)
        self._offset = design.offset(observed.rows)
        self._diagonals = design.penalties.diagonals(np.arange(design.n_coef))

    def sandwich(self, estimate: Estimate, signal: dict[str, Floats], has_rows: Bools) -> Sandwich:
        design, kept = self._design, np.flatnonzero(has_rows[self._series])
        penalty = design.penalty_map @ estimate.smoothing @ self._diagonals
        coef = coefficients_in(design, estimate.design, estimate.coef)
        sums = self._sums(estimate, signal, coef, penalty).of_series(kept)
        crossed = [each._replace(codes=each.codes[kept]) for each in self._crossed]
        fit = ChannelFit(design, self._roles, coef, penalty, sums, crossed, estimate.smoothing)
        blocks = self._units.blocks[self._series[kept]]
        return sandwich(fit, self._contrast, blocks, self._units.n_blocks)

    def _sums(
        self, estimate: Estimate, signal: dict[str, Floats], coef: Floats, penalty: Floats
    ) -> SeriesSums:
        observed, spec = self._observed, estimate.spec
        own = {name: values[observed.positions] for name, values in signal.items()}
        observed = replace(observed, rows=Rows(observed.rows.frame.assign(**own)))
        response = response_of(spec, estimate.classes, observed)
        if spec.is_linear:
            return self._chunk.sums(response.y - self._offset, estimate.errors, penalty)
        linear = self._chunk.times(coef)
        found = cast(RowFamily, estimate.family).derivatives(
            linear + self._offset[:, None], response
        )
        weights = found.information[:, 0, 0]
        return self._chunk.working_sums(
            weights, weights * linear[:, 0] + found.score[:, 0], penalty
        )
