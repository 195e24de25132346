"""The cluster-robust t or F at each point of one channel, and its value under sign flips.

The variance is the sandwich estimator of Liang and Zeger (1986), Biometrika 73, 13, with a
correction for each unit's leverage.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mssm_dist.arrays import Floats, Ints
from mssm_dist.errors import InputError
from mssm_dist.inference.by_unit.sandwich import CrossedScores, Sandwich, quadratic_forms

FEWEST_EFFECTIVE_UNITS = 3
_MOST_LEVERAGE = 0.9
_RANK_TOLERANCE = 1e-9
_TINY = np.finfo(float).tiny


@dataclass(frozen=True, eq=False)
class CrossedPart:
    """The `variance` that a crossed factor adds at each point, beyond that among the units.

    `root[i]` is level i's share of the error, shape (n_rows, n_points), whose squares add up to
    `variance`. `uncertainty` is half of the variance of that estimate.
    """

    name: str
    root: Floats
    n_levels: int
    variance: Floats
    uncertainty: Floats

    @classmethod
    def of(cls, crossed: CrossedScores, loadings: Floats) -> "CrossedPart":
        by_level = np.tensordot(crossed.scores, loadings, (1, 2))
        n_levels = max(int(crossed.scores.any(axis=1).sum()), FEWEST_EFFECTIVE_UNITS)
        squares = np.sum(by_level**2, axis=(0, 1))
        # A contrast between levels takes two degrees of freedom.
        between = squares * n_levels / (n_levels - 2)
        variance = np.maximum(between - _summed_forms(crossed.noise, loadings), 0)
        root = by_level * np.sqrt(variance / np.maximum(squares, _TINY))
        return cls(crossed.name, root, n_levels, variance, variance * between / (n_levels - 2))

    def flipped(self, signs: Floats) -> tuple[Floats, Floats]:
        """The errors and their estimated variance, as in a flipped one-sample t."""
        errors = signs[:, : len(self.root)] @ self.root.reshape(len(self.root), -1)
        errors = errors.reshape(len(signs), *self.root.shape[1:])
        squares = np.einsum("bqt,bqt->bt", errors, errors)
        return errors, (self.n_levels * self.variance - squares) / (self.n_levels - 1)


@dataclass(frozen=True, eq=False)
class UnitScores:
    """For the `points` that can be tested. Each has one row of a contrast, or several for an F.

    `loadings` has the shape (n_rows, n_points, rank). `weights[g]` makes up for unit g's leverage
    at each point, and `shares[g]` is its part of the variance there.
    """

    sandwich: Sandwich
    points: Ints
    loadings: Floats
    weights: Floats
    shares: Floats
    crossed: Sequence[CrossedPart]

    @classmethod
    def of_rows(cls, sandwich: Sandwich) -> "UnitScores":
        """A point for each row of the contrast."""
        points = np.flatnonzero(sandwich.is_known)
        return cls._of(sandwich, points, sandwich.loadings[None, points])

    @classmethod
    def of_means(cls, sandwich: Sandwich, rows: Ints) -> "UnitScores":
        """Point i is the mean of the contrast's rows `rows[i]`."""
        points = np.flatnonzero(sandwich.is_known[rows].all(axis=1))
        return cls._of(sandwich, points, sandwich.loadings[rows[points]].mean(axis=1)[None])

    @classmethod
    def of_sets(cls, sandwich: Sandwich, rows: Ints) -> "UnitScores":
        """Point i tests the rows `rows[i]` jointly.

        They are made orthonormal in the model's covariance, so that any basis of the same contrasts
        gives the same F. In a balanced design it is that of a repeated-measures ANOVA.
        """
        points = np.flatnonzero(sandwich.is_known[rows].all(axis=1))
        loadings, covariance = sandwich.loadings[rows[points]], sandwich.covariances.sum(axis=0)
        among = loadings @ ((covariance + covariance.T) / 2) @ loadings.mT
        sizes = np.sqrt(np.maximum(np.einsum("tqq->tq", among), _TINY))
        values, vectors = np.linalg.eigh(among / sizes[:, None] / sizes[:, :, None])
        is_kept = values > _RANK_TOLERANCE * values[:, -1:]
        white = vectors.mT @ (loadings / sizes[:, :, None])
        white *= (is_kept / np.sqrt(np.where(is_kept, values, 1)))[:, :, None]
        return cls._of(sandwich, points, white[:, is_kept.any(axis=0)].swapaxes(0, 1))

    @classmethod
    def _of(cls, sandwich: Sandwich, points: Ints, loadings: Floats) -> "UnitScores":
        if not len(points):
            raise InputError(
                "Without the penalties, the data do not determine all that is asked for at once. "
                "Choose times at which all conditions have data, or lower k."
            )
        variances = np.maximum(_summed_forms(sandwich.covariances, loadings), 0)
        shares = variances / variances.sum(axis=0)
        is_kept = FEWEST_EFFECTIVE_UNITS * np.sum(shares**2, axis=0) <= 1 + 1e-6
        if not is_kept.any():
            raise InputError(
                f"The estimate rests on fewer than {FEWEST_EFFECTIVE_UNITS} units, as when a "
                "condition has only one or two. Choose an `over` with more units in each condition."
            )
        loadings, variances = np.ascontiguousarray(loadings[:, is_kept]), variances[:, is_kept]
        absorbed = _summed_forms(sandwich.absorbed, loadings)
        leverages = np.divide(absorbed, variances, out=np.zeros_like(absorbed), where=variances > 0)
        weights = 1 / (1 - np.clip(leverages, 0, _MOST_LEVERAGE))
        crossed = [CrossedPart.of(each, loadings) for each in sandwich.crossed]
        return cls(sandwich, points[is_kept], loadings, weights, shares[:, is_kept], crossed)

    @property
    def estimate(self) -> Floats:
        """Shape (n_rows, n_points)."""
        return self.loadings @ self.sandwich.estimate

    @property
    def root(self) -> Floats:
        """R, shape (n, n_rows, n_points), where R'R is the covariance of the estimates."""
        return np.concatenate([self._by_unit, *(part.root for part in self.crossed)])

    @property
    def variance(self) -> Floats:
        return np.sum(self.root**2, axis=(0, 1))

    @property
    def df(self) -> Floats:
        """Satterthwaite's degrees of freedom: those of the paired t for a balanced design."""
        uncertainty = np.sum(self._by_unit**2, axis=(0, 1)) ** 2 / self._units_df
        uncertainty = uncertainty + sum(part.uncertainty for part in self.crossed)
        has_spread = uncertainty > 0
        return np.divide(self.variance**2, uncertainty, out=self._units_df, where=has_spread)

    @property
    def statistic(self) -> Floats:
        """t, or the square root of F."""
        return _studentized(self.estimate, self.variance)

    def flipped(self, signs: Floats, of_crossed: Mapping[str, Floats]) -> Floats:
        """The statistic at each point, for each row of the units' and the crossed levels' signs."""
        (n_units, rank), shape = self.sandwich.scores.shape, self.loadings.shape[:2]
        loadings = self.loadings.reshape(-1, rank).T
        residuals = (signs @ self.sandwich.left.reshape(n_units, -1)).reshape(-1, rank) @ loadings
        residuals = np.square(residuals, out=residuals).reshape(len(signs), n_units, *shape)
        variances = np.einsum("bgqt,gt->bt", residuals, self.weights)
        values = (signs @ self.sandwich.scores @ loadings).reshape(len(signs), *shape)
        for part in self.crossed:
            errors, variance = part.flipped(of_crossed[part.name])
            values += errors
            variances += variance
        return _studentized(values, variances)

    @property
    def _by_unit(self) -> Floats:
        errors = np.tensordot(self.sandwich.errors, self.loadings, (1, 2))
        return errors * np.sqrt(self.weights)[:, None]

    @property
    def _units_df(self) -> Floats:
        return 1 / np.sum(self.shares**2 * self.weights, axis=0)


def _summed_forms(matrices: Floats, loadings: Floats) -> Floats:
    return np.sum([quadratic_forms(matrices, rows) for rows in loadings], axis=0)


def _studentized(values: Floats, variances: Floats) -> Floats:
    """The rows of each point lie along the last axis but one."""
    size = values[..., 0, :] if values.shape[-2] == 1 else np.linalg.norm(values, axis=-2)
    return size / np.sqrt(np.maximum(variances, _TINY))
