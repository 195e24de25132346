"""The blocks Bⱼ = Zⱼ'WX that couple each level j of the grouping factor to the border.

Levels with equal Zⱼ'WZⱼ form one *grid* p. Matrices Yₚ come stacked, one for each grid.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Protocol, Self

import numpy as np
from scipy import sparse

from mssm_dist.arrays import Floats, Ints, Matrix, Sparse, slices
from mssm_dist.linalg.matrices import block_diagonal, congruence, dense, dense_if_tiny
from mssm_dist.linalg.product_matrix import Form, ProductMatrix
from mssm_dist.linalg.tiling import Tiling

_ENTRIES_AT_ONCE = 2**20
# Gathering an entry takes about as long as this many multiplications in BLAS.
_GATHER_COST = 100


class Coupling(Protocol):
    @property
    def grid(self) -> Ints:
        """Each level's grid."""

    def moments(self, z: Floats) -> Any:
        """What `sandwich` and `residual_gram` need of the vectors zⱼ."""

    def sandwich(self, middle: Floats, form: Form) -> tuple[Matrix, Callable[[Any], Floats]]:
        """Σⱼ Bⱼ'YₚBⱼ, and a function from the moments of any response to Σⱼ Bⱼ'Yₚzⱼ."""

    def project(self, covariance: Floats) -> Floats:
        """Σⱼ BⱼVBⱼ' over the levels of each grid."""

    def residual_gram(self, coef: Floats, moments: Any, squares: Floats) -> Floats:
        """Σⱼ rⱼrⱼ' over the levels of each grid, with rⱼ = zⱼ − Bⱼβ and `squares` = Σⱼ zⱼzⱼ'."""

    def times(self, coef: Floats) -> Floats:
        """Each Bⱼβ."""

    def stacked(self, levels: Ints) -> Matrix:
        """The blocks of some levels, one below the other."""

    def keeping(self, columns: Ints) -> Self:
        """With only some of the border's columns."""


@dataclass(frozen=True)
class _Moments:
    """The zⱼ and, where grids are few, each grid's Σⱼ zⱼgⱼ', tile by tile."""

    z: Floats
    pooled: list[Floats] | None


@dataclass(frozen=True, eq=False)
class SharedCoupling:
    """Bⱼ[:, c] = Cₚ[:, a(c)]·gⱼ[b(c)], then times `transform`. Its cost is that of the grids.

    `cross` stacks the Cₚ = Zₚ'WTₚ.
    """

    cross: Floats
    tiling: Tiling
    transform: Sparse

    @property
    def grid(self) -> Ints:
        return self.tiling.grid

    def moments(self, z: Floats) -> "_Moments":
        return _Moments(z, self.tiling.moments(z) if self.tiling.pays_to_pool else None)

    def sandwich(self, middle: Floats, form: Form) -> tuple[Matrix, Callable[[Any], Floats]]:
        weighted = middle @ self.cross
        matrix: Matrix = ProductMatrix(self.cross.mT @ weighted, self.tiling, self.transform)
        if form != "product":
            raw = self.tiling.assemble(matrix.kernels, dense=form == "dense")
            matrix = congruence(raw, self._transform)
        return matrix, partial(self._vector, weighted)

    def _vector(self, weighted: Floats, moments: "_Moments") -> Floats:
        if moments.pooled is None:
            per_level = times_by_grid(weighted.mT, moments.z, self.grid)
            vector = self.tiling.collect(per_level[:, :, None])[:, 0]
        else:
            flat = weighted.reshape(-1, weighted.shape[2])
            tiles = zip(self.tiling.tiles, moments.pooled, strict=True)
            vector = np.concatenate([(moment.T @ flat[:, t.a]).ravel() for t, moment in tiles])
        return vector @ self._transform

    def project(self, covariance: Floats) -> Floats:
        raw = congruence(covariance, self._transform.T)
        return self.cross @ self.tiling.disassemble(lambda i, j: raw[i, j]) @ self.cross.mT

    def residual_gram(self, coef: Floats, moments: "_Moments", squares: Floats) -> Floats:
        if moments.pooled is None:
            return squares_by_grid(moments.z - self.times(coef), self.grid, len(self.cross))
        raw = self._transform @ coef
        fitted = self.cross @ self.tiling.spread_squares(raw)
        mixed = self.tiling.spread(raw, moments.pooled).reshape(self.cross.shape)
        half = (fitted / 2 - mixed) @ self.cross.mT
        return squares + half + half.mT

    def times(self, coef: Floats) -> Floats:
        return times_by_grid(self.cross, self.tiling.spread(self._transform @ coef), self.grid)

    def stacked(self, levels: Ints) -> Sparse:
        constants, n_times = self.tiling.constants[levels], self.cross.shape[2]
        blocks = []
        for tile in self.tiling.tiles:
            a, g = np.arange(n_times)[tile.a], constants[:, tile.b].tocoo()
            rows = g.row[:, None].astype(np.int64) * n_times + a
            columns = g.col[:, None].astype(np.int64) * len(a) + np.arange(len(a))
            entries = np.repeat(g.data, len(a)), (rows.ravel(), columns.ravel())
            blocks.append(sparse.csr_array(entries, (len(levels) * n_times, g.shape[1] * len(a))))
        selection = sparse.hstack(blocks, format="csr") @ self.transform
        return block_diagonal(self.cross[self.grid[levels]]) @ selection

    def keeping(self, columns: Ints) -> "SharedCoupling":
        return replace(self, transform=self.transform[:, columns])

    @cached_property
    def _transform(self) -> Matrix:
        return dense_if_tiny(self.transform)


