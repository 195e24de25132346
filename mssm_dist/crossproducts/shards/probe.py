"""What a shard reports of a trial step, for the line search."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Probe:
    """The effects of a change d of the linear predictors."""

    change: float
    """In the deviance. It is infinite where the distribution ceases to exist."""
    curvature: float
    """d'Wd, with the working weights."""
    reach: float
    """The largest |d|."""

    @staticmethod
    def total(parts: Sequence["Probe"]) -> "Probe":
        return Probe(
            sum(part.change for part in parts),
            sum(part.curvature for part in parts),
            max(part.reach for part in parts),
        )
