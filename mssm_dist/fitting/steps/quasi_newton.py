"""L-qEFS: the coefficient step that needs only gradients, after the paper's Algorithms 4 to 6.

The working model's Hessian is a sparse starting matrix, corrected by a queue of secant pairs. Each
step of the coefficients adds its pair to the queue. Once they have converged, the starting matrix
is renewed there, and the queue is filled with steps that are chosen for what they tell.

As in Newton's method, a Hessian that is indefinite is used as it is for as long as that is safe.
The only "ridge" makes it positive semi-definite.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import sparse

from mssm_dist.arrays import Bools, Floats
from mssm_dist.crossproducts.shards.probe import Probe
from mssm_dist.design.control import Control
from mssm_dist.fitting.reml import Reml, SolvedEvaluation
from mssm_dist.fitting.steps.lanczos import LanczosBasis, lanczos
from mssm_dist.fitting.steps.pirls import Objective, Pirls, WorkingModel
from mssm_dist.fitting.steps.shapes import Shapes, ShapeScores
from mssm_dist.linalg.cholesky import CholeskyFactor
from mssm_dist.linalg.low_rank import LowRankSystem
from mssm_dist.linalg.secants import FORMS, Secants, Spectrum
from mssm_dist.linalg.system import CholeskySystem

# Coefficients that need more steps than this have left their starting matrix behind.
_STEPS_PER_RENEWAL = 10
# Random terms make the starting matrix singular. This share of their diagonal lets it be factored.
_METRIC_RIDGE = 1e-7
# From a step that promises less than this, the rest can wait for the next update of λ.
_NEARLY_THERE = 1e-2
_LEAST_PROGRESS, _MOST_RELAPSES = 0.7, 3
# An approximation holds for coefficients within about this many standard errors of its own.
_NEAR = 0.3
_CHECKING_STEPS = 8


class GradientObjective(Objective, Protocol):
    """Its working models hold the starting matrix. Derivatives are of the log likelihood."""

    def gradient(self, coef: Floats) -> Floats: ...

    def hessian_times(self, coef: Floats, direction: Floats) -> Floats:
        """The rate at which the gradient falls along a direction."""


@dataclass(frozen=True, eq=False)
class _Hessian:
    """The matrix of `start`, which was made at `coef`, and the queue that corrects it."""

    coef: Floats
    start: LowRankSystem
    metric: CholeskyFactor
    queue: Secants
    form: str

    @cached_property
    def spectrum(self) -> Spectrum:
        products = self.start.normal.matrix @ self.queue.steps
        return Spectrum.of(FORMS[self.form](self.queue, products, self.metric), self.metric)


@dataclass(frozen=True, eq=False)
class _Point:
    """`anchor` is the objective's working model at `origin`, and `change` the deviance's since."""

    coef: Floats
    gradient: Floats
    anchor: WorkingModel
    origin: Floats
    change: float = 0.0


@dataclass(frozen=True, eq=False)
class _Model:
    point: _Point
    system: LowRankSystem

    @cached_property
    def reml(self) -> Reml:
        return replace(self.point.anchor.reml, system=self.system)

    def probe(self, direction: Floats) -> Probe:
        point, inside = self.point, direction[self.system.border]
        found = point.anchor.probe(point.coef - point.origin + direction)
        curvature = float(inside @ self.system.times(inside))
        return Probe(found.change - point.change, curvature, found.reach)


class _SecantObjective:
    """An objective that learns its Hessian from the points at which it is linearized."""

    ridges = (0.0, 1.0)

    def __init__(self, objective: GradientObjective, control: Control) -> None:
        self._objective, self._control = objective, control

    def restart(self, coef: Floats, smoothing: Floats) -> None:
        anchor = self._objective.linearize(coef, np.empty(0), self._objective.ridges[-1])
        assert isinstance(anchor.reml.system, CholeskySystem)
        start, form = LowRankSystem.on(anchor.reml.system), self._control.quasi_newton
        self.point = _Point(coef, self._objective.gradient(coef)[start.border], anchor, coef)
        queue = self.lanczos(start, smoothing, self._control.memory).queue(form)
        self.hessian = _Hessian(coef, start, _metric(start), queue, form)

    def linearize(self, coef: Floats, shapes: Floats, ridge: float) -> _Model:
        last, start = self.point, self.hessian.start
        if coef is not last.coef:
            gradient = self._objective.gradient(coef)[start.border]
            change = last.anchor.probe(coef - last.origin).change
            self.point = replace(last, coef=coef, gradient=gradient, change=change)
            pair = (coef - last.coef)[start.border], last.gradient - gradient
            queue = self.hessian.queue.pushed(*pair, self._control.memory)
            self.hessian = replace(self.hessian, queue=queue)
        update = self.hessian.spectrum.update(definite=ridge > 0)
        return _Model(self.point, start.around(coef[start.border], self.point.gradient, update))

    def lanczos(self, system: LowRankSystem, smoothing: Floats, most: int) -> LanczosBasis:
        def hessian_times(step: Floats) -> Floats:
            direction = np.zeros(len(self.point.coef))
            direction[system.border] = step
            return self._objective.hessian_times(self.point.coef, direction)[system.border]

        return lanczos(system, smoothing, hessian_times, most)

    def shape_scores(self, coef: Floats) -> ShapeScores:
        return self._objective.shape_scores(coef)


class QuasiNewton(Pirls):
    working: _Model

    def __init__(
        self,
        objective: GradientObjective,
        coef: Floats,
        smoothing: Floats,
        estimated: Bools,
        control: Control,
    ) -> None:
        self._secants, self._estimated = _SecantObjective(objective, control), estimated
        self._secants.restart(coef, smoothing)
        self._accepted, self._imbalance, self._relapses = self._secants.hessian, np.inf, 0
        shapes = Shapes.starting(np.empty(0), np.empty((0, 3)))
        super().__init__(self._secants, coef, shapes, smoothing, control.max_steps)

    @property
    def has_ridge(self) -> bool:
        return False

    def approximate_curvature(self) -> CholeskySystem:
        return self.working.system.unpenalized_part()

    def worst_ratio(self, smoothing: Floats) -> float:
        ratios = 1 + self._secants.lanczos(self.working.system, smoothing, _CHECKING_STEPS).errors
        return float(np.exp(np.abs(np.log(np.maximum(ratios, 1e-12))).max(initial=0) / 2))

    def _is_safe(self, at: SolvedEvaluation) -> bool:
        return self._secants.hessian.spectrum.is_definite or super()._is_safe(at)

    def _converge(self, at: SolvedEvaluation, repeats: int) -> bool:
        repeats, before = min(repeats, self._repeats), self._coef
        for done in range(0, repeats, _STEPS_PER_RENEWAL):
            if not super()._converge(at, min(_STEPS_PER_RENEWAL, repeats - done)):
                break
            self._secants.restart(self._coef, at.solution.smoothing)
            at = self._under(self._secants.hessian, at)
            if self._decrement < max(self._tolerance, _NEARLY_THERE):
                break
        if self._coef is not before:
            self._keep_acceptable(at)
        return self._coef is not before

    def _keep_acceptable(self, at: SolvedEvaluation) -> None:
        """The paper's rule: keep the last approximation if λ is nearer to its balance under it.

        λ was chosen for the last one, so the rule would nearly always keep it. It therefore applies
        only after new approximations have failed several times to bring λ closer, and only near
        the coefficients at which the last one was made.
        """
        new, old, imbalance = self._secants.hessian, self._accepted, self._off_balance(at)
        self._relapses += imbalance > _LEAST_PROGRESS * self._imbalance
        self._imbalance, shift = imbalance, (new.coef - old.coef)[new.start.border]
        is_near = shift @ self.working.system.times(shift) < _NEAR**2 * self._edf(at)
        if self._relapses > _MOST_RELAPSES and is_near:
            if self._off_balance(self._under(old, at)) < imbalance:
                return
            self._under(new, at)
        self._accepted = new

    def _off_balance(self, at: SolvedEvaluation) -> float:
        return float(np.abs(at.gradient[self._estimated]).sum())

    def _under(self, hessian: _Hessian, at: SolvedEvaluation) -> SolvedEvaluation:
        """Take this approximation, and evaluate it at the same λ."""
        self._secants.hessian = hessian
        self._renew(at.solution.smoothing, self._ridges)
        return self.evaluate(at.log_smoothing)


def _metric(system: LowRankSystem) -> CholeskyFactor:
    matrix, diagonal = system.normal.matrix, system.normal.matrix.diagonal()
    is_penalized = system.penalties.touched[system.border]
    ridge = is_penalized * np.where(diagonal > 0, _METRIC_RIDGE * diagonal, 1.0)
    return system.factorize(matrix + sparse.diags_array(ridge))
