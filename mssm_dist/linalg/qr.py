"""A penalized system that never forms X'X, and so keeps twice the digits on ill-conditioned X."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import linalg

from mssm_dist.arrays import Floats, Ints
from mssm_dist.linalg.cholesky import DenseFactor
from mssm_dist.linalg.latest import Latest
from mssm_dist.linalg.levels import Quadratic
from mssm_dist.linalg.penalties import Penalties
from mssm_dist.linalg.posterior import Posterior
from mssm_dist.linalg.system import BorderPenalties, PenaltyDerivatives, Solution


def stacked_root(blocks: Iterable[Floats], width: int) -> Floats:
    """The square R of a QR decomposition of blocks of rows, one block at a time.

    Wood, Goude and Shaw (2015), Applied Statistics 64, 139.
    """
    root = np.zeros((width, width), order="F")
    for block in blocks:
        root = linalg.lapack.dtpqrt(0, min(32, width), root, block, overwrite_a=True)[0]
    return np.triu(root)


@dataclass(frozen=True, eq=False)
class QRSystem:
    """`root` is the triangle R of the weighted [X y], with X reduced to the columns `border`."""

    penalties: Penalties
    border: Ints
    root: Floats

    @property
    def rank_tolerance(self) -> float:
        return 1e-11

    def resolution(self, solution: Solution) -> float:
        lengths = np.linalg.norm(self.root, axis=0)
        error = 4e-15 * np.linalg.norm(lengths * np.r_[solution.coef, 1])
        return float(error * (error + np.sqrt(solution.residual)))

    def diagonal(self) -> tuple[Ints, Floats]:
        return self.border, (self.root[:, :-1] ** 2).sum(axis=0)

    def unpenalized_root(self) -> tuple[Ints, Floats]:
        free = np.flatnonzero(~self.penalties.touched[self.border])
        return self.border[free], self.root[:, free]

    def normal_on(self, columns: Ints) -> Quadratic:
        some, response = self.root[:, :-1][:, np.isin(self.border, columns)], self.root[:, -1]
        return Quadratic(some.T @ some, response @ some, float(response @ response))

    def without(self, dropped: Ints) -> "QRSystem":
        if not len(dropped):
            return self
        kept = ~np.isin(self.border, dropped)
        root = stacked_root([self.root[:, np.r_[kept, True]]], kept.sum() + 1)
        return replace(self, border=self.border[kept], root=root)

    def factored_as(self, other: Self) -> Self:
        return self

    def solve(self, smoothing: Floats) -> Solution:
        size = len(self.border)
        penalty = self._on_border.added_to(np.zeros((size, size)), smoothing)
        touched = np.flatnonzero(np.diag(penalty))
        below = np.zeros((size + 1, size + 1))
        below[np.ix_(touched, touched)] = linalg.cholesky(penalty[np.ix_(touched, touched)])
        root = linalg.lapack.dtpqrt(size + 1, min(32, size + 1), self.root, below)[0]
        factor = DenseFactor.of_root(root[:-1, :-1].T)
        coef = linalg.solve_triangular(root[:-1, :-1], root[:-1, -1])
        return Solution(smoothing, coef, float(root[-1, -1] ** 2), factor.log_determinant, factor)

    def differentiate(
        self, smoothing: Floats, *, exact: bool
    ) -> tuple[Solution, PenaltyDerivatives]:
        solution = self.solve(smoothing)
        return solution, self._on_border.slopes(solution, {}, Latest(), exact=exact)

    def coefficients(self, solution: Solution) -> Floats:
        coef = np.zeros(self.penalties.n_coef)
        coef[self.border] = solution.coef
        return coef

    def posterior(self, solution: Solution) -> Posterior:
        return Posterior(self.border, solution.factor)

    @cached_property
    def _on_border(self) -> BorderPenalties:
        return BorderPenalties.on(self.penalties, self.border)
