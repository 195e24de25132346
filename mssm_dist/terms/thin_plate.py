"""Thin plate regression splines in any number of variables.

Wood (2003), Journal of the Royal Statistical Society B 65, 95.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from math import comb, prod
from typing import ClassVar

import numpy as np
from scipy import linalg
from scipy.linalg import blas
from scipy.sparse.linalg import LinearOperator, eigsh
from scipy.spatial.distance import cdist

from mssm_dist.arrays import Floats, slices
from mssm_dist.terms.basis import Basis, Polynomials, Sample, intervals

MAX_KNOTS = 2000
_KERNEL_ENTRIES = 2**16
_POINTS_IN_CACHE = 2**12


@dataclass(frozen=True, eq=False)
class ThinPlate:
    """f(x) = Σ η(|x − knot|)·radial + Σ monomial(x)·polynomial, with x measured from `centre`."""

    centre: Floats
    knots: Floats
    order: int
    radial: Floats
    polynomial: Floats

    name: ClassVar[str] = "thin_plate"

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
        if x.shape[1] == 1:
            values = _KernelOnALine(x[:, 0], self.knots[:, 0], self.order)(self.radial)
            for rows in slices(len(x), _POINTS_IN_CACHE):
                values[rows] += _monomials(x[rows], self.order) @ self.polynomial
            return values
        values = _monomials(x, self.order) @ self.polynomial
        for rows, kernel in _kernel(x, self.knots, self.order):
            values[rows] += kernel @ self.radial
        return values


class _KernelOnALine:
    """Multiplies by the kernel between `x` and ascending `knots`, without forming it.

    Σ δᵢ|x − kᵢ|ᵖ is a polynomial between knots, with running sums as its coefficients.
    """

    def __init__(self, x: Floats, knots: Floats, order: int) -> None:
        power = 2 * order - 1
        self._x, self._interval = x, intervals(knots, x)
        self._factors = [_sign(order, 1) * comb(power, j) * (-knots) ** j for j in range(power + 1)]

    def __call__(self, radial: Floats) -> Floats:
        """`radial` holds δ along its first axis, and the result has `x` there."""
        columns = radial.reshape(len(radial), -1)
        below = np.zeros((len(self._factors), len(radial) + 1, columns.shape[1]))
        np.cumsum(np.array(self._factors)[:, :, None] * columns, axis=1, out=below[:, 1:])
        first, *others = 2 * below - below[:, -1:]
        values = first.take(self._interval, axis=0)
        for rows in slices(len(values), _POINTS_IN_CACHE):
            for coefficients in others:
                values[rows] *= self._x[rows, None]
                values[rows] += coefficients.take(self._interval[rows], axis=0)
        return values.reshape(len(values), *radial.shape[1:])


def null_dimension(order: int, n_variables: int) -> int:
    return comb(order + n_variables - 1, n_variables)


def thin_plate(sample: Sample, k: int, order: int, given: Floats | None = None) -> Basis:
    """The rank `k` eigen-approximation of the thin plate spline on the distinct or given points."""
    centre = sample.counts @ sample.points / sample.counts.sum()
    knots = choose_knots(sample.points if given is None else given) - centre
    eigenvalues, vectors = _largest_eigenpairs(knots, k, order)
    polynomials = _monomials(knots, order)
    n_null = polynomials.shape[1]
    # The radial weights must be orthogonal to the polynomials.
    constrained = linalg.rq((polynomials.T @ vectors)[::-1])[1][: k - n_null].T
    penalty = linalg.block_diag(
        constrained.T * eigenvalues @ constrained, np.zeros((n_null, n_null))
    )
    radial = np.hstack([vectors @ constrained, np.zeros((len(knots), n_null))])
    null_space = np.eye(k)[:, k - n_null :]
    functions = ThinPlate(centre, knots, order, radial, null_space.T.copy())
    gram = sample.gram(functions)
    sizes = np.sqrt(np.diag(gram))
    unit = 1 / np.where(sizes > 0, sizes, 1)
    # The products with the constant function are the means.
    mean = (sample, gram[k - n_null] * unit)
    functions, penalty = functions.times(np.diag(unit)), penalty * np.outer(unit, unit)
    return Basis(functions, penalty, null_space, known_mean=mean)


def choose_knots(points: Floats) -> Floats:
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


def _largest_eigenpairs(knots: Floats, k: int, order: int) -> tuple[Floats, Floats]:
    """The kernel's `k` eigenvalues of largest magnitude, in descending order, and their vectors."""
    if len(knots) < max(150, 6 * k):
        values, vectors = linalg.eigh(_unit_kernel(knots, order))
    else:
        start = np.random.default_rng(0).standard_normal(len(knots))
        kernel = LinearOperator((len(knots),) * 2, _unit_product(knots, order), dtype=float)
        values, vectors = eigsh(kernel, k, v0=start)
    largest = np.argsort(-np.abs(values))[:k]
    largest = largest[np.argsort(-values[largest])]
    return values[largest], vectors[:, largest]


def _unit_kernel(knots: Floats, order: int) -> Floats:
    """The kernel among the knots, scaled so that its largest entry has size 1."""
    kernel = np.empty((len(knots), len(knots)))
    for rows, values in _kernel(knots, knots, order):
        kernel[rows] = values
    kernel /= max(kernel.max(), -kernel.min())
    return kernel


def _unit_product(knots: Floats, order: int) -> Callable[[Floats], Floats]:
    """Multiplies a vector by `_unit_kernel`."""
    if knots.shape[1] > 1:
        return partial(blas.dsymv, 1.0, _unit_kernel(knots, order).T)
    # Powers of distances from the median lose the fewest digits where most knots lie.
    line = (knots[:, 0] - knots[len(knots) // 2, 0]) / np.ptp(knots)
    return _KernelOnALine(line, line, order)


def _kernel(x: Floats, knots: Floats, order: int) -> Iterator[tuple[slice, Floats]]:
    """η(r) = ±r^(2m − d), times log r where d is even, up to a positive constant.

    It comes in runs of rows that fit in the cache.
    """
    n_variables = x.shape[1]
    left = np.column_stack([-2 * x, np.sum(x**2, axis=1), np.ones(len(x))])
    right = np.vstack([knots.T, np.ones(len(knots)), np.sum(knots**2, axis=1)])
    for rows in slices(len(x), _KERNEL_ENTRIES // len(knots)):
        if n_variables % 2:
            squared = cdist(x[rows], knots, "sqeuclidean")
            values = np.sqrt(squared)
        else:
            # A product of matrices is faster, and r² log r does not magnify its rounding near 0.
            squared = left[rows] @ right
            values = np.maximum(squared, 1e-300)
            np.log(values, out=values)
        for _ in range((2 * order - n_variables) // 2):
            values *= squared
        yield rows, values if _sign(order, n_variables) > 0 else np.negative(values, out=values)


def _sign(order: int, n_variables: int) -> int:
    """The sign that makes the kernel conditionally positive definite."""
    return -1 if ((2 * order - n_variables) // 2) % 2 == 0 else 1


def _monomials(x: Floats, order: int) -> Floats:
    """The polynomials of degree below `order`, which the penalty leaves free."""
    every = product(range(order), repeat=x.shape[1])
    exponents = [powers[::-1] for powers in every if sum(powers) < order]
    terms = (prod(column**n for column, n in zip(x.T, each, strict=True)) for each in exponents)
    return np.column_stack(list(terms))
