"""Clusters of neighbouring points whose statistics have one sign, and scores from them."""

from dataclasses import dataclass

import numpy as np

from mssm_dist.arrays import Floats, Ints, Sparse


@dataclass(frozen=True, eq=False)
class Graph:
    """The neighbours of point i are `others[starts[i] : starts[i + 1]]`."""

    starts: Ints
    others: Ints

    @classmethod
    def of(cls, adjacency: Sparse) -> "Graph":
        return cls(adjacency.indptr.astype(np.int32), adjacency.indices.astype(np.uint32))

    def clusters(self, values: Floats, threshold: float) -> Ints:
        """For each point beyond ±`threshold`, one point that names its cluster. Else −1."""
        from mssm_dist.inference.by_unit import cluster_loops

        beyond = np.flatnonzero(np.abs(values) > threshold)
        return cluster_loops.roots(values, beyond, self.starts, self.others)

    def masses(self, values: Floats, threshold: float, base: float = 0.0) -> Floats:
        """Cluster mass: the sum of the heights above `base` over each point's cluster, or 0."""
        roots = self.clusters(values, threshold) + 1
        return np.where(roots, np.bincount(roots, np.abs(values) - base)[roots], 0.0)

    def enhanced(self, values: Floats) -> Floats:
        """Threshold-free cluster enhancement: Smith and Nichols (2009), NeuroImage 44, 83.

        ∫ e(h)^½ h² dh up to each point's height, with e(h) the size of its cluster above h.
        """
        from mssm_dist.inference.by_unit import cluster_loops

        return cluster_loops.enhanced(values, np.argsort(-np.abs(values)), self.starts, self.others)
