"""The sufficient statistics of Gaussian responses on the same rows, and their system."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
from scipy import sparse

from mssm_dist.arrays import Floats, slices
from mssm_dist.crossproducts.chunks import Chunk, cut, make_chunk, rows_per_chunk
from mssm_dist.crossproducts.products import Gram, Responses
from mssm_dist.crossproducts.systems import cholesky_system, stays_in_product_form, with_response
from mssm_dist.design.error_model import ErrorModel
from mssm_dist.design.observations import Observations
from mssm_dist.design.plan import Plan
from mssm_dist.design.weighting import Weighting
from mssm_dist.linalg.qr import stacked_root
from mssm_dist.linalg.system import CholeskySystem, System

_QR_ROWS = 4096


@dataclass(frozen=True)
class Equations:
    """A system, and the log-determinant of the weighting and whitening of its rows."""

    system: System
    log_jacobian: float


@dataclass(frozen=True, eq=False)
class Statistics:
    """Cross-products for each of the error models in `Plan.nodes`."""

    grams: Sequence[Gram]
    responses: Sequence[Responses]

    @staticmethod
    def of(
        plan: Plan, chunk: Chunk, values: Floats, weighting: Weighting, nodes: Sequence[ErrorModel]
    ) -> "Statistics":
        grams = (chunk.gram(weighting, node) for node in nodes)
        return Statistics(
            [gram if plan.keeps_product_form else gram.assembled for gram in grams],
            [chunk.responses(values, weighting, node) for node in nodes],
        )

    @staticmethod
    def total(chunks: Sequence["Statistics"]) -> "Statistics":
        return Statistics(
            total_grams([chunk.grams for chunk in chunks]),
            total_responses([chunk.responses for chunk in chunks]),
        )

    def at(self, errors: ErrorModel) -> "Statistics":
        """With this error model as the only node."""
        return Statistics([_mixed(self.grams, errors)], [self._response(errors)])

    def equations(self, plan: Plan, errors: ErrorModel) -> Equations:
        """Responses with the same Gram objects share their system, and so its factors."""
        layout, response = plan.layout, self._response(errors)

        def first() -> Equations:
            grams = self.grams
            if not stays_in_product_form(layout, grams[0], plan.solver):
                grams = [gram.assembled for gram in grams]
            gram = _mixed(grams, errors)
            return Equations(
                cholesky_system(layout, gram, response, plan.solver), gram.log_jacobian
            )

        known = self.grams[0].latest.get(np.array([errors.correlation or 0]), layout, first)
        system = with_response(cast(CholeskySystem, known.system), layout, response)
        return Equations(system, known.log_jacobian)

    def _response(self, errors: ErrorModel) -> Responses:
        if len(self.responses) == 1:
            return self.responses[0]
        return Responses.mix(self.responses, errors.shares()[0])


def _mixed(grams: Sequence[Gram], errors: ErrorModel) -> Gram:
    if len(grams) == 1:
        return grams[0]
    shares, of_jacobians = errors.shares()
    return Gram.mix(grams, shares, float(of_jacobians @ [gram.log_jacobian for gram in grams]))


def total_grams(chunks: Sequence[Sequence[Gram]]) -> list[Gram]:
    return [Gram.total(at_node) for at_node in zip(*chunks, strict=True)]


def total_responses(chunks: Sequence[Sequence[Responses]]) -> list[Responses]:
    return [Responses.total(at_node) for at_node in zip(*chunks, strict=True)]


def pieces_of(
    plan: Plan, observed: Observations, values: Floats
) -> list[tuple[Observations, Floats]]:
    """Chunks of whole series, each with its rows of `values`."""
    bounds = observed.bounds
    return [
        (observed[series], values[bounds[series.start] : bounds[series.stop]])
        for series in cut(bounds, rows_per_chunk(plan.layout))
    ]


def one_pass(
    plan: Plan, observed: Observations, values: Floats, nodes: Sequence[ErrorModel]
) -> Statistics:
    """The statistics of the columns of `values`, which are centred and free of offsets."""
    return Statistics.total(
        [
            Statistics.of(
                plan, make_chunk(plan.layout, part.rows, part.bounds), y, part.weighting, nodes
            )
            for part, y in pieces_of(plan, observed, values)
        ]
    )


def qr_root(
    plan: Plan, pieces: Sequence[tuple[Observations, Floats]], errors: ErrorModel
) -> Floats:
    """The triangle R of the weighted and whitened [X y]."""
    design = plan.design
    weighted = (
        errors.whitening(part.weighting).matrix
        @ sparse.hstack([design.matrix(part.rows), sparse.csr_array(y)])
        for part, y in pieces
    )
    blocks = (
        matrix[run].toarray(order="F")
        for matrix in weighted
        for run in slices(matrix.shape[0], _QR_ROWS)
    )
    return stacked_root(blocks, design.n_coef + 1)
