"""Estimating the correlation ρ of an error model by REML, in the same steps as λ.

ρ is profiled out, as the scale is: each evaluation moves x = atanh ρ to where REML is least for
that λ, and tells the EFS loop the derivatives along that path. So its Newton step is the joint
one. The systems give no derivatives in x, so finite differences do.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from mssm_dist.arrays import Bools, Floats
from mssm_dist.design.control import Control
from mssm_dist.fitting.efs import CoefficientStep, Optimum, efs
from mssm_dist.fitting.reml import Evaluation

LARGEST_CORRELATION = 0.999
_LIMIT = float(np.arctanh(LARGEST_CORRELATION))
_CENTRAL, _FORWARD = 1e-3, 3e-5
# REML is taken to be quadratic in x over this distance.
_NEAR = 0.2
_MOST_MOVES = 20
_LONG_STEP = 1.5


class RemlAt(CoefficientStep[Any], Protocol):
    """REML at one value of ρ."""

    def start(self) -> Floats: ...

    def value(self, log_smoothing: Floats) -> float: ...


@dataclass(frozen=True)
class _Curvature:
    """Derivatives in x at `origin`: REML's second, and the first of log edf and log wiggliness."""

    origin: Floats
    x: float
    value: float
    edf: Floats
    wiggliness: Floats


@dataclass(frozen=True)
class _Point:
    """An evaluation at x, and REML's slope there."""

    x: float
    at: Evaluation
    slope: float
    curvature: _Curvature

    @property
    def shift(self) -> float:
        """Newton's step in x."""
        return _bounded(self.x, -self.slope / self.curvature.value)

    @property
    def gain(self) -> float:
        return -self.shift * (self.slope + self.curvature.value * self.shift / 2)

    @property
    def mixed(self) -> Floats:
        """The derivative of the gradient in x. At a limit, x does not follow λ."""
        at, curvature = self.at, self.curvature
        is_free = abs(self.x + self.shift) < _LIMIT - 1e-9
        return is_free * (at.wiggliness * curvature.wiggliness - at.edf * curvature.edf) / 2

    def profiled(self) -> Evaluation:
        at, curvature, mixed = self.at, self.curvature, self.mixed
        return replace(
            at,
            criterion=at.criterion - self.gain,
            rounding=at.rounding + self.gain / 4,
            edf=at.edf * np.exp(self.shift * curvature.edf),
            wiggliness=at.wiggliness * np.exp(self.shift * curvature.wiggliness),
            profiled_curvature=at.profiled_curvature + 2 * np.outer(mixed, mixed) / curvature.value,
        )


