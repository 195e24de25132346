"""A sparse approximation to the Hessian of a likelihood that takes all rows at once."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import sparse

from mssm_dist.arrays import Floats, Matrix, Sparse
from mssm_dist.crossproducts.row_chunk import RowChunk
from mssm_dist.crossproducts.shards.row_weights import (
    matching_weights,
    negative_derivative,
    row_weights,
    safe_changes,
    safe_for_values,
)
from mssm_dist.design.layout import Layout
from mssm_dist.families.cox import informed_part
from mssm_dist.families.family import Joint
from mssm_dist.terms.rows import Rows


class HessianApproximation:
    def __init__(self, joint: Joint, layout: Layout, rows: Rows, designs: Sequence[Sparse]) -> None:
        self._joint, self._designs, self._chunk = joint, designs, RowChunk(layout, rows)
        self._has_score = joint.has_score
        penalties = layout.design.penalties
        self._is_free = ~penalties.touched

    def hessian_times(self, eta: Floats, change: Floats) -> Floats:
        """The rate at which the gradient falls as η changes."""
        if not self._has_score:
            gradient = partial(self._joint.gradient, designs=self._designs)
            return negative_derivative(
                gradient, eta, change, safe_for_values(self._joint.value, eta)
            )
        rates = self._rates(eta, change)
        return np.concatenate([rates[:, k] @ design for k, design in enumerate(self._designs)])

    def matrix(self, eta: Floats) -> Matrix:
        """X'WX: sparse, positive semi-definite, and about the Hessian."""
        if (expected := self._joint.expected(eta)) is not None:
            return self._centred(expected)
        if not self._has_score:
            weights = matching_weights(self._joint.value, eta, self._designs)
        else:
            weights = self._calibrated(row_weights(self._joint.score, eta), eta)
        return self._chunk.curvature(weights).matrix

    def _rates(self, eta: Floats, change: Floats) -> Floats:
        return negative_derivative(
            self._joint.score, eta, change, safe_changes(eta, self._joint.score(eta))
        )

    def _calibrated(self, weights: Floats, eta: Floats) -> Floats:
        """Scaled to each predictor's curvature in one direction, as the paper scales its start."""
        random, ratios = np.random.default_rng(0), np.ones(eta.shape[1])
        for k, design in enumerate(self._designs):
            lengths = np.sqrt(weights[:, k, k] @ (design * design))
            change = np.zeros(eta.shape)
            change[:, k] = design @ (random.normal(size=len(lengths)) / (lengths + (lengths == 0)))
            if curvature := abs(np.vdot(change, self._rates(eta, change))):
                ratios[k] = curvature / (weights[:, k, k] @ change[:, k] ** 2)
        return weights * np.sqrt(np.outer(ratios, ratios))

    def _centred(self, weights: Floats) -> Matrix:
        """With the unpenalized columns centred, since no constant changes Cox's likelihood."""
        matrix = self._chunk.curvature(weights[:, None, None]).matrix
        sums = sparse.csr_array(weights[None] @ self._designs[0])
        free = sparse.csr_array(sums * self._is_free)
        free.eliminate_zeros()
        centred = matrix - (free.T @ sums + (sums - free).T @ free) / weights.sum()
        return informed_part(centred, matrix.diagonal())
