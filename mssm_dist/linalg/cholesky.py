"""A factored positive definite matrix M = LL', and its dense form."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.linalg import LinAlgError, lapack

from mssm_dist.arrays import Floats, Ints, Matrix


class CholeskyFactor(Protocol):
    @property
    def log_determinant(self) -> float: ...

    @property
    def covariance(self) -> Floats | None:
        """M⁻¹, where the factor is dense."""

    def covariance_among(self, columns: Ints) -> Floats:
        """M⁻¹ at a few rows and the same columns."""

    def solve(self, rhs: Floats) -> Floats:
        """M⁻¹ times a vector or a matrix."""

    def traces(self, diagonals: Floats, matrices: Sequence[Matrix]) -> Floats:
        """tr(M⁻¹A) for each diagonal A, a row of `diagonals`, and then for each of `matrices`.

        The matrices are symmetric, and have entries only where M has.
        """

    def variances(self, rows: Matrix) -> Floats:
        """x'M⁻¹x for each row x."""

    def coloured(self, noise: Floats) -> Floats:
        """Rows with the covariance M⁻¹, from rows with the identity."""

    def precision_of(self, vector: Floats) -> float:
        """x'Mx."""

    def matrix(self) -> Matrix:
        """M."""


class Factorizer(Protocol):
    """Factors the matrices of one border, and may remember what they have in common."""

    def __call__(self, matrix: Matrix) -> CholeskyFactor: ...

    def keeping(self, columns: Ints) -> "Factorizer":
        """That of some of the border's columns."""


@dataclass(frozen=True, eq=False)
class DenseFactor:
    inverse_root: Floats
    """L⁻¹, lower triangular."""

    @classmethod
    def of(cls, matrix: Floats) -> "DenseFactor":
        lower, failed = lapack.dpotrf(matrix, lower=True) if matrix.size else (matrix, False)
        # Some builds of LAPACK report no failure for entries that are not finite.
        if failed or not np.isfinite(np.diag(lower)).all():
            raise LinAlgError("The matrix is not positive definite.")
        return cls.of_root(lower)

    @classmethod
    def of_root(cls, lower: Floats) -> "DenseFactor":
        inverse, failed = lapack.dtrtri(lower, lower=True) if lower.size else (lower, False)
        if failed:
            raise LinAlgError("The matrix is singular.")
        return cls(inverse)

    @property
    def log_determinant(self) -> float:
        return float(-2 * np.log(np.abs(np.diag(self.inverse_root))).sum())

    @cached_property
    def covariance(self) -> Floats:
        return self.inverse_root.T @ self.inverse_root

    def covariance_among(self, columns: Ints) -> Floats:
        return self.covariance[np.ix_(columns, columns)]

    def solve(self, rhs: Floats) -> Floats:
        return self.inverse_root.T @ (self.inverse_root @ rhs)

    def traces(self, diagonals: Floats, matrices: Sequence[Matrix]) -> Floats:
        full = [(matrix * self.covariance).sum() for matrix in matrices]
        return np.r_[diagonals @ np.diag(self.covariance), full]

    def variances(self, rows: Matrix) -> Floats:
        half = rows @ self.inverse_root.T
        return np.einsum("ij,ij->i", half, half)

    def coloured(self, noise: Floats) -> Floats:
        return noise @ self.inverse_root

    def precision_of(self, vector: Floats) -> float:
        half = vector @ self._root
        return float(half @ half)

    def matrix(self) -> Floats:
        return self._root @ self._root.T

    @cached_property
    def _root(self) -> Floats:
        return DenseFactor.of_root(self.inverse_root).inverse_root


class DenseFactorizer:
    __call__ = staticmethod(DenseFactor.of)

    def keeping(self, columns: Ints) -> "DenseFactorizer":
        return self
