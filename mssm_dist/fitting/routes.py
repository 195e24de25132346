"""Which estimator a plan takes, and the second fit by QR where the first cannot be trusted."""

from functools import partial
from typing import Any

from mssm_dist.estimation.collapse import fit_above_zero
from mssm_dist.estimation.criterion import NeedsQRError
from mssm_dist.estimation.estimate import Estimate
from mssm_dist.estimation.gaussian import fit_gaussian
from mssm_dist.estimation.generalized import fit_generalized
from mssm_dist.fitting.reml import Watcher
from mssm_dist.planning.census import Census
from mssm_dist.planning.observations import Observations
from mssm_dist.planning.plan import Plan
from mssm_dist.shards.collection import Shards
from mssm_dist.shards.cutting import local_shards
from mssm_dist.shards.gaussian import gaussian_equations


def fit_planned(plan: Plan, observed: Observations, name: str | None = None) -> Estimate:
    census = Census.of(plan, observed)
    census.require_fit(plan, name or repr(plan.spec.response.label))
    try:
        return fit_shards(plan, local_shards(plan, observed, census), census)
    except NeedsQRError:
        return fit_planned(plan.by_qr(), observed, name)


def fit_shards(
    plan: Plan, shards: Shards[Any], census: Census, watch: Watcher | None = None
) -> Estimate:
    if not plan.spec.is_linear:
        fit_one = partial(fit_generalized, shards=shards, census=census, watch=watch)
        return fit_above_zero(fit_one, plan, shards, census)
    equations_at = partial(gaussian_equations, plan, shards)
    return fit_gaussian(plan, equations_at, census.extent.centre(plan.design), watch)
