"""Splines of one variable: P-splines, B-splines and cubic regression splines."""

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


def even_knots(low: float, high: float, k: int, degree: int) -> Floats:
    """Those of `k` B-splines that reach a little beyond `low` and `high`."""
    margin = 0.001 * (high - low)
    step = (high - low + 2 * margin) / (k - degree)
    return low - margin + step * np.arange(-degree, k + 1)


def p_spline(knots: Floats, degree: int, differences: int) -> Basis:
    """B-splines with a penalty on the differences of their coefficients.

    Eilers and Marx (1996), Statistical Science 11, 89.
    """
    k = len(knots) - degree - 1
    root = np.diff(np.eye(k), differences, axis=0)
    null_space = np.vander(np.linspace(-1, 1, k), differences, increasing=True)
    null_space[:, 1:2] += 1  # The line starts at 0, as it does in mgcv's t2().
    return Basis(Spline(knots, np.eye(k), degree, periodic=False), root.T @ root, null_space)


def cyclic_p_spline(knots: Floats, degree: int, differences: int) -> Basis:
    """A P-spline whose functions and differences wrap around from the last knot to the first."""
    k, period = len(knots) - 1, knots[-1] - knots[0]
    turns, places = np.divmod(np.arange(-degree, k + degree + 1), k)
    weights = np.eye(k)[np.arange(k + degree) % k]
    functions = Spline(knots[places] + period * turns, weights, degree, periodic=True)
    root = np.linalg.matrix_power(np.roll(np.eye(k), 1, axis=1) - np.eye(k), differences)
    return Basis(functions, root.T @ root, np.ones((k, min(differences, 1))))


def b_spline(knots: Floats, degree: int, derivative: int) -> Basis:
    """B-splines with the integrated square of a derivative as their penalty.

    Wood (2017), Statistics and Computing 27, 985.
    """
    k = len(knots) - degree - 1
    unit = (knots - knots[degree]) / (knots[k] - knots[degree])
    spline = BSpline(unit, np.eye(k), degree)
    nodes, weights = np.polynomial.legendre.leggauss(degree + 1)
    halves = np.diff(unit[degree : k + 1])[:, None] / 2
    x = (unit[degree:k, None] + halves * (1 + nodes)).ravel()
    root = spline(x, nu=derivative) * np.sqrt(halves * weights).reshape(-1, 1)
    null_space = np.linalg.lstsq(spline(x), np.vander(2 * x - 1, derivative, increasing=True))[0]
    return Basis(Spline(knots, np.eye(k), degree, periodic=False), root.T @ root, null_space)


def cubic_spline(knots: Floats, *, periodic: bool) -> Basis:
    """A cubic spline through its values at the knots, with the penalty ∫f''².

    Wood (2017), Generalized Additive Models, section 5.3.
    """
    k = len(knots)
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
