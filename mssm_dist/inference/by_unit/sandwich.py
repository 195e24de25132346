"""What each independent unit contributes to one channel's contrasts Cβ.

Unit g has Mg = X'WX and rg = X'Wy, with its nested random terms eliminated, and M = ΣMg. The fixed
smooths' penalties stay out of M: their bias differs between conditions, and no resample has it.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import linalg, sparse

from mssm_dist.arrays import Bools, Floats, Ints, Matrix, Sparse, slices
from mssm_dist.crossproducts.border import BorderFactorizer
from mssm_dist.design.design import Design
from mssm_dist.errors import InputError, listing
from mssm_dist.inference.by_unit.nesting import CrossedFactor, Role
from mssm_dist.linalg.cholesky import CholeskyFactor
from mssm_dist.linalg.curves_factor import has_many_curves
from mssm_dist.linalg.product_matrix import assembled, plus_diagonal
from mssm_dist.terms.rows import combine_codes

# Relative to M's diagonal. It stands in where the data say nothing, and moves nothing else.
_RIDGE, _LEAST_DIAGONAL = 1e-9, 1e-3
# A row is not determined by the data if the ridge bears more than this share of its variance.
_MOST_FROM_RIDGE = 0.01
_RANK_TOLERANCE = 1e-7
_ENTRIES_IN_CACHE = 2**18


class Sums(Protocol):
    """X'WX and X'Wy of the coefficients `columns`, in all and in parts, as in `SeriesSums`."""

    @property
    def columns(self) -> Ints: ...

    def matrix(self) -> Matrix: ...

    def vector(self) -> Floats: ...

    def by_series(self, coefs: list[Floats], vectors: Floats) -> list[Floats]: ...

    def by_unit(
        self, units: Ints, n_units: int, coef: Floats, vectors: Floats
    ) -> tuple[Floats, Floats]: ...


@dataclass(frozen=True, eq=False)
class ChannelFit:
    """A fitted channel. `roles` follow the design's terms, and `smoothing` its names.

    `penalty` is the diagonal of S, with correlated effects taken as independent.
    """

    design: Design
    roles: Sequence[Role]
    coef: Floats
    penalty: Floats
    sums: Sums
    crossed: Sequence[CrossedFactor]
    smoothing: Floats

    def columns_with(self, role: Role) -> Bools:
        """Which columns of `sums` belong to terms with this role."""
        of_terms = [each is role for each in self.roles]
        return np.repeat(of_terms, np.diff(self.design.starts))[self.sums.columns]


@dataclass(frozen=True, eq=False)
class CrossedScores:
    """The residual score of each level of a crossed factor, with the level's own effect in it.

    `noise` is the part of the scores' cross-product that the units' scores hold too.
    """

    name: str
    scores: Floats
    noise: Floats


@dataclass(frozen=True, eq=False)
class Sandwich:
    """All that errors and tests need of a channel. C = `loadings`·B', with few columns in B.

    `estimate` is B'β, and `is_known` marks the rows of C that the data determine. With V = M⁻¹B,
    `covariances[g]` is V'MgV, and `absorbed[g]` is the part of it that the fit takes from unit g's
    residual score, `errors[g]`. With the residual scores eg under the null hypothesis Cβ = 0,
    `scores[g]` is V'eg, and `left[h, g]` is what remains of eh in unit g's residual score:
    V'(δgh·I − MgM⁻¹)eh.
    """

    is_known: Bools
    loadings: Floats
    estimate: Floats
    covariances: Floats
    absorbed: Floats
    errors: Floats
    scores: Floats
    left: Floats
    crossed: Sequence[CrossedScores]


def sandwich(fit: ChannelFit, contrast: Sparse, units: Ints, n_units: int) -> Sandwich:
    """`units` numbers each series' unit. Raises InputError if the data determine no row."""
    system, rows = _UnpenalizedSystem(fit), contrast[:, fit.sums.columns]
    touched = np.unique(rows.indices)
    if rows.nnz < contrast.nnz or system.penalty[touched].any():
        raise InputError(
            "These are the curves of single levels of a random term, which have no spread among "
            "units. Leave out `over`, or ask for the population's curves."
        )
    rows = rows[:, touched].toarray()
    loadings, basis = system.basis(rows, touched)
    solved = system.factor.solve(basis)
    variances = quadratic_forms(basis.T @ solved, loadings)
    from_ridge = quadratic_forms(solved.T * system.ridge @ solved, loadings)
    is_known = rows.any(axis=1) & (from_ridge < _MOST_FROM_RIDGE * variances)
    if not is_known.any():
        raise _undetermined(fit)
    if not is_known.all():
        loadings, basis = system.basis(rows * is_known[:, None], touched)
        solved = system.factor.solve(basis)
    return _by_unit(system, is_known, loadings, basis, solved, units, n_units)


def quadratic_forms(matrices: Floats, loadings: Floats) -> Floats:
    """l'Al for each row l, and each A of a stack."""
    return np.einsum("...tr,tr->...t", loadings @ matrices, loadings)


