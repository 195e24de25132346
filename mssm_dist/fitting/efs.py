"""The EFS loop: Algorithm 1 of Krause, Borst and van Rij, with an accelerated step tried first."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mssm_dist.arrays import Bools, Floats
from mssm_dist.fitting.control import Control
from mssm_dist.fitting.reml import Evaluation
from mssm_dist.fitting.update import Update, propose

_HALVINGS = 8
# Rounding can hide a gain this small, which is about 0.03 standard errors of log λ.
_HIDDEN_GAIN = 1e-3


class CoefficientStep(Protocol):
    def evaluate(self, log_smoothing: Floats) -> Evaluation:
        """The coefficients, REML and its derivatives for given λ."""


@dataclass(frozen=True)
class Optimum:
    at: Evaluation
    n_iter: int
    converged: bool


def efs(step: CoefficientStep, start: Floats, estimated: Bools, control: Control) -> Optimum:
    """Minimize the criterion over the `estimated` log smoothing parameters."""
    current = step.evaluate(start)
    for n_iter in range(control.max_iter + 1):
        update = propose(current, estimated)
        if update.gain < control.tolerance:
            return Optimum(current, n_iter, converged=True)
        if n_iter == control.max_iter:
            break
        improved = _first_improvement(step, current, update)
        if improved is None:
            return Optimum(current, n_iter, converged=update.gain < _HIDDEN_GAIN)
        current = improved
    return Optimum(current, control.max_iter, converged=False)


def _first_improvement(
    step: CoefficientStep, current: Evaluation, update: Update
) -> Evaluation | None:
    for change in _changes(update, current.gradient):
        try:
            trial = step.evaluate(current.log_smoothing + change)
        except np.linalg.LinAlgError:
            continue
        # The paper's test on the gradient decides where the criterion is too flat to.
        descends = trial.gradient @ change < -0.9 * current.gradient @ change
        if trial.criterion < current.criterion + (1 if descends else -1) * current.rounding:
            return trial
    return None


def _changes(update: Update, gradient: Floats) -> Iterator[Floats]:
    if update.accelerated @ gradient < 0:
        yield update.accelerated
        yield update.accelerated / 3
    for halvings in range(_HALVINGS):
        yield update.plain / 2**halvings
