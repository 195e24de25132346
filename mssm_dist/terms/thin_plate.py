"""Thin plate regression splines in any number of variables (Wood, 2003)."""

from dataclasses import dataclass, replace
from itertools import product
from math import comb

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import eigsh

from mssm_dist.arrays import Floats, Ints
from mssm_dist.terms.basis import Basis, Polynomials, Sample

MAX_KNOTS = 2000
_KERNEL_ENTRIES = 2**18


@dataclass(frozen=True, eq=False)
class ThinPlate:
    """f(x) = Σ η(|x − knot|)·radial + Σ monomial(x)·polynomial, with x measured from `centre`."""

    centre: Floats
    knots: Floats
    order: int
    radial: Floats
    polynomial: Floats

    @property
    def width(self) -> int:
        return self.radial.shape[1]

    @property
    def pieces(self) -> Polynomials | None:
        if len(self.centre) > 1:
            return None
        return Polynomials(self.centre + self.knots[:, 0], 2 * self.order - 1)

    def times(self, matrix: Floats) -> "ThinPlate":
        return replace(self, radial=self.radial @ matrix, polynomial=self.polynomial @ matrix)

    def __call__(self, points: Floats) -> Floats:
        x = points - self.centre
        values = _monomials(x, self.order) @ self.polynomial
        if x.shape[1] == 1:
            return values + self._radial_on_a_line(x[:, 0])
        step = _KERNEL_ENTRIES // len(self.knots)
        for start in range(0, len(x), step):
            rows = slice(start, start + step)
            values[rows] += _kernel(x[rows], self.knots, self.order) @ self.radial
        return values

    def _radial_on_a_line(self, x: Floats) -> Floats:
        """Σ δᵢ|x − kᵢ|ᵖ is a polynomial between knots, with running sums as its coefficients."""
        knots, power = self.knots[:, 0], 2 * self.order - 1
        interval = np.searchsorted(knots, x)
        values = np.zeros((len(x), self.width))
        for j in range(power + 1):
            moments = comb(power, j) * (-knots[:, None]) ** j * self.radial
            below = np.vstack([np.zeros(self.width), np.cumsum(moments, axis=0)])
            values *= x[:, None]
            values += (2 * below - below[-1])[interval]
        return _sign(self.order, 1) * values


def null_dimension(order: int, n_variables: int) -> int:
    return comb(order + n_variables - 1, n_variables)


def thin_plate(sample: Sample, k: int, order: int) -> Basis:
    """The rank `k` eigen-approximation of the thin plate spline on the distinct points."""
    centre = sample.counts @ sample.points / sample.counts.sum()
    knots = _choose_knots(sample.points) - centre
    eigenvalues, vectors = _largest_eigenpairs(_kernel(knots, knots, order), k)
    polynomials = _monomials(knots, order)
    n_null = polynomials.shape[1]
    # The radial weights must be orthogonal to the polynomials.
    allowed = linalg.rq((polynomials.T @ vectors)[::-1])[1][: k - n_null].T
    penalty = linalg.block_diag(allowed.T * eigenvalues @ allowed, np.zeros((n_null, n_null)))
    radial = np.hstack([vectors @ allowed, np.zeros((len(knots), n_null))])
    null_space = np.eye(k)[:, k - n_null :]
    functions = ThinPlate(centre, knots, order, radial, null_space.T.copy())
    sizes = np.sqrt(np.diag(sample.gram(functions)))
    unit = 1 / np.where(sizes > 0, sizes, 1)
    return Basis(functions.times(np.diag(unit)), penalty * np.outer(unit, unit), null_space)


def _choose_knots(points: Floats) -> Floats:
    """All distinct points, or a subset that follows their density and ignores the rows' order."""
    if points.shape[1] == 1:
        points = np.unique(points[:, 0])[:, None]
        chosen = np.linspace(0, len(points) - 1, min(len(points), MAX_KNOTS)).round().astype(int)
        return points[chosen]
    points = np.unique(points, axis=0)
    if len(points) <= MAX_KNOTS:
        return points
    # One point from each run of the sorted points. An even stride could fall in step with a grid.
    edges = np.arange(MAX_KNOTS + 1) * len(points) // MAX_KNOTS
    within = np.arange(MAX_KNOTS) * (np.sqrt(5) - 1) / 2 % 1
    return points[edges[:-1] + (within * np.diff(edges)).astype(int)]


def _largest_eigenpairs(kernel: Floats, k: int) -> tuple[Floats, Floats]:
    """The `k` eigenvalues of largest magnitude, in descending order, and their vectors."""
    size = np.abs(kernel).max()
    if len(kernel) < max(150, 6 * k):
        values, vectors = linalg.eigh(kernel / size)
    else:
        start = np.random.default_rng(0).standard_normal(len(kernel))
        values, vectors = eigsh(kernel / size, k, v0=start)
    largest = np.argsort(-np.abs(values))[:k]
    largest = largest[np.argsort(-values[largest])]
    return values[largest], vectors[:, largest]


def _kernel(x: Floats, knots: Floats, order: int) -> Floats:
    """η(r) = ±r^(2m − d), times log r where d is even, up to a positive constant."""
    n_variables = x.shape[1]
    squared = np.subtract.outer(x[:, 0], knots[:, 0]) ** 2
    for axis in range(1, n_variables):
        squared += np.subtract.outer(x[:, axis], knots[:, axis]) ** 2
    values = np.sqrt(squared) if n_variables % 2 else np.log(np.maximum(squared, 1e-300))
    for _ in range((2 * order - n_variables) // 2):
        values *= squared
    values *= _sign(order, n_variables)
    return values


def _sign(order: int, n_variables: int) -> int:
    """The sign that makes the kernel conditionally positive definite."""
    return -1 if ((2 * order - n_variables) // 2) % 2 == 0 else 1


def _monomials(x: Floats, order: int) -> Floats:
    return np.prod(x[:, None, :] ** _exponents(order, x.shape[1]), axis=2)


def _exponents(order: int, n_variables: int) -> Ints:
    every = product(range(order), repeat=n_variables)
    return np.array([exponents[::-1] for exponents in every if sum(exponents) < order])
