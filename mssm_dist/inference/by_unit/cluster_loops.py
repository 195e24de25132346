"""Compiled loops that merge points into clusters. Importing this module loads numba."""

import numpy as np

from mssm_dist.arrays import Floats, Ints
from mssm_dist.linalg.kernels import compiled


@compiled
def _merge(values: Floats, order: Ints, starts: Ints, others: Ints) -> tuple[Ints, Ints]:
    """Add the points in `order`. Each becomes the parent of the clusters that it touches.

    Gives each point's parent, or itself, and the size of its cluster when it was added.
    """
    parents, sizes = np.arange(len(values)), np.ones(len(values), dtype=np.int32)
    # A union-find forest, joined by size. `latest` has the last point of each root's cluster.
    forest, latest = parents.astype(np.uint32), parents.astype(np.uint32)
    sides, touched = np.zeros(len(values), dtype=np.int8), np.empty(len(values) + 1, np.uint32)
    for point in order:
        side = sides[point] = 1 if values[point] > 0 else -1
        root, count = forest[point], 0
        # Gathered first, since a branch on the side would be mispredicted half of the time.
        for other in others[starts[point] : starts[point + 1]]:
            touched[count] = other
            count += sides[other] == side
        for other in touched[:count]:
            top = forest[other]
            while forest[top] != top:
                top = forest[other] = forest[top]
            if top != root:
                child = latest[top]
                root, lesser = (top, root) if sizes[child] >= sizes[point] else (root, top)
                forest[lesser], latest[root], parents[child] = root, point, point
                sizes[point] += sizes[child]
    return parents, sizes


@compiled
def roots(values: Floats, order: Ints, starts: Ints, others: Ints) -> Ints:
    parents, roots = _merge(values, order, starts, others)[0], np.full(len(values), -1)
    for point in order[::-1]:
        roots[point] = point if parents[point] == point else roots[parents[point]]
    return roots


@compiled
def enhanced(values: Floats, order: Ints, starts: Ints, others: Ints) -> Floats:
    """A cluster keeps its size from its last point's height down to its parent's."""
    parents, sizes = _merge(values, order, starts, others)
    integrals, scores = np.abs(values) ** 3 / 3, np.zeros(len(values))
    for point in order[::-1]:
        parent = parents[point]
        below = 0.0 if parent == point else integrals[parent]
        scores[point] = scores[parent] + np.sqrt(sizes[point]) * (integrals[point] - below)
    return scores
