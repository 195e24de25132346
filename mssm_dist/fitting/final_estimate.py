"""From the last working model of a generalized fit to its estimate: scale, deviance, warnings."""

from operator import itemgetter, methodcaller

import numpy as np

from mssm_dist.arrays import Floats
from mssm_dist.crossproducts.shards.collection import Shards, added
from mssm_dist.crossproducts.shards.family import FitTotals
from mssm_dist.design.plan import Plan
from mssm_dist.design.response_summary import ResponseSummary
from mssm_dist.families.family import Family
from mssm_dist.fitting.conditioning import Conditioning, numerical_warnings
from mssm_dist.fitting.criterion import Criterion, NeedsQRError
from mssm_dist.fitting.efs import Optimum
from mssm_dist.fitting.estimate import Estimate
from mssm_dist.fitting.objective import AnyShard
from mssm_dist.fitting.reml import SolvedEvaluation
from mssm_dist.fitting.separation import boundary_warnings
from mssm_dist.fitting.steps.pirls import TO_CONVERGENCE, Pirls

_ROUGH = 1.25


def final_estimate(
    criterion: Criterion,
    shards: Shards[AnyShard],
    summary: ResponseSummary,
    step: Pirls,
    optimum: Optimum[SolvedEvaluation],
) -> Estimate:
    plan, at, reml, coef = criterion.plan, optimum.at, step.working.reml, step.best
    design, family = plan.design, plan.spec.family.with_shapes(step.shapes.values)
    totals = shards.total(methodcaller("totals", family, coef), FitTotals.total, "deviance")
    conditioning = Conditioning.of(design, reml, optimum, criterion.rank)
    if boundaries := boundary_warnings(criterion, step, summary, totals):
        conditioning = conditioning.excusing_condition()
    if family.models_spread and family.support == "finite":
        boundaries += summary.extent.outlier_warnings()
    if plan.may_switch_to_qr and conditioning.calls_for_qr:
        raise NeedsQRError
    data_warnings = (
        *summary.data_warnings(),
        *(boundaries or _of_hessian(family, step, at.solution.smoothing)),
    )
    edf = criterion.term_edf(at.slopes.traces)
    # Each of the two likelihoods takes the scale that about maximizes it.
    penalty = float(coef @ design.penalties.times(at.solution.smoothing, coef))
    scales = [totals.deviance / plan.n_rows, (totals.deviance + penalty) / at.residual_df]
    scales = np.maximum(scales, 1e-300).tolist() if family.has_scale else [1.0, 1.0]
    work = methodcaller("log_likelihoods", family, coef, scales)
    log_likelihood, restricted = shards.total(work, added, "likelihood")
    null, baseline = totals.null_deviance, None
    if family.has_baseline:
        baseline = shards.total(methodcaller("baseline", coef), itemgetter(0), "baseline")
    return Estimate(
        spec=plan.spec,
        design=design,
        family=family,
        classes=plan.classes,
        coef=design.shifted(coef, summary.centres(plan)),
        posterior=reml.system.posterior(at.solution),
        smoothing=np.exp(at.log_smoothing),
        term_edf=edf,
        scale=_scale(family, totals, plan.n_rows, edf.sum()),
        errors=plan.spec.errors,
        reml=reml.laplace(at.solution, restricted, penalty, scales[1]),
        log_likelihood=float(log_likelihood) if family.has_likelihood else np.nan,
        deviance=totals.deviance,
        null_deviance=_null_deviance(plan, shards, family) if null is None else null,
        n_obs=plan.n_rows,
        n_dropped=plan.n_dropped,
        n_iter=optimum.n_iter,
        converged=optimum.converged,
        solver=plan.solver,
        condition=conditioning.condition,
        warnings=(
            *plan.warnings,
            *data_warnings,
            *numerical_warnings(plan, conditioning, plan.spec.errors),
        ),
        baseline=baseline,
    )


def _null_deviance(plan: Plan, shards: Shards[AnyShard], family: Family) -> float:
    """That of the offsets and, if the model has one, the best constant. NaN if there is none."""

    def at(level: float) -> Floats:
        return shards.total(methodcaller("null_model", family, level), added, "null-model")

    level, here = 0.0, at(0.0)
    if not np.isfinite(here[0]):
        return np.nan
    step = here[1] / here[2]
    for _ in range(TO_CONVERGENCE if plan.design.constant is not None else 0):
        if step * here[1] < 1e-10 * here[0]:
            break
        if (trial := at(level + step))[0] < here[0]:
            level, here, step = level + step, trial, trial[1] / trial[2]
        else:
            step /= 2
    return float(here[0])


def _scale(family: Family, totals: FitTotals, n_rows: int, edf: float) -> float:
    """Pearson's statistic over the residual degrees of freedom, with Fletcher's correction."""
    if not family.has_scale:
        return 1.0
    statistic, skew = totals.pearson
    return float(statistic / max(n_rows - edf, 1) / (1 + max(skew / n_rows, -0.9)))


def _of_hessian(family: Family, step: Pirls, smoothing: Floats) -> list[str]:
    if step.has_ridge and not family.has_independent_rows:
        return [
            "The Hessian is not positive definite at the estimate, and took a ridge, so standard "
            "errors are too small where the likelihood is flat. Check its derivatives, and that "
            "the data identify each of its parameters."
        ]
    if (ratio := step.worst_ratio(smoothing)) < _ROUGH:
        return []
    size = f"a factor of {ratio:.1f}" if ratio < 10 else "a factor of 10 or more"
    return [
        f"L-qEFS approximates this model's Hessian poorly: the standard errors of some contrasts "
        f'are off by {size}. Raise memory in the control, or use method="newton".'
    ]
