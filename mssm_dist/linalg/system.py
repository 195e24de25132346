"""The penalized system H = X'WX + S for given λ: its solution, determinant and traces.

Each Sᵣ below stands for λᵣSᵣ, so that all derivatives are with respect to log λ.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Protocol, Self, cast

import numpy as np

from mssm_dist.arrays import Bools, Floats, Ints, Matrix
from mssm_dist.linalg.cholesky import CholeskyFactor, DenseFactorizer, Factorizer
from mssm_dist.linalg.covariances import Covariance
from mssm_dist.linalg.latest import Latest
from mssm_dist.linalg.levels import Elimination, Levels, LocalLevels, Quadratic
from mssm_dist.linalg.matrices import gram_root, submatrix
from mssm_dist.linalg.penalties import Penalties
from mssm_dist.linalg.posterior import Posterior
from mssm_dist.linalg.product_matrix import (
    ProductMatrix,
    dense_block,
    form_of,
    keeping,
    plus_diagonal,
)

EXACT_PRODUCTS = 600
"""Among more coefficients than this, trace products cost more than the iterations they save."""


@dataclass(frozen=True)
class Solution:
    """`coef` are the border's coefficients, and `residual` the penalized sum of squares."""

    smoothing: Floats
    coef: Floats
    residual: float
    log_determinant: float
    factor: CholeskyFactor

    def spread(self, block: Covariance, border: Ints) -> Floats:
        """The sum over levels of H⁻¹ among one level's correlated effects."""
        known = vars(self).setdefault("_spreads", {})
        if block.first not in known:
            units = [block.repeated(unit, border) for unit in block.units]
            traces = self.factor.traces(np.empty((0, len(border))), units)
            known[block.first] = np.tensordot(traces, block.units, 1)
        return known[block.first]


@dataclass(frozen=True)
class PenaltyDerivatives:
    """For correlated effects, the `traces` and `wiggliness` are shares of their totals: what each
    effect adds to the earlier ones. Their products mean nothing.
    """

    traces: Floats
    """tr(H⁻¹Sᵣ)."""
    wiggliness: Floats
    """β'Sᵣβ."""
    gradient_products: Floats
    """β'SᵣH⁻¹Sₛβ."""
    trace_products: Floats
    """tr(H⁻¹SᵣH⁻¹Sₛ). Unless all were asked for of a dense factor, NaN for large penalties."""


class System(Protocol):
    @property
    def penalties(self) -> Penalties: ...

    @property
    def border(self) -> Ints:
        """The coefficients that are factored together, in ascending order."""

    @property
    def rank_tolerance(self) -> float:
        """The least share of a column's length that rounding leaves meaningful."""

    def resolution(self, solution: Solution) -> float:
        """How much rounding the penalized sum of squares may hold."""

    def diagonal(self) -> tuple[Ints, Floats]:
        """Coefficients that stand for all, and the diagonal of X'WX at them."""

    def unpenalized_root(self) -> tuple[Ints, Floats]:
        """The unpenalized coefficients, and a matrix R with R'R = X'WX on them."""

    def normal_on(self, columns: Ints) -> Quadratic:
        """The sum of squares as a function of a few coefficients of the border, the rest zero."""

    def without(self, dropped: Ints) -> "System":
        """With some unpenalized coefficients held at zero."""

    def factored_as(self, other: Self) -> Self:
        """With the symbolic factorization of `other`, which has the same pattern."""

    def solve(self, smoothing: Floats) -> Solution: ...

    def differentiate(
        self, smoothing: Floats, *, exact: bool
    ) -> tuple[Solution, PenaltyDerivatives]: ...

    def coefficients(self, solution: Solution) -> Floats:
        """All coefficients, those of the levels too."""

    def posterior(self, solution: Solution) -> Posterior: ...


