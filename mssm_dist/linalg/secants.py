"""Compact quasi-Newton corrections of a starting matrix B (Byrd, Nocedal and Schnabel, 1994).

The columns of S are steps, the oldest first, and those of Y what they took from the gradient. D is
the diagonal of S'Y, and L its part below that. `start` is BS, and `metric` a factor of B.
"""

from dataclasses import dataclass

import numpy as np

from mssm_dist.arrays import Floats
from mssm_dist.linalg.cholesky import CholeskyFactor
from mssm_dist.linalg.low_rank import LowRank

# SR1 divides by the product of a step and its residual, and so skips those at nearly right angles.
_LEAST_COSINE = 1e-2
# As shares of the starting matrix's curvature.
_NEGLIGIBLE, _FLATTEST = 1e-9, 1e-10
_REFLECTED = 0.1


@dataclass(frozen=True, eq=False)
class Secants:
    """A queue of pairs: S and Y."""

    steps: Floats
    changes: Floats

    def pushed(self, step: Floats, change: Floats, memory: int) -> "Secants":
        steps, changes = np.c_[self.steps, step], np.c_[self.changes, change]
        return Secants(steps[:, -memory:], changes[:, -memory:])


def sr1(secants: Secants, start: Floats, metric: CholeskyFactor) -> LowRank:
    """R (D + L + L' − S'BS)⁻¹ R' with R = Y − BS.

    The middle matrix is inverted by elimination, whose pivots are the recursion's denominators.
    """
    residuals = secants.changes - start
    lower = np.tril(secants.steps.T @ residuals)
    middle, gram = lower + np.tril(lower, -1).T, residuals.T @ metric.solve(residuals)
    lengths = np.abs(np.einsum("ij,ij->j", secants.steps, start))
    mixes, weights = np.eye(len(middle)), np.zeros(len(middle))
    for k, mix in enumerate(mixes):
        row = mix @ middle
        least = max(_LEAST_COSINE**2 * (mix @ gram @ mix), _NEGLIGIBLE**2 * lengths[k])
        if (pivot := row @ mix) ** 2 > least * lengths[k] > 0:
            weights[k] = 1 / pivot
            mixes[k + 1 :] -= np.outer(row[k + 1 :] / pivot, mix)
    return LowRank.of(residuals @ mixes[weights != 0].T, weights[weights != 0])


def bfgs(secants: Secants, start: Floats, metric: CholeskyFactor) -> LowRank:
    """−[BS Y] [[S'BS, L], [L', −D]]⁻¹ [BS Y]', of the pairs with a positive curvature."""
    curvatures = np.einsum("ij,ij->j", secants.steps, secants.changes)
    kept = curvatures > _NEGLIGIBLE * np.abs(np.einsum("ij,ij->j", secants.steps, start))
    steps, changes, start = (
        each[:, kept] / np.sqrt(curvatures[kept])
        for each in (secants.steps, secants.changes, start)
    )
    # With D = I, eliminating it leaves YY' less a positive semi-definite term.
    lower = np.tril(steps.T @ changes, -1)
    values, rotation = np.linalg.eigh(steps.T @ start + lower @ lower.T)
    clear = values > 1e-14 * values.max(initial=0)
    removed = (start + changes @ lower.T) @ rotation[:, clear]
    return LowRank.of(np.c_[changes, removed], np.r_[np.ones(len(lower)), -1 / values[clear]])


FORMS = {"sr1": sr1, "bfgs": bfgs}


@dataclass(frozen=True, eq=False)
class Spectrum:
    """An update as V diag(values) V' with V'B⁻¹V = I.

    Relative to B, the eigenvalues of B + update are 1 + `values`, and otherwise 1.
    """

    vectors: Floats
    values: Floats

    @classmethod
    def of(cls, update: LowRank, metric: CholeskyFactor) -> "Spectrum":
        """With R'R = U'B⁻¹U, the values are the eigenvalues of the small matrix RCR'."""
        squares, rotation = np.linalg.eigh(update.vectors.T @ metric.solve(update.vectors))
        root = np.sqrt(np.maximum(squares, 0))[:, None] * rotation.T
        values, rotation = np.linalg.eigh(root * update.signs @ root.T)
        kept = np.abs(values) > _NEGLIGIBLE
        mixes = (root * update.signs).T @ rotation[:, kept] / values[kept]
        return cls(update.vectors @ mixes, values[kept])

    @property
    def is_definite(self) -> bool:
        return bool(np.all(self.values >= _FLATTEST - 1))

    def update(self, *, definite: bool) -> LowRank:
        """If `definite`, each negative eigenvalue of B + update is made positive.

        Zero in its place would make the next step endless, so it keeps a tenth of its size.
        """
        least = np.maximum(_REFLECTED * np.minimum(-1 - self.values, 1), _FLATTEST)
        values = np.maximum(self.values, least - 1) if definite else self.values
        return LowRank.of(self.vectors, values)
