"""The `Sandwich` of channels whose epochs overlap. A unit is a set of spans of the recordings."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import add

import numpy as np
import pandas as pd
from scipy import sparse

from mssm_dist.arrays import Floats, Ints, Matrix, Sparse
from mssm_dist.crossproducts.overlap import ChannelSums, recording_sums, without_constant
from mssm_dist.crossproducts.products import Gram
from mssm_dist.crossproducts.statistics import Statistics, total_grams
from mssm_dist.design.design import Design
from mssm_dist.design.observations import complete_rows
from mssm_dist.design.timeline import Timeline, cut_spans, whitening_rows
from mssm_dist.errors import InputError
from mssm_dist.fitting.estimate import Estimate
from mssm_dist.inference.by_unit.nesting import CrossedFactor, Nesting, Role
from mssm_dist.inference.by_unit.sandwich import ChannelFit, Sandwich, sandwich
from mssm_dist.inference.by_unit.unit_rows import MOST_UNITS, Contrast, Trials, Units
from mssm_dist.terms.rows import Rows
from mssm_dist.terms.series import SAMPLE, SERIES

# Only the events at a run's two ends reach into other runs.
_LEAST_RUN = 8


def in_runs(trials: Trials) -> Trials:
    """With units that are long runs of events. Single trials overlap, and so are joined."""
    order, units = np.argsort(_first_rows(trials)[SAMPLE].to_numpy(), kind="stable"), trials.units
    if (units.codes < 0).any():
        raise InputError(f"over={units.over!r} is missing in some series. Give each its unit.")
    if units.over == SERIES:
        n_runs = int(np.clip(len(order) // _LEAST_RUN, 1, MOST_UNITS))
        return replace(trials, units=Units(SERIES, np.argsort(order) * n_runs // len(order)))
    if _LEAST_RUN * np.count_nonzero(np.diff(units.codes[order])) > len(order):
        raise InputError(
            f"over={units.over!r} changes from one event to the next, and overlapping events are "
            'not independent. Use subjects or long blocks, or over="series" for runs of events.'
        )
    return trials


class RecordingScorer:
    """Gives the `Sandwich` of each channel. All channels of such a job have one design."""

    def __init__(self, trials: Trials, contrast: Contrast, example: Estimate) -> None:
        self._trials, self._spec, self._design = trials, example.spec, example.design
        self._contrast, self._first_rows = contrast.matrix(example.design), _first_rows(trials)

    def by_unit(self, signal: Floats) -> list[list[Statistics]]:
        """Each channel's statistics in each unit. `signal` has a row for each channel."""
        table, blocks = self._trials.table, self._trials.units.blocks
        bounds = np.r_[0, np.cumsum(np.bincount(self._trials.series))]
        firsts = self._first_rows[SAMPLE].to_numpy()
        order = np.argsort(firsts, kind="stable")
        changes = order[np.r_[0, np.flatnonzero(np.diff(blocks[order])) + 1]]
        found: list[list[tuple[list[Gram], list[ChannelSums]]]] = [[] for _ in set(blocks)]
        for span in cut_spans(firsts, np.diff(bounds), firsts[changes], len(signal)):
            rows = slice(bounds[span.series.start], bounds[span.series.stop])
            timeline = Timeline.of(self._spec, table.iloc[rows], span.with_previous)
            if len(timeline.samples):
                values, first = timeline.values(signal[:, rows]), span.samples.start
                nodes = self._spec.errors.nodes(has_gaps=False)
                unit = blocks[changes[np.searchsorted(firsts[changes], first, side="right") - 1]]
                found[unit].append(recording_sums(self._design, timeline, values, first, nodes))
        grams = [total_grams([each for each, _ in parts]) for parts in found]
        return [
            [
                ChannelSums.total([sums[channel] for _, sums in parts]).with_constant(common)
                for parts, common in zip(found, grams, strict=True)
            ]
            for channel in range(len(signal))
        ]

    def __call__(self, estimate: Estimate, units: Sequence[Statistics], signal: Floats) -> Sandwich:
        design, blocks = self._design, self._trials.units.blocks
        at = {
            unit: without_constant(each.at(estimate.errors), may_be_dense=False)
            for unit, each in enumerate(units)
            if each.grams and each.grams[0].n_rows
        }
        sums = _UnitSums(np.arange(design.n_coef), at, self, estimate, signal)
        diagonals = design.penalties.diagonals(sums.columns)
        penalty, (roles, crossed) = design.penalty_map @ estimate.smoothing @ diagonals, self._roles
        fit = ChannelFit(design, roles, estimate.coef, penalty, sums, crossed, estimate.smoothing)
        return sandwich(fit, self._contrast, blocks, len(units))

    @cached_property
    def whole(self) -> tuple[Timeline, Sparse, Ints, Ints]:
        """All samples, the distinct rows of X, and the code and series of each row on them."""
        timeline = Timeline.of(self._spec, self._trials.table)
        rows, codes = timeline.distinct_rows(self._design)
        return timeline, self._design.matrix(rows), codes, self._trials.series[timeline.rows]

    @cached_property
    def _roles(self) -> tuple[list[Role], list[CrossedFactor]]:
        """Each formula's terms are judged on its own events."""
        design, first = self._design, self._first_rows
        is_complete = complete_rows(self._spec, first)
        parts = (
            {None: np.arange(len(first))} if design.events is None else design.events.rows(first)
        )
        roles: list[Role] = []
        crossed: dict[str, CrossedFactor] = {}
        for key, series in parts.items():
            own = Design(tuple(term for term in design.terms if term.event == key))
            kept = series[is_complete[series]]
            nesting = Nesting(own, Rows(first.iloc[kept]), self._trials.constant)
            own_roles = nesting.roles(self._trials.units.codes[kept])
            for factor in nesting.crossed(own_roles):
                codes = np.full(len(first), -1)
                codes[kept] = factor.codes
                name = factor.name if key is None else f"{key}:{factor.name}"
                crossed[name] = CrossedFactor(name, codes, [len(roles) + n for n in factor.terms])
            roles += own_roles
        return roles, list(crossed.values())


