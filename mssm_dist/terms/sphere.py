"""Splines on the sphere, of latitude and longitude in degrees.

The penalty is the integrated square of the Laplacian: Wahba (1981), SIAM Journal on Scientific and
Statistical Computing 2, 5. The rank is reduced as for thin plate regression splines.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy import linalg, special
from scipy.sparse.linalg import eigsh

from mssm_dist.arrays import Floats, slices
from mssm_dist.terms.basis import Basis, Sample
from mssm_dist.terms.thin_plate import choose_knots

_KERNEL_ENTRIES = 2**18


@dataclass(frozen=True, eq=False)
class Sphere:
    """f(x) = Σ R(x, knot)·radial + constant, where the knots are unit vectors."""

    knots: Floats
    radial: Floats
    constant: Floats

    name: ClassVar[str] = "sphere"

    @property
    def width(self) -> int:
        return self.radial.shape[1]

    @property
    def pieces(self) -> None:
        return None

    def times(self, matrix: Floats) -> "Sphere":
        return replace(self, radial=self.radial @ matrix, constant=self.constant @ matrix)

    def __call__(self, points: Floats) -> Floats:
        x, values = directions(points), np.tile(self.constant, (len(points), 1))
        for rows in slices(len(x), _KERNEL_ENTRIES // len(self.knots)):
            values[rows] += _kernel(x[rows], self.knots) @ self.radial
        return values


def spline_on_sphere(sample: Sample, k: int) -> Basis:
    knots = directions(choose_knots(sample.points))
    kernel = _kernel(knots, knots)
    if len(knots) < max(150, 6 * k):
        values, vectors = linalg.eigh(kernel, subset_by_index=(len(knots) - k, len(knots) - 1))
    else:
        values, vectors = eigsh(kernel, k, v0=np.random.default_rng(0).standard_normal(len(knots)))
    values, vectors = np.sort(values)[::-1], vectors[:, np.argsort(values)[::-1]]
    # The radial weights must sum to zero.
    constrained = np.linalg.qr(vectors.sum(axis=0)[:, None], mode="complete").Q[:, 1:]
    penalty = linalg.block_diag(constrained.T * values @ constrained, 0)
    radial = np.column_stack([vectors @ constrained, np.zeros(len(knots))])
    null_space = np.eye(k)[:, -1:]
    functions = Sphere(knots, radial, null_space[:, 0])
    spreads = np.std(kernel @ radial[:, :-1], axis=0, ddof=1)
    unit = 1 / np.r_[spreads, 1]
    return Basis(functions.times(np.diag(unit)), penalty * np.outer(unit, unit), null_space)


def directions(points: Floats) -> Floats:
    """Unit vectors from latitudes and longitudes."""
    latitude, longitude = np.radians(points).T
    ring = np.cos(latitude)
    return np.column_stack([ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)])


def _kernel(x: Floats, knots: Floats) -> Floats:
    """Σₗ (2l + 1) Pₗ(cos γ) / (l(l + 1))², which is 1 − π²/6 + Li₂((1 + cos γ)/2)."""
    return np.asarray(1 - np.pi**2 / 6 + special.spence(np.clip((1 - x @ knots.T) / 2, 0, 1)))
