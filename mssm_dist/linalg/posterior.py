"""Variances x'H⁻¹x from the factor of H = X'WX + S, without the full covariance matrix."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mssm_dist.arrays import Floats, Ints, Sparse
from mssm_dist.linalg.factor import Factor
from mssm_dist.linalg.levels import LevelMatrices
from mssm_dist.linalg.matrices import block_diagonal

_ROWS_AT_ONCE = 1024


@dataclass(frozen=True, eq=False)
class Posterior:
    """`factor` is that of the Schur complement on the coefficients `border`.

    A coefficient that is neither there nor in `levels` was dropped, and is exactly zero.
    """

    border: Ints
    factor: Factor
    levels: LevelMatrices | None = None
    level_penalty: Floats | None = None

    def variances(self, rows: Sparse) -> Floats:
        on_border = rows[:, self.border]
        on_levels = None if self.levels is None else rows[:, self.levels.columns.ravel()]
        variances = np.empty(rows.shape[0])
        for start in range(0, len(variances), _ROWS_AT_ONCE):
            piece = slice(start, start + _ROWS_AT_ONCE)
            if on_levels is None or not on_levels[piece].nnz:
                variances[piece] = self.factor.variances(on_border[piece])
            else:
                own, through_border = self._eliminate(on_levels[piece])
                variances[piece] = own + self.factor.variances(on_border[piece] - through_border)
        return variances

    def _eliminate(self, rows: Sparse) -> tuple[Floats, Sparse]:
        """z'D⁻¹z and z'D⁻¹B for each row z, from just the levels that the rows touch."""
        assert self.levels is not None
        assert self.level_penalty is not None
        size, coupling = len(self.level_penalty), self.levels.coupling
        touched, position = np.unique(rows.indices // size, return_inverse=True)
        entries = rows.data, position * size + rows.indices % size, rows.indptr
        roots = block_diagonal(self.levels.roots(self.level_penalty, coupling.grid[touched]))
        half = sparse.csr_array(entries, shape=(rows.shape[0], len(touched) * size)) @ roots.T
        return (half * half).sum(axis=1), half @ roots @ coupling.stacked(touched)
