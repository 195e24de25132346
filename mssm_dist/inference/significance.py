"""Tests of single coefficients, and of whether a whole smooth or random term is zero."""

from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from mssm_dist.arrays import Floats, Ints
from mssm_dist.fitting.uncertainty import Uncertainty
from mssm_dist.fitting.working_fit import WorkingFit
from mssm_dist.inference import tails
from mssm_dist.linalg.matrices import gram_root

MOST_TESTED = 2000
"""The test of a random term takes the eigenvalues of a matrix of its size."""


class _Test(NamedTuple):
    ref_df: float
    statistic: float
    p_value: float


class _Block(NamedTuple):
    """V at unit scale and S, among some sorted coefficients."""

    columns: Ints
    covariance: Floats
    penalty: Floats

    @staticmethod
    def of(fitted: WorkingFit, columns: Ints) -> "_Block":
        penalty = fitted.design.penalties.among(fitted.by_penalty, columns)
        return _Block(columns, _covariance(fitted, columns), penalty)


def parametric_table(uncertainty: Uncertainty) -> pd.DataFrame:
    """Wald tests. A coefficient that the data cannot identify is NaN throughout.

    They have mgcv's degrees of freedom. Beside correlated effects, which mgcv lacks, each has its
    own `df`, since a slope that varies among few subjects is known from those few.
    """
    fitted, design = uncertainty.fitted, uncertainty.fitted.design
    terms = [index for index, term in enumerate(design.terms) if not term.smooth]
    columns = design.columns_of(terms)
    units = sparse.eye_array(design.n_coef, format="csr")[columns]
    known = np.where(fitted.is_kept[columns], 1.0, np.nan)
    estimate = known * fitted.coef[columns]
    se = known * np.sqrt(fitted.scale * fitted.posterior.variances(units))
    table, df = {"estimate": estimate, "se": se}, np.full(len(se), fitted.residual_df)
    if design.correlated:
        df = table["df"] = known * uncertainty.satterthwaite_df(units)
    table["statistic"] = statistic = estimate / se
    table["p_value"] = np.array(
        [tails.chi_square_tail(t**2, 1, each) for t, each in zip(statistic, df, strict=True)]
    )
    names = pd.Index([name for index in terms for name in design.terms[index].parts], dtype=object)
    return pd.DataFrame(table, index=names)


def smooth_table(uncertainty: Uncertainty, term_edf: Floats) -> pd.DataFrame:
    """The statistic is F where the scale is estimated, and χ² where it is known."""
    fitted, design = uncertainty.fitted, uncertainty.fitted.design
    starts, squared = design.penalties.starts, uncertainty.summed_trace_products
    fixed = design.columns_of([n for n, term in enumerate(design.terms) if not term.random])
    fixed = fixed[design.penalties.touched[fixed]]
    fixed = fixed if len(fixed) <= MOST_TESTED else fixed[:0]
    of_fixed = cache(lambda: _Block.of(fitted, fixed))
    rows = {}
    for (label, term, run), edf in zip(design.parts(), term_edf, strict=True):
        if not term.smooth:
            continue
        columns = run.start + np.flatnonzero(fitted.is_kept[run])
        if not len(columns) or term.correlated or (term.random and len(columns) > MOST_TESTED):
            test = _Test(np.nan, np.nan, np.nan)
        elif design.penalties.touched[columns].all():
            held = np.union1d(fixed, columns)
            block = of_fixed() if len(held) == len(fixed) else _Block.of(fitted, held)
            test = _test_of_variance(fitted, columns, block)
        else:
            bound = len(columns) - squared[(starts >= run.start) & (starts < run.stop)].sum()
            test = _test_of_smooth(fitted, columns, bound)
        divisor = test.ref_df if fitted.has_scale else 1
        rows[label] = edf, test.ref_df, test.statistic / divisor, test.p_value
    index = pd.Index(list(rows), dtype=object)
    return pd.DataFrame(list(rows.values()), index, ["edf", *_Test._fields], dtype=float)


def _covariance(fitted: WorkingFit, columns: Ints) -> Floats:
    """The posterior covariance of these coefficients, at unit scale."""
    return fitted.posterior.covariance(
        sparse.eye_array(fitted.design.n_coef, format="csr")[columns]
    )


def _test_of_smooth(fitted: WorkingFit, columns: Ints, bound: float) -> _Test:
    """Wood (2013, Biometrika 100, 221): a Wald test of the fitted values, of fractional rank.

    `bound` is the term's share of 2tr(F) − tr(F²).
    """
    root = gram_root(fitted.gram(columns))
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


def _test_of_variance(fitted: WorkingFit, columns: Ints, block: _Block) -> _Test:
    """Wood (2013, Biometrika 100, 1005), for a term that its penalties can shrink to nothing.

    The likelihood ratio is β'V⁻¹β/φ. `block` holds the term and the fixed smooths. All else being
    random, β has the covariance φ(V − VSV) under the null, which weighs a sum of χ²₁.
    """
    own = np.isin(block.columns, columns)
    root = linalg.cholesky(block.penalty[np.ix_(own, own)])
    shrunk, vectors = np.linalg.eigh(root @ block.covariance[np.ix_(own, own)] @ root.T)
    shrunk = np.clip(shrunk, 1e-16, 1)
    whitener = (vectors / np.sqrt(shrunk)).T @ root
    overlap, freedom = whitener @ block.covariance[np.ix_(own, ~own)], 1 - shrunk
    weights = np.linalg.eigvalsh(
        np.diag(freedom) - overlap @ block.penalty[np.ix_(~own, ~own)] @ overlap.T
    )
    if weights[-1] < 1e-11:
        return _Test(np.nan, np.nan, np.nan)
    statistic = float(np.sum((whitener @ fitted.coef[columns]) ** 2)) / fitted.scale
    p_value = tails.weighted_tail(statistic, np.maximum(weights, 0), fitted.residual_df)
    return _Test(float(np.sum(freedom > 1e-6 * freedom.max())), statistic, p_value)
