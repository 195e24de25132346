"""The REML criterion of a (working) Gaussian model, and the terms of its derivatives in log λ."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from mssm_dist.arrays import Floats
from mssm_dist.linalg.system import EXACT_PRODUCTS, Slopes, Solution, System

_FEW_COEFFICIENTS = 4000

Watcher: TypeAlias = Callable[[float], None]
"""Told the criterion at each evaluation."""


@dataclass(frozen=True)
class Evaluation:
    """Minus the log restricted likelihood at `log_smoothing`. Its gradient is (used − allowed)/2.

    With Sᵣ for λᵣSᵣ: `ranks` is tr(S⁻Sᵣ), `allowed` is tr(S⁻Sᵣ) − tr(H⁻¹Sᵣ), the degrees of
    freedom under penalty r, and `used` is β'Sᵣβ/φ. The EFS update multiplies λ by their ratio.
    """

    log_smoothing: Floats
    criterion: float
    rounding: float
    scale: float
    ranks: Floats
    allowed: Floats
    used: Floats
    pulls: Floats
    """β'SᵣH⁻¹Sₛβ/φ."""
    information: Floats
    """β'Sᵣ(S⁻ − H⁻¹)Sₛβ/φ, twice the average information."""
    bending: Floats
    """tr(S⁻SᵣS⁻Sₛ) − tr(H⁻¹SᵣH⁻¹Sₛ), or NaN where it is not affordable."""
    overlaps: Floats
    """tr(S⁻SᵣS⁻Sₛ)."""
    freedom: float
    """The rows less the unpenalized coefficients, from which φ is estimated. ∞ if φ is known."""
    balance: Floats
    """log λ at which each penalty is about as large as the data's own curvature."""
    solution: Solution
    slopes: Slopes

    @property
    def gradient(self) -> Floats:
        return (self.used - self.allowed) / 2

    @property
    def through_scale(self) -> Floats:
        """What profiling out φ takes from twice the Hessian."""
        return np.outer(self.used, self.used) / self.freedom


@dataclass(frozen=True, eq=False)
class Reml:
    """The criterion of one system, with the scale profiled out unless it is `known_scale`.

    `links` maps the smoothing parameters to the system's penalties.
    """

    system: System
    links: Floats
    n_rows: int
    n_unpenalized: int
    log_jacobian: float = 0.0
    known_scale: float | None = None
    watch: Watcher | None = None

    def value(self, log_smoothing: Floats) -> float:
        smoothing = self.links @ np.exp(log_smoothing)
        log_penalty = self.system.penalties.determinant(smoothing).log_determinant
        return self._criterion(self.system.solve(smoothing), log_penalty)[0]

    def evaluate(self, log_smoothing: Floats) -> Evaluation:
        system, links = self.system, self.links
        smoothing = links @ np.exp(log_smoothing)
        solution, slopes = system.differentiate(smoothing, exact=self._pays_to_be_exact)
        penalty = system.penalties.determinant(smoothing)
        criterion, scale = self._criterion(solution, penalty.log_determinant)
        if self.watch:
            self.watch(criterion)
        prior = system.penalties.prior_products(
            smoothing, slopes.wiggliness, system.border, solution.coef
        )
        bending = links.T @ np.nan_to_num(penalty.trace_products - slopes.trace_products) @ links
        bending[links.T @ np.isnan(slopes.trace_products) @ links > 0] = np.nan
        return Evaluation(
            log_smoothing=log_smoothing,
            criterion=criterion,
            rounding=system.resolution(solution) / scale + 1e-13 * abs(criterion),
            scale=scale,
            ranks=penalty.traces @ links,
            allowed=(penalty.traces - slopes.traces) @ links,
            used=slopes.wiggliness @ links / scale,
            pulls=links.T @ slopes.pull_products @ links / scale,
            information=links.T @ (prior - slopes.pull_products) @ links / scale,
            bending=bending,
            overlaps=links.T @ penalty.trace_products @ links,
            freedom=np.inf if self.known_scale else self.n_rows - self.n_unpenalized,
            balance=self._balance,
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
        """log λ at which each penalty is typically as large as the data's own curvature."""
        return self._balance.copy()

    @property
    def _pays_to_be_exact(self) -> bool:
        """With very many levels, their average information is as good as their Hessian."""
        n_border, n_coef = len(self.system.border), self.system.penalties.n_coef
        return n_border <= EXACT_PRODUCTS and n_coef <= max(_FEW_COEFFICIENTS, 20 * n_border)

    @cached_property
    def _balance(self) -> Floats:
        columns, diagonal = self.system.diagonal()
        diagonal = self.system.penalties.mean_over_repeats(columns, diagonal)
        penalties = self.links.T @ self.system.penalties.diagonals(columns)
        informed = (penalties > 0) & (
            diagonal > 1e-10 * (np.median(diagonal) if len(diagonal) else 0)
        )
        ratios = np.divide(diagonal, penalties, out=np.ones_like(penalties), where=informed)
        return np.log(ratios).sum(axis=1) / np.maximum(informed.sum(axis=1), 1)

    def _criterion(self, solution: Solution, log_penalty: float) -> tuple[float, float]:
        freedom = self.n_rows - self.n_unpenalized
        least = -np.inf if self.known_scale else self.system.resolution(solution)
        residual = max(solution.residual, least)
        scale = self.known_scale or residual / freedom
        twice = residual / scale + freedom * np.log(2 * np.pi * scale)
        twice += solution.log_determinant - log_penalty
        return float(twice / 2 - self.log_jacobian), scale
