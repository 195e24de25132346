"""Family-wise p-values from flipping the signs of the units' scores, in all channels alike.

The sign-flip score test: Hemerik, Goeman and Finos (2020), JRSS B 82, 841.
"""

from collections.abc import Collection, Iterator, Mapping

import numpy as np
from scipy import special

from mssm_dist.arrays import Bools, Floats, Ints, Sparse, slices
from mssm_dist.errors import InputError
from mssm_dist.head.clusters import Graph
from mssm_dist.head.methods import METHODS
from mssm_dist.head.resampling import Settings
from mssm_dist.head.unit_scores import UnitScores
from mssm_dist.linalg.matrices import submatrix

_MOST_CROSSED, _LEAST_SHARE, _CLUSTER_LEVEL = 0.5, 1e-12, 0.95
_POINTS_AT_ONCE, _ENTRIES_IN_CACHE = 2**22, 2**17
_TIES = 1e-6


def sign_patterns(is_flipped: Bools, n_resamples: int, seed: int | None) -> Floats:
    """A row of ±1 for each resample, with 0 for units that are not flipped.

    If `n_resamples` allows, all patterns are listed but the observed one. A pattern and its
    negative count as one, since the test is two-sided.
    """
    n_units = int(is_flipped.sum())
    if 2 ** (n_units - 1) - 1 <= n_resamples:
        bits = np.arange(1, 2 ** (n_units - 1))[:, None] >> np.arange(n_units) & 1
    else:
        bits = np.random.default_rng(seed).integers(2, size=(n_resamples, n_units))
    signs = np.zeros((len(bits), len(is_flipped)))
    signs[:, is_flipped] = 1 - 2 * bits
    return signs


class SignFlipTest:
    """The t of every tested point (channel, row), and its distribution under sign flips.

    `scores` holds the tested channels, by their number. `points` has the flat index of each tested
    point in the table of channels by `n_rows` rows, and `neighbours` is that table's adjacency.
    """

    def __init__(
        self, scores: Mapping[int, UnitScores], n_rows: int, neighbours: Sparse, settings: Settings
    ) -> None:
        self.channels = channels = list(scores.values())
        if (share := np.concatenate([each.crossed for each in channels]).mean()) > _MOST_CROSSED:
            raise InputError(
                f"Random terms that are crossed with {settings.over!r} cause {share:.0%} of this "
                f"difference's variance, and flipping {settings.over!r} does not reproduce that. "
                "Name their factor as `over`."
            )
        is_flipped = np.max([each.shares.max(axis=1) for each in channels], axis=0) > _LEAST_SHARE
        self.n_flipped = int(is_flipped.sum())
        settings.require_units(self.n_flipped)
        self.points = np.concatenate([slot * n_rows + each.rows for slot, each in scores.items()])
        self.statistic = np.concatenate([each.statistic for each in channels])
        self.graph = Graph.of(submatrix(neighbours, self.points, self.points))
        critical_t = special.stdtrit(self.n_flipped - 1, (1 + _CLUSTER_LEVEL) / 2)
        self.threshold = float(settings.threshold or critical_t)
        self.signs = sign_patterns(is_flipped, int(settings.n_resamples), settings.seed)

    def p_values(self, methods: Collection[str]) -> dict[str, Floats]:
        """For each point, the share of maps whose largest score reaches the point's own.

        The observed map counts as one of them.
        """
        maxima = [[self._score(name, each).max() for name in methods] for each in self._null_maps()]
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
        return METHODS[method].score(self.graph, values, self.threshold)

    def _null_maps(self) -> Iterator[Floats]:
        """The map of t under each sign pattern."""
        for run in slices(len(self.signs), max(1, _POINTS_AT_ONCE // len(self.statistic))):
            yield from np.hstack([_flipped(channel, self.signs[run]) for channel in self.channels])


def _flipped(channel: UnitScores, signs: Floats) -> Floats:
    step = max(16, _ENTRIES_IN_CACHE // channel.weights.size)
    return np.vstack([channel.flipped(signs[run]) for run in slices(len(signs), step)])
