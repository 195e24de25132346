"""Finding the coefficients that the data cannot identify.

A null vector of X'WX + S lies in the null space of S. Penalties are diagonal where they have a
null space, so only the unpenalized columns need a look, and the answer does not depend on λ.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from mssm_dist.arrays import Floats, Ints


@dataclass(frozen=True)
class Dependence:
    """`column` is a combination of the earlier columns `partners`, up to a relative `remainder`."""

    column: int
    partners: list[int]
    remainder: float


@dataclass(frozen=True)
class Rank:
    dependences: list[Dependence]

    @property
    def dropped(self) -> Ints:
        return np.array([dependence.column for dependence in self.dependences], dtype=int)


def find_rank(columns: Ints, root: Floats, tolerance: float) -> Rank:
    """Rank detection by QR without pivoting, so that later columns yield to earlier ones.

    A column is dropped if all but `tolerance` of its length lies in the span of those before it.
    """
    lengths = np.linalg.norm(root, axis=0)
    root = root / np.where(lengths > 0, lengths, 1)
    kept, dependences = np.arange(len(columns)), []
    triangle = linalg.qr(root, mode="r")[0] if len(kept) else root
    while len(weak := np.flatnonzero(np.abs(np.diag(triangle)) < tolerance)):
        first = int(weak[0])
        shares = linalg.solve_triangular(triangle[:first, :first], triangle[:first, first])
        partners = columns[kept[:first][np.abs(shares) > 1e-4]].tolist()
        dependences.append(
            Dependence(int(columns[kept[first]]), partners, abs(triangle[first, first]))
        )
        triangle = linalg.qr_delete(np.eye(len(triangle)), triangle, first, which="col")[1]
        kept = np.delete(kept, first)
    return Rank(dependences)
