"""The last working model of a fit, recovered from its posterior, so that λ can be varied again.

The factor gives H = X'WX + S, and with it X'WX = H − S and X'Wy = Hβ. No row is needed.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from mssm_dist.arrays import Bools, Floats, Ints
from mssm_dist.crossproducts.border import BorderFactorizer
from mssm_dist.design.design import Design
from mssm_dist.fitting.reml import Reml
from mssm_dist.linalg.cholesky import CholeskyFactor, DenseFactor
from mssm_dist.linalg.coupling import times_by_grid
from mssm_dist.linalg.levels import LocalLevels, Quadratic
from mssm_dist.linalg.low_rank import LowRankFactor, LowRankSystem
from mssm_dist.linalg.posterior import Posterior
from mssm_dist.linalg.product_matrix import form_of
from mssm_dist.linalg.qr import QRSystem, stacked_root
from mssm_dist.linalg.system import BorderPenalties, CholeskySystem, System


@dataclass(frozen=True, eq=False)
class WorkingFit:
    """`estimated` marks the smoothing parameters that were not fixed by the user."""

    design: Design
    coef: Floats
    posterior: Posterior
    smoothing: Floats
    estimated: Bools
    scale: float
    has_scale: bool
    edf: float
    n_obs: int
    solver: str

    @property
    def residual_df(self) -> float:
        """Those behind the scale: ∞ if it is known."""
        return max(self.n_obs - self.edf, 1.0) if self.has_scale else np.inf

    @cached_property
    def by_penalty(self) -> Floats:
        """The λ of each penalty. Linked penalties share one smoothing parameter."""
        return self.design.penalty_map @ self.smoothing

    @cached_property
    def is_kept(self) -> Bools:
        """False for the coefficients that the data could not identify."""
        kept, levels = np.zeros(self.design.n_coef, dtype=bool), self.posterior.levels
        kept[self.posterior.border] = True
        if levels is not None:
            kept[levels.columns] = True
        return kept

    @cached_property
    def penalized_coef(self) -> Floats:
        """The solution of `reml`. Its response lacks the unpenalized part, which may be huge."""
        return np.where(self.design.penalties.touched, self.coef, 0.0)

    @cached_property
    def reml(self) -> Reml:
        design, coef = self.design, self.penalized_coef
        residual = float(coef @ design.penalties.times(self.by_penalty, coef))
        residual += self.scale * max(self.n_obs - self.edf, 1.0)
        system = self._system(residual)
        n_unpenalized = int(self.is_kept.sum()) - design.penalties.rank
        known_scale = None if self.has_scale else self.scale
        return Reml(system, design.penalty_map, self.n_obs, n_unpenalized, known_scale=known_scale)

    def gram(self, columns: Ints) -> Floats:
        """X'WX among fixed terms. It is 0 for a column whose penalty leaves only rounding of it."""
        gram = self.reml.system.normal_on(columns).matrix
        penalty = self.by_penalty @ self.design.penalties.diagonals(columns)
        is_known = np.diag(gram) > 1e-12 * penalty
        return gram * np.outer(is_known, is_known)

    def _system(self, residual: float) -> System:
        factor = self.posterior.factor
        if isinstance(factor, LowRankFactor):
            start = self._by_cholesky(factor.base, residual)
            coef, normal = self.penalized_coef[start.border], start.normal
            penalty_gradient = factor.update.times(coef)
            normal = Quadratic(
                normal.matrix,
                normal.vector + penalty_gradient,
                normal.scalar + float(penalty_gradient @ coef),
            )
            return replace(LowRankSystem.on(start), normal=normal, update=factor.update)
        return self._by_qr(residual) if self.solver == "qr" else self._by_cholesky(factor, residual)

    def _by_cholesky(self, factor: CholeskyFactor, residual: float) -> CholeskySystem:
        posterior, coef = self.posterior, self.penalized_coef[self.posterior.border]
        complement = factor.matrix()
        form, vector = form_of(complement), complement @ coef
        if form == "product":
            matrix = replace(complement, penalty=None)
        else:
            matrix = self._on_border.added_to(complement, self.by_penalty, sign=-1)
        normal, levels = Quadratic(matrix, vector, residual + float(vector @ coef)), None
        if (shared := posterior.levels) is not None and posterior.level_penalty is not None:
            own = self.coef[shared.columns]
            blocks = shared.blocks + np.diag(posterior.level_penalty)
            z = times_by_grid(blocks, own, shared.coupling.grid) + shared.coupling.times(coef)
            levels, weights = LocalLevels(shared, z), posterior.level_penalty[None]
            normal += levels.eliminate(weights, form=form, slopes=False).explained
        factorize = BorderFactorizer(self.design, posterior.border)
        return CholeskySystem(self.design.penalties, posterior.border, normal, levels, factorize)

    def _by_qr(self, residual: float) -> QRSystem:
        """With H = LL', X'WX is L(I − L⁻¹SL⁻ᵀ)L', whose root needs no product of L with itself."""
        border, factor = self.posterior.border, self.posterior.factor
        assert isinstance(factor, DenseFactor)
        inverse = factor.inverse_root
        penalty = self._on_border.added_to(np.zeros_like(inverse), self.by_penalty)
        shrunk, vectors = np.linalg.eigh(inverse @ penalty @ inverse.T)
        lengths = np.sqrt(np.maximum(1 - shrunk, 1e-14))
        upper = linalg.solve_triangular(inverse, vectors, lower=True).T
        along = upper @ self.penalized_coef[border]
        rest = np.sqrt(max(residual + along @ along - np.sum((along / lengths) ** 2), 0))
        rows = np.block([[lengths[:, None] * upper, (along / lengths)[:, None]], [0 * along, rest]])
        return QRSystem(self.design.penalties, border, stacked_root([rows], len(rows)))

    @cached_property
    def _on_border(self) -> BorderPenalties:
        return BorderPenalties.on(self.design.penalties, self.posterior.border)
