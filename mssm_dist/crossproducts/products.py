"""Cross-products as values that add: over chunks of rows, and over values of ρ."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np
import pandas as pd
from scipy import sparse

from mssm_dist.arrays import Floats, Ints, Matrix
from mssm_dist.linalg.coupling import SharedCoupling
from mssm_dist.linalg.levels import LevelMatrices
from mssm_dist.linalg.tiling import Tiling
from mssm_dist.terms.rows import examples


@dataclass(frozen=True, eq=False)
class Gram:
    """What all responses on the same rows share.

    `matrix` is X'WX of the layout's assembled terms. On the shared path, `levels` holds the rest,
    and equal `grid_keys` mark equal grids across chunks.
    """

    matrix: Matrix
    n_rows: int
    log_jacobian: float
    levels: LevelMatrices | None = None
    grid_keys: Sequence[bytes] = ()

    @staticmethod
    def total(chunks: Sequence["Gram"]) -> "Gram":
        if len(chunks) == 1:
            return chunks[0]
        summed = Gram(
            reduce(add, (chunk.matrix for chunk in chunks)),
            sum(chunk.n_rows for chunk in chunks),
            sum(chunk.log_jacobian for chunk in chunks),
        )
        levels = [chunk.levels for chunk in chunks if chunk.levels is not None]
        if not levels:
            return summed
        keys = np.array([key for chunk in chunks for key in chunk.grid_keys], dtype=object)
        merged, distinct = pd.factorize(keys)
        return replace(summed, levels=_joined(levels, merged), grid_keys=list(distinct))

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


def _joined(chunks: Sequence[LevelMatrices], merged: Ints) -> LevelMatrices:
    """`merged` gives the common number of each grid of each chunk in turn."""
    couplings = [_shared(chunk) for chunk in chunks]
    starts = np.cumsum([0, *(len(chunk.blocks) for chunk in chunks)])
    grid = [merged[start + each.grid] for start, each in zip(starts, couplings, strict=False)]
    kept = examples(merged)
    tiling = Tiling(
        couplings[0].tiling.shapes,
        sparse.vstack([each.tiling.constants for each in couplings], format="csr"),
        np.concatenate(grid),
        len(kept),
    )
    cross = np.concatenate([each.cross for each in couplings])[kept]
    return LevelMatrices(
        np.concatenate([chunk.columns for chunk in chunks]),
        np.concatenate([chunk.blocks for chunk in chunks])[kept],
        SharedCoupling(cross, tiling, couplings[0].transform),
    )
