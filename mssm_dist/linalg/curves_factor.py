"""The factor of a `ProductMatrix` on one time grid: random curves, and then the dense rest."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from mssm_dist.arrays import Bools, Floats, Ints, Matrix, Sparse, slices
from mssm_dist.linalg.cholesky import DenseFactor
from mssm_dist.linalg.matrices import dense, scaled_spectrum
from mssm_dist.linalg.product_matrix import ProductMatrix
from mssm_dist.linalg.random_curves import Incidence, RandomCurves, apart
from mssm_dist.linalg.tiling import Tiling

FEWEST_CURVE_COEFFICIENTS = 256
_MOST_KEPT, _MOST_KEPT_IF_NESTED = 2000, 200
_ENTRIES_AT_ONCE = 2**21


@dataclass(frozen=True, eq=False)
class CurveColumns:
    """The levels of one tile whose coefficients are its raw columns, each with a diagonal penalty.

    `curves` has those coefficients, shape (n_functions, n_levels), and `rest` all others. The rest
    are made of the raw columns `raw`, through `transform`.
    """

    tiling: Tiling
    functions: slice
    levels: Ints
    curves: Ints
    rest: Ints
    raw: Ints
    transform: Floats
    _incidences: dict[bytes, Incidence] = field(default_factory=dict)

    @classmethod
    def of(cls, matrix: ProductMatrix, is_penalized: Bools) -> "CurveColumns | None":
        """Those of the tile that has the most, if any has."""
        if matrix.tiling.n_grids > 1:
            return None
        transform, known = matrix.transform, matrix.tiling.analyses
        key = transform.indices.tobytes(), transform.data.tobytes(), is_penalized.tobytes()
        if key not in known:
            known[key] = cls._found(matrix, is_penalized)
        return known[key]

    @classmethod
    def _found(cls, matrix: ProductMatrix, is_penalized: Bools) -> "CurveColumns | None":
        tiling, transform = matrix.tiling, sparse.csr_array(matrix.transform)
        first = transform.indptr[:-1].clip(max=transform.nnz - 1)
        owner, uses = transform.indices[first], np.bincount(transform.indices)
        is_own = (np.diff(transform.indptr) == 1) & (transform.data[first] == 1)
        is_own &= (uses[owner] == 1) & is_penalized[owner]
        by_tile = [is_own[t.columns].reshape(t.b.stop - t.b.start, -1) for t in tiling.tiles]
        sizes = [each.all(axis=1).sum() * each.shape[1] for each in by_tile]
        if not max(sizes):
            return None
        tile, is_level = tiling.tiles[best := np.argmax(sizes)], by_tile[best].all(axis=1)
        curves = owner[tile.columns].reshape(len(is_level), -1)[is_level].T
        rest = np.setdiff1d(np.arange(matrix.shape[0]), curves)
        raw = np.flatnonzero(np.diff(transform[:, rest].indptr))
        levels = tile.b.start + np.flatnonzero(is_level)
        return cls(tiling, tile.a, levels, curves, rest, raw, dense(transform[raw][:, rest]))

    def incidence(self, penalty: Floats) -> Incidence:
        """For the largest set of levels that have the same row of `penalty`."""
        kind = np.unique(penalty[:, 0] + 1j * penalty.sum(axis=1), return_inverse=True)[1]
        example = penalty[np.argmax(kind == np.argmax(np.bincount(kind)))]
        candidates = np.flatnonzero((penalty == example).all(axis=1))
        if (key := candidates.tobytes()) not in self._incidences:
            gram = self.tiling.gram[self.levels][:, self.levels]
            self._incidences[key] = Incidence.of(gram, candidates)
        return self._incidences[key]

    @cached_property
    def has_few_kept(self) -> bool:
        """Whether the levels that cannot be eliminated are few enough to be held densely.

        Levels that are only nested fall into separate blocks, which is cheaper unless they are few.
        """
        gram = self.tiling.gram[self.levels][:, self.levels]
        n_kept = len(self.levels) - len(apart(gram, np.arange(len(self.levels))))
        largest = np.bincount(csgraph.connected_components(gram, directed=False)[1]).max()
        return n_kept <= (_MOST_KEPT_IF_NESTED if 4 * largest < len(self.levels) else _MOST_KEPT)

    @cached_property
    def low_rank_moments(self) -> tuple[Floats, Floats]:
        """The first of `moments` as a product of two matrices, with few columns in the first.

        Fixed curves of four conditions, say, meet the levels in only four ways.
        """
        moments = self.moments[0]
        sizes = np.linalg.norm(moments, axis=0)
        left, values, _ = np.linalg.svd(
            moments / np.where(sizes > 0, sizes, 1), full_matrices=False
        )
        left = left[:, values > 1e-13 * values.max(initial=0)]
        return left, left.T @ moments

    @cached_property
    def moments(self) -> tuple[Floats, Floats]:
        """G of the levels with the rest's raw columns, and among those."""
        constants = self.tiling.coordinates[1][self.raw]
        columns = self.tiling.gram[:, constants]
        return columns[self.levels].toarray(), columns[constants].toarray()


