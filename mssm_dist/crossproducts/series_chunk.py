"""Cross-products of whole series in product form: only the functions of time meet the rows."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from hashlib import blake2b
from itertools import combinations_with_replacement, pairwise

import numpy as np
import pandas as pd
from scipy import sparse

from mssm_dist.arrays import Floats, Ints, Sparse
from mssm_dist.crossproducts.cells import Cells, arrange, padded_batches
from mssm_dist.crossproducts.products import Gram, Responses
from mssm_dist.design.error_model import ErrorModel
from mssm_dist.design.layout import Layout, Pieces, divide, positions
from mssm_dist.design.weighting import Weighting, Whitening
from mssm_dist.linalg.coupling import SharedCoupling
from mssm_dist.linalg.levels import LevelMatrices
from mssm_dist.linalg.product_matrix import ProductMatrix
from mssm_dist.linalg.tiling import Tiling
from mssm_dist.terms.rows import Rows, combine_codes, examples
from mssm_dist.terms.term import dense_columns, kronecker_columns


@dataclass(frozen=True)
class _Columns:
    """The pieces that make up T and g, and the map from coefficients to the tiles' columns.

    T begins with the `n_level` columns of one level of the grouping factor, if it is shared.
    """

    times: list[Pieces]
    constants: list[Pieces]
    shapes: Ints
    transform: Sparse
    n_level: int
    assembled: Ints
    """The coefficients that `transform` takes."""

    @cached_property
    def runs(self) -> list[Ints]:
        """The columns of T that belong to each linear predictor."""
        owners = np.repeat([p.parameter for p in self.times], [p.width for p in self.times])
        return [np.flatnonzero(owners == parameter) for parameter in range(owners.max() + 1)]


@lru_cache(maxsize=2)
def _columns(layout: Layout) -> _Columns:
    assert layout.varying is not None
    tiles: dict[Pieces, list[tuple[Pieces, Ints]]] = {}
    start = 0
    for term in (layout.design.terms[index] for index in layout.assembled):
        constant, varying = divide(term, layout.varying)
        varying = next((known for known in tiles if known.is_like(varying)), varying)
        raw = start + positions(term, [*constant.factors, *constant.margins])
        tiles.setdefault(varying, []).append((constant, raw))
        start += term.n_raw
    members = [member for tile in tiles.values() for member in tile]
    of_level = layout.grouping.within_level() if layout.shared and layout.grouping else []
    return _Columns(
        times=[*of_level, *tiles],
        constants=[constant for constant, _ in members],
        shapes=np.array(
            [(key.width, sum(c.width for c, _ in tile)) for key, tile in tiles.items()]
        ),
        transform=layout.design.constraints(layout.assembled)[
            np.concatenate([r for _, r in members])
        ],
        n_level=sum(pieces.width for pieces in of_level),
        assembled=layout.design.columns_of(layout.assembled),
    )


@dataclass(frozen=True)
class _Batch:
    """Series of like length, padded to one length with rows that count for nothing."""

    members: Ints
    rows: Ints
    bands: list[Floats]

    def whitened(self, values: Floats) -> Floats:
        """Overwrites `values`, of shape (n_members, length, n_columns)."""
        lagged = [values[:, :-n] * band[:, n:, None] for n, band in enumerate(self.bands) if n]
        values *= self.bands[0][:, :, None]
        for lag, part in enumerate(lagged, 1):
            values[:, lag:] += part
        return values


class SeriesChunk:
    """`rows` hold one series after another. `bounds` says where each starts, and the last ends."""

    def __init__(self, layout: Layout, rows: Rows, bounds: Ints) -> None:
        self._columns, self._bounds = _columns(layout), bounds
        variables = list(dict.fromkeys(v for piece in self._columns.times for v in piece.variables))
        self._codes = combine_codes([rows.codes(variable) for variable in variables], len(rows))
        distinct, first = rows.take(examples(self._codes)), rows.take(bounds[:-1])
        self._times = np.hstack(
            [dense_columns(piece.factors, piece.margins, distinct) for piece in self._columns.times]
        )
        self._clock = self._identify(distinct)
        blocks = [kronecker_columns(c.factors, c.margins, first) for c in self._columns.constants]
        self._constants = sparse.hstack(blocks, format="csr")
        self._apart = Tiling(
            self._columns.shapes, self._constants, np.arange(len(first)), len(first)
        )
        self._latest_grids: tuple[Weighting, tuple[Tiling, list[bytes]]] | None = None
        self._level_columns = None
        if layout.shared and layout.grouping:
            self._level_columns = layout.grouping.columns[layout.grouping.codes(first)]

    def gram(self, weighting: Weighting, errors: ErrorModel) -> Gram:
        (tiling, keys), whitening = self._pooled(weighting), errors.whitening(weighting)
        gram = self._in_product_form(self._kernels(tiling.grid, whitening), tiling, keys)
        logs = np.add.reduceat(np.log(whitening.bands[0]), self._bounds[:-1])
        by_grid = np.column_stack([np.diff(self._bounds), logs])[examples(tiling.grid)]
        return replace(gram, log_jacobian=float(logs.sum()), by_grid=by_grid)

    def _pooled(self, weighting: Weighting) -> tuple[Tiling, list[bytes]]:
        """The tiling in which equal grids are one, and their keys."""
        if self._latest_grids is None or self._latest_grids[0] is not weighting:
            grid, keys = self._grids(weighting)
            tiling = Tiling(self._columns.shapes, self._constants, grid, len(keys))
            self._latest_grids = weighting, (tiling, keys)
        return self._latest_grids[1]

    def _kernels(self, grid: Ints, whitening: Whitening) -> Floats:
        """Each grid's T'WT."""
        series, width = examples(grid), self._times.shape[1]
        kernels = np.empty((len(series), width, width))
        for batch in self._batches(series, whitening):
            times = self._whitened_times(batch)
            kernels[grid[batch.members]] = times.mT @ times
        return kernels

    def curvature(self, information: Floats) -> Gram:
        runs, width = self._columns.runs, self._times.shape[1]
        if len(runs) == 1:
            kernels = self._cells.kernels(information[:, 0, 0], self._times, self._times)
            return self._in_product_form(kernels, self._apart, self._own_keys).assembled
        kernels = np.empty((len(self._bounds) - 1, width, width))
        for i, j in combinations_with_replacement(range(len(runs)), 2):
            block = self._cells.kernels(information[:, i, j], self._by_run[i], self._by_run[j])
            kernels[:, runs[i][:, None], runs[j]] = block
            kernels[:, runs[j][:, None], runs[i]] = block.mT
        return self._in_product_form(kernels, self._apart, self._own_keys).assembled

    def times(self, coef: Floats) -> Floats:
        columns = self._columns
        per_series = self._apart.spread(columns.transform @ coef[columns.assembled])
        if self._level_columns is not None:
            per_series = np.hstack([coef[self._level_columns], per_series])
        values = np.empty((len(self._codes), len(columns.runs)))
        for parameter, (run, times) in enumerate(zip(columns.runs, self._by_run, strict=True)):
            values[:, parameter] = self._cells.curves(per_series[:, run], times)
        return values

    def transposed(self, values: Floats, squares: float) -> Responses:
        products = np.empty((len(self._bounds) - 1, self._times.shape[1]))
        for column, run, times in zip(values.T, self._columns.runs, self._by_run, strict=True):
            products[:, run] = self._cells.sums(column, times)
        return self._collected(products[:, :, None], np.array([squares]))

    def _in_product_form(self, kernels: Floats, tiling: Tiling, keys: list[bytes]) -> Gram:
        size, transform = self._columns.n_level, self._columns.transform
        matrix = ProductMatrix(kernels[:, size:, size:], tiling, transform)
        levels = None
        if self._level_columns is not None:
            coupling = SharedCoupling(kernels[:, :size, size:].copy(), tiling, transform)
            levels = LevelMatrices(self._level_columns, kernels[:, :size, :size].copy(), coupling)
        return Gram(matrix, len(self._codes), 0.0, levels, keys)

    def responses(self, values: Floats, weighting: Weighting, errors: ErrorModel) -> Responses:
        n_series = len(self._bounds) - 1
        products = np.empty((n_series, self._times.shape[1], values.shape[1]))
        squares = np.zeros(values.shape[1])
        whitening = errors.whitening(weighting)
        for batch in self._batches(np.arange(n_series), whitening):
            white = values.take(batch.rows, axis=0)
            if not whitening.is_identity:
                white = batch.whitened(white)
                squares += np.einsum("slc,slc->c", white, white)
            products[batch.members] = self._whitened_times(batch).mT @ white
        if whitening.is_identity:
            squares = np.einsum("ic,ic->c", values, values)
        return self._collected(products, squares)

    def _collected(self, products: Floats, squares: Floats) -> Responses:
        size = self._columns.n_level
        vectors = self._columns.transform.T @ self._apart.collect(products[:, size:])
        z = np.ascontiguousarray(products[:, :size].transpose(2, 0, 1)) if size else None
        return Responses(vectors.T, squares, z)

    @cached_property
    def _cells(self) -> Cells:
        return arrange(self._codes, self._bounds, self._times.shape[1])

    @cached_property
    def _by_run(self) -> list[Floats]:
        runs = self._columns.runs
        return [self._times] if len(runs) == 1 else [self._times.take(run, axis=1) for run in runs]

    @cached_property
    def _own_keys(self) -> list[bytes]:
        """Keys that give each level a grid of its own."""
        return (
            [] if self._level_columns is None else [c.tobytes() for c in self._level_columns[:, 0]]
        )

    def _whitened_times(self, batch: _Batch) -> Floats:
        return batch.whitened(self._times.take(self._codes[batch.rows], axis=0))

    def _batches(self, series: Ints, whitening: Whitening) -> Iterator[_Batch]:
        for members, rows, real in padded_batches(self._bounds, series):
            yield _Batch(members, rows, [band[rows] * real for band in whitening.bands])

    def _identify(self, distinct: Rows) -> Floats:
        """The values that decide each distinct row of T, the same in every chunk."""
        pieces = self._columns.times
        numbers = {v: distinct.numbers(v) for p in pieces for m in p.margins for v in m.variables}
        codes = [factor.codes(distinct) for piece in pieces for factor in piece.factors]
        return np.column_stack([np.empty((len(distinct), 0)), *numbers.values(), *codes])

    def _grids(self, weighting: Weighting) -> tuple[Ints, list[bytes]]:
        """Each series' grid, and each grid's key. Equal grids have equal rows of T and weights."""
        extra = [column for column in (weighting.weights, weighting.gaps) if column is not None]
        # The ones give a length to series in which nothing varies.
        table = np.column_stack([self._clock[self._codes], *extra, np.ones(len(self._codes))])
        table = np.ascontiguousarray(table)
        keys = [
            blake2b(table[a:b].data, digest_size=16).digest()
            for a, b in pairwise(self._bounds.tolist())
        ]
        grid, distinct = pd.factorize(np.array(keys, dtype=object))
        return grid, list(distinct)
