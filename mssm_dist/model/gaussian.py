"""Fitting a Gaussian model from its equations."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

import numpy as np

from mssm_dist.arrays import Floats, Ints
from mssm_dist.design.design import Design
from mssm_dist.errors import InputError
from mssm_dist.fitting.autocorrelation import estimate_ar1
from mssm_dist.fitting.control import by_name
from mssm_dist.fitting.efs import Optimum, efs
from mssm_dist.fitting.rank import Rank, find_rank
from mssm_dist.fitting.reml import Reml, Watcher
from mssm_dist.linalg.system import CholeskySystem
from mssm_dist.model.estimate import Estimate
from mssm_dist.model.findings import Health, fit_warnings
from mssm_dist.model.plan import Plan
from mssm_dist.model.statistics import Equations


class NeedsQRError(ArithmeticError):
    """The normal equations cannot be trusted, and the plan allows a second fit by QR."""


def fit_gaussian(
    plan: Plan,
    equations_at: Callable[[float], Equations],
    centre: float,
    watch: Watcher | None = None,
) -> Estimate:
    """`equations_at` gives the equations for any ρ, with `centre` taken from the response."""
    design, spec = plan.design, plan.spec
    equations_at = lru_cache(maxsize=1)(equations_at)
    ar1 = 0.0 if spec.ar1 == "estimate" else spec.ar1 or 0.0
    first = equations_at(ar1).system
    columns, root = first.unpenalized_root()
    order = np.argsort(_nesting_depth(design, columns), kind="stable")
    rank = find_rank(columns[order], root[:, order], first.rank_tolerance)
    n_unpenalized = design.n_coef - design.penalties.rank - len(rank.dependences)
    if plan.n_rows <= n_unpenalized:
        raise InputError(
            f"The model has {design.n_coef - design.penalties.rank} unpenalized coefficients, but "
            f"only {plan.n_rows} rows are complete. Use fewer terms, or more rows."
        )

    def reml_at(ar1: float) -> Reml:
        equations = equations_at(ar1)
        system = equations.system.without(rank.dropped)
        if isinstance(system, CholeskySystem) and isinstance(first, CholeskySystem):
            # One analysis of the sparsity serves all values of ρ.
            system = replace(system, factorize=first.factorize)
        return Reml(
            system, design.links, plan.n_rows, n_unpenalized, equations.log_jacobian, watch=watch
        )

    try:
        reml = reml_at(ar1)
        start, estimated = starting_point(plan, reml)
        if spec.ar1 == "estimate":
            ar1, reml, optimum = estimate_ar1(reml_at, start, estimated, spec.control)
        else:
            optimum = efs(reml, reml.evaluate(start), estimated, spec.control)
    except np.linalg.LinAlgError as error:
        if plan.may_switch_to_qr:
            raise NeedsQRError from error
        raise InputError(
            "The normal equations are singular to working precision. Centre the numeric columns, "
            'remove terms that repeat each other, or use solver="qr".'
        ) from error
    health = Health.of(design, reml, optimum, rank)
    if plan.may_switch_to_qr and health.calls_for_qr:
        raise NeedsQRError
    return _estimate(plan, reml, optimum, health, ar1, centre)


def _nesting_depth(design: Design, columns: Ints) -> Ints:
    """How many smooths lie inside each column's term. As in mgcv, s(x, z) yields to s(x)."""
    spans = [
        {name for margin in term.margins for name in margin.variables} if term.smooth else set()
        for term in design.terms
    ]
    depths = np.array([sum(bool(inner) and inner < outer for inner in spans) for outer in spans])
    return depths[np.searchsorted(design.starts, columns, side="right") - 1]


def starting_point(plan: Plan, reml: Reml) -> tuple[Floats, np.ndarray]:
    """The first log λ, and which of them are to be estimated."""
    control, names = plan.spec.control, plan.design.smoothing_names
    start, fixed = reml.start(), by_name(control.fixed_smoothing, names)
    for given in (by_name(control.start_smoothing, names), fixed):
        start = np.where(np.isnan(given), start, np.log(given))
    return start, np.isnan(fixed)


def term_edf(design: Design, traces: Floats, rank: Rank) -> Floats:
    """Each part's coefficients, less the dropped ones and its share of tr(H⁻¹S)."""
    stops = np.array([run.stop for _, _, run in design.parts()])
    owners = [block.start for block in design.penalties.blocks for _ in block.matrices]
    columns = np.r_[owners, rank.dropped].astype(int)
    losses = np.r_[traces, np.ones(len(rank.dropped))]
    lost = np.bincount(np.searchsorted(stops, columns, side="right"), losses, len(stops))
    return np.maximum(np.diff(stops, prepend=0) - lost, 0.0)


def _estimate(
    plan: Plan, reml: Reml, optimum: Optimum, health: Health, ar1: float, centre: float
) -> Estimate:
    design, at, n_rows = plan.design, optimum.at, plan.n_rows
    coef = reml.system.coefficients(at.solution)
    if design.constant is not None:
        coef[design.constant] += centre
    edf = term_edf(design, at.slopes.traces, health.rank)
    squares = at.solution.residual - at.slopes.wiggliness.sum()
    squares = max(squares, reml.system.resolution(at.solution))
    freedom = n_rows - edf.sum()
    return Estimate(
        spec=plan.spec,
        design=design,
        coef=coef,
        posterior=reml.system.posterior(at.solution),
        smoothing=np.exp(at.log_smoothing),
        term_edf=edf,
        scale=float(squares / freedom if freedom > 1 else at.scale),
        ar1=None if plan.spec.ar1 is None else ar1,
        reml=at.criterion,
        log_likelihood=float(
            reml.log_jacobian - n_rows * (np.log(2 * np.pi * squares / n_rows) + 1) / 2
        ),
        n_obs=n_rows,
        n_dropped=plan.n_dropped,
        n_iter=optimum.n_iter,
        converged=optimum.converged,
        solver=plan.solver,
        condition=health.condition,
        warnings=(*plan.warnings, *fit_warnings(plan, health, ar1)),
    )
