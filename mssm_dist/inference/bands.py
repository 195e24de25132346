"""Simultaneous bands: how many standard errors cover a whole curve at once."""

from typing import Protocol

import numpy as np
from scipy import sparse, special

from mssm_dist.arrays import Floats, Sparse, slices
from mssm_dist.errors import InputError

MOST_DIMENSIONS = 4000
_DRAWS = 20_000
_LEAST_BEYOND = 10
_ENTRIES_AT_ONCE = 2**22


class Covariance(Protocol):
    """The covariance of the coefficients at unit scale, seen through some rows."""

    def variances(self, rows: Sparse) -> Floats: ...

    def covariance(self, rows: Sparse) -> Floats: ...


def critical_value(spread: Covariance, rows: Sparse, level: float, residual_df: float) -> float:
    """The quantile of the largest error in units of se, simulated with a fixed seed.

    Ruppert, Wand and Carroll (2003), Semiparametric Regression, section 6.5.
    """
    return critical_value_of(covariance_root(spread, rows), level, residual_df)


def critical_value_of(root: Floats, level: float, residual_df: float) -> float:
    """The same for errors with the covariance RR', where R is `root`."""
    pointwise = float(special.ndtri((1 + level) / 2))
    lengths = np.linalg.norm(root, axis=1)
    root = root[lengths > 0] / lengths[lengths > 0, None]
    if not len(root):
        return pointwise
    if (1 - level) * _DRAWS < _LEAST_BEYOND:
        # The draws do not reach so far, and there Bonferroni's bound is close.
        return -float(special.stdtrit(residual_df, (1 - level) / (2 * len(root))))
    # The principal axes depend neither on the order of the rows nor on the basis.
    axes, sizes, _ = np.linalg.svd(root, full_matrices=False)
    root = (axes * sizes * np.where(np.sum(axes**3, axis=0) < 0, -1, 1))[:, sizes > 1e-5 * sizes[0]]
    random = np.random.default_rng(0)
    estimates = (
        1.0 if np.isinf(residual_df) else random.chisquare(residual_df, _DRAWS) / residual_df
    )
    draws = np.random.default_rng(1).standard_normal((root.shape[1], _DRAWS), dtype=np.float32)
    largest = np.zeros(_DRAWS)
    for run in slices(len(root), _ENTRIES_AT_ONCE // _DRAWS):
        errors = root[run].astype(np.float32) @ draws
        largest = np.maximum(largest, np.abs(errors).max(axis=0))
    return max(float(np.quantile(largest / np.sqrt(estimates), level)), pointwise)


def covariance_root(spread: Covariance, rows: Sparse) -> Floats:
    """R with RR' the rows' covariance, from that of the rows or of the coefficients they touch."""
    touched = np.unique(rows.indices[rows.data != 0])
    if min(rows.shape[0], len(touched)) > MOST_DIMENSIONS:
        raise InputError(
            f"A simultaneous band over {rows.shape[0]:,} rows and {len(touched):,} coefficients is "
            f"too large: one of the two may be {MOST_DIMENSIONS:,} at most. Ask for one curve at a "
            "time, or pass random=False."
        )
    by_rows = rows.shape[0] <= len(touched)
    units = sparse.eye_array(rows.shape[1], format="csr")[touched]
    covariance = spread.covariance(rows if by_rows else units)
    sizes = np.sqrt(np.maximum(np.diag(covariance), 0))
    scaled = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 0)
    values, vectors = np.linalg.eigh(covariance * scaled * scaled[:, None])
    root = sizes[:, None] * vectors * np.sqrt(np.maximum(values, 0))
    return root if by_rows else rows[:, touched] @ root
