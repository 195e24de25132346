"""Splines of one variable: P-splines, and cubic regression splines, natural or cyclic."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy.interpolate import BSpline, make_interp_spline

from mssm_dist.arrays import Floats
from mssm_dist.terms.basis import Basis, Polynomials


@dataclass(frozen=True, eq=False)
class Spline:
    """Combinations of B-splines, which go on linearly or periodically beyond their range."""

    knots: Floats
    weights: Floats
    degree: int
    periodic: bool

    name: ClassVar[str] = "spline"

    @property
    def width(self) -> int:
        return self.weights.shape[1]

    @property
    def pieces(self) -> Polynomials:
        return Polynomials(np.unique(self.knots), self.degree)

    def times(self, matrix: Floats) -> "Spline":
        return replace(self, weights=self.weights @ matrix)

    def __call__(self, points: Floats) -> Floats:
        x = points[:, 0]
        spline = BSpline(self.knots, self.weights, self.degree)
        if self.periodic:
            return spline(x, extrapolate="periodic")
        inside = np.clip(x, self.knots[self.degree], self.knots[-self.degree - 1])
        values = spline(inside)
        if len(beyond := np.flatnonzero(x != inside)):
            values[beyond] += spline(inside[beyond], nu=1) * (x - inside)[beyond, None]
        return values


def p_spline(x: Floats, k: int, degree: int, differences: int) -> Basis:
    """B-splines on even knots, with a penalty on the differences of their coefficients.

    Eilers and Marx (1996), Statistical Science 11, 89.
    """
    low, high = x.min(), x.max()
    margin = 0.001 * (high - low)
    step = (high - low + 2 * margin) / (k - degree)
    knots = low - margin + step * np.arange(-degree, k + 1)
    root = np.diff(np.eye(k), differences, axis=0)
    null_space = np.vander(np.linspace(-1, 1, k), differences, increasing=True)
    return Basis(Spline(knots, np.eye(k), degree, periodic=False), root.T @ root, null_space)


def cubic_spline(x: Floats, k: int, *, periodic: bool) -> Basis:
    """A cubic spline through its values at `k` quantiles of `x`, with the penalty ∫f''².

    Wood (2017), Generalized Additive Models, section 5.3.
    """
    knots = np.quantile(np.unique(x), np.linspace(0, 1, k))
    values = np.eye(k - 1)[np.arange(k) % (k - 1)] if periodic else np.eye(k)
    # Interpolating on the unit interval keeps the end conditions well scaled in any units.
    span = knots[-1] - knots[0]
    unit = (knots - knots[0]) / span
    spline = make_interp_spline(unit, values, bc_type="periodic" if periodic else "natural")
    # f'' is linear between knots, so two Gauss points an interval integrate its square exactly.
    gaps = np.diff(unit)
    nodes = (unit[:-1] + gaps / 2)[:, None] + gaps[:, None] * np.array([-1, 1]) / np.sqrt(12)
    root = spline(nodes.ravel(), nu=2) * np.sqrt(np.repeat(gaps / 2, 2))[:, None]
    null_space = np.ones((k - 1, 1)) if periodic else np.vander(unit, 2, increasing=True)
    functions = Spline(knots[0] + span * spline.t, spline.c, 3, periodic)
    return Basis(functions, root.T @ root, null_space, interpolates=True)