@dataclass(frozen=True, eq=False)
class _Narrow:
    """Each level's block on just the border columns that it touches, padded to one width.

    `places` are those of the pairs of these columns in a flattened matrix of the border.
    """

    blocks: Floats
    places: Ints

    @classmethod
    def of(cls, blocks: Floats) -> "_Narrow | None":
        """None unless levels touch so few columns that gathering them outruns BLAS on all."""
        (n_levels, size, n_border), touched = blocks.shape, blocks.any(axis=1)
        width = int(touched.sum(axis=1).max())
        if not 0 < width**2 <= min(size * n_border**2 / _GATHER_COST, _ENTRIES_AT_ONCE / n_levels):
            return None
        columns = np.argsort(~touched, axis=1, kind="stable")[:, None, :width]
        return cls(np.take_along_axis(blocks, columns, axis=2), columns.mT * n_border + columns)


@dataclass(frozen=True, eq=False)
class GeneralCoupling:
    """Any blocks of `size` rows, one below the other. Each level is a grid of its own."""

    blocks: Matrix
    size: int

    @cached_property
    def grid(self) -> Ints:
        return np.arange(self.blocks.shape[0] // self.size)

    def moments(self, z: Floats) -> Floats:
        return z

    def sandwich(self, middle: Floats, form: Form) -> tuple[Matrix, Callable[[Any], Floats]]:
        return self._matrix(
            middle, form
        ), lambda z: self._transposed @ (z[:, None] @ middle).ravel()

    def _matrix(self, middle: Floats, form: Form) -> Matrix:
        if sparse.issparse(self.blocks):
            weighted = block_diagonal(middle) @ self.blocks
        elif form == "dense" and (narrow := self._narrow):
            parts, n_border = narrow.blocks.mT @ (middle @ narrow.blocks), self.blocks.shape[1]
            summed = np.bincount(narrow.places.ravel(), parts.ravel(), n_border**2)
            return summed.reshape(n_border, n_border)
        else:
            weighted = (middle @ self._by_level(self.blocks)).reshape(self.blocks.shape)
        matrix = self._transposed @ weighted
        return dense(matrix) if form == "dense" else sparse.csr_array(matrix)

    def project(self, covariance: Floats) -> Floats:
        if narrow := self._narrow:
            return narrow.blocks @ covariance.take(narrow.places) @ narrow.blocks.mT
        step = self.size * max(1, _ENTRIES_AT_ONCE // (self.size * max(1, len(covariance))))
        pieces = (self.blocks[run] for run in slices(self.blocks.shape[0], step))
        return np.concatenate(
            [
                self._by_level(piece @ covariance) @ self._by_level(dense(piece)).mT
                for piece in pieces
            ]
        )

    def residual_gram(self, coef: Floats, moments: Floats, squares: Floats) -> Floats:
        residuals = moments - self.times(coef)
        return residuals[:, :, None] * residuals[:, None, :]

    def times(self, coef: Floats) -> Floats:
        return (self.blocks @ coef).reshape(-1, self.size)

    def stacked(self, levels: Ints) -> Matrix:
        return self.blocks[(levels[:, None] * self.size + np.arange(self.size)).ravel()]

    def keeping(self, columns: Ints) -> "GeneralCoupling":
        return replace(self, blocks=self.blocks[:, columns])

    @cached_property
    def _narrow(self) -> _Narrow | None:
        return None if sparse.issparse(self.blocks) else _Narrow.of(self._by_level(self.blocks))

    @cached_property
    def _transposed(self) -> Matrix:
        return self.blocks.T.tocsr() if sparse.issparse(self.blocks) else self.blocks.T

    def _by_level(self, rows: Floats) -> Floats:
        return rows.reshape(len(rows) // self.size, self.size, rows.shape[1])


def by_grid(vectors: Floats, grid: Ints, n_grids: int) -> Sparse:
    """Each row of `vectors`, moved to the run of columns that belongs to its grid."""
    n_rows, size = vectors.shape
    columns = grid[:, None] * size + np.arange(size)
    entries = vectors.ravel(), columns.ravel(), np.arange(n_rows + 1) * size
    return sparse.csr_array(entries, shape=(n_rows, n_grids * size))


def times_by_grid(matrices: Floats, vectors: Floats, grid: Ints) -> Floats:
    """Each row of `vectors`, multiplied by the matrix of its grid."""
    return by_grid(vectors, grid, len(matrices)) @ matrices.mT.reshape(-1, matrices.shape[1])


def squares_by_grid(vectors: Floats, grid: Ints, n_grids: int) -> Floats:
    """Σ vv' over the rows of each grid."""
    size = vectors.shape[1]
    return (by_grid(vectors, grid, n_grids).T @ vectors).reshape(n_grids, size, size)
