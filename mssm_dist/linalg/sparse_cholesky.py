"""Factoring the sparse matrices of one fit, which share a pattern and so one analysis."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import LinAlgError

from mssm_dist.arrays import Ints, Matrix, Sparse
from mssm_dist.linalg import backends
from mssm_dist.linalg.cholesky import CholeskyFactor, DenseFactor
from mssm_dist.linalg.matrices import dense, submatrix
from mssm_dist.linalg.sparse_factor import SparseFactor, on_pattern
from mssm_dist.memory import dense_bytes, require_memory

# Where L takes this share of the operations of a full triangle, BLAS on the whole is faster.
_NEARLY_FULL = 0.25
_MOST_DENSE_BYTES = 2e9
_SAMPLED_ROWS = 2000


@dataclass(frozen=True)
class _Analysis:
    """The lower triangle that was analysed, and the pattern of its L."""

    pattern: Sparse
    backend: backends.Backend
    fill: Sparse


class SparseCholesky:
    """Factors matrices, and analyses again only when one has an entry that none had before.

    For a `border`, traces come from selected inversion, and the factor is dense if that is faster.
    """

    def __init__(self, *, border: bool) -> None:
        self._border = border
        self._analysis: _Analysis | None = None
        self._is_dense = False

    def keeping(self, columns: Ints) -> "SparseCholesky":
        return SparseCholesky(border=self._border)

    def __call__(self, matrix: Matrix) -> CholeskyFactor:
        if self._is_dense or not matrix.shape[0]:
            return DenseFactor.of(dense(matrix))
        # The matrix is symmetric, so its compressed rows serve as its columns.
        matrix = sparse.csr_array(matrix).T
        if (known := self._analysis) is not None:
            values, holds_all = on_pattern(known.pattern, matrix)
            if holds_all:
                return self._factor(known, _with_values(known.pattern, values))
        self._analyse(matrix)
        return self(matrix.T)

    def _analyse(self, matrix: Sparse) -> None:
        pattern = sparse.tril(matrix != 0, format="csc") + sparse.eye_array(matrix.shape[0])
        if self._analysis is not None:
            pattern = pattern + self._analysis.pattern
        pattern = sparse.csc_array(pattern != 0, dtype=float)
        pattern.sort_indices()
        backend = backends.best_backend()(pattern)
        fill = _fill(submatrix(pattern + pattern.T, backend.order, backend.order), backend)
        size, work = fill.shape[0], np.sum(np.diff(fill.indptr).astype(float) ** 2)
        nearly_full = work > _NEARLY_FULL * size**3 / 3
        self._is_dense = self._border and nearly_full and dense_bytes(size) <= _MOST_DENSE_BYTES
        self._analysis = None if self._is_dense else _Analysis(pattern, backend, fill)

    def _factor(self, analysis: _Analysis, triangle: Sparse) -> SparseFactor:
        values, holds_all = on_pattern(analysis.fill, analysis.backend.factor(triangle))
        pivots = values[analysis.fill.indptr[:-1]]
        if not (holds_all and (pivots > 0).all() and np.isfinite(pivots).all()):
            raise LinAlgError("The matrix is not positive definite.")
        lower = _with_values(analysis.fill, values)
        return SparseFactor(lower, analysis.backend.order, selected=self._border)


def _with_values(pattern: Sparse, values: Matrix) -> Sparse:
    return sparse.csc_array((values, pattern.indices, pattern.indptr), shape=pattern.shape)


def _fill(symmetric: Sparse, backend: backends.Backend) -> Sparse:
    """The pattern of L, unless the factor cannot fit in memory."""
    from mssm_dist.linalg import kernels

    size = symmetric.shape[0]
    pattern = symmetric.indptr.astype(np.int64), symmetric.indices.astype(np.int64)
    parent = kernels.elimination_tree(*pattern)

    def count(stride: int) -> Ints:
        counts = np.zeros(size, dtype=np.int64)
        kernels.walk_rows(*pattern, parent, stride, counts, np.empty(0, dtype=np.int32))
        return counts

    # A sample of rows refuses a hopeless factor quickly. It can be one full row too high.
    if (stride := size // _SAMPLED_ROWS) > 1:
        _require_room(size, stride * (int(count(stride).sum()) - size), backend)
    starts = np.r_[0, np.cumsum(count(1))]
    _require_room(size, int(starts[-1]), backend)
    rows = np.empty(starts[-1], dtype=np.int32)
    kernels.walk_rows(*pattern, parent, 1, starts[:-1].copy(), rows)
    starts = starts.astype(np.int32 if len(rows) < 2**31 else np.int64)
    return sparse.csc_array((np.ones(len(rows), dtype=bool), rows, starts), shape=(size, size))


def _require_room(size: int, n_entries: int, backend: backends.Backend) -> None:
    require_memory(
        float(backend.bytes_per_entry * n_entries),
        f"The sparse factor of {size:,} coefficients has about {n_entries:,} entries, and",
        "Crossed random terms fill it in: lower their k, or leave one of them out.",
    )
