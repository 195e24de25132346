"""A shard's working model with the observed weights, and what their changes do to log|H|.

A row's observed weight w is minus the slope of its score in η. All derivatives are central
differences of the family's score, row by row, so that a family needs nothing of its own for them.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mssm_dist.arrays import Floats
from mssm_dist.crossproducts.products import Gram, Responses
from mssm_dist.crossproducts.shards.equations import Products
from mssm_dist.crossproducts.shards.family import FamilyShard, Working
from mssm_dist.crossproducts.statistics import Statistics
from mssm_dist.families.family import Derivatives, Response, RowFamily
from mssm_dist.linalg.posterior import Posterior

SHAPE_STEP = 1e-3
_ETA_STEP = 2e-4


@dataclass(frozen=True, eq=False)
class _RowCurvature:
    """Each row's score and expected weight, its observed weight, and the slope of that in η."""

    expected: Derivatives
    weights: Floats
    slopes: Floats

    @classmethod
    def of(cls, family: RowFamily, eta: Floats, response: Response) -> "_RowCurvature":
        here = family.derivatives(eta, response)
        step = (eta + _ETA_STEP * _natural_sizes(family, eta, response, here)) - eta
        up, down = (family.derivatives(eta + s, response).score for s in (step, -step))
        return cls(here, (down - up) / (2 * step), (2 * here.score - up - down) / step**2)


def _natural_sizes(family: RowFamily, eta: Floats, response: Response, at: Derivatives) -> Floats:
    """For each row, about the change of η over which its score stays a smooth curve."""
    low, high = family.response_scale(0).predictor_range
    sizes, is_log = np.minimum(eta - low, high - eta), family.link_name(0) == "log"
    if family.has_heavy_tails:
        sizes = np.minimum(sizes, np.sqrt(response.weights[:, None] / at.information[:, 0]))
    return np.minimum(sizes, 1.0) if is_log else np.where(np.isfinite(sizes), sizes, 1.0)


class ObservedWorking(Working):
    """For a family with one linear predictor. Some weights may be negative."""

    def __init__(self, shard: FamilyShard, family: RowFamily, coef: Floats) -> None:
        etas, self._shard = [piece.eta(coef) for piece in shard.pieces], shard
        self._rows = self._curvatures(family, etas)
        found, grams, responses = [], [], []
        for piece, eta, rows in zip(shard.pieces, etas, self._rows, strict=True):
            lacking = np.maximum(shard.least_weight(family) - rows.expected.information[:, 0], 0)
            weights, score = rows.weights + lacking, rows.expected.score
            found.append(Derivatives(score, weights[:, None]))
            grams.append(piece.chunk.curvature(weights[:, None]))
            target = weights * (eta - piece.offsets) + score
            responses.append(piece.chunk.transposed(target, 0.0))
        summed = Statistics([Gram.total(grams)], [Responses.total(responses)])
        super().__init__(summed, shard, family, etas, found)

    def row_slopes(
        self, posterior: Posterior, nudged: Sequence[Sequence[RowFamily]]
    ) -> "RowSlopes":
        """`nudged` has two families for each shape: `SHAPE_STEP` above and below its value."""
        leverages = np.concatenate([p.leverages(posterior) for p in self._shard.pieces])
        columns = [leverages * np.concatenate([rows.slopes[:, 0] for rows in self._rows])]
        of_weights = np.zeros(len(nudged))
        for number, families in enumerate(nudged):
            up, down = (self._weights_and_scores(family) for family in families)
            weights, scores = (up - down).T / (2 * SHAPE_STEP)
            of_weights[number] = leverages @ weights
            columns.append(scores)
        return RowSlopes(self._shard, self.gram(), np.column_stack(columns), of_weights)

    def _weights_and_scores(self, family: RowFamily) -> Floats:
        found = self._curvatures(family, self._etas)
        return np.vstack([np.hstack([rows.weights, rows.expected.score]) for rows in found])

    def _curvatures(self, family: RowFamily, etas: Sequence[Floats]) -> list[_RowCurvature]:
        pairs = zip(self._shard.pieces, etas, strict=True)
        return [_RowCurvature.of(family, eta, piece.response) for piece, eta in pairs]


@dataclass(frozen=True, eq=False)
class RowSlopes:
    """`columns` are h·dw/dη, with h = x'H⁻¹x, and then the score's slope in each shape θ.

    `of_weights` is Σ h·∂w/∂θ for each shape.
    """

    shard: FamilyShard
    gram: Gram
    columns: Floats
    of_weights: Floats

    def products(self, number: int) -> Products:
        """The equations whose right-hand side is X' times one of the columns."""
        pieces = self.shard.pieces
        stops = np.cumsum([len(piece.offsets) for piece in pieces])
        pairs = zip(pieces, np.split(self.columns[:, [number]], stops[:-1]), strict=True)
        responses = [piece.chunk.transposed(values, 0.0) for piece, values in pairs]
        return Products(Statistics([self.gram], [Responses.total(responses)]))

    def along(self, directions: Sequence[Floats]) -> Floats:
        """Each column times Xd, with a row for each column and a column for each direction d."""
        changes = [np.vstack([p.chunk.times(d) for p in self.shard.pieces]) for d in directions]
        return self.columns.T @ np.hstack(changes)
