"""Adaptive P-splines, whose penalty varies along the variable.

Each squared second difference has a weight, and the weights are a B-spline with the λ as its
coefficients: Wood (2011), Journal of the Royal Statistical Society B 73, 3, section 5.1.
"""

import numpy as np
from scipy.interpolate import BSpline

from mssm_dist.arrays import Floats
from mssm_dist.formula import MarginSpec
from mssm_dist.terms.basis import Functions, Sample
from mssm_dist.terms.splines import even_knots


def n_adaptive_penalties(spec: MarginSpec) -> int:
    return 5 if not spec.m or spec.m[0] is None else max(spec.m[0], 1)


def adaptive(
    splines: Functions, n_penalties: int, centring: Sample | None
) -> tuple[Functions, list[Floats]]:
    """Functions that have the second differences as coefficients, and their diagonal penalties.

    The line and the constant come last. With `centring`, the functions sum to zero over it.
    """
    k = splines.width
    wiggly = np.linalg.pinv(np.diff(np.eye(k), 2, axis=0))
    columns = np.column_stack([wiggly / np.abs(wiggly).max(), np.linspace(-1, 1, k), np.ones(k)])
    if centring is not None:
        # B-splines add up to 1, so a constant is subtracted from each coefficient.
        columns = (columns - centring.mean(splines) @ columns)[:, :-1]
    # REML depends on the length of the unpenalized coefficient vectors, which is 1 in mgcv.
    columns[:, k - 2 :] /= np.linalg.norm(columns[:, k - 2 :], axis=0)
    free = np.zeros(columns.shape[1] - (k - 2))
    return splines.times(columns), [np.r_[each, free] for each in _weights(k, n_penalties).T]


def _weights(k: int, n_penalties: int) -> Floats:
    """A column for each penalty, and a row for each of the k − 2 differences."""
    x = np.arange(1, k - 1) / k
    if n_penalties < 3:
        return np.vander(x, n_penalties, increasing=True)
    degree = min(n_penalties - 1, 3)
    knots = even_knots(x[0], x[-1], n_penalties, degree)
    return np.asarray(BSpline(knots, np.eye(n_penalties), degree)(x))
