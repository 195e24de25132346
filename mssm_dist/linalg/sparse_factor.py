"""A sparse Cholesky factor, held as plain arrays. Its methods load numba."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from mssm_dist.arrays import Floats, Ints, Matrix, Sparse, slices
from mssm_dist.linalg.inverse_chunks import inverse_diagonal
from mssm_dist.linalg.matrices import submatrix

_ENTRIES_AT_ONCE = 2**22


@dataclass(frozen=True, eq=False)
class SparseFactor:
    """M[order][:, order] = LL'.

    `lower` is L in sorted compressed columns. It stores all fill, also where that is zero. Traces
    come from M⁻¹ on that pattern if `selected`, and else from column chunks of L⁻¹.
    """

    lower: Sparse
    order: Ints
    selected: bool = False

    @property
    def log_determinant(self) -> float:
        return float(2 * np.log(self.lower.data[self.lower.indptr[:-1]]).sum())

    @property
    def covariance(self) -> None:
        return None

    def covariance_among(self, columns: Ints) -> Floats:
        """Only the columns' ancestors in the elimination tree take part."""
        starts, rows, _ = self._arrays
        parent = rows[np.minimum(starts[:-1] + 1, starts[1:] - 1)]
        wanted, reached = np.argsort(self.order)[columns], np.zeros(len(parent), dtype=bool)
        for column in wanted:
            while not reached[column]:
                reached[column], column = True, parent[column]
        ancestors = np.flatnonzero(reached)
        part = SparseFactor(self.lower[:, ancestors][ancestors], np.arange(len(ancestors)))
        units = part.order[:, None] == np.searchsorted(ancestors, wanted)
        return part.solve(units.astype(float))[np.searchsorted(ancestors, wanted)]

    def solve(self, rhs: Floats) -> Floats:
        from mssm_dist.linalg import kernels

        permuted = np.ascontiguousarray(rhs[self.order], dtype=float)
        kernels.solve_in_place(*self._arrays, permuted if rhs.ndim == 2 else permuted[:, None])
        solution = np.empty_like(permuted)
        solution[self.order] = permuted
        return solution

    def traces(self, diagonals: Floats, matrices: Sequence[Matrix]) -> Floats:
        full = [self._trace(sparse.csr_array(matrix)) for matrix in matrices]
        return np.r_[diagonals @ self._diagonal, full]

    def variances(self, rows: Matrix) -> Floats:
        from mssm_dist.linalg import kernels

        rows = sparse.csr_array(rows, dtype=float)[:, self.order]
        vectors = rows.indptr.astype(np.int64), rows.indices.astype(np.int64), rows.data
        return kernels.squared_lengths(*self._arrays, *vectors)

    def coloured(self, noise: Floats) -> Floats:
        return self.solve((self.lower @ noise.T)[np.argsort(self.order)]).T

    def precision_of(self, vector: Floats) -> float:
        half = vector[self.order] @ self.lower
        return float(half @ half)

    def matrix(self) -> Sparse:
        """Without the fill, which cancels to rounding."""
        lower = self.lower.tocsr()[np.argsort(self.order)]
        matrix = sparse.coo_array(lower @ lower.T)
        sizes = np.sqrt(matrix.diagonal())
        kept = np.abs(matrix.data) > 1e-14 * sizes[matrix.row] * sizes[matrix.col]
        entries = matrix.data[kept], (matrix.row[kept], matrix.col[kept])
        return sparse.csr_array(entries, shape=matrix.shape)

    @cached_property
    def _arrays(self) -> tuple[Ints, Ints, Floats]:
        assert self.lower.format == "csc"
        return self.lower.indptr, self.lower.indices, self.lower.data

    @cached_property
    def _diagonal(self) -> Floats:
        diagonal = np.empty(len(self.order))
        diagonal[self.order] = (
            self._inverse[self.lower.indptr[:-1]] if self.selected else inverse_diagonal(self.lower)
        )
        return diagonal

    @cached_property
    def _inverse(self) -> Floats:
        """M⁻¹ on L's pattern. LAPACK inverts the full triangle at L's end."""
        from mssm_dist.linalg import kernels

        starts, rows, values = self._arrays
        size = n_full_columns(np.diff(starts))
        first = len(self.order) - size
        upper, transposed = ~np.tri(size, k=-1, dtype=bool), np.zeros((size, size))
        transposed[upper] = values[starts[first] :]
        inverse = np.zeros(len(values))
        corner = lapack.dpotri(transposed.T, lower=True, overwrite_c=True)[0]
        inverse[starts[first] :] = corner.T[upper]
        kernels.invert_selected(starts, rows, values, inverse, first)
        return inverse

    def _trace(self, matrix: Sparse) -> float:
        if self.selected:
            permuted = submatrix(matrix, self.order, self.order)
            values, holds_all = on_pattern(self.lower, permuted.T)
            # An entry of M that cancels to zero can be missing from the pattern.
            if holds_all:
                return float(2 * values @ self._inverse - matrix.diagonal() @ self._diagonal)
        touched = np.flatnonzero(np.diff(matrix.indptr))
        step, total = max(1, _ENTRIES_AT_ONCE // len(self.order)), 0.0
        for run in slices(len(touched), step):
            columns = touched[run]
            total += np.trace(self.solve(matrix[columns].toarray().T)[columns])
        return float(total)


def on_pattern(pattern: Sparse, matrix: Sparse) -> tuple[Floats, bool]:
    """A matrix's lower triangle on a lower pattern, and whether the pattern holds all of it."""
    from mssm_dist.linalg import kernels

    matrix = sparse.csc_array(matrix)
    index = np.promote_types(pattern.indices.dtype, np.int32 if matrix.nnz < 2**31 else np.int64)
    starts, rows = matrix.indptr.astype(index, copy=False), matrix.indices.astype(index, copy=False)
    return kernels.gather(pattern.indptr, pattern.indices, starts, rows, matrix.data)


def n_full_columns(counts: Ints) -> int:
    """How many of the last columns of L are full, given the entries in each."""
    return int(np.logical_and.accumulate(counts[::-1] == np.arange(1, len(counts) + 1)).sum())
