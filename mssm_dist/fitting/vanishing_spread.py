"""Fits whose spread falls to zero, where the likelihood has no maximum.

A flat trial does that. So can the EFS update at a lone extreme row: it holds the Hessian fixed, and
so misses the price that REML puts on a vanishing spread.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np

from mssm_dist.arrays import Floats
from mssm_dist.crossproducts.shards.collection import Shards
from mssm_dist.crossproducts.shards.family import FamilyShard
from mssm_dist.design.plan import Plan
from mssm_dist.design.response_summary import ResponseSummary
from mssm_dist.errors import InputError
from mssm_dist.families.location_scale import LocationScale
from mssm_dist.fitting.estimate import Estimate

# Relative to the typical fitted spread, and to that of the whole response.
_COLLAPSED, _FLOOR = 1e-4, 1e-2
_STIFF_PER_ROW = 1e5
_STIFFENINGS = (10, 100, 1e3, 1e5)


def fit_with_positive_spread(
    fit: Callable[[Plan], Estimate],
    plan: Plan,
    shards: Shards[FamilyShard],
    summary: ResponseSummary,
) -> Estimate:
    family = plan.spec.family
    if family.is_user_defined:
        return _fit_user_family(fit, plan)
    if not family.models_spread or family.floor is not None:
        return fit(plan)
    restarts = _Restarts(fit, plan, cast(LocationScale, family), shards, summary)
    for attempt in _starts(plan):
        if found := restarts.unless_collapsed(attempt):
            return replace(found, spec=plan.spec)
    floored = restarts.floored()
    return restarts.stiffer_than(floored) or floored


def _fit_user_family(fit: Callable[[Plan], Estimate], plan: Plan) -> Estimate:
    """Its spread is unknown, so a collapse shows only as a fit that breaks down."""
    *earlier, last = _starts(plan)
    for attempt in earlier:
        with suppress(InputError):
            found = fit(attempt)
            if found.converged or found.n_iter >= plan.spec.control.max_iter:
                return found
    return replace(fit(last), spec=plan.spec)


@dataclass(frozen=True, eq=False)
class _Restarts:
    fit: Callable[[Plan], Estimate]
    plan: Plan
    family: LocationScale
    shards: Shards[FamilyShard]
    summary: ResponseSummary

    def unless_collapsed(self, plan: Plan) -> Estimate | None:
        try:
            with np.errstate(all="ignore"):  # The weights overflow on the way to a collapse.
                found = self.fit(plan)
        except InputError as error:
            if isinstance(error.__cause__, np.linalg.LinAlgError):
                return None
            raise
        least, typical = self._spreads(found)
        is_sound = least > _COLLAPSED * typical and (found.converged or least > self._floor)
        return found if is_sound else None

    def floored(self) -> Estimate:
        family, spec = replace(self.family, floor=self._floor), self.plan.spec
        found = self.fit(replace(self.plan, spec=replace(spec, family=family)))
        warning = (
            f"The spread of some rows falls towards 0, so the fit uses floor={family.floor:.3g}, "
            f"and the least spread is now {self._spreads(found)[0]:.3g}. The mean fits these rows "
            "exactly. Mark flat trials as missing, merge levels with very few rows, or simplify "
            "the formulas."
        )
        return replace(found, spec=spec, warnings=(warning, *found.warnings))

    def stiffer_than(self, floored: Estimate) -> Estimate | None:
        """The best by REML of the fits that hold the spread's λ higher, if it is the better one."""
        values = dict(zip(self.plan.design.smoothing_names, floored.smoothing, strict=True))
        best, names = floored, _of_spread(self.plan)
        for factor in _STIFFENINGS if names else ():
            held = {name: factor * values[name] for name in names}
            if found := self.unless_collapsed(_controlled(self.plan, fixed_smoothing=held)):
                if not (found.converged and found.reml < best.reml):
                    break
                best = found
        if best is floored:
            return None
        warning = (
            "The update of the smoothing parameters drove the spread of a few rows towards 0, so "
            "those of the spread were held at the best of some higher values. Look for flat "
            "trials and for covariates with lone extreme values, or simplify the second formula."
        )
        return replace(best, warnings=(warning, *best.warnings))

    @property
    def _floor(self) -> float:
        overall = self.family.log_spreads(self.family.typical(self.summary.moments)[None])
        return _FLOOR * float(np.exp(overall[0]))

    def _spreads(self, estimate: Estimate) -> Floats:
        """The least, and the geometric mean."""
        coef = self.plan.design.shifted(estimate.coef, -self.summary.centres(self.plan))
        parts = self.shards.total(partial(_log_spreads, self.family, coef), np.vstack, "spread")
        return np.exp([parts[:, 0].min(), parts[:, 1].sum() / self.plan.n_rows])


def _starts(plan: Plan) -> Iterator[Plan]:
    """The plan, and then one from a smooth spread, which can lead to a proper local optimum."""
    yield plan
    if (names := _of_spread(plan)) and plan.spec.control.start_smoothing is None:
        yield _controlled(plan, start_smoothing=dict.fromkeys(names, _STIFF_PER_ROW * plan.n_rows))


def _of_spread(plan: Plan) -> list[str]:
    """The smoothing parameters of the later predictors, unless the user has fixed some."""
    terms = plan.design.terms if plan.spec.control.fixed_smoothing is None else ()
    return [penalty.name for term in terms if term.parameter for penalty in term.penalties]


def _controlled(plan: Plan, **settings: Any) -> Plan:
    return replace(plan, spec=replace(plan.spec, control=replace(plan.spec.control, **settings)))


def _log_spreads(family: LocationScale, coef: Floats, shard: FamilyShard) -> Floats:
    found = np.concatenate([family.log_spreads(piece.eta(coef)) for piece in shard.pieces])
    return np.array([[found.min(), found.sum()]])
