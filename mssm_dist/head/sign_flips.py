"""Family-wise p-values from flipping the signs of the units' scores, in all channels alike."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mssm_dist.arrays import Bools, Floats, Ints, slices
from mssm_dist.head.clusters import Graph
from mssm_dist.head.unit_scores import UnitScores

METHODS = ("max_t", "tfce", "cluster")
_POINTS_AT_ONCE, _ENTRIES_IN_CACHE = 2**22, 2**17
_TIES = 1e-6


def sign_patterns(is_flipped: Bools, n_resamples: int, seed: int | None) -> Floats:
    """A row for each resample. If they are few enough: all but the data's own, up to mirroring."""
    n_units = int(is_flipped.sum())
    if 2 ** (n_units - 1) - 1 <= n_resamples:
        bits = np.arange(1, 2 ** (n_units - 1))[:, None] >> np.arange(n_units) & 1
    else:
        bits = np.random.default_rng(seed).integers(2, size=(n_resamples, n_units))
    signs = np.zeros((len(bits), len(is_flipped)))
    signs[:, is_flipped] = 1 - 2 * bits
    return signs


@dataclass(frozen=True, eq=False)
class Head:
    """Its points are the tested rows of each channel in turn. Clusters form beyond `threshold`."""

    channels: Sequence[UnitScores]
    graph: Graph
    threshold: float

    @cached_property
    def statistic(self) -> Floats:
        return np.concatenate([channel.statistic for channel in self.channels])

    def p_values(self, methods: Sequence[str], signs: Floats) -> dict[str, Floats]:
        """The share of all maps, the data's among them, whose best point scores as high or more."""
        maxima = [[self._score(name, each).max() for name in methods] for each in self._maps(signs)]
        found: dict[str, Floats] = {}
        for name, null in zip(methods, np.sort(maxima, axis=0).T, strict=True):
            n_lower = np.searchsorted(null, self._score(name, self.statistic) * (1 - _TIES))
            found[name] = (len(null) + 1 - n_lower) / (len(null) + 1)
        return found

    def clusters(self, p_values: Floats, alpha: float) -> Ints:
        """Number the clusters of significant points from 1, by p and then mass. Others get 0."""
        values = np.where(p_values <= alpha, self.statistic, 0)
        roots, labels = np.unique(np.r_[-1, self.graph.clusters(values, 0.0)], return_inverse=True)
        least = np.r_[0, np.ones(len(roots) - 1)]
        np.minimum.at(least, labels[1:], p_values)
        order = np.lexsort((-np.bincount(labels[1:], np.abs(values), len(roots)), least))
        return np.argsort(order)[labels[1:]]

    def _score(self, method: str, values: Floats) -> Floats:
        if method == "max_t":
            return np.abs(values)
        if method == "tfce":
            return self.graph.enhanced(values)
        return self.graph.masses(values, self.threshold)

    def _maps(self, signs: Floats) -> Iterator[Floats]:
        step = max(1, _POINTS_AT_ONCE // len(self.statistic))
        for run in slices(len(signs), step):
            yield from np.hstack([_flipped(channel, signs[run]) for channel in self.channels])


def _flipped(channel: UnitScores, signs: Floats) -> Floats:
    step = max(16, _ENTRIES_IN_CACHE // channel.weights.size)
    return np.vstack([channel.flipped(signs[run]) for run in slices(len(signs), step)])
