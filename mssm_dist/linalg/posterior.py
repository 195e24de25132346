"""Variances and draws from the factor of H = X'WX + S, without the full covariance matrix."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from mssm_dist.arrays import Floats, Ints, Sparse, slices
from mssm_dist.linalg.cholesky import CholeskyFactor
from mssm_dist.linalg.coupling import times_by_grid
from mssm_dist.linalg.levels import LevelMatrices
from mssm_dist.linalg.matrices import block_diagonal, dense

_ROWS_AT_ONCE = 1024
_ENTRIES_AT_ONCE = 2**22


@dataclass(frozen=True, eq=False)
class Posterior:
    """`factor` is that of the Schur complement on the coefficients `border`.

    A coefficient that is neither there nor in `levels` was dropped, and is exactly zero.
    """

    border: Ints
    factor: CholeskyFactor
    levels: LevelMatrices | None = None
    level_penalty: Floats | None = None

    def variances(self, rows: Sparse) -> Floats:
        on_border = rows[:, self.border]
        on_levels = None if self.levels is None else rows[:, self.levels.columns.ravel()]
        variances = np.empty(rows.shape[0])
        for piece in slices(len(variances), _ROWS_AT_ONCE):
            if on_levels is None or not on_levels[piece].nnz:
                variances[piece] = self.factor.variances(on_border[piece])
            else:
                half, through_border = self._eliminate(on_levels[piece])
                variances[piece] = self.factor.variances(on_border[piece] - through_border)
                variances[piece] += (half * half).sum(axis=1)
        return variances

    def covariance(self, rows: Sparse) -> Floats:
        """XH⁻¹X' for a few rows."""
        on_border, total = rows[:, self.border], np.zeros((rows.shape[0],) * 2)
        if self.levels is not None and (on_levels := rows[:, self.levels.columns.ravel()]).nnz:
            half, through_border = self._eliminate(on_levels)
            on_border, total = on_border - through_border, (half @ half.T).toarray()
        step = max(1, _ENTRIES_AT_ONCE // max(1, len(self.border)))
        for piece in slices(len(total), step):
            total[:, piece] += on_border @ self.factor.solve(dense(on_border[piece]).T)
        return (total + total.T) / 2

    def coloured(self, noise: Floats) -> Floats:
        """Rows with the covariance H⁻¹, from rows with the identity."""
        draws = np.zeros_like(noise)
        draws[:, self.border] = self.factor.coloured(noise[:, self.border])
        if (levels := self.levels) is not None:
            grid = levels.coupling.grid
            for draw, own in zip(draws, noise, strict=True):
                rhs = times_by_grid(self._roots, levels.coupling.times(draw[self.border]), grid)
                draw[levels.columns] = times_by_grid(
                    self._roots.mT, own[levels.columns] - rhs, grid
                )
        return draws

    def precision_of(self, vector: Floats) -> float:
        """x'Hx."""
        total = self.factor.precision_of(vector[self.border])
        if (levels := self.levels) is not None and self.level_penalty is not None:
            own, grid = vector[levels.columns], levels.coupling.grid
            rhs = times_by_grid(levels.blocks, own, grid) + own * self.level_penalty
            rhs += levels.coupling.times(vector[self.border])
            total += float(np.sum(times_by_grid(self._roots, rhs, grid) ** 2))
        return total

    @cached_property
    def _roots(self) -> Floats:
        assert self.levels is not None
        assert self.level_penalty is not None
        return self.levels.roots(self.level_penalty)

    def _eliminate(self, rows: Sparse) -> tuple[Sparse, Sparse]:
        """z'L⁻ᵀ and z'D⁻¹B for each row z, from just the levels that the rows touch."""
        assert self.levels is not None
        assert self.level_penalty is not None
        size, coupling = len(self.level_penalty), self.levels.coupling
        touched, position = np.unique(rows.indices // size, return_inverse=True)
        entries = rows.data, position * size + rows.indices % size, rows.indptr
        roots = block_diagonal(self.levels.roots(self.level_penalty, coupling.grid[touched]))
        half = sparse.csr_array(entries, shape=(rows.shape[0], len(touched) * size)) @ roots.T
        return half, half @ roots @ coupling.stacked(touched)
