"""From summed cross-products to the penalized system that solves them."""

import numpy as np
from scipy import sparse

from mssm_dist.arrays import Floats, Ints, Matrix, Sparse
from mssm_dist.crossproducts.border import BorderFactorizer
from mssm_dist.crossproducts.products import Gram, Responses
from mssm_dist.design.layout import Layout
from mssm_dist.linalg.cholesky import Factorizer
from mssm_dist.linalg.coupling import GeneralCoupling
from mssm_dist.linalg.curves_factor import has_many_curves
from mssm_dist.linalg.levels import LevelMatrices, Levels, LocalLevels, Quadratic
from mssm_dist.linalg.matrices import submatrix
from mssm_dist.linalg.product_matrix import assembled
from mssm_dist.linalg.sparse_cholesky import SparseCholesky
from mssm_dist.linalg.system import CholeskySystem
from mssm_dist.memory import require_memory

# A sparse product takes about this many times as long as BLAS for each multiplication.
_SPARSE_SLOWDOWN = 100
_MOST_DENSE_ENTRIES = 2**25
_BYTES_PER_COMPLEMENT_ENTRY = 48


def cholesky_system(
    layout: Layout, gram: Gram, response: Responses, solver: str, levels: Levels | None = None
) -> CholeskySystem:
    """The system of the first of the responses. `levels` are those that the products lack."""
    design = layout.design
    matrix, vector = gram.matrix, response.vectors[0]
    border = layout.assembled_columns
    if gram.levels is not None and response.z is not None:
        levels = LocalLevels(gram.levels, response.z[0])
    if stays_in_product_form(layout, gram, solver):
        normal = Quadratic(matrix, vector, float(response.squares[0]))
        return CholeskySystem(
            design.penalties, border, normal, levels, BorderFactorizer(design, border)
        )
    matrix = assembled(matrix)
    if layout.grouping is not None and not layout.shared:
        columns = layout.grouping.columns
        border = np.setdiff1d(border, columns.ravel(), assume_unique=True)
        levels = LocalLevels(_extract_levels(matrix, columns, border), vector[columns])
        matrix, vector = submatrix(matrix, border, border), vector[border]
    factorize: Factorizer
    if solver == "sparse":
        matrix, factorize = sparse.csr_array(matrix), SparseCholesky(border=False)
    else:
        matrix = (factorize := BorderFactorizer(design, border)).in_best_form(matrix)
    normal = Quadratic(matrix, vector, float(response.squares[0]))
    return CholeskySystem(design.penalties, border, normal, levels, factorize)


def stays_in_product_form(layout: Layout, gram: Gram, solver: str) -> bool:
    if layout.design.correlated:
        return False
    is_penalized = layout.design.penalties.only_diagonal[layout.assembled_columns]
    return solver != "sparse" and has_many_curves(gram.matrix, is_penalized)


def with_response(system: CholeskySystem, layout: Layout, response: Responses) -> CholeskySystem:
    vector, z = response.vectors[0], None if response.z is None else response.z[0]
    if system.levels is not None and layout.grouping is not None and not layout.shared:
        vector, z = vector[system.border], vector[layout.grouping.columns]
    return system.with_response(vector, float(response.squares[0]), z)


def _extract_levels(matrix: Matrix, columns: Ints, border: Ints) -> LevelMatrices:
    n_levels, size = columns.shape
    i, j = np.broadcast_arrays(columns[:, :, None], columns[:, None, :])
    blocks: Floats = matrix[i.ravel(), j.ravel()].reshape(n_levels, size, size)
    coupling = sparse.csr_array(submatrix(matrix, columns.ravel(), border))
    _require_room_for_complement(coupling, size)
    n_entries = coupling.shape[0] * len(border)
    sparse_work = _SPARSE_SLOWDOWN * np.sum(np.diff(coupling.indptr).astype(float) ** 2)
    if n_entries <= _MOST_DENSE_ENTRIES and n_entries * len(border) <= sparse_work + 1e7:
        coupling = coupling.toarray()
    return LevelMatrices(columns, blocks, GeneralCoupling(coupling, size))


def _require_room_for_complement(coupling: Sparse, size: int) -> None:
    """Eliminating a level couples all the border's columns that it touches."""
    n_border = coupling.shape[1]
    touched = np.diff(coupling.indptr).reshape(-1, size).max(axis=1).astype(float)
    require_memory(
        _BYTES_PER_COMPLEMENT_ENTRY * min(n_border**2, touched @ touched),
        f"The {n_border:,} coefficients that are crossed with the largest random term",
        'Lower their k, leave one of the crossed terms out, or try solver="sparse".',
    )
