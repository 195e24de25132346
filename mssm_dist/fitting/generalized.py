"""Fitting a model whose working weights change, over shards of rows that stay where they are."""

from contextlib import suppress
from dataclasses import replace
from operator import methodcaller

import numpy as np

from mssm_dist.arrays import Bools, Floats
from mssm_dist.crossproducts.shards.collection import Shards, added
from mssm_dist.crossproducts.shards.equations import sharded_equations
from mssm_dist.crossproducts.shards.family import FitTotals
from mssm_dist.design.control import Control
from mssm_dist.design.plan import Plan
from mssm_dist.design.response_summary import ResponseSummary
from mssm_dist.errors import InputError
from mssm_dist.families.family import Family
from mssm_dist.fitting.criterion import Criterion, singular, starting_point
from mssm_dist.fitting.efs import Optimum, efs
from mssm_dist.fitting.estimate import Estimate
from mssm_dist.fitting.final_estimate import final_estimate
from mssm_dist.fitting.laplace import Laplace, LaplaceEvaluation, NoModeError
from mssm_dist.fitting.objective import EXPECTED, AnyShard, ShardedObjective, working_parts
from mssm_dist.fitting.rank import Rank
from mssm_dist.fitting.reml import Callback, Reml, SolvedEvaluation
from mssm_dist.fitting.separation import boundary_warnings
from mssm_dist.fitting.steps.pirls import Pirls
from mssm_dist.fitting.steps.quasi_newton import QuasiNewton
from mssm_dist.fitting.steps.shapes import Shapes

_HALVINGS = 30
# PQL need come no nearer to its fixed point than that is to the optimum.
_ROUGH, _ROUGH_ITERATIONS = 0.1, 30
_EXACT_ITERATIONS = 50
_RIDGE_ITERATIONS, _RIDGE_GAIN = 10, 1e-4
_NO_OPTIMUM = (
    "No optimum of the Laplace criterion was found, so this is the fit of the method 'pql'. That "
    "happens under separation, near the limit of a mean, and with several modes. Simplify the "
    'model, or use method="pql" to silence this.'
)


def fit_generalized(
    plan: Plan,
    shards: Shards[AnyShard],
    summary: ResponseSummary,
    callback: Callback | None = None,
) -> Estimate:
    if plan.spec.method == "laplace":
        return _fit_laplace(plan, shards, summary, callback)
    criterion, step, optimum = _optimize(plan, shards, summary, callback)
    if lower := _rank_at_estimate(criterion, shards, step):
        reduced, again, best = _optimize(plan, shards, summary, callback, lower)
        if step.approximate_curvature() or _rank_at_estimate(criterion, shards, again):
            return final_estimate(reduced, shards, summary, again, best)
        # What the data cannot identify would still be singular. The first fit has broken down.
        optimum = replace(optimum, converged=False)
    return final_estimate(criterion, shards, summary, step, optimum)


def _fit_laplace(
    plan: Plan, shards: Shards[AnyShard], summary: ResponseSummary, callback: Callback | None
) -> Estimate:
    """A rough fit by PQL, and from there to the optimum. Without an optimum, PQL's own answer."""
    control = plan.spec.control
    rough = replace(control, tolerance=_ROUGH, max_iter=min(control.max_iter, _ROUGH_ITERATIONS))
    criterion, step, optimum = _optimize(_by_pql(plan, rough), shards, summary, callback)
    objective = ShardedObjective(replace(criterion, plan=plan), shards)
    with suppress(np.linalg.LinAlgError):
        return _refined(objective, summary, step, optimum)
    found = fit_generalized(_by_pql(plan, control), shards, summary, callback)
    if plan.spec.is_method_automatic or not found.converged:
        return found
    return replace(found, warnings=(*found.warnings, _NO_OPTIMUM))


def _by_pql(plan: Plan, control: Control) -> Plan:
    return replace(plan, spec=replace(plan.spec, method="pql", control=control))


def _refined(
    objective: ShardedObjective,
    summary: ResponseSummary,
    rough: Pirls,
    start: Optimum[SolvedEvaluation],
) -> Estimate:
    """Standard errors and edf come from the expected information at the optimum, as in mgcv."""
    plan, control = objective.criterion.plan, objective.criterion.plan.spec.control
    estimated = starting_point(plan, start.at.log_smoothing)[1]
    laplace = Laplace(objective, rough.best, rough.shapes, start.at.scale)
    left = min(control.max_iter - start.n_iter, _EXACT_ITERATIONS)
    if left < 1 or (rough.shapes.values > rough.shapes.high + 1e-9).any():
        raise NoModeError
    first = laplace.evaluate(start.at.log_smoothing)
    exact = _until_flat(laplace, first, estimated, replace(control, max_iter=left))
    if not (exact.converged and laplace.converged):
        raise NoModeError
    mode = exact.at.mode
    held = replace(mode.shapes, estimated=np.zeros_like(mode.shapes.estimated))
    step = Pirls(objective, mode.coef, held, mode.solution.smoothing, control.max_steps)
    at = step.start(exact.at.log_smoothing, control.tolerance ** (1 if estimated.any() else 2))
    optimum = Optimum(step.advance(at) or at, start.n_iter + exact.n_iter, step.converged)
    found = final_estimate(objective.criterion, objective.shards, summary, step, optimum)
    if found.warnings and _is_at_boundary(objective, summary, step):
        raise NoModeError
    return replace(found, reml=exact.at.criterion)