class _UnpenalizedSystem:
    """The factorized normal equations, in which only nested and crossed terms are penalized."""

    def __init__(self, fit: ChannelFit) -> None:
        self.fit, columns = fit, fit.sums.columns
        matrix: Matrix = fit.sums.matrix()
        is_random = fit.columns_with(Role.NESTED) | fit.columns_with(Role.CROSSED)
        self.penalty = fit.penalty[columns] * is_random
        terms = np.searchsorted(fit.design.starts, columns, side="right")
        factorize = BorderFactorizer(fit.design, columns)
        diagonal = np.abs(matrix.diagonal())
        typical = np.bincount(terms, diagonal)[terms] / np.bincount(terms)[terms]
        self._sizes = np.maximum(diagonal, _LEAST_DIAGONAL * np.where(typical > 0, typical, 1))
        self.ridge = _RIDGE * self._sizes * ~(is_random & (self.penalty > 0))
        if not fit.design.correlated and has_many_curves(matrix, np.ones(len(columns), dtype=bool)):
            # Rounding can defeat this shortcut where curves have only the ridge for a penalty.
            with suppress(linalg.LinAlgError):
                self.factor, self.coef = self._solved(matrix, factorize, is_random)
                return
        try:
            matrix = factorize.in_best_form(assembled(matrix))
            self.factor, self.coef = self._solved(matrix, factorize, is_random)
        except linalg.LinAlgError as error:
            raise InputError(
                "Without its penalties this model is too near to singular. Lower k, or leave out "
                "terms that repeat each other."
            ) from error

    def _solved(
        self, matrix: Matrix, factorize: BorderFactorizer, is_random: Bools
    ) -> tuple[CholeskyFactor, Floats]:
        fit, columns = self.fit, self.fit.sums.columns
        matrix = plus_diagonal(matrix, self.penalty + self.ridge)
        for block in fit.design.penalties.covariances:
            excess = block.excess(fit.design.penalty_map @ fit.smoothing)
            if is_random[np.searchsorted(columns, block.columns[0, 0])]:
                matrix = matrix + block.repeated(excess, columns)
        factor = factorize(matrix)
        return factor, factor.solve(fit.sums.vector() + self.ridge * fit.coef[columns])

    def basis(self, rows: Floats, touched: Ints) -> tuple[Floats, Floats]:
        """L and B of full column rank with LB' = C, whose `touched` columns are `rows`."""
        sizes = np.sqrt(self._sizes[touched])
        scaled = rows / sizes
        lengths = np.linalg.norm(scaled, axis=1, keepdims=True)
        _, values, right = linalg.svd(scaled / np.where(lengths, lengths, 1), full_matrices=False)
        right = right[values > _RANK_TOLERANCE * values[0]]
        basis = np.zeros((len(self.coef), len(right)))
        basis[touched] = (right * sizes).T
        return scaled @ right.T, basis


def _by_unit(
    system: _UnpenalizedSystem,
    is_known: Bools,
    loadings: Floats,
    basis: Floats,
    solved: Floats,
    units: Ints,
    n_units: int,
) -> Sandwich:
    """`solved` is V = M⁻¹B."""
    fit, estimate = system.fit, system.coef @ basis
    to_null = np.linalg.solve(basis.T @ solved, estimate)
    residuals, information = fit.sums.by_unit(
        units, n_units, system.coef - solved @ to_null, solved
    )
    is_nested = fit.columns_with(Role.NESTED)
    residuals[is_nested], information[is_nested] = 0, 0
    scores, rank = residuals.T @ solved, len(estimate)
    covariances, absorbed = np.empty((2, n_units, rank, rank))
    left = np.empty((n_units, n_units, rank))
    for run in slices(n_units, max(1, _ENTRIES_IN_CACHE // solved.size)):
        own = np.ascontiguousarray(information[:, run])
        through = system.factor.solve(own.reshape(len(own), -1))
        covariances[run] = solved.T @ own.swapaxes(0, 1)
        absorbed[run] = own.transpose(1, 2, 0) @ through.reshape(own.shape).swapaxes(0, 1)
        left[:, run] = -(residuals.T @ through).reshape(n_units, -1, rank)
    left[np.arange(n_units), np.arange(n_units)] += scores
    errors = scores - covariances @ to_null
    crossed = [_by_level(system, factor, solved, units) for factor in fit.crossed]
    return Sandwich(
        is_known, loadings, estimate, covariances, absorbed, errors, scores, left, crossed
    )


def _by_level(
    system: _UnpenalizedSystem, factor: CrossedFactor, solved: Floats, units: Ints
) -> CrossedScores:
    """Two-way clustering: Cameron, Gelbach and Miller (2011), J. Bus. Econ. Stat. 29, 238.

    The noise comes from the cells of unit and level. Residuals with the level's effect are too
    large for it and those without are too small, but their product has the noise's expectation.
    """
    sums = system.fit.sums
    is_own = np.isin(sums.columns, system.fit.design.columns_of(factor.terms))
    scores = sums.by_series([system.coef, system.coef * ~is_own], solved)
    has_level = factor.codes >= 0
    conditional, marginal = (each[has_level] for each in scores)
    units, codes = units[has_level], factor.codes[has_level]
    cells = combine_codes([units, codes], len(units))
    noise = _summed(conditional, cells).T @ _summed(marginal, cells)
    return CrossedScores(factor.name, _summed(marginal, codes), (noise + noise.T) / 2)


def _summed(values: Floats, codes: Ints) -> Floats:
    return sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes))))) @ values


def _undetermined(fit: ChannelFit) -> InputError:
    pairs = zip(fit.design.terms, fit.roles, strict=True)
    if held := [term.label for term, role in pairs if role is Role.AS_FIXED]:
        return InputError(
            f"The difference cannot be told from that between the levels of {listing(held)}, "
            "which are shared by several units. Those levels are the independent ones: name their "
            "factor as `over`."
        )
    return InputError(
        "Without the penalties, the data determine the difference at none of these rows. Choose "
        "rows where both conditions have data, or lower k."
    )
