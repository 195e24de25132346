"""The factor of a sparse matrix in which the levels of one more grouping factor are eliminated.

A level's block holds all its terms, such as a subject's own curve and those of its conditions. What
remains is dense. This is the blocked Cholesky factor of Bates et al. (2015), J. Stat. Softw. 67(1).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from mssm_dist.arrays import Floats, Ints, Matrix, Sparse, slices
from mssm_dist.linalg.cholesky import DenseFactor
from mssm_dist.linalg.matrices import dense, inverse_roots

_ENTRIES_AT_ONCE = 2**21


@dataclass(frozen=True, eq=False)
class BlockFactor:
    """Each row of `columns` has a level's columns. Different levels have no entries in common.

    It keeps its matrix, which is far smaller than the factor, and factors it when first needed.
    """

    sparse_matrix: Sparse
    columns: Ints

    covariance = None

    @property
    def log_determinant(self) -> float:
        roots, _, rest = self._factored
        return rest.log_determinant - 2 * float(np.log(np.einsum("lii->li", roots)).sum())

    def matrix(self) -> Sparse:
        return self.sparse_matrix

    def precision_of(self, vector: Floats) -> float:
        return float(vector @ (self.sparse_matrix @ vector))

    def solve(self, rhs: Floats) -> Floats:
        own, reduced = self._forward(rhs.reshape(len(rhs), -1))
        return self._backward(own, self._factored[2].solve(reduced)).reshape(rhs.shape)

    def coloured(self, noise: Floats) -> Floats:
        rest = self._factored[2].coloured(noise[:, self._rest]).T
        return self._backward(noise.T[self.columns.ravel()], rest).T

    def variances(self, rows: Matrix) -> Floats:
        found = np.empty(rows.shape[0])
        for run in slices(len(found), max(1, _ENTRIES_AT_ONCE // rows.shape[1])):
            own, reduced = self._forward(dense(rows[run]).T)
            found[run] = np.sum(own**2, axis=0) + self._factored[2].variances(reduced.T)
        return found

    def covariance_among(self, columns: Ints) -> Floats:
        own, reduced = self._forward(1.0 * (np.arange(len(self._places))[:, None] == columns))
        half = self._factored[2].inverse_root @ reduced
        return own.T @ own + half.T @ half

    def traces(self, diagonals: Floats, matrices: Sequence[Matrix]) -> Floats:
        blocks, cross, rest = self._inverse
        diagonal = np.r_[np.einsum("lii->li", blocks).ravel(), np.diag(rest)][self._places]
        full = [
            np.vdot(own, blocks) + 2 * np.vdot(coupling, cross) + np.vdot(inner, rest)
            for own, coupling, inner in map(self._split, matrices)
        ]
        return np.r_[diagonals @ diagonal, full]

    def _forward(self, rhs: Floats) -> tuple[Floats, Floats]:
        roots, half, _ = self._factored
        own = (roots @ rhs[self.columns]).reshape(len(half), -1)
        return own, rhs[self._rest] - half.T @ own if own.any() else rhs[self._rest]

    def _backward(self, own: Floats, rest: Floats) -> Floats:
        roots, half, _ = self._factored
        own = roots.mT @ (own - half @ rest).reshape(*self.columns.shape, -1)
        return np.vstack([own.reshape(len(half), -1), rest])[self._places]

    def _split(self, matrix: Matrix) -> tuple[Floats, Floats, Floats]:
        """The levels' blocks, their block with the rest, and the rest's own."""
        matrix, size = sparse.csr_array(matrix), self.columns.shape[1]
        of_levels = matrix[self.columns.ravel()]
        inner = of_levels[:, self.columns.ravel()].tocoo()
        blocks = np.zeros((self.columns.size, size))
        blocks[inner.row, inner.col % size] = inner.data
        coupling, rest = (rows[:, self._rest].toarray() for rows in (of_levels, matrix[self._rest]))
        return blocks.reshape(-1, size, size), coupling, rest

    @cached_property
    def _rest(self) -> Ints:
        return np.setdiff1d(np.arange(self.sparse_matrix.shape[0]), self.columns)

    @cached_property
    def _places(self) -> Ints:
        return np.argsort(np.r_[self.columns.ravel(), self._rest])

    @cached_property
    def _factored(self) -> tuple[Floats, Floats, DenseFactor]:
        """Each level's L⁻¹, that times its block with the rest, and the Schur complement."""
        blocks, coupling, rest = self._split(self.sparse_matrix)
        roots = inverse_roots(blocks)
        half = (roots @ coupling.reshape(*self.columns.shape, -1)).reshape(coupling.shape)
        return roots, half, DenseFactor.of(rest - half.T @ half)

    @cached_property
    def _inverse(self) -> tuple[Floats, Floats, Floats]:
        """M⁻¹ at the places of `_split`."""
        roots, half, rest = self._factored
        regression = roots.mT @ half.reshape(*self.columns.shape, -1)
        cross = -(regression.reshape(half.shape) @ rest.covariance)
        blocks = roots.mT @ roots - cross.reshape(regression.shape) @ regression.mT
        return blocks, cross, rest.covariance


def suits_blocks(matrix: Sparse, columns: Ints) -> bool:
    """Whether these levels share no entries, and meet so many others that dense blocks pay."""
    matrix, level = sparse.csr_array(matrix), np.full(matrix.shape[0], -1, dtype=np.int32)
    level[columns] = np.arange(len(columns))[:, None]
    of_row, of_column = level.repeat(np.diff(matrix.indptr)), level.take(matrix.indices)
    in_level, n_rest = of_row >= 0, matrix.shape[0] - columns.size
    if not n_rest or (in_level & (of_column >= 0) & (of_row != of_column)).any():
        return False
    return bool(np.count_nonzero(in_level & (of_column < 0)) > 0.03 * columns.size * n_rest)
