"""The rows of a fit whose weights change: deviances, and the working model at any coefficients."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from mssm_dist.arrays import Floats
from mssm_dist.crossproducts.chunks import Chunk, make_chunk
from mssm_dist.crossproducts.products import Gram, Responses
from mssm_dist.crossproducts.row_chunk import RowChunk
from mssm_dist.crossproducts.shards.equations import Products
from mssm_dist.crossproducts.shards.probe import Probe
from mssm_dist.crossproducts.shards.row_weights import (
    negative_derivative,
    row_weights,
    safe_changes,
)
from mssm_dist.crossproducts.statistics import Statistics, pieces_of, qr_root
from mssm_dist.design.design import Design
from mssm_dist.design.error_model import INDEPENDENT
from mssm_dist.design.layout import Layout
from mssm_dist.design.observations import Observations
from mssm_dist.design.plan import Plan
from mssm_dist.design.response import response_of
from mssm_dist.design.response_summary import ResponseSummary
from mssm_dist.design.weighting import Weighting
from mssm_dist.families.family import Derivatives, Family, Response, RowFamily
from mssm_dist.linalg.posterior import Posterior

# Relative to the typical weight. It keeps the system solvable when coefficients run off.
_LEAST_WEIGHT = 1e-10


@dataclass(frozen=True, eq=False)
class _Piece:
    """A chunk with its response. Its `offsets` include the centres."""

    design: Design
    chunk: Chunk
    observed: Observations
    response: Response
    offsets: Floats

    def eta(self, coef: Floats) -> Floats:
        return self.chunk.times(coef) + self.offsets

    def score(self, family: RowFamily, eta: Floats) -> Floats:
        return family.derivatives(eta, self.response).score

    def transposed(self, values: Floats) -> Floats:
        return self.chunk.transposed(values, 0.0).vectors[0]

    def leverages(self, posterior: Posterior) -> Floats:
        """x'H⁻¹x for each row."""
        return self._by_rows.variances(posterior)

    @cached_property
    def _by_rows(self) -> RowChunk:
        if isinstance(self.chunk, RowChunk):
            return self.chunk
        return RowChunk(Layout(self.design), self.observed.rows)


@dataclass(frozen=True)
class FitTotals:
    """Sums over the rows of a finished fit, and the range of its linear predictor."""

    deviance: float
    null_deviance: float | None
    pearson: Floats
    n_mistaken: int
    low: float
    high: float

    @staticmethod
    def of(family: Family, eta: Floats, constant: Floats, response: Response) -> "FitTotals":
        return FitTotals(
            family.deviance(eta, response),
            family.null_deviance(eta, constant, response),
            family.pearson_sums(eta, response),
            family.n_mistaken(eta, response),
            float(eta.min()),
            float(eta.max()),
        )

    @staticmethod
    def total(parts: Sequence["FitTotals"]) -> "FitTotals":
        nulls = [part.null_deviance for part in parts if part.null_deviance is not None]
        return FitTotals(
            sum(part.deviance for part in parts),
            sum(nulls) if nulls else None,
            np.sum([part.pearson for part in parts], axis=0),
            sum(part.n_mistaken for part in parts),
            min(part.low for part in parts),
            max(part.high for part in parts),
        )


def deviances(family: RowFamily, eta: Floats, response: Response) -> Floats:
    """All infinite where the distribution does not exist, or its numbers overflow."""
    with np.errstate(all="ignore"):
        values = family.deviances(eta, response) if family.allows(eta) else np.array([np.inf])
        return values if np.isfinite(values.sum()) else np.full(len(eta), np.inf)


