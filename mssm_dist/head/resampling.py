"""From the scores of all channels to the points that a whole-head test compares."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil, log2
from numbers import Real

import numpy as np
from scipy import special

from mssm_dist.arguments import choose, require_count, require_level, require_seed
from mssm_dist.arrays import Bools, Floats, Ints, Sparse
from mssm_dist.errors import InputError
from mssm_dist.head.clusters import Graph
from mssm_dist.head.sign_flips import METHODS, Head, sign_patterns
from mssm_dist.head.unit_scores import UnitScores
from mssm_dist.linalg.matrices import submatrix
from mssm_dist.text import counted

_MOST_CROSSED = 0.5
_LEAST_SHARE = 1e-12
_CLUSTER_LEVEL = 0.95


@dataclass(frozen=True)
class Settings:
    over: str
    method: str = "max_t"
    n_resamples: int = 5000
    seed: int | None = 0
    level: float = 0.95
    threshold: float | None = None

    def __post_init__(self) -> None:
        choose("method", self.method, METHODS)
        require_count("n_resamples", self.n_resamples)
        require_seed(self.seed)
        require_level(self.level)
        if self.level <= 0.5:
            raise InputError(
                f"level={self.level:g} is the confidence, as in difference(). For false alarms in "
                "5 % of studies, use level=0.95."
            )
        if 1 / (self.n_resamples + 1) > self.alpha:
            raise InputError(
                f"With n_resamples={self.n_resamples} the smallest possible p-value is "
                f"{1 / (self.n_resamples + 1):.3g}, which is above {self.alpha:g}. Use "
                f"{ceil(1 / self.alpha) - 1} or more."
            )
        if self.threshold is not None and self.method != "cluster":
            raise InputError('Only method="cluster" has a threshold. Leave it out.')
        given: object = 1 if self.threshold is None else self.threshold
        if not isinstance(given, Real) or not 0 < float(given) < np.inf:
            raise InputError(f"threshold={given!r}: use a value of t above 0, such as 2.")

    @property
    def alpha(self) -> float:
        return round(1 - float(self.level), 12)

    def require_units(self, count: int) -> None:
        if (smallest := 2.0 ** (1 - max(count, 1))) > self.alpha:
            raise InputError(
                f"over={self.over!r} has {counted(count, 'unit')} with data on this "
                f"difference, so the smallest possible p-value is {smallest:g}, which is above "
                f"{self.alpha:g}. This level needs {ceil(1 - log2(self.alpha))} units. A finer "
                'unit, such as over="series", gives a test that speaks only of the units at hand.'
            )


@dataclass(frozen=True, eq=False)
class Resampling:
    """`points` are the places of the head's points in the table of channels by rows, flattened."""

    head: Head
    points: Ints
    is_flipped: Bools
    signs: Floats

    @classmethod
    def of(
        cls, scores: dict[int, UnitScores], n_rows: int, neighbours: Sparse, settings: Settings
    ) -> "Resampling":
        """`scores` are those of the channels that are tested, by their number."""
        channels = list(scores.values())
        _require_little_crossed(channels, settings.over)
        is_flipped = np.max([each.shares.max(axis=1) for each in channels], axis=0) > _LEAST_SHARE
        settings.require_units(n_units := int(is_flipped.sum()))
        points = np.concatenate([slot * n_rows + each.rows for slot, each in scores.items()])
        threshold = settings.threshold or special.stdtrit(n_units - 1, (1 + _CLUSTER_LEVEL) / 2)
        head = Head(channels, Graph.of(submatrix(neighbours, points, points)), float(threshold))
        signs = sign_patterns(is_flipped, int(settings.n_resamples), settings.seed)
        return cls(head, points, is_flipped, signs)


def _require_little_crossed(channels: Sequence[UnitScores], over: str) -> None:
    share = np.concatenate([channel.crossed for channel in channels]).mean()
    if share > _MOST_CROSSED:
        raise InputError(
            f"Random terms that are crossed with {over!r} cause {share:.0%} of this difference's "
            f"variance, and flipping {over!r} does not reproduce that. Name their factor as `over`."
        )
