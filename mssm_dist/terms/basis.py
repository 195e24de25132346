"""A set of functions with a penalty, and the changes of parameters that terms apply to it.

Every basis ends in a form with a diagonal penalty. A huge λ then only adds to diagonal entries,
where it cannot swamp the directions that it leaves free.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Protocol, Self

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander
from scipy import linalg

from mssm_dist.arrays import Floats, Ints, slices

_POINTS_AT_ONCE = 2**14
_POINTS_PER_NODE = 8


@dataclass(frozen=True)
class Polynomials:
    """Functions of one variable that are polynomials between ascending `breaks`."""

    breaks: Floats
    degree: int


class Functions(Protocol):
    """`width` functions of one or more numeric variables. Stores keep the fields under `name`."""

    name: ClassVar[str]

    @property
    def width(self) -> int: ...

    @property
    def pieces(self) -> Polynomials | None: ...

    def __call__(self, points: Floats) -> Floats:
        """Values of shape (n_points, width) at points of shape (n_points, n_variables)."""

    def times(self, matrix: Floats) -> Self:
        """The linear combinations that the columns of `matrix` give."""


@dataclass(frozen=True, eq=False)
class Linear:
    """Multiples of a variable itself."""

    weights: Floats

    name: ClassVar[str] = "linear"

    @property
    def width(self) -> int:
        return self.weights.shape[1]

    @property
    def pieces(self) -> None:
        return None

    def __call__(self, points: Floats) -> Floats:
        return points @ self.weights

    def times(self, matrix: Floats) -> "Linear":
        return Linear(self.weights @ matrix)


@dataclass(frozen=True)
class Sample:
    """Points, shape (n_points, n_variables), and the number of rows at each."""

    points: Floats
    counts: Ints

    def mean(self, functions: Functions) -> Floats:
        batches = _batches(*self._quadrature(functions.pieces, power=1))
        return np.sum([shares @ functions(points) for points, shares in batches], axis=0)

    def gram(self, functions: Functions) -> Floats:
        """X'X/n."""
        batches = _batches(*self._quadrature(functions.pieces, power=2))
        evaluated = ((functions(points), shares) for points, shares in batches)
        total = np.sum([values.T * shares @ values for values, shares in evaluated], axis=0)
        return (total + total.T) / 2

    def _quadrature(self, pieces: Polynomials | None, power: int) -> tuple[Floats, Floats]:
        """Points and shares that give the rows' mean of any product of `power` such functions.

        Where the points are many, a few Chebyshev nodes in each interval do so exactly.
        """
        shares = self.counts / self.counts.sum()
        if pieces is None:
            return self.points, shares
        breaks, degree = pieces.breaks, power * pieces.degree
        if len(shares) < max(_POINTS_AT_ONCE, _POINTS_PER_NODE * len(breaks) * (degree + 1)):
            return self.points, shares
        # The data can reach beyond knots that were given.
        low, high = self.points.min(), self.points.max()
        slack = 1e-9 * (high - low)
        breaks = np.r_[[low] * int(low < breaks[0] - slack), breaks]
        breaks = np.r_[breaks, [high] * int(high > breaks[-1] + slack)]
        middles, halves = (breaks[1:] + breaks[:-1]) / 2, np.diff(breaks) / 2
        moments = np.zeros((degree + 1, len(middles)))
        for x, share in _batches(self.points[:, 0], shares):
            interval = intervals(breaks[1:-1], x)
            values = chebvander((x - middles[interval]) / halves[interval], degree).T * share
            moments += [np.bincount(interval, row, len(middles)) for row in values]
        occupied = moments[0] > 0
        middles, halves = middles[occupied, None], halves[occupied, None]
        nodes = middles + halves * chebpts1(degree + 1)
        # Far from the origin the nodes are rounded, and the weights must be those of the results.
        at_nodes = chebvander((nodes - middles) / halves, degree)
        weights = np.linalg.solve(at_nodes.mT, moments.T[occupied, :, None])
        return nodes.reshape(-1, 1), weights.ravel()


def intervals(breaks: Floats, x: Floats) -> Ints:
    """How many of the ascending `breaks` each x has reached. Searching in order is faster."""
    order, found = np.argsort(x), np.empty(len(x), dtype=np.intp)
    found[order] = np.searchsorted(breaks, x[order], side="right")
    return found


def _batches(points: Floats, shares: Floats) -> Iterator[tuple[Floats, Floats]]:
    for run in slices(len(shares), _POINTS_AT_ONCE):
        yield points[run], shares[run]


