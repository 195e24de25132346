import numpy as np
import pytest
from scipy import stats

from mssm_dist.head.multiplicity import false_discovery_rate, holm
from mssm_dist.inference.tails import fractional_tail, weighted_tail

LEVELS = np.array([0.9, 0.5, 0.05, 0.005])


def quantiles(weights, residual_df):
    random = np.random.default_rng(0)
    sums = random.chisquare(1, (400_000, len(weights))) @ weights
    if np.isfinite(residual_df):
        sums /= random.chisquare(residual_df, len(sums)) / residual_df
    return np.quantile(sums, 1 - LEVELS)


@pytest.mark.parametrize("residual_df", [12.0, np.inf])
@pytest.mark.parametrize("rank", [1.3, 2.5, 6.9])
def test_the_fractional_tail_agrees_with_simulation(rank, residual_df):
    part = rank % 1
    mixed = np.sqrt(part * (1 - part) / 2)
    weights = np.r_[np.ones(int(rank) - 1), np.linalg.eigvalsh([[1, mixed], [mixed, part]])]
    found = [fractional_tail(each, rank, residual_df) for each in quantiles(weights, residual_df)]
    np.testing.assert_allclose(found, LEVELS, rtol=0.07)


def test_the_fractional_tail_keeps_its_digits_far_out():
    assert fractional_tail(300, 4 + 1e-9, np.inf) == pytest.approx(stats.chi2.sf(300, 4), rel=1e-4)


@pytest.mark.parametrize("residual_df", [12.0, np.inf])
@pytest.mark.parametrize("weights", [[1e-9] * 4, [1, 0.5, 0.01], 0.8 ** np.arange(15)], ids=len)
def test_the_weighted_tail_agrees_with_simulation(weights, residual_df):
    weights = np.array(weights)
    found = [weighted_tail(each, weights, residual_df) for each in quantiles(weights, residual_df)]
    np.testing.assert_allclose(found, LEVELS, rtol=0.08)
    assert 0.3 < weighted_tail(weights.sum(), weights, residual_df) < 0.5
    assert 0 <= weighted_tail(1e9 * weights.sum(), weights, residual_df) < 1e-30


def test_corrections_for_many_tests_skip_what_was_not_tested():
    p_values = np.array([0.04, np.nan, 0.01, 0.03, 0.6])
    np.testing.assert_allclose(holm(p_values), [0.09, np.nan, 0.04, 0.09, 0.6])
    expected = [0.16 / 3, np.nan, 0.04, 0.16 / 3, 0.6]
    np.testing.assert_allclose(false_discovery_rate(p_values), expected)
    assert np.isnan(false_discovery_rate(np.full(2, np.nan))).all()
