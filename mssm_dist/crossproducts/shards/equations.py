"""The equations of a fit from the cross-products of its shards, whose levels stay in place."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import methodcaller
from typing import Any

import numpy as np

from mssm_dist.arrays import Floats, Ints
from mssm_dist.crossproducts.products import Gram
from mssm_dist.crossproducts.shards.collection import Shards, Value, added
from mssm_dist.crossproducts.statistics import (
    Equations,
    Statistics,
)
from mssm_dist.crossproducts.systems import cholesky_system
from mssm_dist.design.error_model import INDEPENDENT
from mssm_dist.design.plan import Plan
from mssm_dist.linalg.levels import Elimination, LevelMatrices, LocalLevels
from mssm_dist.linalg.product_matrix import Form
from mssm_dist.linalg.qr import QRSystem, stacked_root


class Products:
    """One shard's part of the equations: its statistics, or the triangle of its QR factor."""

    def __init__(self, summed: Statistics | Floats, log_jacobian: float = 0.0) -> None:
        self.summed, self._log_jacobian = summed, log_jacobian
        self._levels: tuple[bytes | None, LocalLevels] | None = None

    def border(self) -> Statistics:
        """The statistics without the levels that stay here."""
        gram = replace(self.gram().assembled, levels=None)
        return Statistics([gram], [replace(self.statistics.responses[0], z=None)])

    def gram(self) -> Gram:
        return self.statistics.grams[0]

    def levels(self) -> Gram:
        """Only what the posterior needs, since it may have to travel."""
        gram = self.gram()
        return Gram(0.0, gram.n_rows, gram.log_jacobian, gram.levels, gram.grid_keys)

    def root(self) -> tuple[Floats, float]:
        assert not isinstance(self.summed, Statistics)
        return self.summed, self._log_jacobian

    def on_levels(self, kept: Ints | None, call: Callable[[LocalLevels], Value]) -> Value:
        key = None if kept is None else kept.tobytes()
        if self._levels is None or self._levels[0] != key:
            matrices, z = self.gram().levels, self.statistics.responses[0].z
            assert matrices is not None
            assert z is not None
            levels = LocalLevels(matrices, z[0])
            self._levels = key, levels if kept is None else levels.keeping(kept)
        return call(self._levels[1])

    @property
    def statistics(self) -> Statistics:
        assert isinstance(self.summed, Statistics)
        return self.summed


def sharded_equations(plan: Plan, parts: Shards[Products]) -> Equations:
    design = plan.design
    if plan.solver == "qr":
        root, log_jacobian = parts.total(Products.root, _stack_roots, "triangle")
        return Equations(QRSystem(design.penalties, np.arange(design.n_coef), root), log_jacobian)
    if (only := parts.only()) is not None:
        return only.statistics.equations(plan, INDEPENDENT)
    summed = parts.total(Products.border, Statistics.total, "border")
    gram, response = summed.grams[0], summed.responses[0]
    levels, grouping = None, plan.layout.grouping
    if plan.layout.shared and grouping is not None:
        levels = ShardedLevels(parts, grouping.columns[0], grouping.n_levels)
    system = cholesky_system(plan.layout, gram, response, plan.solver, levels)
    return Equations(system, gram.log_jacobian)


@dataclass(frozen=True, eq=False)
class ShardedLevels:
    """Each shard works on its own levels, and sends back sums of the border's size."""

    shards: Shards[Products]
    template: Ints
    n_levels: int
    kept: Ints | None = None

    def mean_diagonal(self) -> Floats:
        return self._total(_summed_diagonal, added, "diagonal") / self.n_levels

    def eliminate(self, weights: Floats, *, form: Form, slopes: bool) -> Elimination:
        call = methodcaller("eliminate", weights, form=form, slopes=slopes)
        return self._total(call, added, "traces")

    def curvature(self, weights: Floats, coef: Floats, covariance: Floats | None) -> Floats:
        return self._total(methodcaller("curvature", weights, coef, covariance), added, "curvature")

    def solve(self, weights: Floats, coef: Floats) -> tuple[Ints, Floats]:
        return self._total(methodcaller("solve", weights, coef), _concatenate, "coefficients")

    def matrices(self) -> LevelMatrices:
        levels = self.shards.total(Products.levels, Gram.total, "posterior").levels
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
        work = partial(Products.on_levels, kept=self.kept, call=call)
        return self.shards.total(work, combine, name)


def _summed_diagonal(levels: LocalLevels) -> Floats:
    return levels.mean_diagonal() * len(levels.z)


def _concatenate(parts: Sequence[tuple[Ints, Floats]]) -> tuple[Ints, Floats]:
    return np.concatenate([c for c, _ in parts]), np.concatenate([values for _, values in parts])


def _stack_roots(parts: Sequence[tuple[Floats, float]]) -> tuple[Floats, float]:
    roots = [root for root, _ in parts]
    root = roots[0] if len(roots) == 1 else stacked_root(roots, len(roots[0]))
    return root, sum(log_jacobian for _, log_jacobian in parts)