@dataclass(frozen=True)
class Basis:
    """`null_space` has the unpenalized coefficient vectors as columns, the constant first."""

    functions: Functions
    penalty: Floats
    null_space: Floats
    interpolates: bool = False
    known_mean: tuple[Sample, Floats] | None = None
    """The functions' mean over a sample, if the setup found it. It saves a pass over the rows."""

    def normalized(self) -> "Basis":
        return replace(self, penalty=self.penalty / np.abs(self.penalty).max())

    def shrinking(self, shares: Sequence[float]) -> "Basis":
        """With the null space penalized by `shares` of the least eigenvalue, the last repeated.

        Marra and Wood (2011), Computational Statistics and Data Analysis 55, 2372. The highest
        polynomial gets the first share.
        """
        null_space = self._null_axes()
        sizes = np.take(shares, np.arange(null_space.shape[1]), mode="clip")
        added = null_space * sizes * self._penalized_eigenpairs()[1][0] @ null_space.T
        return replace(self, penalty=self.penalty + added, null_space=null_space[:, :0])

    def centred(self, sample: Sample) -> "Basis":
        """The basis under the constraint that its functions sum to zero over the rows.

        The constraint is absorbed by a QR decomposition: Wood (2017), Generalized Additive Models,
        section 5.4.1.
        """
        mean = self._mean(sample)[:, None]
        constrained = _complement(mean)
        null_space = self.null_space
        if null_space.size:
            null_space = null_space @ _complement(null_space.T @ mean)
        return self._reparameterized(constrained, constrained.T @ null_space)

    def as_values(self, sample: Sample) -> "Basis":
        """With the function's values at even steps as coefficients, where that is stable."""
        if self.interpolates or sample.points.shape[1] > 1:
            return self
        steps = np.linspace(sample.points.min(), sample.points.max(), self.functions.width)
        values = self.functions(steps[:, None])
        if np.linalg.cond(values) > np.finfo(float).eps ** -0.66:
            return self
        return self._reparameterized(linalg.inv(values), values @ self.null_space)

    def diagonalized(self) -> tuple[Functions, Floats]:
        """Rotated so that the penalty is diagonal: the functions, and that diagonal."""
        null_space = np.linalg.qr(self.null_space).Q
        wiggly, eigenvalues = self._penalized_eigenpairs()
        functions = self.functions.times(np.hstack([wiggly, null_space]))
        return functions, np.r_[eigenvalues, np.zeros(null_space.shape[1])]

    def split(self, sample: Sample) -> tuple[Functions, Floats]:
        """With a penalty of 1 on some functions, and of 0 on the rest, as t2() needs it.

        The unpenalized functions come last: the constant, then others that are uncorrelated.
        """
        null_space, gram = self._null_axes(), sample.gram(self.functions)
        if null_space.size:
            mean = sample.mean(self.functions)
            null_space = null_space / np.sqrt(np.diag(null_space.T @ gram @ null_space))
            covariance = null_space.T @ (gram - np.outer(mean, mean)) @ null_space
            null_space = null_space @ linalg.eigh(covariance)[1]
        wiggly, eigenvalues = self._penalized_eigenpairs()
        wiggly = wiggly / np.sqrt(eigenvalues)
        wiggly /= np.sqrt(np.diag(wiggly.T @ gram @ wiggly).mean())
        functions = self.functions.times(np.hstack([wiggly, null_space]))
        return functions, np.r_[np.ones(len(eigenvalues)), np.zeros(null_space.shape[1])]

    def natural(self, sample: Sample) -> tuple[Functions, Floats]:
        """The Demmler-Reinsch form: a diagonal penalty, and functions orthogonal over the rows.

        The unpenalized functions come last: the constant, then orthogonal polynomials.
        """
        gram = sample.gram(self.functions)
        null_space = self.null_space
        if null_space.size:
            root = linalg.cholesky(null_space.T @ gram @ null_space)
            null_space = null_space @ linalg.inv(root)
        wiggly, eigenvalues = self._penalized_eigenpairs()
        wiggly = (wiggly - null_space @ (null_space.T @ gram @ wiggly)) / np.sqrt(eigenvalues)
        # Scaled to a unit penalty and not to unit size, since gaps in the data make X'X singular.
        sizes, rotation = linalg.eigh(wiggly.T @ gram @ wiggly)
        wiggly = wiggly @ rotation / np.sqrt(sizes[-1])
        functions = self.functions.times(np.hstack([wiggly, null_space]))
        return functions, np.r_[np.ones(len(sizes)), np.zeros(null_space.shape[1])]

    def _mean(self, sample: Sample) -> Floats:
        if self.known_mean is not None:
            known, mean = self.known_mean
            if known.points is sample.points and np.array_equal(known.counts, sample.counts):
                return mean
        return sample.mean(self.functions)

    def _null_axes(self) -> Floats:
        """Orthonormal, from the highest polynomial down. That is the choice nearest to mgcv's."""
        return np.linalg.qr(self.null_space[:, ::-1]).Q

    def _penalized_eigenpairs(self) -> tuple[Floats, Floats]:
        """The penalty's eigenvectors and eigenvalues outside of its null space."""
        penalized = _complement(self.null_space)
        eigenvalues, rotation = linalg.eigh(penalized.T @ self.penalty @ penalized)
        floor = np.finfo(float).eps * eigenvalues.max(initial=0)
        return penalized @ rotation, np.maximum(eigenvalues, floor)

    def _reparameterized(self, matrix: Floats, null_space: Floats) -> "Basis":
        penalty = matrix.T @ self.penalty @ matrix
        return Basis(self.functions.times(matrix), penalty, null_space, self.interpolates)


def _complement(columns: Floats) -> Floats:
    """An orthonormal basis of all that is orthogonal to some independent columns."""
    return np.linalg.qr(columns, mode="complete").Q[:, columns.shape[1] :]
