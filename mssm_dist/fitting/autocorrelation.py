"""Estimating ρ of AR(1) errors by REML, with the smoothing parameters profiled out."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mssm_dist.arrays import Bools, Floats
from mssm_dist.fitting.control import Control
from mssm_dist.fitting.efs import Optimum, efs
from mssm_dist.fitting.reml import Reml

LARGEST_AR1 = 0.999
_LIMIT = float(np.arctanh(LARGEST_AR1))
_DIFFERENCE = 1e-3
_LONGEST_STEP = 1.0
_MOST_ROUNDS = 40
_ROUGH_TOLERANCE = 1.0


def estimate_ar1(
    reml_at: Callable[[float], Reml], start: Floats, estimated: Bools, control: Control
) -> tuple[float, Reml, Optimum]:
    """Secant steps in x = atanh ρ, kept inside a bracket.

    With λ at its optimum, the slope of the profile equals that at fixed λ, which central
    differences give. Rounds are rough until the slope is small.
    """
    x = _rough_start(reml_at, start)
    low, high = -_LIMIT, _LIMIT
    before: tuple[float, float] | None = None
    n_iter, tolerance = 0, _ROUGH_TOLERANCE
    for _ in range(_MOST_ROUNDS):
        ar1 = float(np.tanh(x))
        reml = reml_at(ar1)
        inner = replace(control, tolerance=max(tolerance, control.tolerance))
        optimum = efs(reml, start, estimated, inner)
        start, n_iter = optimum.at.log_smoothing, n_iter + optimum.n_iter
        slope, curvature = _derivatives(reml_at, x, start, optimum.at.criterion)
        if before is not None and abs(x - before[0]) > 1e-9:
            # λ follows ρ, so the profile is flatter than the criterion at fixed λ.
            secant = (slope - before[1]) / (x - before[0])
            curvature = float(np.clip(secant, 0.02 * curvature, 2 * curvature))
        step = float(np.clip(-slope / curvature, -_LONGEST_STEP, _LONGEST_STEP))
        gain = abs(slope * (np.clip(x + step, -_LIMIT, _LIMIT) - x))
        exact = tolerance <= control.tolerance
        if not optimum.converged or (exact and gain < 10 * control.tolerance + optimum.at.rounding):
            return ar1, reml, replace(optimum, n_iter=n_iter)
        if exact:
            low, high = (x, high) if slope < 0 else (low, x)
        before, tolerance = (x, slope), min(tolerance, 0.0 if gain < 1 else 1e-4 * gain)
        x = float(np.clip(x + step, -_LIMIT, _LIMIT))
        x = x if low <= x <= high else (low + high) / 2
    return ar1, reml, replace(optimum, n_iter=n_iter, converged=False)


def _rough_start(reml_at: Callable[[float], Reml], log_smoothing: Floats) -> float:
    """The least of a parabola through the criterion at three values of ρ."""
    values = np.array([0.0, 0.4, 0.8])
    square, linear, _ = np.polyfit(values, [reml_at(v).value(log_smoothing) for v in values], 2)
    return float(np.arctanh(np.clip(-linear / (2 * square), -0.5, 0.9) if square > 0 else 0.8))


def _derivatives(
    reml_at: Callable[[float], Reml], x: float, log_smoothing: Floats, centre: float
) -> tuple[float, float]:
    below, above = (
        reml_at(float(np.tanh(x + change))).value(log_smoothing)
        for change in (-_DIFFERENCE, _DIFFERENCE)
    )
    curvature = abs(above - 2 * centre + below) / _DIFFERENCE**2
    return (above - below) / (2 * _DIFFERENCE), max(curvature, 1e-6)
