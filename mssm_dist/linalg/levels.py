"""Eliminating the levels of the largest grouping factor from the normal equations.

This is a blocked Cholesky factorization, as in Bates et al. (2015), J. Stat. Softw. 67(1).

Level j has Dⱼ = Zⱼ'WZⱼ + S, Bⱼ = Zⱼ'WX and zⱼ = Zⱼ'Wy. With Fⱼ = Dⱼ⁻¹Bⱼ and M the border's Schur
complement, the Gram matrix of its column chunk of L⁻¹ is Dⱼ⁻¹ + FⱼM⁻¹Fⱼ'. All that the fit needs
of these is a sum over levels of at most the border's size, so the levels can lie anywhere.

`weights` holds the diagonals of the λᵣSᵣ of one level, a row for each penalty.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol, Self

import numpy as np

from mssm_dist.arrays import Floats, Ints, Matrix
from mssm_dist.linalg.coupling import Coupling, squares_by_grid, times_by_grid
from mssm_dist.linalg.latest import Latest
from mssm_dist.linalg.matrices import inverse_roots
from mssm_dist.linalg.product_matrix import Form


@dataclass(frozen=True)
class Quadratic:
    """β ↦ β'Aβ − 2b'β + c."""

    matrix: Matrix
    vector: Floats
    scalar: float

    def __add__(self, other: "Quadratic") -> "Quadratic":
        return Quadratic(
            self.matrix + other.matrix, self.vector + other.vector, self.scalar + other.scalar
        )


@dataclass(frozen=True)
class Elimination:
    """Sums over levels, as functions of the border's coefficients β, with rⱼ = zⱼ − Bⱼβ."""

    log_determinant: float
    explained: Quadratic
    """Σ rⱼ'Dⱼ⁻¹rⱼ."""
    wiggliness: Sequence[Quadratic]
    """Σ βⱼ'λᵣSᵣβⱼ, with βⱼ = Dⱼ⁻¹rⱼ. Its matrix is Σ Fⱼ'λᵣSᵣFⱼ."""
    traces: Floats
    """Σ tr(Dⱼ⁻¹λᵣSᵣ)."""

    def __add__(self, other: "Elimination") -> "Elimination":
        return Elimination(
            self.log_determinant + other.log_determinant,
            self.explained + other.explained,
            [a + b for a, b in zip(self.wiggliness, other.wiggliness, strict=True)],
            self.traces + other.traces,
        )


@dataclass(frozen=True, eq=False)
class LevelMatrices:
    """Each level's coefficients (a row of `columns`), each grid's Z'WZ, and the coupling."""

    columns: Ints
    blocks: Floats
    coupling: Coupling

    def roots(self, diagonal: Floats, grids: Ints | slice = slice(None)) -> Floats:
        """L⁻¹ of each grid's D."""
        return inverse_roots(self.blocks[grids] + np.diag(diagonal))


class Levels(Protocol):
    """Levels with a response: in this process, or spread over workers."""

    @property
    def template(self) -> Ints:
        """The coefficients of any one level."""

    def mean_diagonal(self) -> Floats:
        """The diagonal of Zⱼ'WZⱼ, averaged over levels."""

    def eliminate(self, weights: Floats, *, form: Form, slopes: bool) -> Elimination:
        """Without `slopes` the wiggliness, which only derivatives need, is left out."""

    def curvature(self, weights: Floats, coef: Floats, covariance: Floats | None) -> Floats:
        """Σ βⱼ'SᵣDⱼ⁻¹Sₛβⱼ, and, given M⁻¹, Σ tr(SᵣDⱼ⁻¹Sₛ(Dⱼ⁻¹ + 2FⱼM⁻¹Fⱼ')), stacked."""

    def solve(self, weights: Floats, coef: Floats) -> tuple[Ints, Floats]:
        """The levels' columns and their coefficients, given those of the border."""

    def matrices(self) -> LevelMatrices: ...

    def keeping(self, columns: Ints) -> Self:
        """With only some of the border's columns."""


@dataclass(frozen=True, eq=False)
class LocalLevels:
    shared: LevelMatrices
    z: Floats
    _latest: Latest = field(default_factory=Latest)

    @property
    def template(self) -> Ints:
        return self.shared.columns[0]

    def mean_diagonal(self) -> Floats:
        return np.einsum("p,pii->i", self._counts, self.shared.blocks) / len(self.z)

    def eliminate(self, weights: Floats, *, form: Form, slopes: bool) -> Elimination:
        log_determinant, inverse = self._inverse(weights)

        coupling = self.shared.coupling

        def sandwich(number: int, middle: Floats) -> Quadratic:
            matrix, vector_of = self._latest.get(
                weights, (form, number), lambda: coupling.sandwich(middle, form)
            )
            return Quadratic(
                matrix, vector_of(self._moments), float(np.vdot(middle, self._squares))
            )

        middles = (
            self._latest.get(weights, "middles", lambda: [inverse * w @ inverse for w in weights])
            if slopes
            else []
        )
        wiggliness = [sandwich(number, middle) for number, middle in enumerate(middles)]
        traces = weights @ np.einsum("p,pii->i", self._counts, inverse)
        return Elimination(log_determinant, sandwich(-1, inverse), wiggliness, traces)

    def curvature(self, weights: Floats, coef: Floats, covariance: Floats | None) -> Floats:
        inverse, coupling = self._inverse(weights)[1], self.shared.coupling
        grams = [inverse @ coupling.residual_gram(coef, self._moments, self._squares) @ inverse]
        if covariance is not None:
            through_border = inverse @ coupling.project(covariance) @ inverse
            grams.append(self._counts[:, None, None] * inverse + 2 * through_border)
        return np.array([weights @ np.einsum("pij,pij->ij", inverse, g) @ weights.T for g in grams])

    def solve(self, weights: Floats, coef: Floats) -> tuple[Ints, Floats]:
        coupling = self.shared.coupling
        residuals = self.z - coupling.times(coef)
        return self.shared.columns, times_by_grid(
            self._inverse(weights)[1], residuals, coupling.grid
        )

    def matrices(self) -> LevelMatrices:
        return self.shared

    def keeping(self, columns: Ints) -> "LocalLevels":
        coupling = self.shared.coupling.keeping(columns)
        return LocalLevels(replace(self.shared, coupling=coupling), self.z)

    def _inverse(self, weights: Floats) -> tuple[float, Floats]:
        """Σ log|Dⱼ| and each grid's D⁻¹."""

        def compute() -> tuple[float, Floats]:
            roots = self.shared.roots(weights.sum(axis=0))
            log_roots = np.log(np.einsum("pii->pi", roots)).sum(axis=1)
            return float(-2 * self._counts @ log_roots), roots.mT @ roots

        return self._latest.get(weights, "inverse", compute)

    @cached_property
    def _counts(self) -> Floats:
        grid = self.shared.coupling.grid
        return np.bincount(grid, minlength=len(self.shared.blocks)).astype(float)

    @cached_property
    def _moments(self) -> Any:
        return self.shared.coupling.moments(self.z)

    @cached_property
    def _squares(self) -> Floats:
        return squares_by_grid(self.z, self.shared.coupling.grid, len(self.shared.blocks))
