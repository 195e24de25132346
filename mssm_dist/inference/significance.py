"""Tests of single coefficients, and of whether a whole smooth or random term is zero."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from mssm_dist.arrays import Floats, Ints
from mssm_dist.inference import tails
from mssm_dist.inference.smoothing import Smoothing
from mssm_dist.inference.working import Fitted

MOST_TESTED = 2000
"""The test of a random term takes the eigenvalues of a matrix of its size."""


class _Test(NamedTuple):
    ref_df: float
    statistic: float
    p_value: float


def parametric_table(fitted: Fitted) -> pd.DataFrame:
    """Wald tests. A coefficient that the data cannot identify is NaN throughout."""
    design = fitted.design
    terms = [index for index, term in enumerate(design.terms) if not term.smooth]
    columns = design.columns_of(terms)
    units = sparse.eye_array(design.n_coef, format="csr")[columns]
    known = np.where(fitted.is_kept[columns], 1.0, np.nan)
    estimate = known * fitted.coef[columns]
    se = known * np.sqrt(fitted.scale * fitted.posterior.variances(units))
    p_value = tails.chi_square_tail((estimate / se) ** 2, 1, fitted.residual_df)
    return pd.DataFrame(
        {"estimate": estimate, "se": se, "statistic": estimate / se, "p_value": p_value},
        index=pd.Index(
            [name for index in terms for name in design.terms[index].parts], dtype=object
        ),
    )


def smooth_table(smoothing: Smoothing, term_edf: Floats) -> pd.DataFrame:
    """The statistic is F where the scale is estimated, and χ² where it is known."""
    fitted, design = smoothing.fitted, smoothing.fitted.design
    starts, squared = design.penalties.starts, smoothing.trace_products.sum(axis=1)
    rows = {}
    for (label, term, run), edf in zip(design.parts(), term_edf, strict=True):
        if not term.smooth:
            continue
        columns = run.start + np.flatnonzero(fitted.is_kept[run])
        if not len(columns) or (term.random and len(columns) > MOST_TESTED):
            test = _Test(np.nan, np.nan, np.nan)
        elif design.penalties.touched[columns].all():
            test = _test_of_variance(fitted, columns)
        else:
            bound = len(columns) - squared[(starts >= run.start) & (starts < run.stop)].sum()
            test = _test_of_smooth(fitted, columns, bound)
        divisor = test.ref_df if fitted.has_scale else 1
        rows[label] = edf, test.ref_df, test.statistic / divisor, test.p_value
    index = pd.Index(list(rows), dtype=object)
    return pd.DataFrame(list(rows.values()), index, ["edf", *_Test._fields], dtype=float)


def _covariance(fitted: Fitted, columns: Ints) -> Floats:
    """At unit scale."""
    return fitted.posterior.covariance(
        sparse.eye_array(fitted.design.n_coef, format="csr")[columns]
    )


def _test_of_smooth(fitted: Fitted, columns: Ints, bound: float) -> _Test:
    """Wood (2013, Biometrika 100, 221): a Wald test of the fitted values, of fractional rank.

    `bound` is the term's share of 2tr(F) − tr(F²).
    """
    gram = fitted.reml.system.normal_on(columns).matrix
    norms = np.sqrt(np.maximum(np.diag(gram), np.finfo(float).tiny))
    squares, vectors = np.linalg.eigh(gram / norms / norms[:, None])
    root = np.sqrt(np.maximum(squares, 0))[:, None] * vectors.T * norms
    variances, vectors = np.linalg.eigh(root @ _covariance(fitted, columns) @ root.T)
    leading = np.flatnonzero(variances > 1e-14 * variances[-1])[::-1]
    scores = (root @ fitted.coef[columns] @ vectors)[leading]
    scores /= np.sqrt(fitted.scale * variances[leading])
    rank = float(np.clip(bound, 1, len(scores)))
    whole, part = int(rank), rank % 1
    statistic = float(np.sum(scores[:whole] ** 2))
    if not part:
        return _Test(
            rank, statistic, float(tails.chi_square_tail(statistic, rank, fitted.residual_df))
        )
    statistic += part * scores[whole] ** 2
    # The sign of an eigenvector is arbitrary, so both signs of the mixed term count alike.
    mixed = np.sqrt(2 * part * (1 - part)) * scores[whole - 1] * scores[whole]
    both = [max(statistic + sign * mixed, 0) for sign in (1, -1)]
    p_values = [tails.fractional_tail(each, rank, fitted.residual_df) for each in both]
    return _Test(rank, statistic, float(np.mean(p_values)))


def _test_of_variance(fitted: Fitted, columns: Ints) -> _Test:
    """Wood (2013, Biometrika 100, 1005), for a term that its penalties can shrink to nothing.

    With all other terms profiled out, the data give the term the precision P = V⁻¹ − S. Under the
    null, β'Pβ/φ is a sum of χ²₁ weighted by the squared eigenvalues of I − VS.
    """
    penalties = fitted.design.penalties
    penalty = penalties.among(fitted.by_penalty, columns)
    root = linalg.cholesky(penalty)
    shrunk, vectors = np.linalg.eigh(root @ _covariance(fitted, columns) @ root.T)
    shrunk = np.clip(shrunk, 1e-16, 1)
    if (freedom := 1 - shrunk).max() < 1e-11:
        return _Test(np.nan, np.nan, np.nan)
    statistic = (root @ fitted.coef[columns] @ vectors) ** 2 @ (freedom / shrunk) / fitted.scale
    p_value = tails.weighted_tail(statistic, freedom**2, fitted.residual_df)
    return _Test(float(np.sum(freedom > 1e-6 * freedom.max())), float(statistic), p_value)
