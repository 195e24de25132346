"""The REML criterion of a (working) Gaussian model, and the terms of its derivatives in log λ."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeAlias

import numpy as np

from mssm_dist.arrays import Bools, Floats
from mssm_dist.fitting.covariance_scoring import CovarianceSlopes
from mssm_dist.fitting.level_grams import LevelGrams
from mssm_dist.linalg.system import EXACT_PRODUCTS, PenaltyDerivatives, Solution, System

_FEW_COEFFICIENTS = 4000

Callback: TypeAlias = Callable[[float], None]
"""Told the criterion at each evaluation."""


@dataclass(frozen=True)
class Evaluation:
    """The REML criterion at `log_smoothing`, with the terms of its derivatives in log λ.

    The criterion is minus the log restricted likelihood, and Sᵣ stands for λᵣSᵣ. `ranks` is
    tr(S⁻Sᵣ). `edf` is tr(S⁻Sᵣ) − tr(H⁻¹Sᵣ), the effective degrees of freedom that penalty r
    leaves. `wiggliness` is β'Sᵣβ/φ. The gradient is (wiggliness − edf)/2, and the EFS update
    multiplies λ by edf/wiggliness.

    Wood and Fasiolo (2017), Biometrics 73, 1071.
    """

    log_smoothing: Floats
    criterion: float
    rounding: float
    scale: float
    ranks: Floats
    edf: Floats
    wiggliness: Floats
    gradient_products: Floats
    """β'SᵣH⁻¹Sₛβ/φ."""
    information: Floats
    """β'Sᵣ(S⁻ − H⁻¹)Sₛβ/φ, twice the average information."""
    trace_products: Floats
    """tr(S⁻SᵣS⁻Sₛ) − tr(H⁻¹SᵣH⁻¹Sₛ), or NaN where it is not affordable."""
    prior_trace_products: Floats
    """tr(S⁻SᵣS⁻Sₛ)."""
    residual_df: float
    """The rows less the unpenalized coefficients, from which φ is estimated. ∞ if φ is known."""
    balancing_point: Floats
    """log λ at which each penalty is about as large as the data's own curvature."""
    profiled_curvature: Floats
    """What profiling out φ, and any correlation, takes from twice the Hessian."""
    covariances: CovarianceSlopes = field(default_factory=CovarianceSlopes, kw_only=True)
    """The derivatives for correlated effects, to whose parameters the terms above do not apply."""

    @property
    def gradient(self) -> Floats:
        gradient = (self.wiggliness - self.edf) / 2
        gradient[self.covariances.owners] = self.covariances.gradient
        return gradient

    @property
    def is_correlated(self) -> Bools:
        """Which parameters are those of covariances."""
        found = np.zeros(len(self.edf), dtype=bool)
        found[self.covariances.owners] = True
        return found


@dataclass(frozen=True)
class SolvedEvaluation(Evaluation):
    """That of one system, with its solution."""

    solution: Solution
    slopes: PenaltyDerivatives


