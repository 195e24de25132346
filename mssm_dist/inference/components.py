"""Smoothing parameters as the standard deviations √(φ/λ) of what they penalize."""

from contextlib import suppress

import numpy as np
import pandas as pd
from scipy import optimize, special

from mssm_dist.fitting.uncertainty import Uncertainty

# In log λ, from where a penalty balances the data. Beyond it, rounding decides.
_FARTHEST = 25
_ALONG_A_RIDGE = 0.01


def variance_components(uncertainty: Uncertainty, level: float) -> pd.DataFrame:
    """Intervals are normal in the logarithm. A fixed λ has none."""
    fitted, at = uncertainty.fitted, uncertainty.at
    quantile, count = special.ndtri((1 + level) / 2), len(fitted.smoothing)
    # The last row is the scale, whose logarithm follows ρ with the slopes wiggliness/residual_df.
    sd = np.sqrt(fitted.scale / np.r_[fitted.smoothing, 1])
    wiggliness = at.wiggliness.copy()
    wiggliness[at.covariances.owners] = -at.covariances.chain @ at.covariances.observed
    slopes = (wiggliness / at.residual_df - np.eye(count + 1, count)) / 2
    spread = np.sqrt(np.sum((slopes @ uncertainty.root) ** 2, axis=1) + 0.5 / at.residual_df)
    spread[np.linalg.norm(slopes @ uncertainty.ridges, axis=1) > _ALONG_A_RIDGE] = np.inf
    with np.errstate(over="ignore"):
        lower, upper = sd * np.exp(-quantile * spread), sd * np.exp(quantile * spread)
    rise = quantile**2 / 2
    for number in range(count):
        if not fitted.estimated[number]:
            lower[number] = upper[number] = np.nan
        elif at.is_correlated[number]:
            continue
        elif not uncertainty.is_free[number] and not uncertainty.is_infinite[number]:
            lower[number], upper[number] = (
                sd[number] * _profile_limit(uncertainty, number, rise, -1),
                np.inf,
            )
        elif uncertainty.is_infinite[number] or (spread[number] > 1 and at.wiggliness[number] < 1):
            lower[number] = 0.0 if uncertainty.is_infinite[number] else lower[number]
            upper[number] = sd[number] * _profile_limit(uncertainty, number, rise, 1)
    names = [*fitted.design.smoothing_names, "scale"]
    table = pd.DataFrame({"sd": sd, "lower": lower, "upper": upper}, index=names)
    if at.covariances.blocks:
        table = _with_correlations(table, uncertainty, quantile)
    return table if fitted.has_scale else table.iloc[:-1]


def _with_correlations(
    table: pd.DataFrame, uncertainty: Uncertainty, quantile: float
) -> pd.DataFrame:
    """The intervals of correlations are normal in atanh. A singular covariance gets none at all."""
    slopes, fitted = uncertainty.at.covariances, uncertainty.fitted
    table, names = table.assign(correlation=np.nan), list(table.index)
    for block, run, rank in zip(slopes.blocks, slopes.runs, slopes.ranks, strict=True):
        owners, (i, j) = slopes.owners[run], block.pairs
        root, sd = block.root(fitted.by_penalty), fitted.by_penalty[block.variances] ** -0.5
        correlation = (root @ root.T / np.outer(sd, sd))[i, j][i != j].clip(-1, 1)
        rows, own = owners[i != j], owners[i == j]
        for row, first, second in zip(rows, own[j[i != j]], own[i[i != j]], strict=True):
            names[row] = f"cor({names[first]}, {names[second]})"
        table.iloc[rows] = np.nan
        table.iloc[rows, 3] = correlation
        if rank < block.size or not fitted.estimated[owners].all():
            table.iloc[owners, 1:3] = np.nan
            continue
        half = block.root_slopes(fitted.by_penalty) @ root.T / np.outer(sd, sd)
        # The effects' own λ leave the correlations as they are.
        change = (half + half.mT)[i != j][:, i[i != j], j[i != j]].T / (1 - correlation**2)[:, None]
        spread = quantile * np.linalg.norm(change @ uncertainty.root[rows], axis=1)
        spread[np.linalg.norm(change @ uncertainty.ridges[rows], axis=1) > _ALONG_A_RIDGE] = np.inf
        table.iloc[rows, 1:3] = np.tanh(
            np.arctanh(correlation)[:, None] + np.outer(spread, [-1, 1])
        )
    return table.set_axis(names)


def _profile_limit(uncertainty: Uncertainty, number: int, rise: float, sign: int) -> float:
    """The factor on a standard deviation, above 1 or below by `sign`, that costs REML `rise`.

    Near a variance of 0 or ∞ REML is flat in log λ, and its curvature gives no limit.
    """
    start, reml = uncertainty.at.log_smoothing, uncertainty.fitted.reml
    own = sign * (np.arange(len(start)) == number)

    def excess(fall: float) -> float:
        return reml.value(start - fall * own) - uncertainty.at.criterion - rise

    farthest = _FARTHEST + sign * (start - uncertainty.at.balancing_point)[number]
    with suppress(np.linalg.LinAlgError):
        for fall in np.arange(2, farthest, 2):
            if excess(fall) > 0:
                return float(np.exp(sign * optimize.brentq(excess, fall - 2, fall, xtol=1e-3) / 2))
    return float(np.inf**sign)
