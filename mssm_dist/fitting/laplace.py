"""The Laplace approximation of REML and its exact gradient, as a step of the EFS loop.

With β at its mode and H = X'WX + S, where W holds the observed weights, the criterion is
−ℓ + β'Sβ/2φ + (log|H| − log|S|₊ − M·log 2πφ)/2, for M unpenalized coefficients. EFS holds W fixed.
Its change adds −v'Sᵣβ/2 to the gradient in log λᵣ, where v = H⁻¹X'(h·dw/dη) and hᵢ = xᵢ'H⁻¹xᵢ.

Wood (2011), J. R. Stat. Soc. B 73, 3; Wood, Pya and Säfken (2016), JASA 111, 1548.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from operator import attrgetter, methodcaller
from typing import Any, cast

import numpy as np

from mssm_dist.arrays import Floats
from mssm_dist.crossproducts.shards.collection import Shards, added
from mssm_dist.crossproducts.shards.equations import Products, sharded_equations
from mssm_dist.crossproducts.shards.observed import SHAPE_STEP, ObservedWorking
from mssm_dist.families.family import RowFamily
from mssm_dist.fitting.criterion import Criterion
from mssm_dist.fitting.objective import EXPECTED, ShardedObjective, ShardedWorkingModel
from mssm_dist.fitting.reml import Reml, SolvedEvaluation
from mssm_dist.fitting.steps.line_search import search_line
from mssm_dist.fitting.steps.shapes import Shapes
from mssm_dist.linalg.system import Solution

# The last Newton step enters the criterion to first order, so the error is less than its promise.
_AT_MODE = 1e-6
# A coefficient that runs off to infinity changes log|H| by about 1 in each step.
_RUNNING_OFF = 0.1
_MOST_STEPS, _HALVINGS = 40, 5


class NoModeError(np.linalg.LinAlgError):
    """The penalized likelihood has no proper maximum, around which it could be approximated."""


@dataclass(frozen=True)
class _Mode:
    """`model` was made at `origin`, which is one negligible step from `coef`."""

    model: ShardedWorkingModel
    solution: Solution
    origin: Floats
    coef: Floats
    shapes: Shapes


@dataclass(frozen=True)
class LaplaceEvaluation(SolvedEvaluation):
    """The weights' share of the gradient counts to `edf` or `wiggliness`, so both stay positive.

    The scale is profiled out. The derivatives in the shapes are of the estimated ones only.
    """

    mode: _Mode
    shape_gradient: Floats
    shape_hessian: Floats


class Laplace:
    """`coef` and `scale` are first guesses. Each evaluation finds both anew."""

    def __init__(
        self, objective: ShardedObjective, coef: Floats, shapes: Shapes, scale: float
    ) -> None:
        self._objective, self._shards = objective, objective.shards
        self._shapes, self._scale, self._coef = shapes, scale, coef
        self._mode: _Mode | None = None
        plan = objective.criterion.plan
        # A QR factor cannot hold negative weights.
        self._plan = replace(plan, solver="blocked") if plan.solver == "qr" else plan
        self._criterion: Criterion | None = None
        self.converged = True

    def evaluate(self, log_smoothing: Floats) -> LaplaceEvaluation:
        return self._evaluate(log_smoothing, self._shapes)

    def advance(self, at: LaplaceEvaluation) -> LaplaceEvaluation | None:
        """Start later evaluations from here, and take a Newton step in the shapes."""
        self._accept(at)
        change = self._shapes.descent(at.shape_gradient, at.shape_hessian)
        gain = -float(change[self._shapes.estimated] @ at.shape_gradient)
        self.converged = gain < max(self._plan.spec.control.tolerance, 1e-3)
        if gain < self._plan.spec.control.tolerance:
            return None
        for share in 0.5 ** np.arange(_HALVINGS):
            shapes = replace(self._shapes, values=self._shapes.values + share * change)
            with suppress(np.linalg.LinAlgError):
                if (trial := self._evaluate(at.log_smoothing, shapes)).criterion < at.criterion:
                    self._accept(trial)
                    return trial
        return None

    def _accept(self, at: LaplaceEvaluation) -> None:
        self._mode, self._shapes, self._scale = at.mode, at.mode.shapes, at.scale
        self._coef = at.mode.coef

    def _evaluate(self, log_smoothing: Floats, shapes: Shapes) -> LaplaceEvaluation:
        smoothing = self._plan.design.penalty_map @ np.exp(log_smoothing)
        with np.errstate(all="ignore"):
            mode = self._find_mode(smoothing, shapes)
            at = self._differentiate(mode, log_smoothing)
        if not np.isfinite([at.criterion, *at.gradient, *at.shape_hessian.ravel()]).all():
            raise NoModeError
        if callback := self._objective.criterion.callback:
            callback(at.criterion)
        self._mode = self._mode or mode
        return at

    def _find_mode(self, smoothing: Floats, shapes: Shapes) -> _Mode:
        """Newton's method. Where the observed Hessian is indefinite, a step takes the expected."""
        coef, model = self._coef, None
        if self._mode is not None and self._mode.shapes is shapes:
            coef, model = self._mode.origin, self._mode.model
        for _ in range(_MOST_STEPS):
            model, is_observed = model or self._linearize(coef, shapes), True
            try:
                solution = model.reml.system.solve(smoothing)
            except np.linalg.LinAlgError:
                model, is_observed = self._objective.linearize(coef, shapes.values, EXPECTED), False
                solution = model.reml.system.solve(smoothing)
            system = model.reml.system
            direction = system.coefficients(solution) - coef
            pull = system.penalties.times(smoothing, direction)
            step = search_line(model.probe, direction, float(pull @ coef), float(pull @ direction))
            if is_observed and step.decrement < _AT_MODE * self._scale and not step.leaves_range:
                return _Mode(model, solution, coef, coef + direction, shapes)
            if not step.share:
                break
            coef, model = coef + step.share * direction, None
        raise NoModeError

    def _linearize(self, coef: Floats, shapes: Shapes) -> ShardedWorkingModel:
        family = cast(RowFamily, self._objective.family(shapes.values))
        work: Any = partial(ObservedWorking, family=family, coef=coef)
        parts = self._shards.map(work, "cross-products")
        return ShardedWorkingModel(self._reml(parts), parts)

    def _reml(self, parts: Shards[Products]) -> Reml:
        equations, rank = sharded_equations(self._plan, parts), self._objective.criterion.rank
        self._criterion = self._criterion or Criterion(self._plan, equations.system, rank, None)
        return self._criterion.reml(equations)

    def _differentiate(self, mode: _Mode, log_smoothing: Floats) -> LaplaceEvaluation:
        reml, smoothing = mode.model.reml, mode.solution.smoothing
        weights, penalties = self._through_weights(mode), reml.system.penalties
        penalty = float(mode.coef @ penalties.times(smoothing, mode.coef))
        fit = _Misfit(self._objective, mode, penalty)
        scale, misfit = fit.profiled(self._scale)
        at = replace(reml, known_scale=scale).evaluate(log_smoothing)
        log_ratio = at.solution.log_determinant - penalties.determinant(smoothing).log_determinant
        criterion = misfit + (log_ratio + weights.last_step) / 2
        changes, linear = reml.penalty_map.T * smoothing, replace(penalties, covariances=())
        missed = np.array([weights.v @ linear.times(each, mode.coef) for each in changes])
        missed[at.is_correlated] = 0
        gradient, hessian = fit.in_shapes(scale)
        residual_df = reml.n_rows - reml.n_unpenalized if fit.has_scale else np.inf
        exact = replace(
            at,
            criterion=criterion,
            rounding=1e-12 * (abs(criterion) + reml.n_rows) + at.covariances.rounding,
            covariances=at.covariances.with_pull(weights.v, mode.coef, smoothing),
            edf=np.maximum(at.edf, 0) + np.maximum(missed, 0),
            wiggliness=at.wiggliness - np.minimum(at.edf, 0) - np.minimum(missed, 0),
            residual_df=residual_df,
            profiled_curvature=np.outer(at.wiggliness, at.wiggliness) / residual_df,
        )
        return LaplaceEvaluation(
            **vars(exact),
            mode=mode,
            shape_gradient=gradient + weights.shape_slopes / 2,
            shape_hessian=hessian - weights.shape_coupling / scale,
        )

    def _through_weights(self, mode: _Mode) -> "_ThroughWeights":
        shapes, smoothing = mode.shapes, mode.solution.smoothing
        nudged = [
            [self._objective.family(shapes.values + sign * nudge) for sign in (1, -1)]
            for nudge in SHAPE_STEP * np.eye(len(shapes.values))[shapes.estimated]
        ]
        posterior = mode.model.reml.system.posterior(mode.solution)
        rows = mode.model.parts.map(methodcaller("row_slopes", posterior, nudged), "leverages")

        def solved(number: int) -> Floats:
            system = self._reml(rows.map(methodcaller("products", number), "leverages")).system
            return system.coefficients(system.solve(smoothing))

        v, *shifts = map(solved, range(1 + len(nudged)))
        work = methodcaller("along", [mode.coef - mode.origin, *shifts])
        along = rows.total(work, added, "leverages")
        if not abs(along[0, 0]) < _RUNNING_OFF:
            raise NoModeError
        direct = rows.total(attrgetter("of_weights"), added, "leverages") if nudged else 0.0
        return _ThroughWeights(v, float(along[0, 0]), direct + along[0, 1:], along[1:, 1:])


