"""The extended Fellner-Schall update of log λ, plain and accelerated.

EFS multiplies λ by allowed/used, and creeps wherever a penalty already leaves little freedom. That
ratio is close to linear in the variance 1/λ, so Newton's method on ratio = 1, in the variances,
lands near the optimum from far away, converges quadratically, and reaches λ = ∞ in a few steps.
"""

from dataclasses import dataclass

import numpy as np

from mssm_dist.arrays import Bools, Floats
from mssm_dist.fitting.reml import Evaluation

_LONGEST_STEP = 5.0
_LONGEST_RISE_WHILE_WIGGLY = 2.5
# A penalty that leaves fewer degrees of freedom than this counts as infinite.
_NO_FREEDOM = 1e-5
_SLOWEST_CONTRACTION = 0.02


@dataclass(frozen=True)
class Update:
    """Two changes of log λ, and the most that REML can be expected to gain."""

    accelerated: Floats
    plain: Floats
    gain: float


def propose(at: Evaluation, estimated: Bools) -> Update:
    free = estimated & ~_at_bound(at)
    accelerated, plain = np.zeros(len(free)), np.zeros(len(free))
    if not free.any():
        return Update(accelerated, plain, 0.0)
    allowed = np.maximum(at.allowed[free], 1e-3 * _NO_FREEDOM)
    ratio = np.clip(at.used[free] / allowed, 1e-12, 1e12)
    plain[free] = -np.clip(np.log(ratio), -_LONGEST_STEP, _LONGEST_STEP)
    # Ratios far above 1 enter by their logarithm, or they would drag the other parameters along.
    target = np.where(ratio > 1, np.log(ratio), ratio - 1)
    stretch = np.divide(ratio - 1, target, out=np.ones_like(ratio), where=target > 0)
    rise = np.where(allowed > 0.5, _LONGEST_RISE_WHILE_WIGGLY, _LONGEST_STEP)
    root = np.sqrt(allowed)
    low, high = root * np.expm1(-rise), root * np.expm1(_LONGEST_STEP) / stretch
    contraction = _contraction(at, free, allowed, allowed * ratio)
    change = _solve_in_box(contraction, root * target, low, high) / root
    change *= np.where(change > 0, stretch, 1)
    accelerated[free] = -np.log1p(change)
    return Update(accelerated, plain, float(np.abs(at.gradient[free] * change).sum()))


def _at_bound(at: Evaluation) -> Bools:
    """Where λ is infinite and still rising, or counts for nothing and is still falling."""
    rising = at.used <= np.maximum(at.allowed, 0) + 1e-6 * _NO_FREEDOM
    infinite = rising & (at.allowed < _NO_FREEDOM)
    vanished = ~rising & (at.used < _NO_FREEDOM) & (at.ranks - at.allowed < 1e-3)
    return infinite | vanished


def _contraction(at: Evaluation, free: Bools, allowed: Floats, used: Floats) -> Floats:
    """The share of the way to the optimum that an EFS step covers, made positive definite."""
    inside, spread = np.ix_(free, free), np.sqrt(np.outer(used, used))
    average = at.information[inside] / spread
    observed = at.bending[inside] / np.sqrt(np.outer(allowed, allowed))
    observed -= 2 * at.pulls[inside] / spread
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
        rest = rhs[free] - matrix[np.ix_(free, ~free)] @ solution[~free]
        solution[free] = np.linalg.solve(matrix[np.ix_(free, free)], rest)
        excess = np.maximum(solution / low, solution / high) * free
        if excess.max() <= 1:
            break
        held = excess >= max(1, excess.max() / 2)
        solution[held] = np.clip(solution, low, high)[held]
        free &= ~held
    return solution / size
