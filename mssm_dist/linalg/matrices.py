"""Operations that take dense and sparse matrices alike, and stacks of small matrices."""

import numpy as np
from scipy import sparse

from mssm_dist.arrays import Floats, Ints, Matrix, Sparse

DENSE_GRAM = 1000
"""Cross-products of up to this many columns are held as dense matrices."""
_TINY_ENTRIES = 2**13


def dense(matrix: Matrix) -> Floats:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def dense_if_tiny(matrix: Matrix) -> Matrix:
    """Dense where a whole product takes less time than SciPy needs to set up a sparse one."""
    return dense(matrix) if matrix.shape[0] * matrix.shape[1] <= _TINY_ENTRIES else matrix


def submatrix(matrix: Matrix, rows: Ints, columns: Ints) -> Matrix:
    return matrix[rows][:, columns] if sparse.issparse(matrix) else matrix[np.ix_(rows, columns)]


def congruence(matrix: Matrix, transform: Matrix) -> Matrix:
    """C'AC for a symmetric A, in the form of A."""
    transposed = transform.T
    if sparse.issparse(matrix):
        transposed = sparse.csr_array(transposed)
    return transposed @ (transposed @ matrix).T


def block_diagonal(stack: Floats) -> Sparse:
    n_blocks, n_rows, n_columns = stack.shape
    entries = stack, np.arange(n_blocks), np.arange(n_blocks + 1)
    return sparse.bsr_array(entries, shape=(n_blocks * n_rows, n_blocks * n_columns)).tocsr()


def inverse_roots(stack: Floats) -> Floats:
    """L⁻¹ for each LL' in a stack, by forward substitution across the whole stack."""
    lower = np.linalg.cholesky(stack)
    inverse = np.zeros_like(lower)
    for i in range(lower.shape[1]):
        inverse[:, i, i] = reciprocal = 1 / lower[:, i, i]
        row = lower[:, i : i + 1, :i] @ inverse[:, :i, :i]
        inverse[:, i, :i] = row[:, 0] * -reciprocal[:, None]
    return inverse


def scaled_spectrum(gram: Floats) -> tuple[Floats, Floats, Floats]:
    """The columns' lengths, and the eigenvalues and vectors of X'X with each scaled to length 1."""
    lengths = np.sqrt(np.maximum(np.diag(gram), np.finfo(float).tiny))
    values, vectors = np.linalg.eigh(gram / lengths / lengths[:, None])
    return lengths, values, vectors


def gram_root(gram: Floats) -> Floats:
    """R with R'R = `gram`, which may be singular and have columns of any size."""
    _, values, vectors = scaled_spectrum(gram)
    return np.sqrt(np.maximum(values, 0))[:, None] * vectors.T * np.sqrt(np.abs(np.diag(gram)))
