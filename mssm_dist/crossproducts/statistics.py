"""The sufficient statistics of Gaussian responses on the same rows, and the system for each ρ."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mssm_dist.arrays import Floats, slices
from mssm_dist.crossproducts.chunks import Chunk, cut, make_chunk, rows_per_chunk
from mssm_dist.crossproducts.products import Gram, Responses
from mssm_dist.crossproducts.systems import cholesky_system
from mssm_dist.design.observations import Observations
from mssm_dist.design.plan import Plan
from mssm_dist.design.weighting import Weighting
from mssm_dist.linalg.qr import stacked_root
from mssm_dist.linalg.system import System

_NODES = (0.0, 0.5, -0.5)
_QR_ROWS = 4096


@dataclass(frozen=True)
class Equations:
    """A system, and the log-determinant of the weighting and whitening of its rows."""

    system: System
    log_jacobian: float


def needs_one_pass(plan: Plan) -> bool:
    """Whether statistics from a single pass over the rows are enough for the whole fit."""
    spec = plan.spec
    return spec.is_linear and plan.solver != "qr" and not (spec.ar1 == "estimate" and plan.has_gaps)


def ar1_nodes(plan: Plan) -> tuple[float, ...]:
    """The values of ρ for which that pass builds the statistics."""
    return _NODES if plan.spec.ar1 == "estimate" else (plan.spec.ar1 or 0.0,)


@dataclass(frozen=True, eq=False)
class Statistics:
    """Cross-products for each node. Without gaps, 1 − ρ² times them is quadratic in ρ."""

    grams: Sequence[Gram]
    responses: Sequence[Responses]

    @staticmethod
    def of(
        chunk: Chunk, values: Floats, weighting: Weighting, nodes: Sequence[float]
    ) -> "Statistics":
        return Statistics(
            [chunk.gram(weighting, node) for node in nodes],
            [chunk.responses(values, weighting, node) for node in nodes],
        )

    @staticmethod
    def total(chunks: Sequence["Statistics"]) -> "Statistics":
        return Statistics(
            total_grams([chunk.grams for chunk in chunks]),
            total_responses([chunk.responses for chunk in chunks]),
        )

    def at(self, ar1: float) -> "Statistics":
        """With this ρ as the only node."""
        if len(self.grams) == 1:
            return self
        nodes, first = np.array(_NODES), self.grams[0].log_jacobian
        lagrange = np.linalg.solve(np.vander(nodes).T, [ar1**2, ar1, 1])
        shares = lagrange * (1 - nodes**2) / (1 - ar1**2)
        per_log = (self.grams[1].log_jacobian - first) / np.log1p(-(nodes[1] ** 2))
        gram = Gram.mix(self.grams, shares, first + per_log * np.log1p(-(ar1**2)))
        return Statistics([gram], [Responses.mix(self.responses, shares)])

    def equations(self, plan: Plan, ar1: float) -> Equations:
        mixed = self.at(ar1)
        system = cholesky_system(plan.layout, mixed.grams[0], mixed.responses[0], plan.solver)
        return Equations(system, mixed.grams[0].log_jacobian)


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
    plan: Plan, observed: Observations, values: Floats, nodes: Sequence[float]
) -> Statistics:
    """The statistics of the columns of `values`, which are centred and free of offsets."""
    return Statistics.total(
        [
            Statistics.of(make_chunk(plan.layout, part.rows, part.bounds), y, part.weighting, nodes)
            for part, y in pieces_of(plan, observed, values)
        ]
    )


def qr_root(plan: Plan, pieces: Sequence[tuple[Observations, Floats]], ar1: float) -> Floats:
    """The triangle R of the weighted and whitened [X y]."""
    design = plan.design
    weighted = (
        part.weighting.operator(ar1)
        @ sparse.hstack([design.matrix(part.rows), sparse.csr_array(y)])
        for part, y in pieces
    )
    blocks = (
        matrix[run].toarray(order="F")
        for matrix in weighted
        for run in slices(matrix.shape[0], _QR_ROWS)
    )
    return stacked_root(blocks, design.n_coef + 1)
