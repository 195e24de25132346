"""Compiled loops over sparse Cholesky factors. Importing this module loads numba.

A matrix comes as the arrays of its compressed columns. Those of L are sorted, start at the diagonal
and are *closed*: they hold all fill, zero or not. The second row of a column is then its parent in
the elimination tree, and the solution of Lx = b is zero off the paths from b's rows to the root.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

from mssm_dist.arrays import Floats, Ints

_Function = TypeVar("_Function", bound=Callable[..., Any])
# Right-hand sides that are solved together, to share each entry of L and fill the vector unit.
_LANES = 16


def compiled(function: _Function) -> _Function:
    return cast(_Function, numba.njit(nogil=True, cache=True)(function))


@compiled
def elimination_tree(starts: Ints, rows: Ints) -> Ints:
    """The parent of each column of a symmetric pattern, or −1, by path compression.

    Davis (2006), Direct Methods for Sparse Linear Systems, section 4.1.
    """
    size = len(starts) - 1
    parent, highest = np.full(size, -1), np.full(size, -1)
    for i in range(size):
        for entry in range(starts[i], starts[i + 1]):
            j = np.int64(rows[entry])
            while 0 <= j < i:
                above = highest[j]
                highest[j] = i
                if above < 0:
                    parent[j] = i
                j = above
    return parent


@compiled
def walk_rows(starts: Ints, rows: Ints, parent: Ints, stride: int, slots: Ints, out: Ints) -> None:
    """For each entry (i, j) in every `stride`-th row of L, write i at `slots[j]` and move that on.

    With an empty `out`, this only counts.
    """
    visited = np.full(len(parent), -1)
    for i in range(0, len(parent), stride):
        for entry in range(starts[i], starts[i + 1]):
            j = np.int64(rows[entry])
            while 0 <= j <= i and visited[j] != i:
                visited[j] = i
                if len(out):
                    out[slots[j]] = i
                slots[j] += 1
                j = parent[j]


@compiled
def gather(
    starts: Ints, rows: Ints, source_starts: Ints, source_rows: Ints, source: Floats
) -> tuple[Floats, bool]:
    """The source's lower triangle on a lower pattern, and whether the pattern holds all of it."""
    values, holds_all = np.zeros(len(rows)), True
    slots = np.full(len(starts) - 1, -1)
    for j in range(len(slots)):
        for entry in range(starts[j], starts[j + 1]):
            slots[rows[entry]] = entry
        for entry in range(source_starts[j], source_starts[j + 1]):
            i = source_rows[entry]
            if slots[i] >= starts[j]:
                values[slots[i]] += source[entry]
            elif i >= j and source[entry] != 0:
                holds_all = False
    return values, holds_all


@compiled
def solve_in_place(starts: Ints, rows: Ints, lower: Floats, x: Floats) -> None:
    """x ← (LL')⁻¹x by forward and back substitution, for x of shape (size, n_vectors)."""
    size, width = x.shape
    for j in range(size):
        for lane in range(width):
            x[j, lane] /= lower[starts[j]]
        for entry in range(starts[j] + 1, starts[j + 1]):
            i, value = rows[entry], lower[entry]
            for lane in range(width):
                x[i, lane] -= value * x[j, lane]
    for j in range(size - 1, -1, -1):
        for entry in range(starts[j] + 1, starts[j + 1]):
            i, value = rows[entry], lower[entry]
            for lane in range(width):
                x[j, lane] -= value * x[i, lane]
        for lane in range(width):
            x[j, lane] /= lower[starts[j]]


@compiled
def squared_lengths(
    starts: Ints, rows: Ints, lower: Floats, b_starts: Ints, b_rows: Ints, b: Floats
) -> Floats:
    """‖L⁻¹b‖² for each sparse column b, by the sparse triangular solve of Davis (2006), ch. 3."""
    size, n_vectors = len(starts) - 1, len(b_starts) - 1
    lengths = np.zeros(n_vectors + _LANES)
    x, pivot = np.zeros((size, _LANES)), np.empty(_LANES)
    visited, reached = np.full(size, -1), np.empty(size, np.int64)
    for first in range(0, n_vectors, _LANES):
        n_reached = 0
        for vector in range(first, min(first + _LANES, n_vectors)):
            for entry in range(b_starts[vector], b_starts[vector + 1]):
                j = np.int64(b_rows[entry])
                x[j, vector - first] += b[entry]
                while visited[j] != first:
                    visited[j], reached[n_reached] = first, j
                    n_reached += 1
                    j = np.int64(rows[min(starts[j] + 1, starts[j + 1] - 1)])
        for j in np.sort(reached[:n_reached]):
            for lane in range(_LANES):
                pivot[lane] = x[j, lane] / lower[starts[j]]
                lengths[first + lane] += pivot[lane] ** 2
                x[j, lane] = 0
            for entry in range(starts[j] + 1, starts[j + 1]):
                i, value = rows[entry], lower[entry]
                for lane in range(_LANES):
                    x[i, lane] -= value * pivot[lane]
    return lengths[:n_vectors]


@compiled
def invert_selected(starts: Ints, rows: Ints, lower: Floats, inverse: Floats, known: int) -> None:
    """Z = (LL')⁻¹ on L's pattern, given its columns from `known` on, which are full.

    ZL = L⁻ᵀ gives Zᵢⱼ = (δᵢⱼ/Lⱼⱼ − Σₖ ZᵢₖLₖⱼ)/Lⱼⱼ, over the rows k > j of column j. This is
    the selected inversion of Takahashi, Fagan and Chen (1973).
    """
    for j in range(known - 1, -1, -1):
        top, end = starts[j], starts[j + 1]
        for entry in range(top + 1, end):
            k, value = rows[entry], lower[entry]
            at = starts[k]
            total = inverse[at] * value
            for below in range(entry + 1, end):
                if k >= known:
                    at = starts[k] + rows[below] - k
                while rows[at] < rows[below]:
                    at += 1
                total += inverse[at] * lower[below]
                inverse[below] += inverse[at] * value
            inverse[entry] += total
        total = 1 / lower[top]
        for entry in range(top + 1, end):
            inverse[entry] /= -lower[top]
            total -= inverse[entry] * lower[entry]
        inverse[top] = total / lower[top]
