"""The response of a fit, and the few numbers about it that are needed before the fit."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mssm_dist.arrays import Floats
from mssm_dist.design.design import Design
from mssm_dist.errors import InputError
from mssm_dist.model.observations import Observations
from mssm_dist.model.plan import Plan


@dataclass(frozen=True)
class Extent:
    """A response's count and range, and its sum less the offsets."""

    count: int
    sum: float
    low: float
    high: float

    @staticmethod
    def of(values: Floats, offset: Floats) -> "Extent":
        low, high = np.min(values, initial=np.inf), np.max(values, initial=-np.inf)
        return Extent(
            len(values), float(values.sum(dtype=np.float64) - offset.sum()), float(low), float(high)
        )

    @staticmethod
    def total(parts: Sequence["Extent"]) -> "Extent":
        return Extent(
            sum(part.count for part in parts),
            sum(part.sum for part in parts),
            min(part.low for part in parts),
            max(part.high for part in parts),
        )

    def centre(self, design: Design) -> float:
        """What to take from the response, so that a DC offset costs the squares no digits."""
        return 0.0 if design.constant is None else self.sum / self.count

    def require_variation(self, name: str) -> None:
        low, high = self.low, self.high
        if not self.count:
            raise InputError(f"{name} is missing in every row, so there is nothing to fit.")
        if not np.isfinite([low, high]).all():
            raise InputError(f"{name} has infinite values. Correct them, or mark them as missing.")
        if high - low <= 1e-14 * abs(high):
            raise InputError(
                f"{name} is flat: it is {high:g} in every row, so there is nothing to fit."
            )
        if high - low < 1e-100:
            raise InputError(
                f"{name} spans only {high - low:g}, too little to square. Change its units."
            )


def response_of(plan: Plan, observed: Observations) -> Floats:
    return observed.rows.numbers(plan.spec.response.text)
