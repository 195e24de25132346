"""The extended Fellner-Schall update of log λ, plain and accelerated.

EFS multiplies λ by edf/wiggliness (Wood and Fasiolo, 2017). It is slow wherever a penalty already
leaves little freedom. But that ratio is close to linear in the variance 1/λ. So Newton's method on
ratio = 1, in the variances, lands near the optimum from far away, converges quadratically, and
reaches λ = ∞ in a few steps.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from mssm_dist.arrays import Bools, Floats
from mssm_dist.fitting.covariance_scoring import CovarianceStep
from mssm_dist.fitting.reml import Evaluation

_HALVINGS = 8
_LONGEST_STEP = 5.0
_LONGEST_RISE_WHILE_WIGGLY = 2.5
# A penalty that leaves fewer degrees of freedom than this counts as infinite.
_NO_FREEDOM = 1e-5
# Below this, rounding may hide which way λ should move.
_UNREADABLE = 1e-7
_SLOWEST_CONTRACTION = 0.002
_DAMPING = 0.2
# A penalty with a direction of its own has tr(S⁻Sᵣ) of at least 1.
_OUTWEIGHED = 0.5


@dataclass(frozen=True)
class Update:
    """Changes of log λ, the boldest first, and the most that REML can be expected to gain."""

    accelerated: list[Floats]
    plain: Floats
    gain: float
    escapes: bool = False
    """Whether some λ is leaving a flat stretch, where a small gain does not mean an optimum."""

    @property
    def boldest(self) -> Floats:
        return self.accelerated[0] if self.accelerated else self.plain

    def changes(self, tolerance: float) -> list[Floats]:
        """Those to try in turn. With less than `tolerance` to gain, only the long escapes."""
        if self.gain < tolerance:
            return [step for step in self.accelerated if self.escapes and np.abs(step).max() > 1]
        return [*self.accelerated, *(self.plain / 2**count for count in range(_HALVINGS))]


def propose(at: Evaluation, estimated: Bools) -> Update:
    """Covariances take a scoring step of their own, which is shortened along with that of λ."""
    update = _of_weights(at, estimated & ~at.is_correlated)
    if not (estimated & at.is_correlated).any():
        return update
    scoring = CovarianceStep(at.covariances, at.log_smoothing, estimated)
    halved = (update.plain / 2**count for count in range(_HALVINGS))
    changes = [
        change + scoring.change(0.5**count)
        for count, change in enumerate([*update.accelerated, *halved])
    ]
    return replace(update, accelerated=changes, gain=update.gain + scoring.gain)


def _of_weights(at: Evaluation, estimated: Bools) -> Update:
    free = estimated & ~_at_bound(at)
    newton, damped, plain = np.zeros((3, len(free)))
    if not free.any():
        return Update([], plain, 0.0)
    edf, is_strong = np.maximum(at.edf[free], 1e-3 * _NO_FREEDOM), _is_strong(at)[free]
    ratio = np.clip(at.wiggliness[free] / edf, 1e-12, 1e12)
    plain[free] = -np.clip(np.log(ratio), -_LONGEST_STEP, _LONGEST_STEP)
    contraction = _contraction(at, free, edf, edf * ratio)
    newton[free], damped[free] = (
        _newton_step(matrix, edf, ratio, is_strong, at.ranks[free] < _OUTWEIGHED)
        for matrix in (contraction, contraction + _DAMPING * np.diag(np.diag(contraction)))
    )
    # Positive where λ leaves the nearer of its two bounds.
    inwards = np.where(is_strong, -newton[free], newton[free])
    reach = np.expm1(np.where(is_strong, inwards, np.abs(inwards)))
    gain = float(np.abs(at.gradient[free] * reach).sum())
    is_flat = (edf < 1e-3) & (at.wiggliness[free] > 1e-2 * _UNREADABLE * is_strong)
    changes = [*_together(at, estimated), newton, damped, newton / 3, damped / 3]
    downhill = [change for change in changes if change @ at.gradient < 0]
    return Update(downhill, plain, gain, bool((is_flat & (inwards > 1)).any()))


def _newton_step(
    contraction: Floats, edf: Floats, ratio: Floats, is_strong: Bools, is_outweighed: Bools
) -> Floats:
    """A penalty that others outweigh everywhere acts in proportion to λ, and steps in that."""
    # Ratios far above 1 enter by their logarithm, or they would drag the other parameters along.
    target = np.where(ratio > 1, np.log(ratio), ratio - 1)
    stretch = np.divide(ratio - 1, target, out=np.ones_like(ratio), where=target > 0)
    rise = np.where(edf > 0.5, _LONGEST_RISE_WHILE_WIGGLY, _LONGEST_STEP)
    rise = np.where(is_strong, np.clip(np.log(10 * edf / _NO_FREEDOM), 1, rise), rise)
    low = np.where(is_outweighed, -np.expm1(rise), np.expm1(-rise))
    high = np.where(is_outweighed, -np.expm1(-_LONGEST_STEP), np.expm1(_LONGEST_STEP) / stretch)
    root = np.sqrt(edf)
    change = _solve_in_box(contraction, root * target, root * low, root * high) / root
    relative = np.where(is_outweighed, -change, change * np.where(change > 0, stretch, 1))
    return np.where(is_outweighed, 1, -1) * np.log1p(relative)


def retreat(at: Evaluation, estimated: Bools) -> Floats:
    """The change that brings each λ back from where its gradient is lost in rounding.

    A term that others make redundant has no freedom at any λ, and so stops at its balance.
    """
    room = at.log_smoothing - at.balancing_point
    lost = estimated & _is_strong(at) & (at.edf < _UNREADABLE) & (room > 1)
    needed = np.log(0.2 * _NO_FREEDOM / np.maximum(at.edf, 1e-4 * _UNREADABLE))
    return np.where(lost, -np.minimum(needed, room), 0.0)


def probes(at: Evaluation, estimated: Bools) -> Iterator[Floats]:
    """Changes that cross flat stretches on which the gradient says nothing of the far side.

    Overlapping penalties that are all infinite hide each other. And a fit that interpolates the
    data does not change when all λ grow together.
    """
    infinite = _is_strong(at) & (at.edf < 10 * _NO_FREEDOM)
    hidden = (at.prior_trace_products - np.diag(np.diag(at.prior_trace_products))) @ infinite > 1e-3
    for number in np.flatnonzero(estimated & infinite & hidden):
        fall = np.log(0.01 / max(at.edf[number], _UNREADABLE))
        yield -fall * (np.arange(len(estimated)) == number)
    yield from _together(at, estimated)


def _together(at: Evaluation, estimated: Bools) -> Iterator[Floats]:
    """For a fit that nearly interpolates: all λ up, or else all λ down."""
    if (left := at.residual_df - at.edf.sum()) < 0.01:
        yield estimated * np.log(0.1 / max(left, 1e-9))
        if left > _NO_FREEDOM:
            yield estimated * -2.0


def _is_strong(at: Evaluation) -> Bools:
    """Where a penalty takes away more freedom than it leaves, and no other outweighs it."""
    return at.ranks - at.edf > np.maximum(at.edf, 0.01)


def _at_bound(at: Evaluation) -> Bools:
    """Where λ is infinite and still rising, or counts for nothing and is still falling."""
    rising = at.wiggliness <= np.maximum(at.edf, 0) + 1e-6 * _NO_FREEDOM
    infinite = rising & (at.edf < _NO_FREEDOM) & _is_strong(at)
    vanished = ~rising & (at.wiggliness < _NO_FREEDOM) & (at.ranks - at.edf < 1e-3)
    return infinite | vanished


def _contraction(at: Evaluation, free: Bools, edf: Floats, wiggliness: Floats) -> Floats:
    """The share of the way to the optimum that an EFS step covers, made positive definite."""
    inside, spread = np.ix_(free, free), np.sqrt(np.outer(wiggliness, wiggliness))
    average = (at.information - at.profiled_curvature)[inside] / spread
    observed = at.trace_products[inside] / np.sqrt(np.outer(edf, edf))
    observed -= (2 * at.gradient_products + at.profiled_curvature)[inside] / spread
    trusted = np.diag(observed) > 0.1 * np.diag(average)
    matrix = np.where(np.outer(trusted, trusted), observed, average)
    size = np.sqrt(np.clip(np.diag(matrix), 1e-12, None))
    values, vectors = np.linalg.eigh(np.clip(matrix / np.outer(size, size), -1, 1))
    vectors = vectors * size[:, None]
    return vectors * np.maximum(np.abs(values), _SLOWEST_CONTRACTION) @ vectors.T


def _solve_in_box(matrix: Floats, rhs: Floats, low: Floats, high: Floats) -> Floats:
    """Solve, holding at its limit each unknown that would pass it, the worst first."""
    size = np.sqrt(np.diag(matrix))
    matrix, rhs, low, high = matrix / np.outer(size, size), rhs / size, low * size, high * size
    solution, free = np.zeros(len(rhs)), np.ones(len(rhs), dtype=bool)
    while free.any():
        rows = matrix[free]
        rest = rhs[free] - rows[:, ~free] @ solution[~free]
        solution[free] = np.linalg.solve(rows[:, free], rest)
        excess = np.maximum(solution / low, solution / high) * free
        if not excess.max() > 1:
            break
        held = excess >= max(1, excess.max() / 2)
        solution[held] = np.clip(solution, low, high)[held]
        free &= ~held
    return solution / size
