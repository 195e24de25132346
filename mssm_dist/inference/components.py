"""Smoothing parameters as the standard deviations √(φ/λ) of what they penalize."""

import numpy as np
import pandas as pd
from scipy import optimize, special

from mssm_dist.inference.smoothing import Smoothing

_FARTHEST = 40


def variance_components(smoothing: Smoothing, level: float) -> pd.DataFrame:
    """Intervals are normal in the logarithm. A fixed λ has none."""
    fitted, at = smoothing.fitted, smoothing.at
    quantile, count = special.ndtri((1 + level) / 2), len(fitted.smoothing)
    # The last row is the scale, whose logarithm follows ρ with the slopes used/freedom.
    sd = np.sqrt(fitted.scale / np.r_[fitted.smoothing, 1])
    slopes = (at.used / at.freedom - np.eye(count + 1, count)) / 2
    spread = np.sqrt(np.sum((slopes @ smoothing.root) ** 2, axis=1) + 0.5 / at.freedom)
    with np.errstate(over="ignore"):
        lower, upper = sd * np.exp(-quantile * spread), sd * np.exp(quantile * spread)
    for number in range(count):
        if not fitted.estimated[number]:
            lower[number] = upper[number] = np.nan
        elif not smoothing.is_free[number] and not smoothing.is_infinite[number]:
            lower[number], upper[number] = np.nan, np.inf
        elif smoothing.is_infinite[number] or (spread[number] > 1 and at.used[number] < 1):
            lower[number] = 0.0 if smoothing.is_infinite[number] else lower[number]
            upper[number] = sd[number] * np.exp(_fall(smoothing, number, quantile**2 / 2) / 2)
    names = [*fitted.design.smoothing_names, "scale"]
    table = pd.DataFrame({"sd": sd, "lower": lower, "upper": upper}, index=names)
    return table if fitted.has_scale else table.iloc[:-1]


def _fall(smoothing: Smoothing, number: int, rise: float) -> float:
    """How far log λ must fall for REML to worsen by `rise`.

    Near a variance of zero REML is flat in log λ, and its curvature gives no upper limit.
    """
    start, reml = smoothing.at.log_smoothing, smoothing.fitted.reml
    own = np.arange(len(start)) == number

    def excess(fall: float) -> float:
        return reml.value(start - fall * own) - smoothing.at.criterion - rise

    for fall in range(2, _FARTHEST, 2):
        if excess(fall) > 0:
            return float(optimize.brentq(excess, fall - 2, fall, xtol=1e-3))
    return np.inf
