"""Cross-products as values that add: over chunks of rows, and over values of ρ."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from operator import add
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from mssm_dist.arrays import Floats, Ints, Matrix
from mssm_dist.linalg.coupling import SharedCoupling
from mssm_dist.linalg.latest import Latest
from mssm_dist.linalg.levels import LevelMatrices
from mssm_dist.linalg.product_matrix import assembled
from mssm_dist.linalg.tiling import Tiling
from mssm_dist.terms.rows import examples


@dataclass(frozen=True, eq=False)
class Gram:
    """What all responses on the same rows share.

    `matrix` is X'WX of the layout's assembled terms. On the shared path, `levels` holds the rest.
    Equal `grid_keys` mark equal grids across chunks. While `matrix` is in product form, `by_grid`
    has the rows and the log-Jacobian of one series of each grid.
    """

    matrix: Matrix
    n_rows: int
    log_jacobian: float
    levels: LevelMatrices | None = None
    grid_keys: Sequence[bytes] = ()
    by_grid: Floats | None = None
    latest: Latest = field(default_factory=Latest, init=False)
    """What responses on these rows have built from it."""

    @cached_property
    def assembled(self) -> "Gram":
        """Smaller, if each series has a grid of its own."""
        keys = () if self.levels is None else self.grid_keys
        return replace(self, matrix=assembled(self.matrix), grid_keys=keys, by_grid=None)

    @staticmethod
    def total(chunks: Sequence["Gram"]) -> "Gram":
        if len(chunks) == 1:
            return chunks[0]
        keys = np.array([key for chunk in chunks for key in chunk.grid_keys], dtype=object)
        merged, distinct = pd.factorize(keys)
        levels = [chunk.levels for chunk in chunks if chunk.levels is not None]
        products = [chunk.matrix for chunk in chunks if chunk.by_grid is not None]
        tilings = [each.tiling for each in products or map(_shared, levels)]
        tiling = _joined(tilings, merged) if tilings else None

        def pooled(stacks: Iterable[Any]) -> Floats:
            stacked = np.concatenate(list(stacks))
            return stacked if len(distinct) == len(keys) else stacked[examples(merged)]

        if products:
            matrix = replace(
                products[0], kernels=pooled(m.kernels for m in products), tiling=tiling
            )
        else:
            matrix = reduce(add, (chunk.matrix for chunk in chunks))
        joined = None
        if levels and tiling is not None:
            cross = pooled(_shared(each).cross for each in levels)
            joined = LevelMatrices(
                np.concatenate([each.columns for each in levels]),
                pooled(each.blocks for each in levels),
                SharedCoupling(cross, tiling, _shared(levels[0]).transform),
            )
        return Gram(
            matrix,
            sum(chunk.n_rows for chunk in chunks),
            sum(chunk.log_jacobian for chunk in chunks),
            joined,
            list(distinct),
            pooled(chunk.by_grid for chunk in chunks) if products else None,
        )

    @staticmethod
    def mix(grams: Sequence["Gram"], shares: Floats, log_jacobian: float) -> "Gram":
        """A linear combination of cross-products of the same rows."""
        first = grams[0]
        mixed = replace(
            first, matrix=_mix([g.matrix for g in grams], shares), log_jacobian=log_jacobian
        )
        levels = [gram.levels for gram in grams if gram.levels is not None]
        if not levels:
            return mixed
        couplings = [_shared(each) for each in levels]
        coupling = replace(couplings[0], cross=_mix([each.cross for each in couplings], shares))
        blocks = _mix([each.blocks for each in levels], shares)
        return replace(mixed, levels=LevelMatrices(levels[0].columns, blocks, coupling))


@dataclass(frozen=True, eq=False)
class Responses:
    """X'Wy, y'Wy and, on the shared path, each level's Zⱼ'Wy. The first axis is the response."""

    vectors: Floats
    squares: Floats
    z: Floats | None = None

    def __getitem__(self, responses: slice) -> "Responses":
        """A copy, so that a part does not keep the whole in memory."""
        z = None if self.z is None else self.z[responses].copy()
        return Responses(self.vectors[responses].copy(), self.squares[responses].copy(), z)

    @staticmethod
    def total(chunks: Sequence["Responses"]) -> "Responses":
        z = [chunk.z for chunk in chunks if chunk.z is not None]
        return Responses(
            reduce(add, (chunk.vectors for chunk in chunks)),
            reduce(add, (chunk.squares for chunk in chunks)),
            np.concatenate(z, axis=1) if z else None,
        )

    @staticmethod
    def mix(responses: Sequence["Responses"], shares: Floats) -> "Responses":
        z = [each.z for each in responses if each.z is not None]
        return Responses(
            _mix([each.vectors for each in responses], shares),
            _mix([each.squares for each in responses], shares),
            _mix(z, shares) if z else None,
        )


def _mix(values: Sequence[Matrix], shares: Floats) -> Matrix:
    return reduce(add, (value * share for value, share in zip(values, shares, strict=True)))


def _shared(levels: LevelMatrices) -> SharedCoupling:
    assert isinstance(levels.coupling, SharedCoupling)
    return levels.coupling


def _joined(tilings: Sequence[Tiling], merged: Ints) -> Tiling:
    """`merged` gives the common number of each grid of each chunk in turn."""
    starts = np.cumsum([0, *(tiling.n_grids for tiling in tilings)])
    grid = [merged[start + each.grid] for start, each in zip(starts, tilings, strict=False)]
    constants = sparse.vstack([each.constants for each in tilings], format="csr")
    return Tiling(tilings[0].shapes, constants, np.concatenate(grid), int(merged.max()) + 1)
