"""A sparse penalized system with a correction of low rank, which is never formed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from mssm_dist.arrays import Floats, Ints, Matrix
from mssm_dist.linalg.cholesky import CholeskyFactor
from mssm_dist.linalg.levels import Quadratic
from mssm_dist.linalg.system import CholeskySystem, Solution

_CANCELLED = 1e-7


@dataclass(frozen=True, eq=False)
class LowRank:
    """U diag(signs) U', with the `vectors` as the columns of U. Each sign is 1 or −1."""

    vectors: Floats
    signs: Floats

    @classmethod
    def of(cls, vectors: Floats, weights: Floats) -> "LowRank":
        return cls(vectors * np.sqrt(np.abs(weights)), np.where(weights < 0, -1.0, 1.0))

    def times(self, rhs: Floats) -> Floats:
        return self.vectors @ (self.signs * (rhs.T @ self.vectors)).T

    def among(self, columns: Ints) -> Floats:
        return self.vectors[columns] * self.signs @ self.vectors[columns].T


@dataclass(frozen=True, eq=False)
class LowRankFactor:
    """M⁻¹ is the inverse that `base` holds, plus `correction`."""

    base: CholeskyFactor
    correction: LowRank
    log_determinant: float

    @classmethod
    def of(cls, base: CholeskyFactor, update: LowRank) -> "LowRankFactor":
        """By Woodbury's identity: (B + UCU')⁻¹ = B⁻¹ − B⁻¹U (C + U'B⁻¹U)⁻¹ U'B⁻¹, as C = C⁻¹."""
        solved = base.solve(update.vectors)
        values, rotation = np.linalg.eigh(np.diag(update.signs) + update.vectors.T @ solved)
        if not np.array_equal(np.sign(values), np.sort(update.signs)):
            raise linalg.LinAlgError("The matrix is not positive definite.")
        log_determinant = base.log_determinant + float(np.log(np.abs(values)).sum())
        return cls(base, LowRank.of(solved @ rotation, -1 / values), log_determinant)

    @cached_property
    def covariance(self) -> Floats | None:
        if (covariance := self.base.covariance) is None:
            return None
        return covariance + self.correction.among(np.arange(len(covariance)))

    def covariance_among(self, columns: Ints) -> Floats:
        return self.base.covariance_among(columns) + self.correction.among(columns)

    def solve(self, rhs: Floats) -> Floats:
        return self.base.solve(rhs) + self.correction.times(rhs)

    def traces(self, diagonals: Floats, matrices: Sequence[Matrix]) -> Floats:
        vectors, signs = self.correction.vectors, self.correction.signs
        full = [np.einsum("ij,ij,j->", vectors, matrix @ vectors, signs) for matrix in matrices]
        return self.base.traces(diagonals, matrices) + np.r_[diagonals @ (vectors**2 @ signs), full]

    def variances(self, rows: Matrix) -> Floats:
        half = rows @ self.correction.vectors
        return self.base.variances(rows) + half**2 @ self.correction.signs

    def coloured(self, noise: Floats) -> Floats:
        axes, duals, growth = self._axes
        draws = self.base.coloured(noise)
        return draws + draws @ duals * (np.sqrt(growth) - 1) @ axes.T

    def precision_of(self, vector: Floats) -> float:
        return self.base.precision_of(vector) + float(vector @ self.update.times(vector))

    def matrix(self) -> Floats:
        return self.base.matrix() + self.update.among(np.arange(len(self.update.vectors)))

    @cached_property
    def update(self) -> LowRank:
        """M less the matrix B of `base`."""
        _, duals, growth = self._axes
        return LowRank.of(duals, 1 / growth - 1)

    @cached_property
    def _axes(self) -> tuple[Floats, Floats, Floats]:
        """Q with Q'BQ = I, BQ, and the factors by which the correction scales their variances."""
        vectors, signs = self.correction.vectors, self.correction.signs
        duals = self.base.matrix() @ vectors
        squares, rotation = np.linalg.eigh(vectors.T @ duals)
        kept = squares > 1e-14 * squares.max(initial=0)
        rotation, lengths = rotation[:, kept], np.sqrt(squares[kept])
        values, turn = np.linalg.eigh((rotation * lengths).T * signs @ (rotation * lengths))
        mixes = rotation / lengths @ turn
        return vectors @ mixes, duals @ mixes, 1 + values


@dataclass(frozen=True, eq=False, kw_only=True)
class LowRankSystem(CholeskySystem):
    """In place of X'WX stands the matrix of `normal` plus `update`. There are no levels."""

    update: LowRank

    @classmethod
    def on(cls, start: CholeskySystem) -> "LowRankSystem":
        """With no update as yet."""
        assert start.levels is None
        update = LowRank(np.empty((len(start.border), 0)), np.empty(0))
        return cls(
            start.penalties, start.border, start.normal, None, start.factorize, update=update
        )

    def times(self, coef: Floats) -> Floats:
        return self.normal.matrix @ coef + self.update.times(coef)

    def around(self, coef: Floats, gradient: Floats, update: LowRank) -> "LowRankSystem":
        """The quadratic with this update in which the log likelihood has this gradient at coef."""
        vector = self.normal.matrix @ coef + update.times(coef) + gradient
        normal = Quadratic(self.normal.matrix, vector, float(coef @ (vector + gradient)))
        return replace(self, normal=normal, update=update)

    def solve(self, smoothing: Floats) -> Solution:
        factor = LowRankFactor.of(self._factor(smoothing, lambda: self.normal.matrix), self.update)
        coef = factor.solve(self.normal.vector)
        residual = float(self.normal.scalar - self.normal.vector @ coef)
        return Solution(smoothing, coef, residual, factor.log_determinant, factor)

    def normal_on(self, columns: Ints) -> Quadratic:
        normal, at = super().normal_on(columns), np.flatnonzero(np.isin(self.border, columns))
        return Quadratic(normal.matrix + self.update.among(at), normal.vector, normal.scalar)

    def unpenalized_root(self) -> tuple[Ints, Floats]:
        free = self._unpenalized
        return CholeskySystem(self.penalties, free, self.normal_on(free)).unpenalized_root()

    def unpenalized_part(self) -> CholeskySystem:
        """Exactly singular where the update cancels the matrix, as far as differences can tell."""
        free = self._unpenalized
        start, normal = super().normal_on(free).matrix, self.normal_on(free)
        shares, directions = linalg.eigh(normal.matrix, start)
        root = start @ directions * np.sqrt(np.abs(shares) * (np.abs(shares) > _CANCELLED))
        root[np.sum(root**2, axis=1) < _CANCELLED * np.diag(start)] = 0
        return CholeskySystem(self.penalties, free, replace(normal, matrix=root @ root.T))

    @property
    def _unpenalized(self) -> Ints:
        return self.border[~self.penalties.touched[self.border]]

    def without(self, dropped: Ints) -> "LowRankSystem":
        kept = ~np.isin(self.border, dropped)
        update = replace(self.update, vectors=self.update.vectors[kept])
        return replace(LowRankSystem.on(super().without(dropped)), update=update)
