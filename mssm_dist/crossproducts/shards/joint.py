"""The rows of a likelihood that takes them all at once: Cox's, or a user's."""

from collections.abc import Sequence
from functools import cached_property
from typing import cast

import numpy as np
from scipy import sparse

from mssm_dist.arrays import Floats, Matrix
from mssm_dist.crossproducts.products import Gram, Responses
from mssm_dist.crossproducts.shards.equations import Products
from mssm_dist.crossproducts.shards.family import FitTotals
from mssm_dist.crossproducts.shards.hessian_approximation import HessianApproximation
from mssm_dist.crossproducts.shards.probe import Probe
from mssm_dist.crossproducts.statistics import Statistics
from mssm_dist.design.observations import Observations
from mssm_dist.design.plan import Plan
from mssm_dist.design.response import response_of
from mssm_dist.design.response_summary import ResponseSummary
from mssm_dist.errors import InputError
from mssm_dist.families.cox import Baseline, RiskSets
from mssm_dist.families.family import JointFamily


class JointShard:
    """It answers as a `FamilyShard` does."""

    def __init__(self, plan: Plan, observed: Observations, summary: ResponseSummary) -> None:
        design, family = plan.design, cast(JointFamily, plan.spec.family)
        self.n_rows, self._owners = len(observed.rows), design.parameters
        self._response = response_of(plan.spec, plan.classes, observed)
        self._joint = family.given(self._response)
        self._offsets = design.offsets_of(observed.rows) + summary.centres(plan)
        matrix = design.matrix(observed.rows)
        matrix.eliminate_zeros()
        self._designs = [matrix[:, self._owners == k] for k in range(design.n_parameters)]
        self._hessian_approximation = None
        if plan.spec.method == "lqefs":
            self._hessian_approximation = HessianApproximation(
                self._joint, plan.layout, observed.rows, self._designs
            )
        if not np.isfinite(self._joint.value(self._offsets)):
            raise InputError(
                "The method log_likelihood() is not finite at the start. Check the response and "
                "the offsets. A class of your own can give better first values in start(y)."
            )

    def times(self, coef: Floats) -> Floats:
        pairs = enumerate(self._designs)
        return np.column_stack([design @ coef[self._owners == k] for k, design in pairs])

    def deviance(self, family: JointFamily, coef: Floats) -> float:
        with np.errstate(all="ignore"):
            value = self._joint.value(self._eta(coef))
        return -2 * value if np.isfinite(value) else np.inf

    def gradient(self, family: JointFamily, coef: Floats) -> Floats:
        """Of the log likelihood."""
        return self._joint.gradient(self._eta(coef), self._designs)

    def hessian_times(self, family: JointFamily, coef: Floats, direction: Floats) -> Floats:
        """The rate at which the gradient falls along a direction."""
        assert self._hessian_approximation is not None
        return self._hessian_approximation.hessian_times(self._eta(coef), self.times(direction))

    def linearize(self, family: JointFamily, coef: Floats | None, ridge: float) -> "JointWorking":
        """Without `coef`, a model at the start that has the right rank and is sure to be solvable.

        A user's Hessian may be indefinite there, and so X'X stands in for it.
        """
        at = np.zeros(len(self._owners)) if coef is None else coef
        if self._hessian_approximation is not None:
            return JointWorking(self, family, at, self._hessian_approximation.matrix(self._eta(at)))
        matrix = self._joint.information(self._eta(at), self._designs)
        if coef is None and family.is_user_defined:
            sizes = self._typical_weights(matrix)
            grams = [size * (x.T @ x) for size, x in zip(sizes, self._designs, strict=True)]
            matrix = sparse.block_diag(grams, format="csr")
        elif coef is not None and ridge:
            diagonal = ridge * self._typical_weights(matrix)[self._owners] * self._squares
            matrix = matrix + sparse.diags_array(diagonal)
        return JointWorking(self, family, at, matrix)

    def totals(self, family: JointFamily, coef: Floats) -> FitTotals:
        return FitTotals.of(family, self._eta(coef), self._offsets, self._response)

    def log_likelihoods(self, family: JointFamily, coef: Floats, scales: Sequence[float]) -> Floats:
        return np.full(len(scales), -self.deviance(family, coef) / 2)

    def baseline(self, coef: Floats) -> Baseline:
        return cast(RiskSets, self._joint).baseline(self._eta(coef), self._designs[0])

    def _eta(self, coef: Floats) -> Floats:
        return self.times(coef) + self._offsets

    def _typical_weights(self, information: Matrix) -> Floats:
        """For each linear predictor, the weight of a row that gives about this diagonal."""
        filled = self._squares > 0
        ratios = np.abs(information.diagonal())[filled] / self._squares[filled]
        owners, count = self._owners[filled], len(self._designs)
        weights = np.bincount(owners, ratios, count) / np.bincount(owners, None, count).clip(1)
        return np.where(weights > 0, weights, 1.0)

    @cached_property
    def _squares(self) -> Floats:
        return np.concatenate([(design * design).sum(axis=0) for design in self._designs])


class JointWorking(Products):
    def __init__(
        self, shard: JointShard, family: JointFamily, coef: Floats, matrix: Matrix
    ) -> None:
        self._shard, self._family, self._coef, self._matrix = shard, family, coef, matrix
        gradient = shard.gradient(family, coef)
        target = matrix @ coef + gradient
        response = Responses(target[None], np.array([coef @ (target + gradient) + shard.n_rows]))
        super().__init__(Statistics([Gram(matrix, shard.n_rows, 0.0)], [response]))

    def probe(self, direction: Floats) -> Probe:
        change = self._shard.deviance(self._family, self._coef + direction) - self._deviance
        reach = np.abs(self._shard.times(direction)).max()
        return Probe(change, float(direction @ (self._matrix @ direction)), float(reach))

    @cached_property
    def _deviance(self) -> float:
        return self._shard.deviance(self._family, self._coef)
