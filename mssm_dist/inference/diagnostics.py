"""Measures of what a fit may have missed, from its residuals and its cross-products."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from mssm_dist.arrays import Floats, Ints
from mssm_dist.design.weighting import steps_in_samples
from mssm_dist.linalg.matrices import scaled_spectrum
from mssm_dist.terms.rows import Points, combine_codes

_CELLS_PER_COEFFICIENT = 3
_LEAST_ROWS_PER_CELL = 5
_N_RANKS = 16


def leftover_pattern(
    residuals: Floats, variables: Sequence[Points], series: Ints, n_coef: int, edf: float
) -> tuple[float, float]:
    """Whether the residuals' means differ among cells finer than a basis: χ²/df, and its p-value.

    A cell's variance is the larger of that of independent rows and that of independent series.
    Unlike differences of neighbouring residuals, this is misled neither by ties nor by
    autocorrelation.
    """
    n_cells = min(_CELLS_PER_COEFFICIENT * (n_coef + 1), len(residuals) / _LEAST_ROWS_PER_CELL)
    n_bins = max(2, int(np.ceil(n_cells ** (1 / len(variables)))))
    cells = combine_codes([_bins(points, n_bins) for points in variables], len(residuals))
    residuals, pairs = residuals - residuals.mean(), combine_codes([cells, series], len(cells))
    cell_of_pair = np.zeros(pairs.max() + 1, dtype=int)
    cell_of_pair[pairs] = cells
    sums, counts = np.bincount(pairs, residuals), np.bincount(pairs)
    about_mean = sums - counts * (np.bincount(cells, residuals) / np.bincount(cells))[cell_of_pair]
    variances = np.maximum(
        np.bincount(cell_of_pair, about_mean**2), np.bincount(cells) * residuals.var()
    )
    if (df := cells.max() - edf) < 2 or not variances.all():
        return np.nan, np.nan
    statistic = float(np.sum(np.bincount(cells, residuals) ** 2 / variances))
    return statistic / df, float(special.chdtrc(df, statistic))


def leftover_interaction(
    residuals: Floats, along: Points, others: Sequence[Points], series: Ints, n_coef: int
) -> tuple[float, float]:
    """Whether the residuals' trend in the `others` changes `along` one variable: χ²/df, and p.

    A grid over all variables is too coarse for a brief effect. This spends all its cells on one of
    them, whose basis has `n_coef` coefficients. The trends are linear and quadratic in the ranks.
    """
    ranks = [_bins(points, _N_RANKS) - (_N_RANKS - 1) / 2 for points in others]
    found = []
    for power in (1, 2):
        trend = np.prod([rank**power - np.mean(rank**power) for rank in ranks], axis=0)
        found.append(leftover_pattern(residuals * trend, [along], series, 2 * n_coef, n_coef))
    return min(found, key=lambda pair: np.nan_to_num(pair[1], nan=2))


def _bins(points: Points, n_bins: int) -> Ints:
    """About equally many rows in each, with equal values together."""
    order, counts = np.argsort(points.values[:, 0]), points.counts()
    bins = np.empty(len(order), dtype=np.int64)
    bins[order] = (np.cumsum(counts[order]) - counts[order] / 2) * n_bins // counts.sum()
    return bins[points.codes]


def concurvity(
    gram: Floats, own: Ints, others: Ints, means: Ints, coef: Floats
) -> tuple[float, float]:
    """Concurvity: the share of a term that the `others` explain, as fitted and at worst.

    What the columns `means` explain is taken out first.
    """
    if len(means):
        explained = _whitener(gram[np.ix_(means, means)]).T @ gram[means]
        gram, others = gram - explained.T @ explained, np.setdiff1d(others, means)
    if not len(others):
        return 0.0, 0.0
    inner = gram[np.ix_(own, own)]
    projected = _whitener(gram[np.ix_(others, others)]).T @ gram[np.ix_(others, own)]
    size = coef[own] @ inner @ coef[own]
    observed = np.sum((projected @ coef[own]) ** 2) / size if size > 0 else np.nan
    worst = np.linalg.svd(projected @ _whitener(inner), compute_uv=False).max(initial=0) ** 2
    return float(np.minimum(observed, 1)), min(float(worst), 1.0)


def _whitener(gram: Floats) -> Floats:
    """Mixtures of the columns that are orthonormal, and span all that rounding leaves clear."""
    norms, values, vectors = scaled_spectrum(gram)
    return vectors[:, values > 1e-11] / np.sqrt(values[values > 1e-11]) / norms[:, None]


def autocorrelation(residuals: Floats, series: Ints, time: Floats, n_lags: int) -> pd.Series:
    """Within series, by lag in samples. Rows on either side of a gap are not neighbours."""
    order = np.lexsort((time, series))
    values, steps = residuals[order] - residuals.mean(), np.diff(time[order])
    inside = (np.diff(series[order]) == 0) & (steps > 0)
    found = np.full(n_lags, np.nan)
    if inside.any() and values.any():
        multiples = steps_in_samples(time[order], np.r_[False, inside])[0][1:]
        gaps = np.clip(np.round(multiples), 1, n_lags + 1)
        places = np.r_[0, np.cumsum(np.where(inside, gaps, n_lags + 1), dtype=np.int64)]
        spaced, present = np.zeros((2, places[-1] + 1))
        spaced[places], present[places] = values, 1
        for lag in range(1, n_lags + 1):
            if n_pairs := present[lag:] @ present[:-lag]:
                found[lag - 1] = spaced[lag:] @ spaced[:-lag] / n_pairs / values.var()
    return pd.Series(found, pd.RangeIndex(1, n_lags + 1, name="lag"), name="autocorrelation")
