"""One look at the whole response before a fit: is it in the family's range, and how large?"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mssm_dist.arrays import Bools, Floats
from mssm_dist.design.observations import Observations
from mssm_dist.design.plan import Plan
from mssm_dist.design.response import ResponseRange, places_in, response_of
from mssm_dist.errors import InputError
from mssm_dist.families.family import Moments
from mssm_dist.text import counted


@dataclass(frozen=True)
class Violations:
    """How many rows break a rule, and the first of them in words."""

    count: int = 0
    first: str = ""

    @staticmethod
    def among(observed: Observations, y: Floats, violates: Bools) -> "Violations":
        if not violates.any():
            return Violations()
        row = np.flatnonzero(violates)[np.argmin(observed.positions[violates])]
        return Violations(int(violates.sum()), f"row {observed.rows.frame.index[row]} ({y[row]:g})")

    @staticmethod
    def total(parts: Sequence["Violations"]) -> "Violations":
        first = next((part.first for part in parts if part.count), "")
        return Violations(sum(part.count for part in parts), first)

    def __str__(self) -> str:
        return f"{counted(self.count, 'row')}, first in {self.first}"


@dataclass(frozen=True)
class ResponseSummary:
    """`weight` sums the prior weights, and `offsets` are the mean offsets of the predictors."""

    extent: ResponseRange
    weight: float
    moments: Moments
    offsets: Floats
    outside: Violations
    fractional: Violations

    @staticmethod
    def of(plan: Plan, observed: Observations) -> "ResponseSummary":
        family, response = plan.spec.family, response_of(plan.spec, plan.classes, observed)
        y, weights, offsets = response.y, response.weights, plan.design.offsets_of(observed.rows)
        weight = float(weights.sum())
        mean = float(weights @ y / weight)
        sd = float(np.sqrt(weights @ (y - mean) ** 2 / weight))
        return ResponseSummary(
            ResponseRange.of(y, offsets[:, 0], places_in(observed.rows.frame)),
            weight,
            Moments(mean, sd, family.averages(response).tolist()),
            weights @ offsets / weight,
            Violations.among(observed, y, family.is_outside(y)),
            Violations.among(observed, y, family.is_fractional(response)),
        )

    @staticmethod
    def total(parts: Sequence["ResponseSummary"]) -> "ResponseSummary":
        weight = sum(part.weight for part in parts)
        shares = np.array([part.weight for part in parts]) / weight
        means, sds = np.array([[part.moments.mean, part.moments.sd] for part in parts]).T
        mean = float(shares @ means)
        sd = float(np.sqrt(shares @ (sds**2 + (means - mean) ** 2)))
        return ResponseSummary(
            ResponseRange.total([part.extent for part in parts]),
            weight,
            Moments(mean, sd, (shares @ np.array([p.moments.averages for p in parts])).tolist()),
            shares @ np.array([part.offsets for part in parts]),
            Violations.total([part.outside for part in parts]),
            Violations.total([part.fractional for part in parts]),
        )

    def require_fit(self, plan: Plan, name: str) -> None:
        """Refuse a response, called `name`, that the family cannot describe."""
        family = plan.spec.family
        if self.outside.count:
            raise InputError(
                f"For the family {family.name!r}, {name} must be {family.support}. It is not in "
                f"{self.outside}. Correct or remove these rows, or choose another family."
            )
        # Equal counts from unequal exposures are rates that vary.
        if not (family.is_discrete and plan.design.offsets and self.extent.low > 0):
            self.extent.require_variation(name)
        family.typical(self.moments)

    def centres(self, plan: Plan) -> Floats:
        """What the constant of each linear predictor starts from, or 0 if it has none."""
        typical = plan.spec.family.typical(self.moments) - self.offsets
        has_constant = [plan.design.constant_of(k) is not None for k in range(len(typical))]
        return np.where(has_constant, typical, 0.0)

    def data_warnings(self) -> list[str]:
        if not self.fractional.count:
            return []
        return [
            f"The response is no whole count in {self.fractional}, so the standard errors are "
            "only as good as the family's variance. For shares or rates, name the number of tries "
            "or the exposure in `weights`."
        ]
