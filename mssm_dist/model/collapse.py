"""Location-scale fits whose spread falls to zero, as it does in a flat trial.

The likelihood then has no maximum. Such a fit is made again: from a smoother spread, which can lead
to a proper local optimum, and failing that with a floor under the spread.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from mssm_dist.arrays import Floats
from mssm_dist.errors import InputError
from mssm_dist.families.location_scale import LocationScale
from mssm_dist.model.census import Census
from mssm_dist.model.estimate import Estimate
from mssm_dist.model.family_shard import FamilyShard
from mssm_dist.model.plan import Plan
from mssm_dist.model.shards import Shards

# Relative to the typical fitted spread, and to that of the whole response.
_COLLAPSED, _FLOOR = 1e-4, 1e-2
_STIFF_PER_ROW = 1e5


def fit_above_zero(
    fit: Callable[[Plan], Estimate], plan: Plan, shards: Shards[FamilyShard], census: Census
) -> Estimate:
    family = plan.spec.family
    if not isinstance(family, LocationScale) or family.floor is not None:
        return fit(plan)

    def spreads(estimate: Estimate) -> Floats:
        """The least, and the geometric mean."""
        coef = plan.design.shifted(estimate.coef, -census.centres(plan))
        parts = shards.total(partial(_log_spreads, family, coef), np.vstack, "spread")
        return np.exp([parts[:, 0].min(), parts[:, 1].sum() / plan.n_rows])

    for attempt in _attempts(plan):
        try:
            exact = fit(attempt)
        except InputError as error:
            if not isinstance(error.__cause__, np.linalg.LinAlgError):
                raise
            continue
        least, typical = spreads(exact)
        if least > _COLLAPSED * typical:
            return replace(exact, spec=plan.spec)
    floor = _FLOOR * float(np.exp(family.log_spreads(family.typical(census.moments)[None])[0]))
    floored = fit(replace(plan, spec=replace(plan.spec, family=replace(family, floor=floor))))
    warning = (
        f"The spread of some rows falls towards 0, so the fit uses floor={floor:.3g}, and the "
        f"least spread is now {spreads(floored)[0]:.3g}. The mean fits these rows exactly. Mark "
        "flat trials as missing, merge levels with very few rows, or simplify the formulas."
    )
    return replace(floored, spec=plan.spec, warnings=(warning, *floored.warnings))


def _attempts(plan: Plan) -> Iterator[Plan]:
    yield plan
    control, terms = plan.spec.control, plan.design.terms
    names = [penalty.name for term in terms if term.parameter for penalty in term.penalties]
    if names and control.start_smoothing is None and control.fixed_smoothing is None:
        stiff = replace(control, start_smoothing=dict.fromkeys(names, _STIFF_PER_ROW * plan.n_rows))
        yield replace(plan, spec=replace(plan.spec, control=stiff))


def _log_spreads(family: LocationScale, coef: Floats, shard: FamilyShard) -> Floats:
    found = np.concatenate([family.log_spreads(piece.eta(coef)) for piece in shard.pieces])
    return np.array([[found.min(), found.sum()]])
