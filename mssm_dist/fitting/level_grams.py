"""What the design says of a covariance of random effects: a start, and whether it is identified."""

from dataclasses import dataclass

import numpy as np

from mssm_dist.arrays import Floats, slices
from mssm_dist.linalg.covariances import Covariance
from mssm_dist.linalg.system import System

_COLUMNS_AT_ONCE, _MOST_LEVELS = 400, 1000
_RANK_TOLERANCE = 1e-9


@dataclass(frozen=True, eq=False)
class LevelGrams:
    """Z'WZ of each level, or of an even sample of very many.

    `whitening` turns their mean into the identity. It is None if the effects are collinear.
    """

    block: Covariance
    grams: Floats
    whitening: Floats | None

    @classmethod
    def of(cls, system: System, block: Covariance) -> "LevelGrams":
        columns, parts = block.columns[:: -(-block.n_levels // _MOST_LEVELS)], []
        for run in slices(len(columns), _COLUMNS_AT_ONCE // block.size):
            ordered = np.sort(columns[run], axis=None)
            places = np.searchsorted(ordered, columns[run])
            parts.append(system.normal_on(ordered).matrix[places[:, :, None], places[:, None]])
        grams = np.concatenate(parts)
        mean = grams.mean(axis=0)
        sizes = np.sqrt(np.maximum(np.diag(mean), np.finfo(float).tiny))
        values, vectors = np.linalg.eigh(mean / sizes / sizes[:, None])
        if values[0] < _RANK_TOLERANCE:
            return cls(block, grams, None)
        return cls(block, grams, vectors / np.sqrt(values) / sizes[:, None])

    @property
    def is_identified(self) -> bool:
        """Whether different covariances Σ give different ZΣZ' in some level."""
        if self.whitening is None:
            return False
        grams, units = self.whitening.T @ self.grams @ self.whitening, self.block.units
        products = np.tensordot(grams, grams, (0, 0))
        values = np.linalg.eigvalsh(
            np.einsum("uij,jkli,vkl->uv", units, products, units, optimize=True)
        )
        return bool(values[0] > _RANK_TOLERANCE * values[-1])
