"""From summed cross-products to the penalized system that solves them."""

import numpy as np
from scipy import sparse

from mssm_dist.arrays import Floats, Ints, Matrix
from mssm_dist.design.layout import Layout
from mssm_dist.design.products import Gram, Responses
from mssm_dist.linalg.coupling import GeneralCoupling
from mssm_dist.linalg.levels import LevelMatrices, Levels, LocalLevels, Quadratic
from mssm_dist.linalg.matrices import dense, submatrix
from mssm_dist.linalg.system import CholeskySystem

DENSE_BORDER = 2500
"""A border of up to this many coefficients is factored as a dense matrix."""
# A sparse product takes about this many times as long as BLAS for each multiplication.
_SPARSE_SLOWDOWN = 100
_MOST_DENSE_ENTRIES = 2**25


def cholesky_system(layout: Layout, gram: Gram, response: Responses, solver: str) -> CholeskySystem:
    """The system of the first of the responses."""
    design = layout.design
    matrix, vector = gram.matrix, response.vectors[0]
    border = design.columns_of(layout.assembled)
    levels: Levels | None = None
    if gram.levels is not None and response.z is not None:
        levels = LocalLevels(gram.levels, response.z[0])
    elif layout.grouping is not None:
        columns = layout.grouping.columns
        border = np.setdiff1d(border, columns.ravel(), assume_unique=True)
        levels = LocalLevels(_extract_levels(matrix, columns, border), vector[columns])
        matrix, vector = submatrix(matrix, border, border), vector[border]
    normal = Quadratic(dense(matrix), vector, float(response.squares[0]))
    return CholeskySystem(design.penalties, border, normal, levels)


def _extract_levels(matrix: Matrix, columns: Ints, border: Ints) -> LevelMatrices:
    n_levels, size = columns.shape
    i, j = np.broadcast_arrays(columns[:, :, None], columns[:, None, :])
    blocks: Floats = matrix[i.ravel(), j.ravel()].reshape(n_levels, size, size)
    coupling = sparse.csr_array(submatrix(matrix, columns.ravel(), border))
    n_entries = coupling.shape[0] * len(border)
    sparse_work = _SPARSE_SLOWDOWN * np.sum(np.diff(coupling.indptr).astype(float) ** 2)
    if n_entries <= _MOST_DENSE_ENTRIES and n_entries * len(border) <= sparse_work + 1e7:
        coupling = coupling.toarray()
    return LevelMatrices(columns, blocks, GeneralCoupling(coupling, size))
