"""Estimating the parameters that all rows share, such as θ, at given coefficients.

They maximize the Laplace approximation of REML. Its log-determinant moves with them through the
working weights, which is taken as edf times the mean change of the weights' logarithms. That is
exact where all weights change in proportion, as those of the scaled t do.

A shape falls by one short step for each step of the coefficients, and even a given one comes down
from its start in such steps. A row pulls hardly at all from many times sigma away, so a sigma that
fell faster would strand the coefficients where outliers had first put them.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from mssm_dist.arrays import Bools, Floats

ShapeScores: TypeAlias = Callable[[Floats], Floats]
"""For each row of shapes, two rows of slopes: of the log likelihood, and of the mean log weight."""

_DIFFERENCE = 1e-3
_LONGEST_STEP = 1.0
_NEAR = 0.3
_MOST_STEPS = 40


@dataclass(frozen=True)
class Shapes:
    """The logarithms of the shapes, which of them may still move, and their limits."""

    values: Floats
    estimated: Bools
    low: Floats
    high: Floats

    @classmethod
    def starting(cls, given: Floats, ranges: Floats) -> "Shapes":
        low, start, high = ranges.T
        is_open = np.isnan(given)
        values = np.where(is_open | (given < start - _LONGEST_STEP), start, given)
        limits = (np.where(is_open, limit, given) for limit in (low, high))
        return cls(values, values != given, *limits)

    def updated(self, scores: ShapeScores, edf: float) -> tuple["Shapes", float]:
        """Newton's steps until they are short or a shape falls, and twice the gain in REML."""
        if (excess := np.maximum(self.values - self.high, 0)).max() > 1e-9:
            values = np.where(excess > _LONGEST_STEP, self.values - _LONGEST_STEP, self.high)
            values = np.minimum(values, self.values)
            estimated = (values > self.high) | (self.low < self.high)
            return replace(self, values=values, estimated=estimated), np.inf
        shapes, gain = self, 0.0
        for _ in range(_MOST_STEPS):
            change, gradient = shapes._step(scores, edf)
            shapes = replace(shapes, values=shapes.values + change)
            gain += float(change @ gradient)
            if change.max() < _NEAR or change.min() < -_NEAR:
                break
        return shapes, abs(gain)

    def _step(self, scores: ShapeScores, edf: float) -> tuple[Floats, Floats]:
        nudges = _DIFFERENCE * np.eye(len(self.values))
        found = scores(np.vstack([self.values, self.values + nudges]))
        gradients = found[:, 0] - edf / 2 * found[:, 1]
        return self._ascent(gradients[0], (gradients[1:] - gradients[0]) / _DIFFERENCE), gradients[
            0
        ]

    def descent(self, gradient: Floats, hessian: Floats) -> Floats:
        """Newton's step within the limits, given a criterion's derivatives in those estimated."""
        embed = np.eye(len(self.values))[self.estimated]
        return self._ascent(-gradient @ embed, embed.T @ hessian @ embed)

    def _ascent(self, gradient: Floats, hessian: Floats) -> Floats:
        change = np.zeros(len(self.values))
        room = np.where(gradient > 0, self.high - self.values, self.values - self.low)
        free = self.estimated & (room > 1e-9)
        if free.any():
            hessian = hessian[np.ix_(free, free)]
            values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
            along = gradient[free] @ vectors / np.maximum(np.abs(values), 1e-12)
            change[free] = vectors @ np.clip(along, -_LONGEST_STEP, _LONGEST_STEP)
        inside = np.clip(self.values + change, self.low, self.high) - self.values
        return np.where(free, inside, 0.0)