class _Profile:
    """The `CoefficientStep` of REML with ρ profiled out. `point` is the latest accepted one."""

    def __init__(self, reml_at: Callable[[float], RemlAt], tolerance: float) -> None:
        self._reml_at, self._tolerance = reml_at, tolerance
        self._tried: dict[bytes, _Point] = {}

    def start(self, x: float, log_smoothing: Floats) -> Evaluation:
        self.point = self._settled(x, log_smoothing, None)
        return self.point.profiled()

    def evaluate(self, log_smoothing: Floats) -> Evaluation:
        last = self.point
        # The effect of a λ levels off as it grows or shrinks.
        change = 2 * np.tanh((log_smoothing - last.at.log_smoothing) / 2)
        x = last.x + _bounded(last.x, last.shift - last.mixed @ change / last.curvature.value)
        point = self._tried[log_smoothing.tobytes()] = self._settled(
            x, log_smoothing, last.curvature
        )
        return point.profiled()

    def advance(self, at: Evaluation) -> Evaluation | None:
        """Once λ no longer moves, x takes the step that the profile has so far only assumed."""
        tried, self._tried = self._tried.get(at.log_smoothing.tobytes()), {}
        if tried is not None:
            self.point = tried
        elif (last := self.point).gain > self._tolerance + last.at.rounding:
            moved = self._settled(last.x + last.shift, at.log_smoothing, last.curvature)
            if moved.at.criterion < last.at.criterion:
                self.point = moved
                return moved.profiled()
        return None

    def _settled(self, x: float, log_smoothing: Floats, known: _Curvature | None) -> _Point:
        for _ in range(_MOST_MOVES):
            point = self._measured(x, log_smoothing, known)
            if abs(point.shift) < _NEAR:
                break
            x += point.shift
        return point

    def _measured(self, x: float, log_smoothing: Floats, known: _Curvature | None) -> _Point:
        at = self._at(x).evaluate(log_smoothing)
        if known is None or self._is_stale(known, x, at):
            step, below = _CENTRAL, self._at(x - _CENTRAL).value(log_smoothing)
            above = self._at(x + step).evaluate(log_smoothing)
            second = max(abs(above.criterion - 2 * at.criterion + below) / step**2, 1e-6)
            known = _Curvature(log_smoothing, x, second, *_log_slopes(at, above, step))
            return _Point(x, at, (above.criterion - below) / (2 * step), known)
        step = float(np.clip(10 * np.sqrt(at.rounding / known.value), _FORWARD, _CENTRAL))
        rise = self._at(x + step).value(log_smoothing) - at.criterion
        return _Point(x, at, rise / step - known.value * step / 2, known)

    def _is_stale(self, known: _Curvature, x: float, at: Evaluation) -> bool:
        """Rough second derivatives serve while λ takes long steps, but not for the short ones."""

        def distance(other: Floats) -> float:
            return np.abs(at.log_smoothing - other)[at.edf > 1].max(initial=0)

        if distance(self.point.at.log_smoothing) > _LONG_STEP:
            return abs(x - known.x) > _NEAR
        return abs(x - known.x) > _NEAR / 10 or distance(known.origin) > 2 * _LONG_STEP

    def _at(self, x: float) -> RemlAt:
        return self._reml_at(float(np.tanh(x)))


def estimate_correlation(
    reml_at: Callable[[float], RemlAt],
    correlation: float,
    log_smoothing: Floats,
    estimated: Bools,
    control: Control,
) -> tuple[float, Optimum[Any]]:
    """From this first ρ and log λ on."""
    profile = _Profile(reml_at, control.tolerance)
    optimum = efs(
        profile, profile.start(np.arctanh(correlation), log_smoothing), estimated, control
    )
    return float(np.tanh(profile.point.x)), replace(optimum, at=profile.point.at)


def rough_correlation(value_at: Callable[[float], float]) -> float:
    """Near where REML is least at the first λ, by successive parabolic interpolation."""
    tried = {each: value_at(each) for each in (0.0, 0.45, 0.75)}
    for _ in range(_MOST_MOVES):
        best = sorted(tried, key=tried.__getitem__)[:3]
        square, linear, _ = np.polyfit(best, [tried[each] - tried[best[0]] for each in best], 2)
        vertex = -linear / (2 * square) if square > 0 else np.sign(best[0] - best[2])
        # Towards ±1 the criterion is no parabola, so a step covers only half of what is left.
        vertex = float(np.clip(vertex, (min(tried) - 1) / 2, (max(tried) + 1) / 2))
        if (
            min(abs(np.arctanh(vertex) - np.arctanh(each)) for each in tried) < _NEAR / 2
            or abs(vertex) > 0.99
        ):
            break
        tried[vertex] = value_at(vertex)
    return vertex


def _log_slopes(here: Evaluation, above: Evaluation, step: float) -> list[Floats]:
    """Of the edf and of the wiggliness. Values that are lost in rounding do not move."""
    pairs = (here.edf, above.edf), (here.wiggliness, above.wiggliness)
    ratios = [np.divide(b, a, out=np.ones(len(a)), where=np.minimum(a, b) > 1e-5) for a, b in pairs]
    return [np.clip(np.log(ratio) / step, -30, 30) for ratio in ratios]


def _bounded(x: float, step: float) -> float:
    return float(np.clip(step, max(-0.5, -_LIMIT - x), min(0.5, _LIMIT - x)))
