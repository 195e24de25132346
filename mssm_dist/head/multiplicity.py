"""Corrections of p-values for the number of tests. NaN is no test, and stays NaN."""

import numpy as np

from mssm_dist.arrays import Floats


def holm(p_values: Floats) -> Floats:
    """Holds the chance of any false finding."""
    order = np.argsort(p_values)[: np.isfinite(p_values).sum()]
    corrected = np.full(len(p_values), np.nan)
    corrected[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(corrected, 1)


def false_discovery_rate(p_values: Floats) -> Floats:
    """Benjamini and Hochberg's, which holds the expected share of false findings."""
    from scipy.stats import false_discovery_control

    corrected, tested = np.full(len(p_values), np.nan), np.isfinite(p_values)
    corrected[tested] = false_discovery_control(p_values[tested]) if tested.any() else []
    return corrected
