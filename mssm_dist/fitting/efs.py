"""The EFS loop: Algorithm 1 of Krause, Borst and van Rij, with an accelerated step tried first."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np

from mssm_dist.arrays import Bools, Floats
from mssm_dist.design.control import Control
from mssm_dist.fitting.reml import Evaluation
from mssm_dist.fitting.update import probes, propose, retreat

At = TypeVar("At", bound=Evaluation)

# Rounding can hide a gain this small, which is about 0.03 standard errors of log λ.
_HIDDEN_GAIN = 1e-3


class CoefficientStep(Protocol[At]):
    def evaluate(self, log_smoothing: Floats) -> At:
        """The coefficients, REML and its derivatives for given λ, in the current working model."""

    def advance(self, at: At) -> At | None:
        """Renew the working model around these coefficients, or None if it already fits there."""


@dataclass(frozen=True)
class Optimum(Generic[At]):
    at: At
    n_iter: int
    converged: bool


def efs(step: CoefficientStep[At], current: At, estimated: Bools, control: Control) -> Optimum[At]:
    """Minimize the criterion over the `estimated` log smoothing parameters, from `current` on.

    Each round proposes a change of λ, shortens it until REML improves, and renews the working model
    there. The loop ends when neither λ nor the working model moves.
    """
    n_iter, tolerance = 0, control.tolerance
    while True:
        update = propose(current, estimated)
        improved = _first_improvement(step, current, update.changes(tolerance))
        renewed = step.advance(improved or current)
        following = renewed or improved or _past_flat_stretch(step, current, estimated, tolerance)
        if following is None:
            return Optimum(current, n_iter, converged=update.gain < max(tolerance, _HIDDEN_GAIN))
        if n_iter == control.max_iter:
            return Optimum(current, n_iter, converged=False)
        current, n_iter = following, n_iter + 1


def _first_improvement(
    step: CoefficientStep[At], current: At, changes: Iterable[Floats]
) -> At | None:
    for change, trial in _trials(step, current, changes):
        # Where rounding hides the criterion's change, the paper's test on the gradient decides.
        descends = trial.gradient @ change < -0.9 * current.gradient @ change
        if trial.criterion < current.criterion + (1 if descends else -1) * current.rounding:
            return trial
    return None


def _past_flat_stretch(
    step: CoefficientStep[At], current: At, estimated: Bools, tolerance: float
) -> At | None:
    """A point from which to go on, if the current one only looks like an optimum."""
    estimated = estimated & ~current.is_correlated
    if (back := retreat(current, estimated)).any():
        return step.evaluate(current.log_smoothing + back)
    for _, trial in _trials(step, current, probes(current, estimated)):
        if trial.criterion < current.criterion - tolerance - current.rounding:
            return trial
    return None


def _trials(
    step: CoefficientStep[At], current: At, changes: Iterable[Floats]
) -> Iterator[tuple[Floats, At]]:
    for change in changes:
        with suppress(np.linalg.LinAlgError):
            yield change, step.evaluate(current.log_smoothing + change)
