"""What each independent unit contributes to one channel's difference Cβ.

Unit g has Mg = X'WX and rg = X'Wy, with its nested random terms eliminated, and M = ΣMg. The fixed
smooths' penalties stay out of M: their bias differs between conditions, and no resample has it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from mssm_dist.arrays import Bools, Floats, Ints, Matrix, Sparse
from mssm_dist.crossproducts.border import BorderFactorizer
from mssm_dist.crossproducts.by_series import SeriesSums
from mssm_dist.design.design import Design
from mssm_dist.errors import InputError, listing
from mssm_dist.head.nesting import Role
from mssm_dist.linalg.curves_factor import has_many_curves
from mssm_dist.linalg.product_matrix import plus_diagonal

FEWEST_EFFECTIVE_UNITS = 3
# Relative to M's diagonal. It stands in where the data say nothing, and moves nothing else.
_RIDGE, _LEAST_DIAGONAL = 1e-9, 1e-3
# A row is not determined by the data if the ridge bears more than this share of its variance.
_MOST_FROM_RIDGE = 0.01
_RANK_TOLERANCE = 1e-7
_MOST_LEVERAGE = 0.9


@dataclass(frozen=True, eq=False)
class ChannelFit:
    """A fitted channel. `penalty` is the diagonal of S, and `roles` follow the design's terms."""

    design: Design
    roles: Sequence[Role]
    coef: Floats
    penalty: Floats
    scale: float
    sums: SeriesSums

    def columns_with(self, role: Role) -> Bools:
        """Which columns of `sums` belong to terms with this role."""
        of_terms = [each is role for each in self.roles]
        return np.repeat(of_terms, np.diff(self.design.starts))[self.sums.columns]


@dataclass(frozen=True, eq=False)
class UnitScores:
    """For the `rows` that can be tested. C = `loadings`·B', with few columns in B.

    With the residual scores eg under the null hypothesis, `scores[g]` is B'M⁻¹eg, and `left[h, g]`
    is what remains of eh in unit g's residual score: B'M⁻¹(δgh·I − MgM⁻¹)eh.
    `weights[g]` makes up for the unit's leverage at each row, and `shares[g]` is its part of the
    variance there. `crossed` is the part of the variance that crossed random terms cause.
    """

    rows: Ints
    statistic: Floats
    loadings: Floats
    scores: Floats
    left: Floats
    weights: Floats
    shares: Floats
    crossed: Floats

    def flipped(self, signs: Floats) -> Floats:
        """The statistic at each row, for each row of signs."""
        n_units, rank = self.scores.shape
        residuals = (signs @ self.left.reshape(n_units, -1)).reshape(-1, rank) @ self.loadings.T
        residuals = residuals.reshape(len(signs), n_units, -1)
        variances = np.einsum("bgt,gt->bt", np.square(residuals, out=residuals), self.weights)
        return _studentized(signs @ self.scores @ self.loadings.T, variances)


def unit_scores(fit: ChannelFit, contrast: Sparse, units: Ints, n_units: int) -> UnitScores:
    """`units` numbers each series' unit. Raises InputError if no row can be tested."""
    system, rows = _UnpenalizedSystem(fit), contrast[:, fit.sums.columns]
    touched = np.unique(rows.indices)
    rows = rows[:, touched].toarray()
    loadings, basis = system.basis(rows, touched)
    solved = system.factor.solve(basis)
    variances = _quadratic_forms(basis.T @ solved, loadings)
    from_ridge = _quadratic_forms(solved.T * system.ridge @ solved, loadings)
    known = np.flatnonzero(rows.any(axis=1) & (from_ridge < _MOST_FROM_RIDGE * variances))
    if not len(known):
        raise _undetermined(fit)
    if len(known) < len(rows):
        loadings, basis = system.basis(rows[known], touched)
        solved = system.factor.solve(basis)
    return _scores(system, known, loadings, basis, solved, units, n_units)


