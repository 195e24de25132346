"""The libraries that order and factor a sparse matrix: CHOLMOD if it is present, else SuperLU."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
from scipy import sparse
from scipy.linalg import LinAlgError
from scipy.sparse.linalg import spilu, splu

from mssm_dist.arrays import Ints, Sparse
from mssm_dist.linalg.matrices import submatrix

_NOT_DEFINITE = "The matrix is not positive definite."


class Backend(Protocol):
    """Made from the lower triangle of a pattern, in compressed columns and with its diagonal."""

    order: Ints
    bytes_per_entry: int
    """The peak memory of a fit, for each entry of L."""

    def factor(self, triangle: Sparse) -> Sparse:
        """L of the reordered matrix, given its lower triangle on that same pattern."""


class Cholmod:
    bytes_per_entry = 80

    def __init__(self, pattern: Sparse) -> None:
        from sksparse import cholmod

        self._symbolic = cholmod.analyze(self._with_long_indices(pattern), use_long=True)
        self.order: Ints = np.array(self._symbolic.P(), dtype=np.int64)

    def factor(self, triangle: Sparse) -> Sparse:
        from sksparse import cholmod

        try:
            return self._symbolic.cholesky(self._with_long_indices(triangle)).L()
        except cholmod.CholmodNotPositiveDefiniteError as error:
            raise LinAlgError(_NOT_DEFINITE) from error

    @staticmethod
    def _with_long_indices(triangle: Sparse) -> Sparse:
        matrix = sparse.csc_matrix(triangle)
        matrix.indptr = matrix.indptr.astype(np.int64)
        matrix.indices = matrix.indices.astype(np.int64)
        return matrix


class SuperLU:
    """LU without pivoting, which for a positive definite matrix is Cholesky's but for a scaling."""

    bytes_per_entry = 100

    def __init__(self, pattern: Sparse) -> None:
        full = sparse.csr_array(pattern + pattern.T)
        degrees = np.diff(full.indptr)
        # Minimum degree takes quadratic time over dense columns, which belong at the end anyway.
        is_dense = degrees > 10 * np.sqrt(len(degrees))
        rest, last = np.flatnonzero(~is_dense), np.flatnonzero(is_dense)
        if len(rest):
            rest = rest[_minimum_degree(submatrix(full, rest, rest))]
        self.order: Ints = np.r_[rest, last[np.argsort(degrees[last], kind="stable")]]

    def factor(self, triangle: Sparse) -> Sparse:
        full = triangle + sparse.tril(triangle, -1, format="csc").T
        try:
            parts = splu(
                sparse.csc_array(submatrix(full, self.order, self.order)),
                permc_spec="NATURAL",
                diag_pivot_thresh=0,
                options={"SymmetricMode": True},
            )
        except RuntimeError as error:
            raise LinAlgError(_NOT_DEFINITE) from error
        pivots, unmoved = parts.U.diagonal(), np.arange(len(self.order))
        assert np.array_equal(parts.perm_c, unmoved)
        if not (np.array_equal(parts.perm_r, unmoved) and (pivots > 0).all()):
            raise LinAlgError(_NOT_DEFINITE)
        lower = parts.L
        lower.data *= np.repeat(np.sqrt(pivots), np.diff(lower.indptr))
        return lower


def _minimum_degree(pattern: Sparse) -> Ints:
    """SciPy gives SuperLU's order only with a factor, so ask for one that drops all its fill."""
    dominant = pattern + 1e6 * sparse.eye_array(pattern.shape[0])
    incomplete = spilu(
        sparse.csc_array(dominant),
        drop_tol=0.5,
        fill_factor=1,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        options={"SymmetricMode": True},
    )
    return np.argsort(incomplete.perm_c)


def best_backend() -> Callable[[Sparse], Backend]:
    try:
        import sksparse.cholmod  # noqa: F401
    except ImportError:
        return SuperLU
    return Cholmod
