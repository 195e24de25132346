"""Columns in product form: a function of time, times a value that is constant within a series.

Series j has the columns Xⱼ[:, c] = Tₚ[:, a(c)]·gⱼ[b(c)], where p is its time grid. A sum over
series of Xⱼ'AₚXⱼ then needs only Kₚ = Tₚ'AₚTₚ and Gₚ = Σgⱼgⱼ' for each grid. The idea is that of
discretized covariates: Li and Wood (2020), Statistics and Computing 30, 19.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from mssm_dist.arrays import Floats, Ints, Matrix, Sparse
from mssm_dist.linalg.matrices import dense_if_tiny

_DENSITY_FOR_BLAS = 0.08


class Tile(NamedTuple):
    """All products of some columns `b` of g with some columns `a` of T, `a` varying fastest."""

    a: slice
    b: slice
    columns: slice


@dataclass(frozen=True)
class _TilePair:
    """Gₚ[b, b'] for the pairs (b, b') that occur, shape (n_pairs, n_grids), and where they go."""

    left: Tile
    right: Tile
    moments: Matrix
    rows: Ints
    columns: Ints

    @property
    def weight(self) -> float:
        """Only one of two mirrored pairs is kept, so a tile paired with itself counts half."""
        return 0.5 if self.left == self.right else 1.0


@dataclass(frozen=True, eq=False)
class Tiling:
    """`shapes` has each tile's numbers of columns of T and of g. `constants` has gⱼ as row j."""

    shapes: Ints
    constants: Sparse
    grid: Ints
    n_grids: int

    @cached_property
    def tiles(self) -> list[Tile]:
        sizes = np.column_stack([self.shapes, self.shapes.prod(axis=1)])
        ends = np.cumsum(sizes, axis=0)
        return [
            Tile(*map(slice, start, end))
            for start, end in zip((ends - sizes).tolist(), ends.tolist(), strict=True)
        ]

    @property
    def n_columns(self) -> int:
        return int(self.shapes.prod(axis=1).sum())

    @cached_property
    def coordinates(self) -> tuple[Ints, Ints]:
        """a(c) and b(c) for each column c."""
        grids = [np.mgrid[tile.b, tile.a].reshape(2, -1) for tile in self.tiles]
        b, a = np.concatenate(grids, axis=1)
        return a, b

    @cached_property
    def gram(self) -> Sparse:
        """Σ gⱼgⱼ' over all series."""
        return sparse.csr_array(self.constants.T @ self.constants)

    @cached_property
    def analyses(self) -> dict[object, Any]:
        """What solvers have found out about the structure, for all responses on these series."""
        return {}

    def as_table(self, vector: Floats) -> Floats:
        """With the value of column c at [b(c), a(c)]."""
        table = np.zeros(self.shapes.sum(axis=0)[::-1])
        table[self.coordinates[::-1]] = vector
        return table

    def as_vector(self, table: Floats) -> Floats:
        return table[self.coordinates[::-1]]

    def of_series(self, series: Ints) -> tuple["Tiling", Ints]:
        """With only some series, and which of the grids these have."""
        grids, grid = np.unique(self.grid[series], return_inverse=True)
        return Tiling(self.shapes, self.constants[series], grid, len(grids)), grids

    def assemble(self, kernels: Floats, *, dense: bool) -> Matrix:
        """Σₚ Kₚ[a(c), a(d)]·Gₚ[b(c), b(d)], for symmetric Kₚ stacked in `kernels`."""
        values = [
            pair.moments
            @ kernels[:, pair.left.a, pair.right.a].reshape(self.n_grids, -1)
            * pair.weight
            for pair in self._pairs
        ]
        shape = (self.n_columns, self.n_columns)
        entries = np.concatenate([np.empty(0), *(value.ravel() for value in values)])
        if not dense:
            places, indices, starts = self._pattern
            sums = np.bincount(places, np.tile(entries, 2), len(indices))
            return sparse.csr_array((sums, indices.copy(), starts.copy()), shape=shape)
        half = np.zeros(shape)
        half.ravel()[self._positions] = entries
        return half + half.T

    def disassemble(self, entries: Callable[[Ints, Ints], Floats]) -> Floats:
        """The adjoint: Σ V[c, d]·Gₚ[b(c), b(d)] at [p, a(c), a(d)], for a symmetric V."""
        n_times = int(self.shapes[:, 0].sum())
        kernels = np.empty((self.n_grids, n_times, n_times))
        for pair in self._pairs:
            a, other = pair.left.a, pair.right.a
            summed = pair.moments.T @ entries(pair.rows, pair.columns)
            kernels[:, a, other] = summed.reshape(self.n_grids, a.stop - a.start, -1)
            if a != other:
                kernels[:, other, a] = kernels[:, a, other].mT
        return kernels

    def collect(self, per_series: Floats) -> Floats:
        """Σⱼ uⱼ[a(c)]·gⱼ[b(c)], for u of shape (n_series, n_times, n_responses)."""
        n_series, _, n_responses = per_series.shape
        pieces = [
            (values.T @ per_series[:, tile.a].reshape(n_series, -1)).reshape(-1, n_responses)
            for tile, values in zip(self.tiles, self._by_tile, strict=True)
        ]
        return np.vstack([np.empty((0, n_responses)), *pieces])

    def spread(self, coef: Floats, constants: list[Matrix] | None = None) -> Floats:
        """For each series, the coefficients of its columns of T: Σ coef[c]·gⱼ[b(c)] at a(c)."""
        constants = self._by_tile if constants is None else constants
        pieces = [
            values @ coef[tile.columns].reshape(values.shape[1], -1)
            for tile, values in zip(self.tiles, constants, strict=True)
        ]
        return np.hstack(pieces)

    def spread_squares(self, coef: Floats) -> Floats:
        """Σ tⱼtⱼ' over the series of each grid, for the rows tⱼ of `spread(coef)`."""
        if self.n_grids == 1:
            return ((table := self.as_table(coef)).T @ (self.gram @ table))[None]
        return self.disassemble(lambda i, j: coef[i] * coef[j])

    @property
    def pays_to_pool(self) -> bool:
        """Whether sums over each grid are smaller than the series' own values."""
        return self.n_grids * self.constants.shape[1] <= 8 * len(self.grid)

    def moments(self, vectors: Floats) -> list[Floats]:
        """Σ vⱼgⱼ' over the series of each grid, one grid below the other, tile by tile."""
        pooled = (self._pooling @ vectors).reshape(-1, self.n_grids * vectors.shape[1])
        return [pooled[tile.b].T for tile in self.tiles]

    @cached_property
    def _pooling(self) -> Sparse:
        g = self.constants.tocoo()
        rows = g.col.astype(np.int64) * self.n_grids + self.grid[g.row]
        return sparse.csr_array((g.data, (rows, g.row)), (g.shape[1] * self.n_grids, g.shape[0]))

    @cached_property
    def _sparse_by_tile(self) -> list[Sparse]:
        return [self.constants[:, tile.b] for tile in self.tiles]

    @cached_property
    def _by_tile(self) -> list[Matrix]:
        return [dense_if_tiny(constants) for constants in self._sparse_by_tile]

    @cached_property
    def _pairs(self) -> list[_TilePair]:
        tiles = zip(self.tiles, self._sparse_by_tile, strict=True)
        return [
            self._pair(*left, *right) for left, right in combinations_with_replacement(tiles, 2)
        ]

    @cached_property
    def _positions(self) -> Ints:
        """Of the pairs' entries, in a flattened matrix."""
        return np.concatenate([(p.rows * self.n_columns + p.columns).ravel() for p in self._pairs])

    @cached_property
    def _pattern(self) -> tuple[Ints, Ints, Ints]:
        """The places of those entries and then of their mirror images, in compressed rows."""
        size = self.n_columns
        mirrored = self._positions % size * size + self._positions // size
        distinct, places = np.unique(np.r_[self._positions, mirrored], return_inverse=True)
        starts = np.searchsorted(distinct, size * np.arange(size + 1))
        return places, (distinct % size).astype(np.int32), starts.astype(np.int32)

    def _pair(self, left: Tile, g: Sparse, right: Tile, h: Sparse) -> _TilePair:
        grid_of_entry = np.repeat(self.grid.astype(np.int64), np.diff(g.indptr))
        key, keys = pd.factorize(grid_of_entry * g.shape[1] + g.indices)
        apart = sparse.csr_array((g.data, key, g.indptr), shape=(g.shape[0], len(keys)))
        summed = (apart.T.tocsr() @ h).tocoo()
        grid, b = (part[summed.row] for part in np.divmod(keys, g.shape[1]))
        pair, pairs = pd.factorize(b * h.shape[1] + summed.col)
        moments = sparse.coo_array((summed.data, (pair, grid)), shape=(len(pairs), self.n_grids))
        n_a, n_other = left.a.stop - left.a.start, right.a.stop - right.a.start
        a, other = np.divmod(np.arange(n_a * n_other), n_other)
        rows = left.columns.start + (pairs // h.shape[1])[:, None] * n_a + a
        columns = right.columns.start + (pairs % h.shape[1])[:, None] * n_other + other
        return _TilePair(left, right, _compact(moments), rows, columns)


def _compact(matrix: Sparse) -> Matrix:
    """Dense where BLAS would outrun the sparse product."""
    is_dense = matrix.nnz >= _DENSITY_FOR_BLAS * matrix.shape[0] * matrix.shape[1]
    return matrix.toarray() if is_dense else matrix.tocsr()
