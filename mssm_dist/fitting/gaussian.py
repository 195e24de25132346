"""Fitting a Gaussian model with the identity link from its equations."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from mssm_dist.arrays import Floats
from mssm_dist.crossproducts.statistics import Equations
from mssm_dist.design.design import Design
from mssm_dist.design.error_model import ErrorModel
from mssm_dist.design.plan import Plan
from mssm_dist.design.response import ResponseRange
from mssm_dist.fitting.conditioning import Conditioning, numerical_warnings
from mssm_dist.fitting.correlation_search import RemlAt, estimate_correlation, rough_correlation
from mssm_dist.fitting.criterion import Criterion, NeedsQRError, singular, starting_point
from mssm_dist.fitting.efs import Optimum, efs
from mssm_dist.fitting.estimate import Estimate
from mssm_dist.fitting.reml import Callback, Reml, SolvedEvaluation
from mssm_dist.linalg.system import System


def fit_gaussian(
    plan: Plan,
    equations_at: Callable[[ErrorModel], Equations],
    extent: ResponseRange,
    callback: Callback | None = None,
) -> Estimate:
    """`equations_at` gives, for an error model, the equations of the response less its centre."""
    equations_at = lru_cache(maxsize=3)(equations_at)
    criterion = Criterion.of(plan, equations_at(first_errors(plan)).system, callback)

    def reml_at(errors: ErrorModel) -> Reml:
        return criterion.reml(equations_at(errors))

    try:
        if (shared := plan.shared) is None:
            errors, optimum = optimize(plan, reml_at)
        else:
            errors, names = first_errors(plan), plan.design.smoothing_names
            at = reml_at(errors).evaluate(np.log([shared.smoothing[name] for name in names]))
            optimum = Optimum(at, shared.n_iter, shared.converged)
    except np.linalg.LinAlgError as error:
        raise singular(plan) from error
    reml = reml_at(errors)
    conditioning = Conditioning.of(plan.design, reml, optimum, criterion.rank)
    if outliers := extent.outlier_warnings():
        conditioning = conditioning.excusing_condition()
    if plan.may_switch_to_qr and conditioning.calls_for_qr:
        raise NeedsQRError
    warnings = (*plan.warnings, *outliers, *numerical_warnings(plan, conditioning, errors))
    estimate = _estimate(criterion, reml, optimum, errors, extent.centre(plan.design))
    return replace(estimate, condition=conditioning.condition, warnings=warnings)


def first_errors(plan: Plan) -> ErrorModel:
    errors = plan.spec.errors
    if not errors.is_estimated:
        return errors
    return errors.with_correlation((plan.shared and plan.shared.correlation) or 0.0)


def optimize(
    plan: Plan,
    reml_at: Callable[[ErrorModel], RemlAt],
    start: tuple[ErrorModel, Floats] | None = None,
) -> tuple[ErrorModel, Optimum[Any]]:
    """The error model and λ at which REML is least. `start` has their first values, if known."""
    spec, errors = plan.spec, first_errors(plan)

    def at(correlation: float) -> RemlAt:
        return reml_at(errors.with_correlation(correlation))

    first, estimated = starting_point(plan, reml_at(errors).start())
    if start is not None:
        errors, first = start
    elif spec.errors.is_estimated:
        rough = rough_correlation(lambda each: at(each).value(first))
        errors, first = errors.with_correlation(rough), starting_point(plan, at(rough).start())[0]
    if not spec.errors.is_estimated:
        reml = reml_at(errors)
        return errors, efs(reml, reml.evaluate(first), estimated, spec.control)
    found, optimum = estimate_correlation(
        at, errors.correlation or 0, first, estimated, spec.control
    )
    return errors.with_correlation(found), optimum


def _null_squares(design: Design, system: System) -> float:
    """The sum of squares around the mean, or around zero if the model has no constant."""
    normal = system.normal_on(np.arange(design.n_coef)[design.constant or slice(0)])
    return normal.scalar - (normal.vector.sum() ** 2 / (normal.matrix.sum() or 1.0))


def _estimate(
    criterion: Criterion,
    reml: Reml,
    optimum: Optimum[SolvedEvaluation],
    errors: ErrorModel,
    centre: float,
) -> Estimate:
    plan, at = criterion.plan, optimum.at
    design, n_rows = plan.design, plan.n_rows
    coef = design.shifted(reml.system.coefficients(at.solution), np.array([centre]))
    edf = criterion.term_edf(at.slopes.traces)
    squares = at.solution.residual - at.slopes.wiggliness.sum()
    squares = max(squares, reml.system.resolution(at.solution))
    freedom = n_rows - edf.sum()
    return Estimate(
        spec=plan.spec,
        design=design,
        family=plan.spec.family,
        classes=(),
        coef=coef,
        posterior=reml.system.posterior(at.solution),
        smoothing=np.exp(at.log_smoothing),
        term_edf=edf,
        scale=float(squares / freedom if freedom > 1 else at.scale),
        errors=errors,
        reml=at.criterion,
        log_likelihood=float(
            reml.log_jacobian - n_rows * (np.log(2 * np.pi * squares / n_rows) + 1) / 2
        ),
        deviance=float(squares),
        null_deviance=float(_null_squares(design, reml.system)),
        n_obs=n_rows,
        n_dropped=plan.n_dropped,
        n_iter=optimum.n_iter,
        converged=optimum.converged,
        solver=plan.solver,
        condition=np.nan,
        warnings=(),
        shares_smoothing=plan.shared is not None,
    )