class _UnpenalizedSystem:
    """The factorized normal equations, in which only nested and crossed terms are penalized."""

    def __init__(self, fit: ChannelFit) -> None:
        self.fit, columns = fit, fit.sums.columns
        matrix: Matrix = fit.sums.matrix()
        is_random = fit.columns_with(Role.NESTED) | fit.columns_with(Role.CROSSED)
        self.penalty = fit.penalty[columns] * is_random
        terms = np.searchsorted(fit.design.starts, columns, side="right")
        factorize = BorderFactorizer(fit.design, columns)
        if not has_many_curves(matrix, np.ones(len(columns), dtype=bool)):
            matrix = factorize.in_best_form(matrix.assembled())
        diagonal = np.abs(matrix.diagonal())
        typical = np.bincount(terms, diagonal)[terms] / np.bincount(terms)[terms]
        self._sizes = np.maximum(diagonal, _LEAST_DIAGONAL * np.where(typical > 0, typical, 1))
        self.ridge = _RIDGE * self._sizes * ~(is_random & (self.penalty > 0))
        added = self.penalty + self.ridge
        try:
            self.factor = factorize(plus_diagonal(matrix, added))
        except linalg.LinAlgError as error:
            raise InputError(
                "Without its penalties this model is too near to singular. Lower k, or leave out "
                "terms that repeat each other."
            ) from error
        self.coef = self.factor.solve(fit.sums.vector() + self.ridge * fit.coef[columns])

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


def _scores(
    system: _UnpenalizedSystem,
    rows: Ints,
    loadings: Floats,
    basis: Floats,
    solved: Floats,
    units: Ints,
    n_units: int,
) -> UnitScores:
    """The scores under the null hypothesis, and t with a cluster-robust variance.

    That is the sandwich estimator of Liang and Zeger (1986), Biometrika 73, 13, with a correction
    for each unit's leverage. `solved` is M⁻¹B.
    """
    fit, covariance, difference = system.fit, basis.T @ solved, system.coef @ basis
    to_null = np.linalg.solve(covariance, difference)
    residuals, information = fit.sums.by_unit(
        units, n_units, system.coef - solved @ to_null, solved
    )
    is_nested = fit.columns_with(Role.NESTED)
    residuals[is_nested], information[is_nested] = 0, 0
    flat = information.reshape(len(information), -1)
    unit_covariances = (solved.T @ flat).reshape(-1, *information.shape[1:]).swapaxes(0, 1)
    variances = np.maximum(_quadratic_forms(unit_covariances, loadings), 0)
    shares = variances / variances.sum(axis=0)
    has_enough_units = FEWEST_EFFECTIVE_UNITS * np.sum(shares**2, axis=0) <= 1 + 1e-6
    if not has_enough_units.any():
        raise InputError(
            f"The difference rests on fewer than {FEWEST_EFFECTIVE_UNITS} units, as when a "
            "condition has only one or two. Choose an `over` with more units in each condition."
        )
    loadings, variances = loadings[has_enough_units], variances[:, has_enough_units]
    solved_information = system.factor.solve(flat).reshape(information.shape)
    absorbed = _quadratic_forms(
        information.transpose(1, 2, 0) @ solved_information.swapaxes(0, 1), loadings
    )
    leverages = np.divide(absorbed, variances, out=np.zeros(variances.shape), where=variances > 0)
    weights = 1 / (1 - np.clip(leverages, 0, _MOST_LEVERAGE))
    scores = residuals.T @ solved
    left = -(residuals.T @ solved_information.reshape(flat.shape)).reshape(n_units, n_units, -1)
    left[np.arange(n_units), np.arange(n_units)] += scores
    robust = np.sum(((scores - unit_covariances @ to_null) @ loadings.T) ** 2 * weights, axis=0)
    crossed = _quadratic_forms(
        solved.T * (system.penalty * fit.columns_with(Role.CROSSED)) @ solved, loadings
    )
    total = robust + fit.scale * crossed
    return UnitScores(
        rows=rows[has_enough_units],
        statistic=_studentized(loadings @ difference, total),
        loadings=loadings,
        scores=scores,
        left=left,
        weights=weights,
        shares=shares[:, has_enough_units],
        crossed=fit.scale * crossed / np.where(total > 0, total, 1),
    )


def _quadratic_forms(matrices: Floats, loadings: Floats) -> Floats:
    """l'Al for each row l, and each A of a stack."""
    return np.sum(loadings @ matrices * loadings, axis=-1)


def _studentized(values: Floats, variances: Floats) -> Floats:
    return values / np.sqrt(np.maximum(variances, np.finfo(float).tiny))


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
