"""Family-wise p-values from flipping the signs of the units' scores, in all channels alike.

The sign-flip score test: Hemerik, Goeman and Finos (2020), JRSS B 82, 841.
"""

from collections.abc import Mapping

import numpy as np
from scipy import special

from mssm_dist.arrays import Bools, Floats, Ints, Sparse, slices
from mssm_dist.inference.by_unit.clusters import Graph
from mssm_dist.inference.by_unit.methods import METHODS
from mssm_dist.inference.by_unit.resampling import Settings
from mssm_dist.inference.by_unit.unit_scores import UnitScores
from mssm_dist.linalg.matrices import submatrix

_LEAST_SHARE, _CLUSTER_LEVEL = 1e-12, 0.95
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
    """The statistic of every tested point of some channels, and its distribution under sign flips.

    The statistic is t, or the square root of F if `is_joint`. `scores` holds the tested channels,
    by their number. `points` has the flat index of each tested point in the table of channels by
    `n_points`, and `neighbours` is that table's adjacency.
    """

    def __init__(
        self,
        scores: Mapping[int, UnitScores],
        n_points: int,
        neighbours: Sparse,
        settings: Settings,
        *,
        is_joint: bool = False,
    ) -> None:
        self.channels = channels = list(scores.values())
        is_flipped = np.max([each.shares.max(axis=1) for each in channels], axis=0) > _LEAST_SHARE
        self.n_flipped = int(is_flipped.sum())
        settings.require_units(self.n_flipped)
        self.points = np.concatenate([k * n_points + each.points for k, each in scores.items()])
        self.rank, self._is_joint = max(len(each.loadings) for each in channels), is_joint
        self.statistic = self._signed(np.concatenate([each.statistic for each in channels]))
        self.graph = Graph.of(submatrix(neighbours, self.points, self.points))
        self.threshold = self._threshold(settings.threshold)
        self.signs, self.of_crossed = self._signs(is_flipped, settings)

    @property
    def is_exact(self) -> bool:
        """Whether every pattern of signs is used."""
        return not self.of_crossed and len(self.signs) + 1 == 2 ** (self.n_flipped - 1)

    def batches(self) -> list[slice]:
        """The resamples, in runs whose maps fit into memory together."""
        return list(slices(len(self.signs), max(1, _POINTS_AT_ONCE // len(self.statistic))))

    def maxima(self, method: str, resamples: slice) -> Floats:
        """The largest score in the map of each of these resamples."""
        maps = self._signed(np.hstack([self._flipped(each, resamples) for each in self.channels]))
        return np.array([self._score(method, each).max() for each in maps])

    def p_values(self, method: str, maxima: Floats) -> Floats:
        """For each point, the share of maps whose largest score reaches the point's own.

        The observed map counts as one of them.
        """
        scores = self._score(method, self.statistic) * (1 - _TIES)
        return (len(maxima) + 1 - np.searchsorted(np.sort(maxima), scores)) / (len(maxima) + 1)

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

    def _signed(self, values: Floats) -> Floats:
        return np.abs(values) if self._is_joint else values

    def _threshold(self, given: float | None) -> float:
        if given is not None:
            return float(np.sqrt(given) if self._is_joint else given)
        df = self.rank, self.rank * (self.n_flipped - 1)
        return float(np.sqrt(special.fdtri(*df, _CLUSTER_LEVEL)))

    def _signs(self, is_flipped: Bools, settings: Settings) -> tuple[Floats, dict[str, Floats]]:
        """Those of the units, and those of the levels of each crossed factor."""
        sizes: dict[str, int] = {}
        for part in (part for channel in self.channels for part in channel.crossed):
            sizes[part.name] = max(sizes.get(part.name, 0), len(part.root))
        n_resamples = int(settings.n_resamples)
        if not sizes:
            return sign_patterns(is_flipped, n_resamples, settings.seed), {}
        random = np.random.default_rng(settings.seed)
        units, *levels = (
            random.choice([-1.0, 1.0], (n_resamples, size))
            for size in (len(is_flipped), *sizes.values())
        )
        return units * is_flipped, dict(zip(sizes, levels, strict=True))

    def _flipped(self, channel: UnitScores, resamples: slice) -> Floats:
        signs = self.signs[resamples]
        crossed = {name: each[resamples] for name, each in self.of_crossed.items()}
        step = max(16, _ENTRIES_IN_CACHE // (channel.weights.size * len(channel.loadings)))
        return np.vstack(
            [
                channel.flipped(signs[run], {name: each[run] for name, each in crossed.items()})
                for run in slices(len(signs), step)
            ]
        )