@dataclass(frozen=True, eq=False)
class BorderPenalties:
    """The penalties as they act on the border: diagonals, and the few `full` ones by number."""

    diagonals: Floats
    full: dict[int, Matrix]
    skipped: Bools
    """The penalties whose trace products cost too much, however few coefficients they touch."""
    border: Ints
    covariances: tuple[Covariance, ...]

    @classmethod
    def on(cls, penalties: Penalties, border: Ints, *, of_random: bool = True) -> "BorderPenalties":
        diagonals, full = penalties.diagonals(border).copy(), penalties.full(border)
        diagonals[list(full)] = 0
        skipped = (penalties.is_repeated & (not of_random)) | penalties.is_correlated
        return cls(diagonals, full, skipped, border, penalties.covariances)

    def added_to(self, matrix: Matrix, smoothing: Floats, *, sign: int = 1) -> Matrix:
        total = plus_diagonal(matrix, sign * smoothing @ self.diagonals)
        for each in self.covariances:
            total = total + each.repeated(sign * each.excess(smoothing), self.border)
        return sum((sign * smoothing[n] * full for n, full in self.full.items()), total)

    def slopes(
        self, solution: Solution, eliminated: dict[int, Quadratic], latest: Latest, *, exact: bool
    ) -> PenaltyDerivatives:
        """An `eliminated` penalty acts on the border through the levels' response to it."""
        smoothing, coef, factor = solution.smoothing, solution.coef, solution.factor
        zero = np.zeros(len(coef))
        forms = {n: Quadratic(smoothing[n] * full, zero, 0) for n, full in self.full.items()}
        forms |= eliminated
        numbers, matrices = list(forms), [form.matrix for form in forms.values()]
        diagonals = smoothing[:, None] * self.diagonals
        gradients = diagonals * coef
        wiggliness = gradients @ coef
        for number, form in forms.items():
            gradients[number] = form.matrix @ coef - form.vector
            wiggliness[number] = (gradients[number] - form.vector) @ coef + form.scalar

        def of_matrices() -> tuple[Floats, Floats]:
            traces, of_full = np.split(factor.traces(diagonals, matrices), [len(diagonals)])
            traces[numbers] = of_full
            if exact and factor.covariance is not None:
                return traces, _trace_products(factor.covariance, diagonals, numbers, matrices)
            return traces, self._small_trace_products(solution)

        traces, products = latest.get(smoothing, ("traces", exact), of_matrices)
        traces = traces.copy()
        for each in self.covariances:
            inverse = each.inverse_root(smoothing)
            whitened = coef[np.searchsorted(self.border, each.columns)] @ inverse.T
            wiggliness[each.variances] = np.sum(whitened**2, axis=0)
            traces[each.variances] = np.diag(
                inverse @ solution.spread(each, self.border) @ inverse.T
            )
        return PenaltyDerivatives(
            traces, wiggliness, gradients @ factor.solve(gradients.T), products.copy()
        )

    def _small_trace_products(self, solution: Solution) -> Floats:
        small, columns = self._small
        smoothing = solution.smoothing
        products = np.full((len(smoothing), len(smoothing)), np.nan)
        if len(small):
            numbers = [number for number in self.full if number in small]
            found = _trace_products(
                solution.factor.covariance_among(columns),
                smoothing[:, None] * self.diagonals[:, columns],
                numbers,
                [smoothing[n] * submatrix(self.full[n], columns, columns) for n in numbers],
            )
            products[np.ix_(small, small)] = found[np.ix_(small, small)]
        return products

    @cached_property
    def _small(self) -> tuple[Ints, Ints]:
        """The smallest penalties that together touch few coefficients, and those coefficients."""
        touched = self.diagonals > 0
        for number, full in self.full.items():
            touched[number] = full.diagonal() > 0
        touched[self.skipped] = False
        sizes = touched.sum(axis=1)
        order = np.argsort(sizes, kind="stable")
        together = np.logical_or.accumulate(touched[order]).sum(axis=1)
        small = order[(together > 0) & (together <= EXACT_PRODUCTS)]
        return small, np.flatnonzero(touched[small].any(axis=0))


def _trace_products(
    covariance: Floats, diagonals: Floats, numbers: list[int], matrices: Sequence[Matrix]
) -> Floats:
    """tr(VAVB) for all pairs, where `matrices` take the place of the diagonals at `numbers`."""
    products = diagonals @ covariance**2 @ diagonals.T
    halves = [matrix @ covariance for matrix in matrices]
    for number, half in zip(numbers, halves, strict=True):
        row = diagonals @ np.einsum("ij,ij->j", covariance, half)
        row[numbers] = [np.einsum("ij,ji->", half, other) for other in halves]
        products[number] = products[:, number] = row
    return products


