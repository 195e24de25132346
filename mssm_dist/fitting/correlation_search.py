"""Estimating the correlation ρ of an error model by REML, together with the smoothing parameters.

ρ is searched as x = atanh ρ. The systems give no derivatives in x, so differences do.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from mssm_dist.arrays import Bools, Floats
from mssm_dist.design.control import Control
from mssm_dist.fitting.efs import Optimum, efs
from mssm_dist.fitting.reml import Evaluation, Reml
from mssm_dist.fitting.update import propose

LARGEST_CORRELATION = 0.999
_LIMIT = float(np.arctanh(LARGEST_CORRELATION))
_DIFFERENCE = 1e-3
_LONGEST_STEP = 1.0
_MOST_ROUNDS = 40
_MOST_JOINT_STEPS = 15
# λ follows ρ, so the profile is flatter than the criterion at fixed λ, but by no more than this.
_FLATTEST = 0.02


@dataclass(frozen=True)
class _Point:
    x: float
    reml: Reml
    at: Evaluation


@dataclass(frozen=True)
class _Search:
    reml_at: Callable[[float], Reml]
    estimated: Bools

    def point(self, x: float, log_smoothing: Floats) -> _Point:
        reml = self.reml_at(float(np.tanh(x)))
        return _Point(x, reml, reml.evaluate(log_smoothing))

    def value(self, x: float, log_smoothing: Floats) -> float:
        return self.reml_at(float(np.tanh(x))).value(log_smoothing)

    def derivatives(self, here: _Point, above: float | None = None) -> tuple[float, float]:
        """The slope and curvature in x at fixed λ."""
        if above is None:
            above = self.value(here.x + _DIFFERENCE, here.at.log_smoothing)
        below = self.value(here.x - _DIFFERENCE, here.at.log_smoothing)
        curvature = abs(above - 2 * here.at.criterion + below) / _DIFFERENCE**2
        return (above - below) / (2 * _DIFFERENCE), max(curvature, 1e-6)


def estimate_correlation(
    reml_at: Callable[[float], Reml],
    start_at: Callable[[Reml], Floats],
    estimated: Bools,
    control: Control,
) -> tuple[float, Reml, Optimum]:
    """Joint steps come near the optimum quickly, and a search of the profile then makes sure."""
    search, start = _Search(reml_at, estimated), start_at(reml_at(0.0))
    here, n_iter = search.point(_rough_start(reml_at, start), start), 0
    flatness = 1.0
    while n_iter < min(_MOST_JOINT_STEPS, control.max_iter - 1):
        following, gain, flatness = _joint_step(search, here)
        if following is None:
            break
        here, n_iter = following, n_iter + 1
        if gain < 0.01:
            break
    # λ has followed values of ρ that proved wrong, perhaps to a poor local optimum such as a
    # straight line. So the fit that a given ρ would get has its turn too.
    afresh = efs(here.reml, here.reml.evaluate(start_at(here.reml)), estimated, control)
    if afresh.at.criterion < here.at.criterion:
        here = replace(here, at=afresh.at)
    return _profile_search(search, here, flatness, n_iter, control)


def _joint_step(search: _Search, here: _Point) -> tuple[_Point | None, float, float]:
    """Newton's step in x, with λ's own step and its response to x: the point, gain and flatness."""
    at = here.at
    above = search.point(here.x + _DIFFERENCE, at.log_smoothing).at
    slope, curvature = search.derivatives(here, above.criterion)
    own, shifted = (propose(each, search.estimated).boldest for each in (at, above))
    follows = np.clip((shifted - own) / _DIFFERENCE, -20, 20)
    mixed = (above.gradient - at.gradient) / _DIFFERENCE
    flatness = float(np.clip(1 + mixed @ follows / curvature, _FLATTEST, 1))
    step = _bounded(here.x, -float(slope + mixed @ own) / (flatness * curvature))
    for share in (1, 1 / 3):
        with suppress(np.linalg.LinAlgError):
            change = share * np.clip(own + step * follows, -5, 5)
            trial = search.point(here.x + share * step, at.log_smoothing + change)
            if (gain := at.criterion - trial.at.criterion) > 0:
                return trial, gain, flatness
    return None, 0.0, flatness


def _profile_search(
    search: _Search, here: _Point, flatness: float, n_iter: int, control: Control
) -> tuple[float, Reml, Optimum]:
    """Secant steps inside a bracket. At the best λ, the profile's slope is that at fixed λ."""
    low, high = -_LIMIT, _LIMIT
    before: tuple[float, float] | None = None
    for _ in range(_MOST_ROUNDS):
        remaining = replace(control, max_iter=max(1, control.max_iter - n_iter))
        optimum = efs(here.reml, here.at, search.estimated, remaining)
        here, n_iter = replace(here, at=optimum.at), n_iter + optimum.n_iter
        slope, curvature = search.derivatives(here)
        if before is not None and abs(here.x - before[0]) > 1e-9:
            secant = (slope - before[1]) / (here.x - before[0])
            flatness = float(np.clip(secant / curvature, _FLATTEST, 2))
        step = _bounded(here.x, -slope / (flatness * curvature))
        if not optimum.converged or abs(slope * step) < 10 * control.tolerance + here.at.rounding:
            return float(np.tanh(here.x)), here.reml, replace(optimum, n_iter=n_iter)
        low, high = (here.x, high) if slope < 0 else (low, here.x)
        before, x = (here.x, slope), here.x + step
        here = search.point(x if low <= x <= high else (low + high) / 2, here.at.log_smoothing)
    return float(np.tanh(here.x)), here.reml, Optimum(here.at, n_iter, converged=False)


def _bounded(x: float, step: float) -> float:
    return float(np.clip(step, max(-_LONGEST_STEP, -_LIMIT - x), min(_LONGEST_STEP, _LIMIT - x)))


def _rough_start(reml_at: Callable[[float], Reml], log_smoothing: Floats) -> float:
    """The least of a parabola through the criterion at three values of ρ."""
    values = np.array([0.0, 0.4, 0.8])
    square, linear, _ = np.polyfit(values, [reml_at(v).value(log_smoothing) for v in values], 2)
    return float(np.arctanh(np.clip(-linear / (2 * square), -0.5, 0.9) if square > 0 else 0.8))
