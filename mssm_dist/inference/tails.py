"""Upper tails of weighted sums of χ² variables, divided by an estimate of the scale.

`residual_df` is that of the estimate, or ∞ for a known scale. Small tails keep their digits.
"""

import numpy as np
from scipy import optimize, special

from mssm_dist.arrays import Floats

_NODES = 40


def chi_square_tail(statistic: Floats | float, df: float, residual_df: float) -> Floats:
    if np.isinf(residual_df):
        return special.chdtrc(df, statistic)
    return special.fdtrc(df, residual_df, statistic / df)


def fractional_tail(statistic: float, rank: float, residual_df: float) -> float:
    """For Wood's (2013) sum χ²ₖ₋₁ + aχ²₁ + bχ²₁, which has the mean and variance of χ²(rank).

    That sum is χ²ₖ₊₁ times 1 − B + B(a cos²θ + b sin²θ), for a uniform θ and a B that is
    Beta(1, (k − 1)/2), and a quadrature over those two is exact to rounding.
    """
    whole, part = int(rank), rank % 1
    larger = (1 + part + np.sqrt(1 - part**2)) / 2
    cosines = np.cos((np.arange(_NODES) + 0.5) * np.pi / (2 * _NODES)) ** 2
    mixed = larger * cosines + (1 + part - larger) * (1 - cosines)
    shares, weights = np.ones(1), np.ones(1)
    if whole > 1:
        nodes, weights = special.roots_jacobi(_NODES, (whole - 3) / 2, 0)
        shares = (nodes + 1) / 2
    factors = 1 + np.outer(mixed - 1, shares)
    tails = chi_square_tail(statistic / factors, whole + 1, residual_df)
    return float(np.average(tails.mean(axis=0), weights=weights))


def weighted_tail(statistic: float, weights: Floats, residual_df: float) -> float:
    """For Σ wᵢχ²₁, by Barndorff-Nielsen's form of the saddlepoint approximation."""
    statistic, weights = statistic / weights.max(), weights / weights.max()
    if statistic < 1e-10:
        return 1.0
    if np.ptp(kept := weights[weights > 1e-6]) < 1e-6:
        return float(chi_square_tail(statistic, len(kept), residual_df))
    counts = np.ones(len(weights))
    lowest = -len(weights) / statistic
    if np.isfinite(residual_df):
        weights, counts = np.r_[weights, -statistic / residual_df], np.r_[counts, residual_df]
        statistic, lowest = 0.0, -residual_df / (2 * statistic) * (1 - 1e-12)

    def slope(t: float) -> float:
        return float(counts @ (weights / (1 - 2 * t * weights))) - statistic

    saddle = optimize.brentq(slope, lowest, 0.5 * (1 - 1e-14), xtol=1e-14)
    spread = np.sqrt(2 * counts @ (weights / (1 - 2 * saddle * weights)) ** 2)
    if abs(saddle * spread) < 1e-3:
        return float(special.ndtr(-8 * (counts @ weights**3) / (6 * spread**3)))
    height = 2 * saddle * statistic + counts @ np.log1p(-2 * saddle * weights)
    signed = np.sign(saddle) * np.sqrt(height)
    return float(special.ndtr(-signed - np.log(saddle * spread / signed) / signed))