@dataclass(frozen=True, eq=False)
class CholeskySystem:
    """Normal equations, solved by eliminating `levels`, if any, and factoring the rest.

    `normal` is the sum of squares as a function of the border's coefficients alone. Its matrix is
    dense or sparse, as `factorize` takes it.
    """

    penalties: Penalties
    border: Ints
    normal: Quadratic
    levels: Levels | None = None
    factorize: Factorizer = field(default_factory=DenseFactorizer)
    latest: Latest = field(default_factory=Latest)
    """Systems share it only if they have the same matrices."""

    @property
    def rank_tolerance(self) -> float:
        return 1e-6

    def resolution(self, solution: Solution) -> float:
        return 4e-15 * (self.normal.scalar + self.normal.matrix.diagonal() @ solution.coef**2)

    def diagonal(self) -> tuple[Ints, Floats]:
        diagonal = self.normal.matrix.diagonal()
        if self.levels is None:
            return self.border, diagonal
        columns = np.r_[self.border, self.levels.template]
        return columns, np.r_[diagonal, self.levels.mean_diagonal()]

    def unpenalized_root(self) -> tuple[Ints, Floats]:
        free = np.flatnonzero(~self.penalties.touched[self.border])
        return self.border[free], gram_root(dense_block(self.normal.matrix, free))

    def normal_on(self, columns: Ints) -> Quadratic:
        at = np.flatnonzero(np.isin(self.border, columns))
        matrix = dense_block(self.normal.matrix, at)
        return Quadratic(matrix, self.normal.vector[at], self.normal.scalar)

    def without(self, dropped: Ints) -> "CholeskySystem":
        if not len(dropped):
            return self
        kept = np.flatnonzero(~np.isin(self.border, dropped))
        matrix, vector = keeping(self.normal.matrix, kept), self.normal.vector[kept]
        return replace(
            self,
            border=self.border[kept],
            normal=Quadratic(matrix, vector, self.normal.scalar),
            levels=None if self.levels is None else self.levels.keeping(kept),
            factorize=self.factorize.keeping(kept),
            latest=Latest(),
        )

    def factored_as(self, other: Self) -> Self:
        return replace(self, factorize=other.factorize)

    def solve(self, smoothing: Floats) -> Solution:
        if self.levels is None:
            return self._solve_border(smoothing, None)
        eliminated_sums = self.levels.eliminate(
            self._weights(smoothing), form=form_of(self.normal.matrix), slopes=False
        )
        return self._solve_border(smoothing, eliminated_sums)

    def differentiate(
        self, smoothing: Floats, *, exact: bool
    ) -> tuple[Solution, PenaltyDerivatives]:
        if self.levels is None:
            solution = self.solve(smoothing)
            return solution, self._on_border.slopes(solution, {}, self.latest, exact=exact)
        numbers, weights = self._on_levels[0], self._weights(smoothing)
        eliminated_sums = self.levels.eliminate(
            weights, form=form_of(self.normal.matrix), slopes=True
        )
        solution = self._solve_border(smoothing, eliminated_sums)
        eliminated = dict(zip(numbers.tolist(), eliminated_sums.wiggliness, strict=True))
        slopes = self._on_border.slopes(solution, eliminated, self.latest, exact=exact)
        covariance = solution.factor.covariance if exact else None
        within = self.levels.curvature(weights, solution.coef, covariance)
        slopes.traces[numbers] += eliminated_sums.traces
        slopes.gradient_products[np.ix_(numbers, numbers)] += within[0]
        if covariance is not None:
            slopes.trace_products[np.ix_(numbers, numbers)] += within[1]
        return solution, slopes

    def coefficients(self, solution: Solution) -> Floats:
        coef = np.zeros(self.penalties.n_coef)
        coef[self.border] = solution.coef
        if self.levels is not None:
            columns, values = self.levels.solve(self._weights(solution.smoothing), solution.coef)
            coef[columns] = values
        return coef

    def posterior(self, solution: Solution) -> Posterior:
        if self.levels is None:
            return Posterior(self.border, solution.factor)
        penalty = self._weights(solution.smoothing).sum(axis=0)
        return Posterior(self.border, solution.factor, self.levels.matrices(), penalty)

    def with_response(self, vector: Floats, squares: float, z: Floats | None) -> "CholeskySystem":
        """That of another response on the same rows. The two share their factors."""
        levels = self.levels if z is None else replace(cast(LocalLevels, self.levels), z=z)
        other = replace(self, normal=Quadratic(self.normal.matrix, vector, squares), levels=levels)
        vars(other)["_on_border"] = self._on_border
        return other

    def _solve_border(self, smoothing: Floats, sums: Elimination | None) -> Solution:
        matrix, vector, scalar = self.normal.matrix, self.normal.vector, self.normal.scalar
        if sums is None:
            factor, log_levels = self._factor(smoothing, lambda: matrix), 0.0
        else:
            factor = self._factor(smoothing, lambda: matrix - sums.explained.matrix)
            vector, scalar = vector - sums.explained.vector, scalar - sums.explained.scalar
            log_levels = sums.log_determinant
        coef = factor.solve(vector)
        residual = float(scalar - vector @ coef)
        return Solution(smoothing, coef, residual, log_levels + factor.log_determinant, factor)

    def _factor(self, smoothing: Floats, matrix: Callable[[], Matrix]) -> CholeskyFactor:
        def factored() -> CholeskyFactor:
            return self.factorize(self._on_border.added_to(matrix(), smoothing))

        return self.latest.get(smoothing, "factor", factored)

    def _weights(self, smoothing: Floats) -> Floats:
        numbers, diagonals = self._on_levels
        return smoothing[numbers, None] * diagonals

    @cached_property
    def _on_border(self) -> BorderPenalties:
        is_product = isinstance(self.normal.matrix, ProductMatrix)
        return BorderPenalties.on(self.penalties, self.border, of_random=not is_product)

    @cached_property
    def _on_levels(self) -> tuple[Ints, Floats]:
        assert self.levels is not None
        diagonals = self.penalties.diagonals(self.levels.template)
        numbers = np.flatnonzero(diagonals.any(axis=1))
        return numbers, diagonals[numbers]