@dataclass(frozen=True, eq=False)
class Reml:
    """The REML criterion of one system, with the scale profiled out unless it is `known_scale`.

    Wood (2017), Generalized Additive Models, section 6.2.
    `penalty_map` maps the smoothing parameters to the system's penalties.
    """

    system: System
    penalty_map: Floats
    n_rows: int
    n_unpenalized: int
    log_jacobian: float = 0.0
    known_scale: float | None = None
    callback: Callback | None = None

    def value(self, log_smoothing: Floats) -> float:
        smoothing = self.penalty_map @ np.exp(log_smoothing)
        log_penalty = self.system.penalties.determinant(smoothing).log_determinant
        return self._criterion(self.system.solve(smoothing), log_penalty)[0]

    def evaluate(self, log_smoothing: Floats) -> SolvedEvaluation:
        system, penalty_map = self.system, self.penalty_map
        smoothing = penalty_map @ np.exp(log_smoothing)
        solution, slopes = system.differentiate(smoothing, exact=self._pays_to_be_exact)
        penalty = system.penalties.determinant(smoothing)
        criterion, scale = self._criterion(solution, penalty.log_determinant)
        if self.callback:
            self.callback(criterion)
        columns, coef = system.border, solution.coef
        if system.penalties.overlap_in_levels:
            columns, coef = np.arange(system.penalties.n_coef), system.coefficients(solution)
        prior = system.penalties.prior_products(smoothing, slopes.wiggliness, columns, coef)
        trace_products = (
            penalty_map.T
            @ np.nan_to_num(penalty.trace_products - slopes.trace_products)
            @ penalty_map
        )
        trace_products[penalty_map.T @ np.isnan(slopes.trace_products) @ penalty_map > 0] = np.nan
        wiggliness = slopes.wiggliness @ penalty_map / scale
        residual_df = np.inf if self.known_scale else self.n_rows - self.n_unpenalized
        covariances = CovarianceSlopes.of(system, solution, penalty_map, scale, residual_df)
        rounding = system.resolution(solution) / scale + 1e-13 * abs(criterion)
        return SolvedEvaluation(
            log_smoothing=log_smoothing,
            criterion=criterion,
            rounding=rounding + covariances.rounding,
            scale=scale,
            ranks=penalty.traces @ penalty_map,
            edf=(penalty.traces - slopes.traces) @ penalty_map,
            wiggliness=wiggliness,
            gradient_products=penalty_map.T @ slopes.gradient_products @ penalty_map / scale,
            information=penalty_map.T @ (prior - slopes.gradient_products) @ penalty_map / scale,
            trace_products=trace_products,
            prior_trace_products=penalty_map.T @ penalty.trace_products @ penalty_map,
            residual_df=residual_df,
            profiled_curvature=np.outer(wiggliness, wiggliness) / residual_df,
            balancing_point=self._balancing_point,
            covariances=covariances,
            solution=solution,
            slopes=slopes,
        )

    def advance(self, at: Evaluation) -> None:
        """A Gaussian model is its own working model."""

    def laplace(
        self, solution: Solution, log_likelihood: float, penalty: float, scale: float
    ) -> float:
        """The criterion of the true model, whose working model at the optimum this is."""
        log_penalty = self.system.penalties.determinant(solution.smoothing).log_determinant
        twice = penalty / scale + solution.log_determinant - log_penalty
        return float((twice - self.n_unpenalized * np.log(2 * np.pi * scale)) / 2 - log_likelihood)

    def start(self) -> Floats:
        """log λ at which each penalty is typically as large as the data's own curvature.

        For correlated effects that holds in every direction, so a shift of a covariate changes
        neither the start nor any later step.
        """
        start = self._balancing_point.copy()
        for block in self.system.penalties.covariances:
            if (root := LevelGrams.of(self.system, block).whitening) is not None:
                start[self.penalty_map[block.numbers].argmax(axis=1)] = block.parameters_of(root)
        return start

    @property
    def _pays_to_be_exact(self) -> bool:
        """With very many levels, their average information is as good as their Hessian."""
        n_border, n_coef = len(self.system.border), self.system.penalties.n_coef
        return n_border <= EXACT_PRODUCTS and n_coef <= max(_FEW_COEFFICIENTS, 20 * n_border)

    @cached_property
    def _balancing_point(self) -> Floats:
        columns, diagonal = self.system.diagonal()
        diagonal = self.system.penalties.mean_over_repeats(columns, diagonal)
        penalties = self.penalty_map.T @ self.system.penalties.diagonals(columns)
        informed = (penalties > 0) & (
            diagonal > 1e-10 * (np.median(diagonal) if len(diagonal) else 0)
        )
        ratios = np.divide(diagonal, penalties, out=np.ones_like(penalties), where=informed)
        return np.log(ratios).sum(axis=1) / np.maximum(informed.sum(axis=1), 1)

    def _criterion(self, solution: Solution, log_penalty: float) -> tuple[float, float]:
        residual_df = self.n_rows - self.n_unpenalized
        least = -np.inf if self.known_scale else self.system.resolution(solution)
        residual = max(solution.residual, least)
        scale = self.known_scale or residual / residual_df
        twice = residual / scale + residual_df * np.log(2 * np.pi * scale)
        twice += solution.log_determinant - log_penalty
        return float(twice / 2 - self.log_jacobian), scale
