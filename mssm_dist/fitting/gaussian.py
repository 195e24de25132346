"""Fitting a Gaussian model with the identity link from its equations."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from mssm_dist.crossproducts.statistics import Equations
from mssm_dist.design.design import Design
from mssm_dist.design.error_model import ErrorModel
from mssm_dist.design.plan import Plan
from mssm_dist.fitting.conditioning import Conditioning, numerical_warnings
from mssm_dist.fitting.correlation_search import estimate_correlation
from mssm_dist.fitting.criterion import Criterion, NeedsQRError, singular
from mssm_dist.fitting.efs import Optimum, efs
from mssm_dist.fitting.estimate import Estimate
from mssm_dist.fitting.reml import Callback, Reml
from mssm_dist.linalg.system import System


def fit_gaussian(
    plan: Plan,
    equations_at: Callable[[ErrorModel], Equations],
    centre: float,
    callback: Callback | None = None,
) -> Estimate:
    """`equations_at` gives the equations of the response less `centre`, for an error model."""
    spec = plan.spec
    equations_at = lru_cache(maxsize=1)(equations_at)
    errors = spec.errors.with_correlation(0.0) if spec.errors.is_estimated else spec.errors
    criterion = Criterion.of(plan, equations_at(errors).system, callback)

    def reml_at(correlation: float) -> Reml:
        return criterion.reml(equations_at(spec.errors.with_correlation(correlation)))

    try:
        reml = criterion.reml(equations_at(errors))
        start, estimated = criterion.starting_point(reml)
        if spec.errors.is_estimated:
            correlation, reml, optimum = estimate_correlation(
                reml_at, lambda each: criterion.starting_point(each)[0], estimated, spec.control
            )
            errors = errors.with_correlation(correlation)
        else:
            optimum = efs(reml, reml.evaluate(start), estimated, spec.control)
    except np.linalg.LinAlgError as error:
        raise singular(plan) from error
    conditioning = Conditioning.of(plan.design, reml, optimum, criterion.rank)
    if plan.may_switch_to_qr and conditioning.calls_for_qr:
        raise NeedsQRError
    return _estimate(criterion, reml, optimum, conditioning, errors, centre)


def _null_squares(design: Design, system: System) -> float:
    """The sum of squares around the mean, or around zero if the model has no constant."""
    normal = system.normal_on(np.arange(design.n_coef)[design.constant or slice(0)])
    return normal.scalar - (normal.vector.sum() ** 2 / (normal.matrix.sum() or 1.0))


def _estimate(
    criterion: Criterion,
    reml: Reml,
    optimum: Optimum,
    conditioning: Conditioning,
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
        condition=conditioning.condition,
        warnings=(*plan.warnings, *numerical_warnings(plan, conditioning, errors)),
    )
