"""Families with several linear predictors, and Cox's, against scipy and finite differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, special, stats

from mssm_dist.families import Cox, GammaLS, GaussianLS, Multinomial, cox
from mssm_dist.families.family import Response

ROWS = [GaussianLS(), GammaLS(), Multinomial(n_parameters=3)]
FLOORED = [GaussianLS(floor=0.3), GammaLS(floor=0.3)]


def slopes(function, at, step=1e-5):
    """Along the last axis of `at`, which becomes the last axis of the result."""
    changes = step * np.eye(at.shape[-1])
    return np.stack([function(at + d) - function(at - d) for d in changes], axis=-1) / (2 * step)


def distribution(family, eta):
    if isinstance(family, GaussianLS):
        return stats.norm(eta[0], np.exp(eta[1]))
    if isinstance(family, GammaLS):
        return stats.gamma(np.exp(-eta[1]), scale=np.exp(eta[0] + eta[1]))
    return stats.rv_discrete(values=(range(4), special.softmax([0, *eta])))


def rows_of(family, n_rows=12):
    rng = np.random.default_rng(0)
    eta = rng.normal(size=(n_rows, family.n_parameters)) - 0.5
    y = np.array([distribution(family, row).rvs(random_state=rng) for row in eta], dtype=float)
    return eta, Response(y, rng.choice([0.5, 1, 3], n_rows))


@pytest.mark.parametrize("family", ROWS, ids=repr)
def test_log_likelihoods_are_those_of_scipy(family):
    eta, response = rows_of(family)
    method = "logpmf" if family.is_discrete else "logpdf"
    pairs = zip(eta, response.y, strict=True)
    expected = [getattr(distribution(family, row), method)(y) for row, y in pairs]
    assert_allclose(family.log_likelihoods(eta, response, 1.0), response.weights * expected)


@pytest.mark.parametrize("family", ROWS + FLOORED, ids=repr)
def test_score_and_observed_information_match_finite_differences(family):
    eta, response = rows_of(family)
    found = family.derivatives(eta, response)
    score = slopes(lambda at: family.log_likelihoods(at, response, 1.0), eta)
    assert_allclose(found.score, score, rtol=1e-6, atol=1e-8)
    curvature = -slopes(lambda at: family.derivatives(at, response).score, eta)
    assert_allclose(family.observed_information(eta, response, found), curvature, atol=1e-6)


@pytest.mark.parametrize("family", ROWS, ids=repr)
def test_expected_information_is_the_mean_of_the_observed(family):
    point = np.array([0.4, -1.2, 0.3])[: family.n_parameters]
    y = distribution(family, point).ppf((np.arange(50_000) + 0.5) / 50_000)
    eta, response = np.tile(point, (len(y), 1)), Response(y, np.full(len(y), 2.0))
    found = family.derivatives(eta, response)
    mean = family.observed_information(eta, response, found).mean(axis=0)
    assert_allclose(found.information[0], mean, atol=5e-4)


@pytest.mark.parametrize("family", ROWS[:2], ids=repr)
def test_pearson_residuals_count_standard_deviations(family):
    eta, response = rows_of(family)
    mean, variance = np.array([distribution(family, row).stats() for row in eta]).T
    expected = (response.y - mean) * np.sqrt(response.weights / variance)
    assert_allclose(family.residuals("pearson", eta, response), expected)


def test_gamma_information_keeps_its_digits_at_any_shape():
    shapes = np.logspace(-4, 5, 19)
    eta, ones = np.column_stack([0 * shapes, -np.log(shapes)]), np.ones(19)
    found = GammaLS().derivatives(eta, Response(ones, ones)).information[:, 1, 1]
    assert_allclose(found, shapes * (shapes * special.polygamma(1, shapes) - 1), rtol=1e-8)


@pytest.mark.parametrize("density", [1.0, 0.04])
@pytest.mark.parametrize("entries_at_once", [2**21, 20])
def test_cox_derivatives_with_ties_weights_and_censoring(density, entries_at_once, monkeypatch):
    monkeypatch.setattr(cox, "_ENTRIES_AT_ONCE", entries_at_once)
    rng = np.random.default_rng(1)
    y, weights = rng.integers(0, 12, 90).astype(float), rng.choice([0.5, 1, 3], 90)
    event = (rng.random(90) < 0.7) * (y > 0.0)
    matrix = sparse.csr_array(rng.normal(size=(90, 6)) * (rng.random((90, 6)) < density))
    coef, found = rng.normal(size=6), Cox().given(Response(y, weights, event))

    def partial_likelihood(coef):
        eta = matrix @ coef
        return weights * event @ (eta - np.log((y >= y[:, None]) @ (weights * np.exp(eta))))

    def gradient(coef):
        return found.gradient((matrix @ coef)[:, None], [matrix])

    eta = (matrix @ coef)[:, None]
    assert found.value(eta + 5000) == pytest.approx(partial_likelihood(coef), rel=1e-10)
    assert_allclose(gradient(coef), slopes(partial_likelihood, coef), atol=1e-7)
    assert_allclose(found.information(eta, [matrix]), -slopes(gradient, coef), atol=1e-7)
