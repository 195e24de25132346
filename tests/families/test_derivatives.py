"""Likelihoods against scipy.stats, and every derivative against finite differences."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

from mssm_dist.families import Binomial, NegativeBinomial, ScaledT
from mssm_dist.families.family import Response
from mssm_dist.families.links import LINKS
from tests.families import oracle

every_link = pytest.mark.parametrize("family", oracle.EVERY_LINK, ids=oracle.label)


def rows_of(family):
    weights = np.tile([1.0, 2.0, 5.0], 10)
    mean, y = oracle.draw(family, np.linspace(-3, 3, 30), weights)
    return family.link_function.function(mean)[:, None], Response(y, weights)


@pytest.mark.parametrize("name", LINKS)
def test_a_link_has_its_inverse_and_slope(name):
    link, mean = LINKS[name], np.linspace(0.3, 0.9, 7)
    eta = link.function(mean)
    assert_allclose(oracle.INVERSE_LINKS[name](eta), mean, rtol=1e-13)
    assert_allclose(link.inverse(eta), mean, rtol=1e-13)
    assert_allclose(link.slope(eta, mean), oracle.slope(link.inverse, eta), rtol=1e-8)


@every_link
def test_log_likelihoods_are_those_of_scipy(family):
    eta, response = rows_of(family)
    scale = 0.3 if family.has_scale else 1.0
    expected = oracle.log_likelihoods(family, eta[:, 0], response.y, response.weights, scale)
    assert_allclose(family.log_likelihoods(eta, response, scale), expected, rtol=1e-10)


@every_link
def test_the_score_is_the_slope_of_likelihood_and_deviance(family):
    eta, response = rows_of(family)
    score = family.derivatives(eta, response).score[:, 0]
    of_likelihood = oracle.slope(lambda at: family.log_likelihoods(at, response, 1.0), eta)
    of_deviance = oracle.slope(lambda at: family.deviances(at, response), eta)
    for expected in (of_likelihood, -of_deviance / 2):
        assert_allclose(score, expected, rtol=1e-6, atol=1e-8 * np.abs(score).max())


@every_link
def test_the_information_is_the_expected_curvature(family):
    """Scores are linear in y, so y = μ gives their mean. For the t it is an integral."""
    eta, response = rows_of(family)
    mean, information = family.means(eta), family.derivatives(eta, response).information[:, 0, 0]

    def curvature(y):
        at_y = replace(response, y=y)
        return -oracle.slope(lambda at: family.derivatives(at, at_y).score[:, 0], eta)

    if isinstance(family, ScaledT):
        errors = np.sinh(np.linspace(-6, 6, 101))
        density = oracle.distribution(family, 0.0, None).pdf(errors) * np.hypot(1, errors)
        values = np.array([curvature(mean + error) for error in errors])
        expected = integrate.trapezoid(values * density[:, None], dx=0.12, axis=0)
    else:
        expected = curvature(mean)
    assert_allclose(information, expected, rtol=1e-6)
    if family.steady_information is not None:
        assert_allclose(information, family.steady_information * response.weights, rtol=1e-12)


@pytest.mark.parametrize("family", oracle.USUAL, ids=oracle.label)
def test_a_row_fitted_exactly_has_no_deviance(family):
    eta, response = rows_of(family)
    assert_allclose(family.deviances(eta, replace(response, y=family.means(eta))), 0, atol=1e-12)


@pytest.mark.parametrize(
    "family",
    [
        *(NegativeBinomial(theta=theta) for theta in (0.05, 4, 900, 1100)),
        NegativeBinomial(theta=4, link="sqrt"),
        *(ScaledT(df=df, sigma=0.7) for df in (1, 5, 300)),
        ScaledT(df=5, sigma=2, link="log"),
    ],
    ids=repr,
)
def test_shape_scores_are_slopes_in_the_logarithms_of_the_shapes(family):
    eta, response = rows_of(family)

    def sums(shapes):
        moved = family.with_shapes(shapes)
        information = moved.derivatives(eta, response).information
        return np.array(
            [moved.log_likelihoods(eta, response, 1.0).sum(), np.log(information).sum()]
        )

    nudges = 1e-3 * np.eye(len(family.shapes))
    expected = [(sums(family.shapes + h) - sums(family.shapes - h)) / 2e-3 for h in nudges]
    assert_allclose(family.shape_scores(eta, response), np.transpose(expected), rtol=1e-4)


def test_the_score_of_a_huge_theta_keeps_its_digits():
    family = NegativeBinomial(theta=1e12)
    eta, response = rows_of(NegativeBinomial(theta=4))
    y, mean = response.y, family.means(eta)
    near_poisson = response.weights @ (y - (y - mean) ** 2) / 2e12
    assert family.shape_scores(eta, response)[0, 0] / near_poisson == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_binomial_rows_far_out_in_the_tails_stay_finite(link):
    family, eta = Binomial(link=link), np.array([[-1e4], [-40], [40], [1e4]])
    response = Response(np.array([0.0, 0, 1, 1]), np.ones(4))
    found = family.derivatives(eta, response)
    for values in (found.score, found.information, family.deviances(eta, response)):
        assert_allclose(values, 0, atol=1e-15)
    assert_allclose(family.means(eta), response.y, atol=1e-15)
    assert (family.deviances(eta, replace(response, y=1 - response.y)) > 79).all()