class FamilyShard:
    """Some series. `summary` is that of all shards together."""

    def __init__(self, plan: Plan, observed: Observations, summary: ResponseSummary) -> None:
        self._plan, self._summary, self.n_rows = plan, summary, len(observed.rows)
        offsets = plan.design.offsets_of(observed.rows) + summary.centres(plan)
        self.pieces = [
            _Piece(
                plan.design,
                make_chunk(plan.layout, part.rows, part.bounds),
                part,
                response_of(plan.spec, plan.classes, part),
                shifts,
            )
            for part, shifts in pieces_of(plan, observed, offsets)
        ]

    def deviance(self, family: RowFamily, coef: Floats) -> float:
        return float(sum(deviances(family, p.eta(coef), p.response).sum() for p in self.pieces))

    def gradient(self, family: RowFamily, coef: Floats) -> Floats:
        """Of the log likelihood. The layout must keep no levels apart."""
        return np.sum([p.transposed(p.score(family, p.eta(coef))) for p in self.pieces], axis=0)

    def hessian_times(self, family: RowFamily, coef: Floats, direction: Floats) -> Floats:
        """The rate at which the gradient falls along a direction."""
        total = np.zeros(len(coef))
        for piece in self.pieces:
            eta, score = piece.eta(coef), partial(piece.score, family)
            change, safe = piece.chunk.times(direction), safe_changes(eta, score(eta))
            total += piece.transposed(negative_derivative(score, eta, change, safe))
        return total

    def linearize(self, family: RowFamily, coef: Floats | None, ridge: float) -> "Working":
        """Without `coef`, around the family's first guess for each row."""
        moments = self._summary.moments
        etas = [
            family.first_guess(piece.response, moments) if coef is None else piece.eta(coef)
            for piece in self.pieces
        ]
        pairs = zip(self.pieces, etas, strict=True)
        found = [self._derivatives(family, piece, eta, ridge) for piece, eta in pairs]
        build = self._triangle if self._plan.solver == "qr" else self._statistics
        return Working(build(family, etas, found), self, family, etas, found)

    def shape_scores(self, families: Sequence[RowFamily], coef: Floats) -> Floats:
        etas = [(piece.eta(coef), piece.response) for piece in self.pieces]
        return np.sum([[family.shape_scores(*each) for family in families] for each in etas], 0)

    def totals(self, family: RowFamily, coef: Floats) -> FitTotals:
        return FitTotals.total(
            [FitTotals.of(family, p.eta(coef), p.offsets, p.response) for p in self.pieces]
        )

    def log_likelihoods(self, family: RowFamily, coef: Floats, scales: Sequence[float]) -> Floats:
        etas = [(piece.eta(coef), piece.response) for piece in self.pieces]
        return np.sum([[family.log_likelihoods(*e, s).sum() for s in scales] for e in etas], 0)

    def null_model(self, family: RowFamily, level: float) -> Floats:
        """The deviance, score and information of the offsets plus a constant."""
        sums = np.zeros(3)
        for piece in self.pieces:
            eta = piece.offsets + level
            if not np.isfinite(deviances(family, eta, piece.response).sum()):
                return np.array([np.inf, 0, 0])
            found = family.derivatives(eta, piece.response)
            sums += family.deviance(eta, piece.response), found.score.sum(), found.information.sum()
        return sums

    def least_weight(self, family: RowFamily) -> float:
        if not family.is_discrete:
            return 0.0
        typical = family.typical(self._summary.moments)[None]
        one = Response(np.array([self._summary.moments.mean]), np.ones(1))
        return float(_LEAST_WEIGHT * family.derivatives(typical, one).information[0, 0, 0])

    def _derivatives(
        self, family: RowFamily, piece: _Piece, eta: Floats, ridge: float
    ) -> Derivatives:
        found = family.derivatives(eta, piece.response)
        if self._plan.spec.method == "lqefs":
            found = Derivatives(found.score, row_weights(partial(piece.score, family), eta))
        elif ridge < 1:
            observed = family.observed_information(eta, piece.response, found)
            found = Derivatives(found.score, observed + ridge * (found.information - observed))
        if family.is_discrete:
            diagonals = np.einsum("ijj->ij", found.information)
            np.maximum(diagonals, self.least_weight(family), out=diagonals)
        return found

    def _statistics(
        self, family: RowFamily, etas: Sequence[Floats], found: Sequence[Derivatives]
    ) -> Statistics:
        """With u = η − offset and the score s: X'WX, X'(Wu + s), and u'(Wu + 2s) + s'W⁻¹s.

        The last term matters only where the scale is estimated from it.
        """
        responses = []
        for piece, eta, derivatives in zip(self.pieces, etas, found, strict=True):
            score, weights = derivatives.score, derivatives.information
            inner = eta - piece.offsets
            target = np.einsum("ijk,ik->ij", weights, inner) + score
            squares = np.vdot(inner, target + score)
            squares += np.vdot(score, score / weights[:, 0]) if family.has_scale else len(eta)
            responses.append(piece.chunk.transposed(target, float(squares)))
        if (steady := family.steady_information) is not None:
            gram = Gram.mix([self._steady_gram], np.array([steady]), 0.0)
        else:
            pairs = zip(self.pieces, found, strict=True)
            gram = Gram.total([piece.chunk.curvature(each.information) for piece, each in pairs])
        return Statistics([gram], [Responses.total(responses)])

    def _triangle(
        self, family: RowFamily, etas: Sequence[Floats], found: Sequence[Derivatives]
    ) -> Floats:
        parts = []
        for piece, eta, derivatives in zip(self.pieces, etas, found, strict=True):
            weights = np.maximum(derivatives.information[:, 0], np.finfo(float).tiny)
            pseudo_data = eta - piece.offsets + derivatives.score / weights
            weighted = piece.observed.weighted(Weighting(len(eta), weights[:, 0]))
            parts.append((weighted, pseudo_data))
        return qr_root(self._plan, parts, INDEPENDENT)

    @cached_property
    def _steady_gram(self) -> Gram:
        """With weights that only change in proportion, equal time grids still share their work."""
        grams = [p.chunk.gram(p.observed.weighting, INDEPENDENT) for p in self.pieces]
        return Gram.total([g if self._plan.keeps_product_form else g.assembled for g in grams])


class Working(Products):
    """A shard's part of a working model, which can tell how the true deviance departs from it."""

    def __init__(
        self,
        summed: Statistics | Floats,
        shard: FamilyShard,
        family: RowFamily,
        etas: Sequence[Floats],
        found: Sequence[Derivatives],
    ) -> None:
        super().__init__(summed)
        self._pieces, self._family, self._etas = shard.pieces, family, etas
        self._weights = [derivatives.information for derivatives in found]
        self.n_rows = shard.n_rows

    def probe(self, direction: Floats) -> Probe:
        parts = []
        rows = zip(self._pieces, self._etas, self._weights, self._deviances, strict=True)
        for piece, eta, weights, before in rows:
            change = piece.chunk.times(direction)
            # Differences row by row keep the digits that a difference of two sums would lose.
            after = deviances(self._family, eta + change, piece.response)
            curvature = np.vdot(change, np.einsum("ijk,ik->ij", weights, change))
            reach = max(change.max(), -change.min())
            parts.append(Probe(float((after - before).sum()), float(curvature), float(reach)))
        return Probe.total(parts)

    @cached_property
    def _deviances(self) -> list[Floats]:
        pairs = zip(self._pieces, self._etas, strict=True)
        return [self._family.deviances(eta, piece.response) for piece, eta in pairs]