@dataclass(frozen=True)
class _ThroughWeights:
    v: Floats
    last_step: float
    """What log|H| gains from the origin of the working model to the mode."""
    shape_slopes: Floats
    """Of log|H|, as β follows the shapes."""
    shape_coupling: Floats
    """What the curvature in the shapes loses as β follows them, at unit scale."""


@dataclass(frozen=True, eq=False)
class _Misfit:
    """The criterion without its determinants, as a function of the shapes and φ at fixed β."""

    objective: ShardedObjective
    mode: _Mode
    penalty: float

    @property
    def has_scale(self) -> bool:
        return self.objective.criterion.plan.spec.family.has_scale

    def profiled(self, scale: float) -> tuple[float, float]:
        """The best φ, by Newton's method in its logarithm, and the misfit there."""
        shapes, n_rows = self.mode.shapes.values, self.mode.model.reml.n_rows
        if not self.has_scale:
            return 1.0, float(self._at(shapes, np.ones(1))[0])
        for _ in range(_MOST_STEPS):
            down, here, up = self._at(shapes, scale * np.exp(SHAPE_STEP * np.arange(-1, 2)))
            slope, curvature = (
                (up - down) / (2 * SHAPE_STEP),
                (up + down - 2 * here) / SHAPE_STEP**2,
            )
            # This step is exact where the misfit is a/φ + b·log φ, as for Gaussian errors.
            change = np.log(np.clip(curvature / max(curvature + slope, 1e-300), 0.1, 10))
            change = change if curvature > 0 else -np.sign(slope)
            scale *= float(np.exp(change))
            if n_rows * abs(change) ** 3 < 1e-7:
                return scale, float(here + slope * change / 2)
        raise NoModeError

    def in_shapes(self, scale: float) -> tuple[Floats, Floats]:
        """The gradient and the Hessian in the estimated shapes, with φ profiled out."""
        shapes, count = self.mode.shapes, int(self.mode.shapes.estimated.sum())
        if not count:
            return np.zeros(0), np.zeros((0, 0))

        def moved(change: Floats) -> float:
            values = shapes.values.copy()
            values[shapes.estimated] += change[:count]
            return float(self._at(values, scale * np.exp([change[count:].sum()]))[0])

        gradient, hessian = _differences(moved, count + self.has_scale)
        if self.has_scale:
            hessian = hessian - np.outer(hessian[-1], hessian[-1]) / hessian[-1, -1]
        return gradient[:count], hessian[:count, :count]

    def _at(self, shapes: Floats, scales: Floats) -> Floats:
        family, coef, reml = self.objective.family(shapes), self.mode.coef, self.mode.model.reml
        shards, logs = self.objective.shards, np.log(2 * np.pi * scales)
        work = methodcaller("log_likelihoods", family, coef, scales.tolist())
        twice = -2 * shards.total(work, added, "likelihood")
        return (twice + self.penalty / scales - reml.n_unpenalized * logs) / 2


def _differences(function: Callable[[Floats], float], size: int) -> tuple[Floats, Floats]:
    """The gradient and the Hessian at zero."""
    nudges, here = SHAPE_STEP * np.eye(size), function(np.zeros(size))
    up, down = (np.array([function(sign * nudge) for nudge in nudges]) for sign in (1, -1))
    hessian = np.diag(up + down - 2 * here)
    for i, j in combinations(range(size), 2):
        hessian[i, j] = hessian[j, i] = function(nudges[i] + nudges[j]) - up[i] - up[j] + here
    return (up - down) / (2 * SHAPE_STEP), hessian / SHAPE_STEP**2
