"""L-qEFS: the coefficient step that needs only gradients, after the paper's Algorithms 4 to 6.

The working model's Hessian is a sparse starting matrix, corrected by a queue of secant pairs. Each
step of the coefficients adds its pair to the queue. Once they have converged, the starting matrix
is renewed there, and the queue is filled with steps that are chosen for what they tell.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy import sparse

from mssm_dist.arrays import Floats
from mssm_dist.fitting.control import Control
from mssm_dist.fitting.exploration import Exploration, explore
from mssm_dist.fitting.line_search import Probe
from mssm_dist.fitting.pirls import Pirls, Surface, WorkingModel
from mssm_dist.fitting.reml import Evaluation, Reml
from mssm_dist.fitting.shapes import Shapes
from mssm_dist.linalg.factor import Factor
from mssm_dist.linalg.low_rank import LowRankSystem
from mssm_dist.linalg.secants import FORMS, Secants, semidefinite
from mssm_dist.linalg.system import CholeskySystem

# Coefficients that need more steps than this have left their starting matrix behind.
_STEPS_PER_RENEWAL = 10
# Random terms make the starting matrix singular. This share of their diagonal lets it be factored.
_METRIC_RIDGE = 1e-7
_MOST_SETBACKS = 3
# An approximation holds for coefficients within about this many standard errors of its own.
_NEAR = 0.3
_CHECKING_STEPS = 8


class GradientSurface(Surface, Protocol):
    """Its working models hold the starting matrix. Derivatives are of the log likelihood."""

    def gradient(self, coef: Floats) -> Floats: ...

    def bend(self, coef: Floats, direction: Floats) -> Floats:
        """The rate at which the gradient falls along a direction."""


@dataclass(frozen=True, eq=False)
class _Approximation:
    """A working model at `coef`. `anchor` is an earlier one, at `origin`, that can probe."""

    reml: Reml
    system: LowRankSystem
    metric: Factor
    queue: Secants
    coef: Floats
    gradient: Floats
    anchor: WorkingModel
    origin: Floats
    change: float = 0.0
    """Of the deviance since the origin."""

    def probe(self, direction: Floats) -> Probe:
        found = self.anchor.probe(self.coef - self.origin + direction)
        inside = direction[self.system.border]
        curvature = float(inside @ self.system.times(inside))
        return Probe(found.change - self.change, curvature, found.reach)

    def with_queue(self, queue: Secants, form: str) -> "_Approximation":
        start = self.system.normal.matrix @ queue.steps
        update = semidefinite(FORMS[form](queue, start, self.metric), self.metric)
        system = self.system.around(self.coef[self.system.border], self.gradient, update)
        return replace(self, reml=replace(self.reml, system=system), system=system, queue=queue)


class QuasiNewton(Pirls):
    working: _Approximation

    def __init__(
        self,
        surface: GradientSurface,
        coef: Floats,
        shapes: Shapes,
        smoothing: Floats,
        control: Control,
    ) -> None:
        self._gradients, self._control, self.shapes = surface, control, shapes
        self.working = self._accepted = self._approximate(coef, smoothing)
        self._imbalance, self._relapses = np.inf, 0
        super().__init__(surface, coef, shapes, smoothing, control.max_steps)

    def worst_ratio(self, smoothing: Floats) -> float:
        """About the largest factor by which the approximation misjudges a standard error."""
        ratios = 1 + self._explore(self.working, smoothing, _CHECKING_STEPS).errors
        return float(np.exp(np.abs(np.log(np.maximum(ratios, 1e-12))).max(initial=0) / 2))

    def _renew(self, smoothing: Floats, ridges: Sequence[float]) -> None:
        """Add the latest step to the queue."""
        self._solved, self.ridge, last = None, ridges[-1], self.working
        if self._coef is last.coef:
            return
        border, coef = last.system.border, self._coef
        gradient = self._gradients.gradient(coef)[border]
        step, memory = (coef - last.coef)[border], self._control.memory
        change = last.anchor.probe(coef - last.origin).change
        self.working = replace(last, coef=coef, gradient=gradient, change=change).with_queue(
            last.queue.pushed(step, last.gradient - gradient, memory), self._control.quasi_newton
        )

    def _converge(self, at: Evaluation, repeats: int) -> bool:
        repeats, before = min(repeats, self._repeats), self._coef
        for done in range(0, repeats, _STEPS_PER_RENEWAL):
            if not super()._converge(at, min(_STEPS_PER_RENEWAL, repeats - done)):
                break
            self.working = self._approximate(self._coef, at.solution.smoothing)
            at = self.evaluate(at.log_smoothing)
            if self._decrement < max(self._tolerance, 1e-2):
                break
        if self._coef is before:
            return False
        self.working = self._acceptable(at)
        return True

    def _acceptable(self, at: Evaluation) -> _Approximation:
        """The paper's rule: keep the last approximation if λ is nearer to its balance under it.

        λ was chosen for that one, so the rule nearly always keeps it. It therefore waits until
        new approximations have repeatedly failed to bring λ closer, and lapses far from its home.
        """
        new, old, imbalance = self.working, self._accepted, self._off_balance(at)
        self._relapses += imbalance > 0.7 * self._imbalance
        self._imbalance, shift = imbalance, (new.coef - old.coef)[new.system.border]
        if self._relapses > _MOST_SETBACKS and shift @ old.system.times(shift) < (
            _NEAR**2 * self._edf(at)
        ):
            kept = replace(new, system=old.system, metric=old.metric)
            kept = kept.with_queue(old.queue, self._control.quasi_newton)
            if self._off_balance(kept.reml.evaluate(at.log_smoothing)) < imbalance:
                return kept
        self._accepted = new
        return new

    def _off_balance(self, at: Evaluation) -> float:
        return float(np.abs(at.gradient).sum())

    def _approximate(self, coef: Floats, smoothing: Floats) -> _Approximation:
        anchor = self._gradients.linearize(coef, self.shapes.values, self._gradients.ridges[-1])
        assert isinstance(anchor.reml.system, CholeskySystem)
        system, form = LowRankSystem.on(anchor.reml.system), self._control.quasi_newton
        gradient = self._gradients.gradient(coef)[system.border]
        queue = Secants(system.update.vectors, system.update.vectors)
        bare = _Approximation(
            anchor.reml, system, _metric(system), queue, coef, gradient, anchor, coef
        )
        explored = self._explore(bare, smoothing, self._control.memory)
        return bare.with_queue(explored.queue(form), form)

    def _explore(self, working: _Approximation, smoothing: Floats, most: int) -> Exploration:
        border = working.system.border

        def bend(step: Floats) -> Floats:
            direction = np.zeros(len(working.coef))
            direction[border] = step
            return self._gradients.bend(working.coef, direction)[border]

        return explore(working.system, smoothing, bend, most)


def _metric(system: LowRankSystem) -> Factor:
    matrix, diagonal = system.normal.matrix, system.normal.matrix.diagonal()
    is_penalized = system.penalties.diagonals(system.border).any(axis=0)
    ridge = is_penalized * np.where(diagonal > 0, _METRIC_RIDGE * diagonal, 1.0)
    return system.factorize(matrix + sparse.diags_array(ridge))