@dataclass(frozen=True, eq=False)
class _UnitSums:
    columns: Ints
    units: dict[int, Statistics]
    scorer: RecordingScorer
    estimate: Estimate
    signal: Floats

    def matrix(self) -> Matrix:
        return reduce(add, (each.grams[0].matrix for each in self.units.values()))

    def vector(self) -> Floats:
        return reduce(add, (each.responses[0].vectors[0] for each in self.units.values()))

    def by_unit(
        self, units: Ints, n_units: int, coef: Floats, vectors: Floats
    ) -> tuple[Floats, Floats]:
        residuals = np.zeros((len(coef), n_units))
        information = np.zeros((len(coef), n_units, vectors.shape[1]))
        for unit, each in self.units.items():
            matrix = each.grams[0].matrix
            residuals[:, unit] = each.responses[0].vectors[0] - matrix @ coef
            information[:, unit] = matrix @ vectors
        return residuals, information

    def by_series(self, coefs: list[Floats], vectors: Floats) -> list[Floats]:
        timeline, distinct, codes, series = self.scorer.whole
        y = timeline.values(self.signal[None])[0]
        places, links = np.flatnonzero(~np.isnan(y)), timeline.links(~np.isnan(y))
        whiten, loadings = (
            whitening_rows(self.estimate.errors, places, links)[0],
            distinct @ vectors,
        )
        shape, found = (len(timeline.table[SERIES].cat.categories), len(loadings)), []
        for coef in coefs:
            residuals = np.nan_to_num(y - np.bincount(timeline.places, (distinct @ coef)[codes]))
            weighted = (whiten.T @ (whiten @ residuals))[timeline.places]
            found.append(sparse.coo_array((weighted, (series, codes)), shape=shape) @ loadings)
        return found


def _first_rows(trials: Trials) -> pd.DataFrame:
    return trials.table.iloc[np.r_[0, np.flatnonzero(np.diff(trials.series)) + 1]]
