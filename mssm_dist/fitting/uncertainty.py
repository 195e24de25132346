"""The uncertainty of ρ = log λ, and what it adds to that of the coefficients.

After Wood, Pya and Säfken (2016), with the working weights held fixed. The covariance V of β gains
Vᴶ = J·cov(ρ)·J', where J = dβ/dρ, and Vᴸ, from the change of a root of V. Any root would do. That
whose derivative is −½VSₖ times itself makes Vᴸ = ¼ Σ cov(ρ)ₖₗ·VSₖVSₗV, which depends neither on
the order of the coefficients nor on their basis.

The parameters of correlated effects add to Vᴶ only, since Vᴸ has no limit at a singular covariance.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mssm_dist.arrays import Bools, Floats, Sparse
from mssm_dist.fitting.reml import SolvedEvaluation
from mssm_dist.fitting.working_fit import WorkingFit
from mssm_dist.linalg.posterior import Posterior
from mssm_dist.linalg.system import Solution

_DIFFERENCE = 1e-3
_SECOND_DIFFERENCE = 0.03
# Where REML is nearly flat, ρ would range far beyond the reach of an expansion. A prior with this
# precision limits it.
_PRIOR_PRECISION = 0.1
_NO_FREEDOM = 1e-4
_FLAT = 1e-9
_NO_INFORMATION = 1e-3


@dataclass(frozen=True, eq=False)
class Uncertainty:
    fitted: WorkingFit

    @cached_property
    def at(self) -> SolvedEvaluation:
        return self.fitted.reml.evaluate(np.log(self.fitted.smoothing))

    @cached_property
    def is_infinite(self) -> Bools:
        """Where an estimated λ has shrunk all that it penalizes to nothing."""
        at = self.at
        is_weight = self.fitted.estimated & ~at.is_correlated
        return is_weight & (at.edf < _NO_FREEDOM) & (at.ranks > 2 * _NO_FREEDOM)

    @cached_property
    def is_free(self) -> Bools:
        """Where λ lies inside its range. One that others outweigh altogether does not."""
        return self.fitted.estimated & np.where(
            self.at.is_correlated, self._is_inside, self.at.edf >= _NO_FREEDOM
        )

    @cached_property
    def _is_inside(self) -> Bools:
        """The parameters that still move a covariance. At a singular one, some do not."""
        slopes, found = self.at.covariances, np.zeros(len(self.at.edf), dtype=bool)
        if slopes.blocks:
            information = np.diag(slopes.chain @ slopes.information @ slopes.chain.T)
            found[slopes.owners] = information > _NO_INFORMATION
        return found

    @cached_property
    def trace_products(self) -> Floats:
        """tr(VSᵣVSₛ) for each pair of penalties."""
        return self._trace_products(self.fitted.by_penalty)

    @cached_property
    def summed_trace_products(self) -> Floats:
        """tr(VSᵣVS) for each penalty, from how tr(VSᵣ) changes as all λ grow together."""
        system, smoothing = self.fitted.reml.system, self.fitted.by_penalty
        slopes = system.differentiate(smoothing, exact=True)[1]
        if not (np.isnan(slopes.trace_products).any() or system.penalties.covariances):
            return slopes.trace_products.sum(axis=1)
        up, down = (
            system.differentiate(self._grown(step), exact=False)[1].traces
            for step in (_DIFFERENCE, -_DIFFERENCE)
        )
        return slopes.traces - (up - down) / (2 * _DIFFERENCE)

    @cached_property
    def hessian(self) -> Floats:
        """Of minus the log restricted likelihood in ρ, with the scale profiled out."""
        at, penalty_map = self.at, self.fitted.design.penalty_map
        trace_products = at.prior_trace_products - penalty_map.T @ self.trace_products @ penalty_map
        hessian = np.diag(at.gradient) - at.gradient_products
        hessian += (trace_products - at.profiled_curvature) / 2
        for number in np.flatnonzero(self.is_free & at.is_correlated):
            change = _DIFFERENCE * (np.arange(len(hessian)) == number)
            up, down = (self.fitted.reml.evaluate(at.log_smoothing + s * change) for s in (1, -1))
            hessian[number] = hessian[:, number] = (up.gradient - down.gradient) / (2 * _DIFFERENCE)
        return hessian

    @cached_property
    def root(self) -> Floats:
        """R, with RR' = cov(ρ). It leaves out λ at a bound, and directions without an optimum."""
        return self._inverse_root(0.0)

    @cached_property
    def ridges(self) -> Floats:
        """The directions without an optimum, as columns."""
        values, vectors = self._curvatures
        return vectors[:, values <= _FLAT]

    @cached_property
    def cautious_root(self) -> Floats:
        """The same under the prior."""
        return self._inverse_root(_PRIOR_PRECISION)

    @cached_property
    def shifts(self) -> Floats:
        """JR, with a row for each column of R, so that Vᴶ = shifts'·shifts."""
        return self._along_root(self.fitted.reml.system.coefficients, self.fitted.design.n_coef)

    def satterthwaite_df(self, rows: Sparse) -> Floats:
        """The degrees of freedom of the variance of x'β for each row x, as in lmerTest.

        They are 2/var(log x'Vx), by the delta method: Giesbrecht and Burns (1985), Biometrics 41,
        477.
        """
        fitted = self.fitted

        def log_variances(solution: Solution) -> Floats:
            variances = fitted.reml.system.posterior(solution).variances(rows)
            scale = solution.residual if fitted.has_scale else 1.0
            return np.log(np.maximum(scale * variances, np.finfo(float).tiny))

        spread = np.sum(self._along_root(log_variances, rows.shape[0]) ** 2, axis=0)
        with np.errstate(divide="ignore"):
            return 2 / (spread + 2 / self.at.residual_df)

    @cached_property
    def edf_from_shifts(self) -> float:
        """tr(VᴶX'WX)/φ."""
        fitted = self.fitted
        penalized = sum(
            s @ fitted.design.penalties.times(fitted.by_penalty, s) for s in self.shifts
        )
        if fitted.design.correlated:
            whole = sum(map(fitted.posterior.precision_of, self.shifts)) / fitted.scale
        else:
            whole = float(np.vdot(self.root, self.at.gradient_products @ self.root))
        return max(float(whole - penalized / fitted.scale), 0)

    @cached_property
    def edf_from_root(self) -> float:
        """tr(VᴸX'WX)/φ: an eighth of how Σ cov(ρ)ₖₗ·tr(VSₖVSₗ) grows as all λ grow together."""
        root, step = self._root_by_penalty, _SECOND_DIFFERENCE
        up, down = (self._trace_products(self._grown(s)) for s in (step, -step))
        return max(float(np.vdot(root, (up - down) @ root)) / (16 * step), 0)

    def variances(self, rows: Sparse) -> Floats:
        """x'(V + Vᴶ + Vᴸ)x/φ for each row x, as `Posterior` gives x'Vx/φ."""
        through_shifts = np.sum((rows @ self.shifts.T) ** 2, axis=1) / self.fitted.scale
        return through_shifts + self._with_root(lambda posterior: posterior.variances(rows))

    def covariance(self, rows: Sparse) -> Floats:
        shifted = rows @ self.shifts.T / np.sqrt(self.fitted.scale)
        return shifted @ shifted.T + self._with_root(lambda posterior: posterior.covariance(rows))

    def _along_root(self, function: Callable[[Solution], Floats], size: int) -> Floats:
        """The derivative of `size` values along each column of R."""
        system, fitted = self.fitted.reml.system, self.fitted
        slopes = np.zeros((self.is_free.sum(), size))
        for row, number in zip(slopes, np.flatnonzero(self.is_free), strict=True):
            change = _DIFFERENCE * fitted.design.penalty_map[:, number]
            up, down = (system.solve(fitted.by_penalty * np.exp(s * change)) for s in (1, -1))
            row[:] = (function(up) - function(down)) / (2 * _DIFFERENCE)
        return self.root[self.is_free].T @ slopes

    def _with_root(self, form: Callable[[Posterior], Floats]) -> Floats:
        """A linear function of V + Vᴸ. Along S + εSₖ, the second derivative of V is 2VSₖVSₖV."""
        system = self.fitted.reml.system
        own = form(system.posterior(self.at.solution))
        total = form(self.fitted.posterior)
        for smoothing, step in self._sidesteps():
            total = total + (form(system.posterior(system.solve(smoothing))) - own) / (8 * step**2)
        return total

    def _sidesteps(self) -> Iterator[tuple[Floats, float]]:
        for direction in filter(np.any, self._root_by_penalty.T):
            step = _SECOND_DIFFERENCE / float(np.abs(direction).max())
            for sign in (1, -1):
                yield self.fitted.by_penalty * (1 + sign * step * direction), step

    @cached_property
    def _root_by_penalty(self) -> Floats:
        design = self.fitted.design
        return design.penalty_map @ self.cautious_root * ~design.penalties.is_correlated[:, None]

    def _grown(self, step: float) -> Floats:
        """The parameters at which S is exp(step) times as large."""
        return self.fitted.by_penalty * np.exp(step * self.fitted.design.penalties.is_weight)

    def _inverse_root(self, prior: float) -> Floats:
        """The symmetric root, so that equal random numbers give like draws in like models."""
        values, vectors = self._curvatures
        precisions = np.where(values > _FLAT, values + prior, prior or np.inf)
        return vectors / np.sqrt(precisions) @ vectors[self.is_free].T

    @cached_property
    def _curvatures(self) -> tuple[Floats, Floats]:
        """The Hessian's eigenvalues among the free λ, and eigenvectors with a row for each λ."""
        free = self.is_free
        values, vectors = np.linalg.eigh(self.hessian[np.ix_(free, free)])
        return values, np.eye(len(free))[:, free] @ vectors

    def _trace_products(self, smoothing: Floats) -> Floats:
        """Where the factor cannot give them, they follow from the derivatives of tr(VSᵣ)."""
        system = self.fitted.reml.system
        slopes = system.differentiate(smoothing, exact=True)[1]
        products = slopes.trace_products.copy()
        apart = system.penalties.is_correlated
        for number in np.flatnonzero(np.isnan(np.diag(products)) & ~apart):
            own = np.arange(len(smoothing)) == number
            up, down = (
                system.differentiate(smoothing * np.exp(step * own), exact=False)[1].traces
                for step in (_DIFFERENCE, -_DIFFERENCE)
            )
            row = own * slopes.traces - (up - down) / (2 * _DIFFERENCE)
            products[number] = products[:, number] = row
        products[apart] = products[:, apart] = 0
        return products
