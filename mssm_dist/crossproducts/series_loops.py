"""Compiled sums over series. Importing this module loads numba."""

import numpy as np

from mssm_dist.arrays import Floats, Ints
from mssm_dist.linalg.kernels import compiled


@compiled
def add_by_unit(
    constants: Floats,
    kernels: Floats,
    products: Floats,
    vectors: Floats,
    sums: Floats,
    starts: Ints,
    which: Ints,
    places: Ints,
    grid: Ints,
    units: Ints,
) -> None:
    """Add Pⱼ'KₚPⱼV to the unit of each series j, and Pⱼ'tⱼ to the first column of that.

    A row of `places` has a constant's first raw column, its first column of T, and their number.
    """
    n_vectors = vectors.shape[1]
    in_time = np.empty((kernels.shape[1], n_vectors))
    for j in range(len(grid)):
        in_time[:] = 0.0
        for entry in range(starts[j], starts[j + 1]):
            column, time, count = places[which[entry]]
            for a in range(count):
                for v in range(n_vectors):
                    in_time[time + a, v] += constants[entry] * vectors[column + a, v]
        weighted = kernels[grid[j]] @ in_time
        weighted[:, 0] += products[j]
        for entry in range(starts[j], starts[j + 1]):
            column, time, count = places[which[entry]]
            for a in range(count):
                for v in range(n_vectors):
                    sums[column + a, units[j], v] += constants[entry] * weighted[time + a, v]


@compiled
def add_by_series(
    constants: Floats,
    residuals: Floats,
    vectors: Floats,
    scores: Floats,
    starts: Ints,
    which: Ints,
    places: Ints,
) -> None:
    """Add V'Pⱼ'uⱼ to `scores[k, j]`, for each uⱼ = `residuals[k, j]`."""
    for k in range(len(residuals)):
        for j in range(len(starts) - 1):
            for entry in range(starts[j], starts[j + 1]):
                column, time, count = places[which[entry]]
                for a in range(count):
                    weight = constants[entry] * residuals[k, j, time + a]
                    for v in range(vectors.shape[1]):
                        scores[k, j, v] += weight * vectors[column + a, v]
