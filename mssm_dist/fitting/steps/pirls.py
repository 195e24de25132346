"""The coefficient step for a likelihood that is not Gaussian: the paper's Algorithms 2 and 3.

Around the current coefficients the deviance is replaced by a quadratic, the *working model*. The
EFS update and its step control see that model alone. It is renewed after each update, once (PQL)
or until the coefficients have converged (PIRLS, and Newton's method).

Newton's method takes the observed Hessian, which may be indefinite. Ever larger ridges are then
tried, until the system can be solved and the EFS update is defined.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mssm_dist.arrays import Floats
from mssm_dist.crossproducts.shards.probe import Probe
from mssm_dist.fitting.reml import Reml, SolvedEvaluation
from mssm_dist.fitting.steps.line_search import Step, search_line, search_plane
from mssm_dist.fitting.steps.shapes import Shapes, ShapeScores
from mssm_dist.linalg.system import Solution, System

TO_CONVERGENCE = 100
_WARM_UP = 20
# After this many updates that each fail to halve the decrement, steps also follow the last one.
_SLOW_UPDATES = 4
# A step that still promises this much is about 0.01 standard errors long.
_HIDDEN_DECREMENT = 1e-4
# A ridge that the EFS update has needed this often stays, or λ could swing with it for ever.
_MOST_SETBACKS = 3


class WorkingModel(Protocol):
    @property
    def reml(self) -> Reml: ...

    def probe(self, direction: Floats) -> Probe:
        """What a change of the coefficients does to the true deviance."""


class Objective(Protocol):
    """The deviance, as a function of the coefficients and the family's shapes."""

    @property
    def ridges(self) -> Sequence[float]:
        """The last one must make the Hessian positive semi-definite."""

    def linearize(self, coef: Floats, shapes: Floats, ridge: float) -> WorkingModel: ...

    def shape_scores(self, coef: Floats) -> ShapeScores: ...


@dataclass
class _Damping:
    """Shortens the steps of each λ that swings to and fro as the working model is renewed."""

    log_smoothing: Floats
    change: Floats
    shares: Floats

    def applied(self, proposed: Floats) -> Floats:
        change = proposed - self.log_smoothing
        swings = change * self.change < -0.5 * self.change**2
        self.shares = np.where(swings, self.shares / 2, np.minimum(1.3 * self.shares, 1))
        self.change = change
        self.log_smoothing = proposed - (1 - np.minimum(2 * self.shares, 1)) * change
        return self.log_smoothing