class CurvesFactor:
    """It keeps its matrix, which is small, and factors it when that is first needed."""

    covariance = None

    def __init__(self, matrix: ProductMatrix) -> None:
        self._matrix = matrix

    @property
    def log_determinant(self) -> float:
        return self._curves.log_determinant + self._rest.log_determinant

    def matrix(self) -> ProductMatrix:
        return self._matrix

    def precision_of(self, vector: Floats) -> float:
        return float(vector @ (self._matrix @ vector))

    def solve(self, rhs: Floats) -> Floats:
        columns, vectors = self.columns, rhs.reshape(len(rhs), -1)
        own = vectors[columns.curves]
        carried = self._cross[1].T @ (_flat(self._regression).T @ _flat(own))
        rest = self._rest.solve(vectors[columns.rest] - carried)
        return self._joined(self._curves.solve(own), rest).reshape(rhs.shape)

    def coloured(self, noise: Floats) -> Floats:
        columns = self.columns
        rest = self._rest.coloured(noise[:, columns.rest]).T
        return self._joined(self._curves.coloured(noise.T[columns.curves]), rest).T

    def variances(self, rows: Matrix) -> Floats:
        rows, rest = sparse.csr_array(rows), self.columns.rest
        if np.isin(rows.indices, rest).all():
            return self._rest.variances(rows[:, rest])
        runs = slices(rows.shape[0], max(1, _ENTRIES_AT_ONCE // rows.shape[1]))
        pieces = (dense(rows[run]).T for run in runs)
        return np.concatenate([np.einsum("ij,ij->j", x, self.solve(x)) for x in pieces])

    def covariance_among(self, columns: Ints) -> Floats:
        if np.isin(columns, rest := self.columns.rest).all():
            return self._rest.covariance_among(np.searchsorted(rest, columns))
        return self.solve(1.0 * (np.arange(self._matrix.shape[0])[:, None] == columns))[columns]

    def traces(self, diagonals: Floats, matrices: Sequence[Matrix]) -> Floats:
        """Each of `matrices` is in the same product form, or else lies within the rest."""
        rest = self.columns.rest
        full = [
            np.vdot(matrix.kernels[0], self._kernel_gradient)
            if isinstance(matrix, ProductMatrix)
            else (matrix[rest][:, rest] * self._rest.covariance).sum()
            for matrix in matrices
        ]
        return np.r_[diagonals @ self._diagonal, full]

    @cached_property
    def columns(self) -> CurveColumns:
        columns = CurveColumns.of(self._matrix, has_diagonal_penalty(self._penalty))
        assert columns is not None
        return columns

    def _joined(self, curves: Floats, rest: Floats) -> Floats:
        """Back substitution."""
        solution = np.empty((self._matrix.shape[0], rest.shape[1]))
        solution[self.columns.curves] = curves - self._regression @ (self._cross[1] @ rest)
        solution[self.columns.rest] = rest
        return solution

    @property
    def _penalty(self) -> Sparse:
        return self._matrix.penalty

    @cached_property
    def _curves(self) -> RandomCurves:
        columns = self.columns
        penalty = self._penalty.diagonal()[columns.curves.T]
        kernel = self._matrix.kernels[0][columns.functions, columns.functions]
        return RandomCurves(columns.incidence(penalty), kernel, penalty)

    @cached_property
    def _cross(self) -> tuple[Floats, Floats]:
        """The block of the curves with the rest, as a stack of vectors times a matrix."""
        columns = self.columns
        kernel = self._matrix.kernels[0][columns.functions][:, self._rest_functions]
        left, right = columns.low_rank_moments
        mixing = right @ (kernel[:, :, None] * self._transform)
        if len(_flat(mixing)) >= len(columns.rest):
            return left @ mixing, np.eye(len(columns.rest))
        return np.kron(np.eye(len(kernel)), left).reshape(len(kernel), len(left), -1), _flat(mixing)

    @cached_property
    def _regression(self) -> Floats:
        basis = self._cross[0]
        return self._curves.solve(basis) if basis.size else basis

    @cached_property
    def _rest(self) -> DenseFactor:
        """The factor of the Schur complement."""
        columns, functions = self.columns, self._rest_functions
        raw = columns.moments[1] * self._matrix.kernels[0][np.ix_(functions, functions)]
        matrix = self._transform.T @ raw @ self._transform
        matrix += self._penalty[columns.rest][:, columns.rest].toarray()
        basis, mixing = self._cross
        explained = _flat(basis).T @ _flat(self._regression)
        return DenseFactor.of(matrix - mixing.T @ explained @ mixing)

    @cached_property
    def _rest_functions(self) -> Ints:
        return self._matrix.tiling.coordinates[0][self.columns.raw]

    @property
    def _transform(self) -> Floats:
        return self.columns.transform

    @cached_property
    def _through_rest(self) -> Floats:
        """H, where HH' is what the rest's uncertainty adds to the curves' covariance."""
        root = np.linalg.qr(self._rest.inverse_root @ self._cross[1].T).R
        return self._regression @ root.T

    @cached_property
    def _diagonal(self) -> Floats:
        half, diagonal = self._through_rest, np.empty(self._matrix.shape[0])
        added = np.einsum("klj,klj->kl", half, half)
        diagonal[self.columns.curves] = self._curves.variances() + added
        diagonal[self.columns.rest] = np.diag(self._rest.covariance)
        return diagonal

    @cached_property
    def _kernel_gradient(self) -> Floats:
        """Γ with tr(M⁻¹(G ⊗ A)) = tr(ΓA), for any kernel A."""
        columns, half = self.columns, self._through_rest
        root = self._transform @ self._rest.inverse_root.T
        functions = np.eye(self._matrix.kernels.shape[1])[self._rest_functions]
        gradient = functions.T @ (root @ root.T * columns.moments[1]) @ functions
        (left, right), covariance = columns.low_rank_moments, self._rest.covariance
        between = left.T @ self._regression @ (self._cross[1] @ covariance @ self._transform.T)
        mixed = -np.einsum("kbj,bj->kj", between, right) @ functions
        gradient[columns.functions] += mixed
        gradient[:, columns.functions] += mixed.T
        own = self._curves.kernel_gradient() + self._curves.squares(half)
        gradient[columns.functions, columns.functions] += own
        return gradient


def _flat(stack: Floats) -> Floats:
    return stack.reshape(stack.shape[0] * stack.shape[1], stack.shape[2])


def has_diagonal_penalty(penalty: Sparse) -> Bools:
    return (penalty.diagonal() > 0) & (np.diff(penalty.indptr) == 1)


def has_many_curves(matrix: Matrix, is_penalized: Bools) -> bool:
    """Whether a `CurvesFactor` suits a matrix, given where its penalty will be diagonal."""
    columns = CurveColumns.of(matrix, is_penalized) if isinstance(matrix, ProductMatrix) else None
    if columns is None or columns.curves.size < max(FEWEST_CURVE_COEFFICIENTS, len(columns.rest)):
        return False
    # Fewer distinct times than functions leave the kernel singular.
    kernel = matrix.kernels[0][columns.functions, columns.functions]
    return columns.has_few_kept and bool(scaled_spectrum(kernel)[1][0] > 1e-8)
