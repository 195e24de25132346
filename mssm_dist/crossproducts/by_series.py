"""Cross-products that stay apart by series, so that they can be summed over any units.

Series j has the columns Xⱼ = TₚPⱼ, where p is its time grid and Pⱼ holds its constants. With its
own random terms eliminated, it adds Pⱼ'KₚPⱼ to X'WX and Pⱼ'tⱼ to X'Wy.
"""

from dataclasses import dataclass, replace

import numpy as np

from mssm_dist.arrays import Floats, Ints, Sparse
from mssm_dist.crossproducts.series_chunk import SeriesChunk
from mssm_dist.design.error_model import ErrorModel
from mssm_dist.design.layout import Layout
from mssm_dist.design.weighting import Weighting
from mssm_dist.linalg.coupling import times_by_grid
from mssm_dist.linalg.matrices import inverse_roots
from mssm_dist.linalg.product_matrix import ProductMatrix
from mssm_dist.linalg.tiling import Tiling
from mssm_dist.terms.rows import Rows


@dataclass(frozen=True, eq=False)
class SeriesSums:
    """`kernels` stacks the Kₚ and `products` the tⱼ. `columns` are the coefficients that remain."""

    columns: Ints
    tiling: Tiling
    transform: Sparse
    kernels: Floats
    products: Floats

    def matrix(self) -> ProductMatrix:
        return ProductMatrix(self.kernels, self.tiling, self.transform)

    def vector(self) -> Floats:
        return self.tiling.collect(self.products[:, :, None])[:, 0] @ self.transform

    def of_series(self, series: Ints) -> "SeriesSums":
        """With only some series, whose numbers rise."""
        if len(series) == len(self.products):
            return self
        tiling, grids = self.tiling.of_series(series)
        kernels, products = self.kernels[grids], self.products[series]
        return replace(self, tiling=tiling, kernels=kernels, products=products)

    def by_series(self, coefs: list[Floats], vectors: Floats) -> list[Floats]:
        """Each series' V'X'W(y − Xβ), shape (n_series, n_vectors), for each β of `coefs`."""
        from mssm_dist.crossproducts import series_loops

        tiling, raw = self.tiling, self.transform @ vectors
        fits = (tiling.spread(self.transform @ coef) for coef in coefs)
        residuals = np.array([self.products - self._times_kernels(fit) for fit in fits])
        scores = np.zeros((len(coefs), len(self.products), vectors.shape[1]))
        series_loops.add_by_series(tiling.constants.data, residuals, raw, scores, *self._indices())
        return list(scores)

    def by_unit(
        self, units: Ints, n_units: int, coef: Floats, vectors: Floats
    ) -> tuple[Floats, Floats]:
        """Each unit's X'W(y − Xβ) and X'WXV, with the units on the second axis."""
        from mssm_dist.crossproducts import series_loops

        raw = np.ascontiguousarray(self.transform @ np.column_stack([-coef, vectors]))
        sums = np.zeros((len(raw), n_units, raw.shape[1]))
        owners = (np.asarray(each, dtype=np.int64) for each in (self.tiling.grid, units))
        constants = self.tiling.constants.data
        series_loops.add_by_unit(
            constants, self.kernels, self.products, raw, sums, *self._indices(), *owners
        )
        sums = (self.transform.T @ sums.reshape(len(raw), -1)).reshape(-1, *sums.shape[1:])
        return sums[:, :, 0], sums[:, :, 1:]

    def _times_kernels(self, vectors: Floats) -> Floats:
        if len(self.kernels) == 1:
            return vectors @ self.kernels[0]
        return times_by_grid(self.kernels, vectors, self.tiling.grid)

    def _indices(self) -> list[Ints]:
        """Where each series' constants start, which they are, and the places of their columns."""
        places = [
            (first, tile.a.start, tile.a.stop - tile.a.start)
            for tile in self.tiling.tiles
            for first in range(tile.columns.start, tile.columns.stop, tile.a.stop - tile.a.start)
        ]
        constants = self.tiling.constants
        return [
            np.asarray(x, dtype=np.int64) for x in (constants.indptr, constants.indices, places)
        ]


class BySeries(SeriesChunk):
    """All rows of a model. A `layout` that is shared has random terms of each series alone."""

    def __init__(self, layout: Layout, rows: Rows, bounds: Ints, weighting: Weighting) -> None:
        super().__init__(layout, rows, bounds)
        self._weighting = weighting
        self._latest: tuple[ErrorModel, Floats] | None = None

    def sums(self, values: Floats, errors: ErrorModel, penalty: Floats) -> SeriesSums:
        """Of a Gaussian response. `penalty` is the diagonal of S, for all coefficients."""
        whitening = errors.whitening(self._weighting)
        if self._latest is None or self._latest[0] != errors:
            self._latest = errors, self._kernels(self._tiling.grid, whitening)
        weighted = whitening.precision_times(values)
        return self._eliminated(self._tiling, self._latest[1], weighted, penalty)

    def working_sums(self, weights: Floats, weighted: Floats, penalty: Floats) -> SeriesSums:
        """With other weights for the rows, and the response already multiplied by them."""
        kernels = self._cells.kernels(weights, self._times, self._times)
        return self._eliminated(self._apart, kernels, weighted, penalty)

    @property
    def _tiling(self) -> Tiling:
        return self._pooled(self._weighting)[0]

    def _eliminated(
        self, tiling: Tiling, kernels: Floats, weighted: Floats, penalty: Floats
    ) -> SeriesSums:
        columns, products = self._columns, self._cells.sums(weighted, self._times)
        if self._level_columns is not None:
            size, diagonal = columns.n_level, np.diag(penalty[self._level_columns[0]])
            roots = inverse_roots(kernels[:, :size, :size] + diagonal)
            half = roots @ kernels[:, :size, size:]
            explained = times_by_grid(half.mT @ roots, products[:, :size], tiling.grid)
            kernels = kernels[:, size:, size:] - half.mT @ half
            products = products[:, size:] - explained
        kernels, products = np.ascontiguousarray(kernels), np.ascontiguousarray(products)
        return SeriesSums(columns.assembled, tiling, columns.transform, kernels, products)
