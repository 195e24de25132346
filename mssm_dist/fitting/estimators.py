"""Which estimator a plan takes, and the second fit by QR where the first cannot be trusted."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mssm_dist.crossproducts.shards.collection import Shards
from mssm_dist.crossproducts.shards.gaussian import gaussian_equations
from mssm_dist.crossproducts.shards.partition import local_shards
from mssm_dist.design.observations import Observations
from mssm_dist.design.plan import Plan
from mssm_dist.design.response_summary import ResponseSummary
from mssm_dist.fitting.criterion import NeedsQRError
from mssm_dist.fitting.estimate import Estimate
from mssm_dist.fitting.gaussian import fit_gaussian
from mssm_dist.fitting.generalized import fit_generalized
from mssm_dist.fitting.reml import Callback
from mssm_dist.fitting.vanishing_spread import fit_with_positive_spread


def fit_planned(
    plan: Plan, observed: Observations, name: str | None = None, callback: Callback | None = None
) -> Estimate:
    summary = ResponseSummary.of(plan, observed)
    summary.require_fit(plan, name or repr(plan.spec.response.label))
    try:
        return fit_shards(plan, local_shards(plan, observed, summary), summary, callback)
    except NeedsQRError:
        return fit_planned(plan.by_qr(), observed, name, callback)


def fit_shards(
    plan: Plan, shards: Shards[Any], summary: ResponseSummary, callback: Callback | None = None
) -> Estimate:
    if not plan.spec.is_linear:
        family = plan.spec.family.for_fitting(summary.moments, plan.design.constant is not None)
        if family is not plan.spec.family:
            plan = replace(plan, spec=replace(plan.spec, family=family))
        fit_one = partial(fit_generalized, shards=shards, summary=summary, callback=callback)
        return _as_reported(fit_with_positive_spread(fit_one, plan, shards, summary))
    equations_at = partial(gaussian_equations, plan, shards)
    return fit_gaussian(plan, equations_at, summary.extent, callback)


def _as_reported(estimate: Estimate) -> Estimate:
    family, shift = estimate.family.as_reported()
    if family is estimate.family:
        return estimate
    spec = replace(estimate.spec, family=estimate.spec.family.as_reported()[0])
    coef = estimate.design.shifted(estimate.coef, np.array([shift]))
    return replace(estimate, spec=spec, family=family, coef=coef)
