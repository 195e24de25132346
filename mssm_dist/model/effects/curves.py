"""One channel's estimates with their errors, from the model or from the spread among units."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from mssm_dist.arrays import Floats, Ints, Sparse
from mssm_dist.fitting.estimate import Estimate
from mssm_dist.inference.bands import covariance_root, critical_value_of
from mssm_dist.inference.by_unit.unit_scores import UnitScores


@dataclass(frozen=True, eq=False)
class Curves:
    """A value at each point, or NaN. `root(points)` is R, where RR' is their covariance."""

    fit: Floats
    se: Floats
    df: Floats
    root: Callable[[Ints], Floats]

    @classmethod
    def of_model(cls, estimate: Estimate, matrix: Sparse) -> "Curves":
        se = np.sqrt(estimate.scale * estimate.posterior.variances(matrix))
        df = np.full(len(se), estimate.uncertainty.fitted.residual_df)

        def root(points: Ints) -> Floats:
            if not matrix[points].nnz:
                return np.zeros((len(points), 1))
            return np.sqrt(estimate.scale) * covariance_root(estimate.posterior, matrix[points])

        return cls(matrix @ estimate.coef, se, df, root)

    @classmethod
    def of_units(cls, scores: UnitScores, n_points: int) -> "Curves":
        values = np.full((3, n_points), np.nan)
        values[:, scores.points] = scores.estimate[0], np.sqrt(scores.variance), scores.df

        def root(points: Ints) -> Floats:
            return scores.root[:, 0, np.searchsorted(scores.points, points)].T

        return cls(values[0], values[1], values[2], root)

    def p_values(self) -> Floats:
        t = np.divide(self.fit, self.se, out=np.full(len(self.se), np.nan), where=self.se > 0)
        return 2 * special.stdtr(self.df, -np.abs(t))

    def columns(self, level: float, together: Ints | None = None) -> list[Floats]:
        """`fit`, `se`, `lower` and `upper`. The band covers each row of points `together` at once.

        A band takes its tail probability from normal errors, and each point its own quantile of t.
        """
        tails = np.full(len(self.fit), (1 - level) / 2)
        for points in [] if together is None else together:
            if len(known := points[np.isfinite(self.fit[points])]):
                tails[known] = special.ndtr(-critical_value_of(self.root(known), level, np.inf))
        width = -special.stdtrit(self.df, tails) * self.se
        return [self.fit, self.se, self.fit - width, self.fit + width]
