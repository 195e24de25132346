"""The settings of the whole-head test, and the checks that they allow a significant result."""

from dataclasses import dataclass
from math import ceil, log2
from numbers import Real

import numpy as np

from mssm_dist.arguments import choose, require_count, require_level, require_seed
from mssm_dist.errors import InputError
from mssm_dist.inference.by_unit.methods import METHODS
from mssm_dist.text import counted


@dataclass(frozen=True)
class Settings:
    """The arguments of a test that govern the resampling."""

    over: str
    method: str = "max_t"
    n_resamples: int = 5000
    seed: int | None = 0
    level: float = 0.95
    threshold: float | None = None

    def __post_init__(self) -> None:
        choose("method", self.method, tuple(METHODS))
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
        if self.threshold is not None and not METHODS[self.method].has_threshold:
            names = " or ".join(f'"{name}"' for name, m in METHODS.items() if m.has_threshold)
            raise InputError(f"Only method={names} has a threshold. Leave it out.")
        given: object = 1 if self.threshold is None else self.threshold
        if not isinstance(given, Real) or not 0 < float(given) < np.inf:
            raise InputError(f"threshold={given!r}: use a value of t or F above 0, such as 2.")

    @property
    def alpha(self) -> float:
        return round(1 - float(self.level), 12)

    def require_units(self, count: int) -> None:
        if (smallest := 2.0 ** (1 - max(count, 1))) > self.alpha:
            raise InputError(
                f"over={self.over!r} has {counted(count, 'unit')} with data on this "
                f"difference, so the smallest possible p-value is {smallest:g}, which is above "
                f"{self.alpha:g}. This level needs {ceil(1 - log2(self.alpha))} units. A finer "
                'unit, such as over="series", gives a test that speaks only of the units at hand. '
                "It needs a formula without their random curves by condition or covariate."
            )
