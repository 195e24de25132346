"""A fit whose rows stay where they are, in shards of whole series: here, or on workers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add, methodcaller
from typing import Any, Protocol, TypeVar

import numpy as np

from mssm_dist.arrays import Floats, Ints
from mssm_dist.design.chunks import make_chunk
from mssm_dist.design.products import Gram
from mssm_dist.design.systems import cholesky_system
from mssm_dist.linalg.levels import Elimination, LevelMatrices, LocalLevels
from mssm_dist.linalg.qr import QRSystem, stacked_root
from mssm_dist.model.observations import Observations
from mssm_dist.model.plan import Plan
from mssm_dist.model.statistics import (
    Equations,
    Statistics,
    ar1_nodes,
    needs_one_pass,
    one_pass,
    pieces_of,
    qr_root,
)

Value = TypeVar("Value")


class Shard:
    """Some series, with `values` as their response. It remembers the products last asked for."""

    def __init__(self, plan: Plan, observed: Observations, values: Floats) -> None:
        self._plan, self.n_rows = plan, len(values)
        self._latest: tuple[object, Statistics] | None = None
        self._levels: tuple[object, LocalLevels] | None = None
        if needs_one_pass(plan):
            self._nodes = one_pass(plan, observed, values, ar1_nodes(plan))
        elif plan.solver == "qr":
            self._rows = observed, values
        else:
            self._chunks = [
                (make_chunk(plan.layout, part.rows, part.bounds), y, part.weighting)
                for part, y in pieces_of(plan, observed, values)
            ]

    def statistics(self, ar1: float) -> Statistics:
        if self._latest is None or self._latest[0] != ar1:
            if needs_one_pass(self._plan):
                found = self._nodes.at(ar1)
            else:
                found = Statistics.total([Statistics.of(*chunk, [ar1]) for chunk in self._chunks])
            self._latest = ar1, found
        return self._latest[1]

    def border(self, ar1: float) -> Statistics:
        """The statistics without the levels that stay here."""
        found = self.statistics(ar1)
        gram = replace(found.grams[0], levels=None, grid_keys=())
        return Statistics([gram], [replace(found.responses[0], z=None)])

    def gram(self, ar1: float) -> Gram:
        return self.statistics(ar1).grams[0]

    def root(self, ar1: float) -> tuple[Floats, float]:
        observed, values = self._rows
        return qr_root(self._plan, observed, values, ar1), observed.weighting.log_jacobian(ar1)

    def on_levels(
        self, ar1: float, kept: Ints | None, call: Callable[[LocalLevels], Value]
    ) -> Value:
        key = ar1, None if kept is None else kept.tobytes()
        if self._levels is None or self._levels[0] != key:
            found = self.statistics(ar1)
            matrices, z = found.grams[0].levels, found.responses[0].z
            assert matrices is not None
            assert z is not None
            levels = LocalLevels(matrices, z[0])
            self._levels = key, levels if kept is None else levels.keeping(kept)
        return call(self._levels[1])


class Shards(Protocol):
    def total(
        self, work: Callable[[Shard], Value], combine: Callable[[Sequence[Value]], Value], name: str
    ) -> Value:
        """Apply the pure function `work` to each shard, and combine the results, in order."""


@dataclass(frozen=True)
class LocalShards:
    shards: Sequence[Shard]

    def total(
        self, work: Callable[[Shard], Value], combine: Callable[[Sequence[Value]], Value], name: str
    ) -> Value:
        return combine([work(shard) for shard in self.shards])


def sharded_equations(plan: Plan, shards: Shards, ar1: float) -> Equations:
    design = plan.design
    if plan.solver == "qr":
        root, log_jacobian = shards.total(methodcaller("root", ar1), _stack_roots, "triangle")
        return Equations(QRSystem(design.penalties, np.arange(design.n_coef), root), log_jacobian)
    summed = shards.total(methodcaller("border", ar1), Statistics.total, "border")
    gram, response = summed.grams[0], summed.responses[0]
    levels, grouping = None, plan.layout.grouping
    if plan.layout.shared and grouping is not None:
        levels = ShardedLevels(shards, ar1, grouping.columns[0], grouping.n_levels)
    system = cholesky_system(plan.layout, gram, response, plan.solver, levels)
    return Equations(system, gram.log_jacobian)


@dataclass(frozen=True, eq=False)
class ShardedLevels:
    """Each shard works on its own levels, and sends back sums of the border's size."""

    shards: Shards
    ar1: float
    template: Ints
    n_levels: int
    kept: Ints | None = None

    def mean_diagonal(self) -> Floats:
        return self._total(_summed_diagonal, _add, "diagonal") / self.n_levels

    def eliminate(self, weights: Floats, *, is_dense: bool, slopes: bool) -> Elimination:
        call = methodcaller("eliminate", weights, is_dense=is_dense, slopes=slopes)
        return self._total(call, _add, "traces")

    def curvature(self, weights: Floats, coef: Floats, covariance: Floats | None) -> Floats:
        return self._total(methodcaller("curvature", weights, coef, covariance), _add, "curvature")

    def solve(self, weights: Floats, coef: Floats) -> tuple[Ints, Floats]:
        return self._total(methodcaller("solve", weights, coef), _concatenate, "coefficients")

    def matrices(self) -> LevelMatrices:
        levels = self.shards.total(methodcaller("gram", self.ar1), Gram.total, "posterior").levels
        assert levels is not None
        return (
            levels
            if self.kept is None
            else replace(levels, coupling=levels.coupling.keeping(self.kept))
        )

    def keeping(self, columns: Ints) -> "ShardedLevels":
        return replace(self, kept=columns if self.kept is None else self.kept[columns])

    def _total(
        self, call: Callable[[LocalLevels], Any], combine: Callable[[Sequence[Any]], Any], name: str
    ) -> Any:
        work = partial(Shard.on_levels, ar1=self.ar1, kept=self.kept, call=call)
        return self.shards.total(work, combine, name)


def _summed_diagonal(levels: LocalLevels) -> Floats:
    return levels.mean_diagonal() * len(levels.z)


def _add(parts: Sequence[Any]) -> Any:
    return reduce(add, parts)


def _concatenate(parts: Sequence[tuple[Ints, Floats]]) -> tuple[Ints, Floats]:
    return np.concatenate([c for c, _ in parts]), np.concatenate([values for _, values in parts])


def _stack_roots(parts: Sequence[tuple[Floats, float]]) -> tuple[Floats, float]:
    roots = [root for root, _ in parts]
    root = roots[0] if len(roots) == 1 else stacked_root(roots, len(roots[0]))
    return root, sum(log_jacobian for _, log_jacobian in parts)