class Pirls:
    """`repeats` is the most updates of the coefficients for one of λ.

    They have converged once the next one promises less than `tolerance` in penalized deviance.
    `best` holds them with that last update made.
    """

    def __init__(
        self, objective: Objective, coef: Floats, shapes: Shapes, smoothing: Floats, repeats: int
    ) -> None:
        self._objective, self._coef, self._repeats = objective, coef, repeats
        self.shapes, self.best = shapes, coef
        self._ridges, self._setbacks, self.leaves_range = objective.ridges, 0, False
        self._renew(smoothing, self._ridges)
        self._decrement, self._tolerance = np.inf, np.inf
        self._last_move, self._n_slow = 0 * coef, 0

    @property
    def converged(self) -> bool:
        return self._decrement < max(self._tolerance, _HIDDEN_DECREMENT)

    @property
    def has_ridge(self) -> bool:
        """Whether the true Hessian needed a ridge at the latest coefficients."""
        return bool(self.ridge)

    def worst_ratio(self, smoothing: Floats) -> float:
        """About the largest factor by which an approximate Hessian misjudges a standard error."""
        return 1.0

    def approximate_curvature(self) -> System | None:
        """Among the unpenalized coefficients, if the step does without the true Hessian."""
        return None

    def start(self, log_smoothing: Floats, tolerance: float) -> SolvedEvaluation:
        """Come within about a standard error of each coefficient, so that λ is not led astray."""
        self._damping = _Damping(log_smoothing, 0 * log_smoothing, np.ones(len(log_smoothing)))
        at = self._defined(log_smoothing)
        self._tolerance = self._edf(at)
        moved = self._converge(at, _WARM_UP)
        self._tolerance = tolerance
        return self._defined(log_smoothing) if moved else at

    def evaluate(self, log_smoothing: Floats) -> SolvedEvaluation:
        return self.working.reml.evaluate(log_smoothing)

    def advance(self, at: SolvedEvaluation) -> SolvedEvaluation | None:
        damped = self._damping.applied(at.log_smoothing)
        is_damped = not np.array_equal(damped, at.log_smoothing)
        if is_damped:
            at = self._defined(damped)
        if not self._converge(at, self._repeats) and self._is_safe(at):
            return at if is_damped else None
        ridge, at = self.ridge, self._defined(at.log_smoothing)
        self._setbacks += self.ridge > ridge
        if self._setbacks >= _MOST_SETBACKS:
            self._ridges = [each for each in self._ridges if each >= self.ridge]
        return at

    def _converge(self, at: SolvedEvaluation, repeats: int) -> bool:
        """Whether the coefficients have moved."""
        solution = at.solution
        for count in range(repeats):
            if count:
                solution = self._solved or self.working.reml.system.solve(solution.smoothing)
            if not self._update(solution, at):
                return count > 0
        return True

    def _renew(self, smoothing: Floats, ridges: Sequence[float]) -> None:
        """Linearize, with the first of the ridges that makes the system positive definite."""
        self._solved: Solution | None = None
        for ridge in ridges:
            self.ridge = ridge
            self.working = self._objective.linearize(self._coef, self.shapes.values, ridge)
            with suppress(np.linalg.LinAlgError):
                if ridge != ridges[-1]:
                    self._solved = self.working.reml.system.solve(smoothing)
                return

    def _defined(self, log_smoothing: Floats) -> SolvedEvaluation:
        """Evaluate, with a larger ridge for as long as the EFS update is not defined."""
        while larger := [ridge for ridge in self._ridges if ridge > self.ridge]:
            with suppress(np.linalg.LinAlgError):
                if self._is_safe(at := self.evaluate(log_smoothing)):
                    return at
            self._renew(self.working.reml.penalty_map @ np.exp(log_smoothing), larger)
        return self.evaluate(log_smoothing)

    def _is_safe(self, at: SolvedEvaluation) -> bool:
        """No penalty leaves negative freedom, and half of S would outweigh negative curvature.

        Nearer to a singular system, its log-determinant would draw λ towards the singularity.
        """
        if self.ridge == self._ridges[-1]:
            return True
        with suppress(np.linalg.LinAlgError):
            self.working.reml.system.solve(at.solution.smoothing / 2)
            return bool(at.edf.min(initial=0) > -1e-6)
        return False

    def _update(self, solution: Solution, at: SolvedEvaluation) -> bool:
        """Move towards the working model's solution and renew it, unless nothing is to gain."""
        system, before = self.working.reml.system, self._decrement
        direction = system.coefficients(solution) - self._coef
        penalty_gradient = system.penalties.times(solution.smoothing, direction)
        mixed, square = float(penalty_gradient @ self._coef), float(penalty_gradient @ direction)
        step = search_line(self.working.probe, direction, mixed, square)
        move = self._accelerated(step, direction, solution.smoothing)
        self.best, self.leaves_range = self._coef + move, step.leaves_range
        shapes, shape_gain = self.shapes, 0.0
        if shapes.estimated.any():
            shapes, shape_gain = shapes.updated(
                self._objective.shape_scores(self.best), self._edf(at)
            )
        self._decrement = step.decrement / at.scale + shape_gain
        is_stuck = step.gain / at.scale + shape_gain < 1e-3 * self._tolerance
        only_rounding = 0.9 * before < self._decrement < 1e-2 * _HIDDEN_DECREMENT
        if self._decrement < self._tolerance or is_stuck or only_rounding:
            return False
        self._coef, self.shapes, self._last_move = self.best, shapes, move
        self._n_slow += self._decrement > before / 2
        self._renew(solution.smoothing, self._ridges)
        return True

    def _accelerated(self, step: Step, direction: Floats, smoothing: Floats) -> Floats:
        move, penalties = step.share * direction, self.working.reml.system.penalties
        # With a choice of ridges the information is the observed one, which needs no help.
        if self._n_slow < _SLOW_UPDATES or len(self._objective.ridges) > 1 or step.leaves_range:
            return move

        def gain_of(change: Floats) -> float:
            penalty = penalties.times(smoothing, change) @ (2 * self._coef + change)
            return -float(self.working.probe(change).change + penalty)

        slope = 2 * step.share * step.decrement
        return search_plane(gain_of, move, step.gain, slope, self._last_move)

    def _edf(self, at: SolvedEvaluation) -> float:
        return float(self.working.reml.n_unpenalized + at.edf.sum())
