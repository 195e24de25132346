"""A symmetric matrix in the product form of `tiling`, which is assembled only on demand."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np
from scipy import sparse

from mssm_dist.arrays import Floats, Ints, Matrix, Sparse
from mssm_dist.linalg.matrices import DENSE_GRAM, congruence, dense, submatrix
from mssm_dist.linalg.tiling import Tiling

Form: TypeAlias = Literal["dense", "sparse", "product"]


@dataclass(frozen=True, eq=False)
class ProductMatrix:
    """C'(Σₚ Gₚ ⊗ Kₚ)C + S, with the Kₚ stacked in `kernels`, C as `transform`, and S as `penalty`.

    Sums, multiples and `assembled` take any number of grids. All else needs a single one.
    """

    kernels: Floats
    tiling: Tiling
    transform: Sparse
    penalty: Sparse | None = None

    __array_ufunc__ = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.transform.shape[1], self.transform.shape[1]

    def __add__(self, other: "ProductMatrix | Sparse") -> "ProductMatrix":
        """Add a matrix of the same series that has no penalty, or else a sparse penalty."""
        if not isinstance(other, ProductMatrix):
            return replace(self, penalty=other if self.penalty is None else self.penalty + other)
        return replace(self, kernels=self.kernels + other.kernels)

    def __sub__(self, other: "ProductMatrix") -> "ProductMatrix":
        return replace(self, kernels=self.kernels - other.kernels)

    def __mul__(self, factor: float) -> "ProductMatrix":
        return replace(self, kernels=self.kernels * factor)

    def keeping(self, columns: Ints) -> "ProductMatrix":
        penalty = None if self.penalty is None else self.penalty[columns][:, columns]
        return replace(self, transform=self.transform[:, columns], penalty=penalty)

    def assembled(self) -> Matrix:
        raw = self.tiling.assemble(self.kernels, dense=self.shape[0] <= DENSE_GRAM)
        matrix = congruence(raw, self.transform)
        return matrix if self.penalty is None else matrix + self.penalty

    def __matmul__(self, vector: Floats) -> Floats:
        tiling = self.tiling
        product = tiling.gram @ tiling.as_table(self.transform @ vector) @ self.kernels[0]
        product = tiling.as_vector(product) @ self.transform
        return product if self.penalty is None else product + self.penalty @ vector

    def diagonal(self) -> Floats:
        return self._diagonal

    def among(self, rows: Ints, columns: Ints) -> Floats:
        """A dense block, without the penalty."""
        (raw_rows, left), (raw_columns, right) = self._raw(rows), self._raw(columns)
        return left.T @ self.raw_entries(raw_rows, raw_columns) @ right

    def raw_entries(self, rows: Ints, columns: Ints) -> Floats:
        a, b = self.tiling.coordinates
        moments = self.tiling.gram[b[rows]][:, b[columns]].toarray()
        return moments * self.kernels[0][np.ix_(a[rows], a[columns])]

    def _raw(self, columns: Ints) -> tuple[Ints, Sparse]:
        """The raw columns that make up some coefficients, and the map to them."""
        part = self._transposed[columns]
        raw = np.unique(part.indices)
        return raw, part[:, raw].T

    @cached_property
    def _transposed(self) -> Sparse:
        return sparse.csr_array(self.transform.T)

    @cached_property
    def _diagonal(self) -> Floats:
        (a, b), transposed = self.tiling.coordinates, self._transposed
        raw = self.tiling.gram.diagonal()[b] * np.diag(self.kernels[0])[a]
        diagonal = transposed**2 @ raw
        if len(mixed := np.flatnonzero(np.diff(transposed.indptr) > 1)):
            diagonal[mixed] = np.diag(self.among(mixed, mixed))
        return diagonal if self.penalty is None else diagonal + self.penalty.diagonal()


def assembled(matrix: Matrix) -> Matrix:
    return matrix.assembled() if isinstance(matrix, ProductMatrix) else matrix


def dense_block(matrix: Matrix, columns: Ints) -> Floats:
    if isinstance(matrix, ProductMatrix):
        return matrix.among(columns, columns)
    return dense(submatrix(matrix, columns, columns))


def keeping(matrix: Matrix, columns: Ints) -> Matrix:
    if isinstance(matrix, ProductMatrix):
        return matrix.keeping(columns)
    return submatrix(matrix, columns, columns)


def form_of(matrix: Matrix) -> Form:
    if isinstance(matrix, ProductMatrix):
        return "product"
    return "sparse" if sparse.issparse(matrix) else "dense"


def plus_diagonal(matrix: Matrix, diagonal: Floats) -> Matrix:
    if form_of(matrix) == "dense":
        return matrix + np.diag(diagonal)
    places = np.arange(len(diagonal) + 1)
    return matrix + sparse.csr_array((diagonal, places[:-1], places))