def _until_flat(
    laplace: Laplace, at: LaplaceEvaluation, estimated: Bools, control: Control
) -> Optimum[LaplaceEvaluation]:
    """Where two λ can stand in for each other, the steps creep along a ridge and gain nothing."""
    n_iter = 0
    while True:
        run = min(_RIDGE_ITERATIONS, control.max_iter - n_iter)
        found = efs(laplace, at, estimated, replace(control, max_iter=run))
        n_iter += found.n_iter
        is_whole = found.n_iter == _RIDGE_ITERATIONS
        is_flat = is_whole and at.criterion - found.at.criterion < _RIDGE_GAIN
        if found.converged or is_flat or not is_whole or n_iter == control.max_iter:
            return Optimum(found.at, n_iter, found.converged or is_flat)
        at = found.at


def _is_at_boundary(objective: ShardedObjective, summary: ResponseSummary, step: Pirls) -> bool:
    """There the weights vanish or explode, and log|H| misleads λ."""
    work = methodcaller("totals", objective.family(step.shapes.values), step.best)
    totals = objective.shards.total(work, FitTotals.total, "deviance")
    return bool(boundary_warnings(objective.criterion, step, summary, totals))


def _optimize(
    plan: Plan,
    shards: Shards[AnyShard],
    summary: ResponseSummary,
    callback: Callback | None,
    rank: Rank | None = None,
) -> tuple[Criterion, Pirls, Optimum[SolvedEvaluation]]:
    """`rank` says which coefficients to drop, where the start cannot tell."""
    spec = plan.spec
    shapes = Shapes.starting(spec.family.shapes, spec.family.shape_ranges(summary.moments))
    family = spec.family.with_shapes(shapes.values)
    guessed = sharded_equations(plan, working_parts(shards, family, None, EXPECTED))
    criterion = Criterion.of(plan, guessed.system, callback)
    criterion = replace(criterion, rank=rank or criterion.rank)
    try:
        reml = criterion.reml(guessed)
        start, estimated = starting_point(plan, reml.start())
        smoothing = plan.design.penalty_map @ np.exp(start)
        coef = _first_coefficients(reml, shards, family, smoothing)
        objective = ShardedObjective(criterion, shards)
        repeats = 1 if spec.method == "pql" else spec.control.max_steps
        step = (
            QuasiNewton(objective, coef, smoothing, estimated, spec.control)
            if spec.method == "lqefs"
            else Pirls(objective, coef, shapes, smoothing, repeats)
        )
        # With no λ to estimate, nothing but rounding limits how well the coefficients are known.
        tolerance = spec.control.tolerance ** (1 if estimated.any() else 2)
        optimum = efs(step, step.start(start, tolerance), estimated, spec.control)
    except np.linalg.LinAlgError as error:
        raise singular(plan) from error
    return criterion, step, replace(optimum, converged=optimum.converged and step.converged)


def _rank_at_estimate(criterion: Criterion, shards: Shards[AnyShard], step: Pirls) -> Rank | None:
    """That of a user's Hessian, if it is singular where the model matrices are not (Appendix C)."""
    plan, family = criterion.plan, criterion.plan.spec.family
    if not family.is_user_defined:
        return None
    if approximate := step.approximate_curvature():
        found = Criterion.of(plan, approximate, None).rank
        dependences = [*criterion.rank.dependences, *found.dependences]
        return replace(found, dependences=dependences) if found.dependences else None
    system = sharded_equations(plan, working_parts(shards, family, step.best, 0.0)).system
    columns = system.unpenalized_root()[0]
    curvature = system.normal_on(columns).matrix
    try:
        np.linalg.cholesky(curvature + np.diag(1e-8 * np.abs(np.diag(curvature)) + 1e-300))
    except np.linalg.LinAlgError:
        return None  # Negative curvature is no lack of information.
    found = Criterion.of(plan, system, None).rank
    return found if len(found.dropped) > len(criterion.rank.dropped) else None


def _first_coefficients(
    reml: Reml, shards: Shards[AnyShard], family: Family, smoothing: Floats
) -> Floats:
    """The fit to the first guess, drawn in towards the constant model until it is no worse."""
    coef = reml.system.coefficients(reml.system.solve(smoothing))
    penalty = coef @ reml.system.penalties.times(smoothing, coef)

    def misfit(share: float) -> float:
        work = methodcaller("deviance", family, share * coef)
        return shards.total(work, added, "deviance") + share**2 * penalty

    constant = misfit(0)
    for share in 0.5 ** np.arange(_HALVINGS):
        if misfit(share) < constant:
            return share * coef
    if np.isfinite(constant):
        return 0 * coef
    remedy = 'Give the model an intercept, or use link="log".'
    if family.link_name(0) == "log":
        remedy = "Offsets are on the link's scale: write offset(log(exposure))."
    raise InputError(
        f"No coefficients were found that keep every mean in the range of the family "
        f"{family.name!r} with this link. {remedy}"
    )
