"""Choosing the steps that tell most about how a Hessian H differs from its approximation A.

They are Lanczos vectors of (A + S)⁻¹(H − A). So they find the directions in which the posterior is
most wrong, and spend nothing on those that the penalty S settles anyway.
Golub and Van Loan (2013), Matrix Computations, chapter 10.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mssm_dist.arrays import Floats
from mssm_dist.linalg.low_rank import LowRankSystem
from mssm_dist.linalg.secants import Secants

# A relative error of the curvature that is not worth a step.
_EXACT = 1e-5
# A step that its own error is not about parallel to says little of that error's size.
_LEAST_COSINE = 0.3


@dataclass(frozen=True, eq=False)
class LanczosBasis:
    """Steps that are orthonormal in A + S, with H and (A + S)⁻¹(H − A) times each."""

    secants: Secants
    residuals: Floats
    solved: Floats

    @property
    def errors(self) -> Floats:
        """The ratio of H + S to A + S, less 1, along conjugate steps. The extremes are the best."""
        return np.linalg.eigvalsh(self.secants.steps.T @ self.residuals)

    def queue(self, form: str) -> Secants:
        """Combinations of the steps whose updates leave each other intact, the weakest first."""
        steps, changes = self.secants.steps, self.secants.changes
        values, mixes = np.linalg.eigh(steps.T @ (self.residuals if form == "sr1" else changes))
        squares = np.einsum("ij,ij->j", mixes, self.residuals.T @ self.solved @ mixes)
        kept = squares > _EXACT**2
        if form == "sr1":
            kept &= values**2 > _LEAST_COSINE**2 * squares
        mixes = mixes[:, kept][:, np.argsort(squares[kept])]
        return Secants(steps @ mixes, changes @ mixes)


def lanczos(
    system: LowRankSystem, smoothing: Floats, hessian_times: Callable[[Floats], Floats], most: int
) -> LanczosBasis:
    """`hessian_times` multiplies by H. It is called `most` times, unless fewer leave no error."""
    solve, size = system.solve(smoothing).factor.solve, len(system.border)
    random, matrix = np.random.default_rng(0), system.normal.matrix
    spread = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), np.inf))
    steps, duals, changes, residuals, solved = np.zeros((5, min(most, size), size))

    def remainder(dual: Floats, step: Floats) -> tuple[Floats, float]:
        """What is new in a step, as its pull, which is A + S times it, and its length."""
        for _ in range(2):
            shares = steps @ dual
            dual, step = dual - shares @ duals, step - shares @ steps
        return dual, float(np.sqrt(max(float(dual @ step), 0.0)))

    count, length, is_fresh = 0, 0.0, False
    while count < len(steps):
        if count:
            dual, length = remainder(residuals[count - 1], solved[count - 1])
        if length > _EXACT:
            is_fresh = False
        elif is_fresh and residuals[count - 1] @ solved[count - 1] < _EXACT**2:
            break
        else:
            is_fresh, fresh = True, matrix @ (random.normal(size=size) / spread)
            dual, length = remainder(fresh, whole := solve(fresh))
            if length**2 <= _EXACT**2 * (fresh @ whole):
                break
        duals[count] = dual / length
        steps[count] = solve(duals[count])
        changes[count] = hessian_times(steps[count])
        residuals[count] = changes[count] - system.times(steps[count])
        solved[count] = solve(residuals[count])
        count += 1
    secants = Secants(steps[:count].T, changes[:count].T)
    return LanczosBasis(secants, residuals[:count].T, solved[:count].T)
