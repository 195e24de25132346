"""The Tweedie, beta, ordinal and quasi-families: their densities, derivatives and models."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats

import mssm_dist as md
from mssm_dist.families import Beta, Ordinal, QuasiBinomial, QuasiPoisson, Tweedie
from mssm_dist.families.family import Response
from mssm_dist.families.ordinal import _Pivoted
from tests.families import oracle

CUTS = (-1.0, 0.2, 0.5, 3.0)
TWEEDIES = [
    *(Tweedie(link=link, power=1.4, scale=2) for link in Tweedie.links),
    *(Tweedie(power=p, scale=phi) for p in (1.02, 1.5, 1.98) for phi in (0.02, 0.3, 9)),
]
BETAS = [*(Beta(link=link, theta=9) for link in Beta.links), Beta(theta=1.5), Beta(theta=900)]
ORDINALS = [Ordinal(cuts=CUTS), _Pivoted(cuts=CUTS, pivot=2, place=CUTS[2])]
QUASI = [kind(link=link) for kind in (QuasiPoisson, QuasiBinomial) for link in kind.links]
RESPONSES = {
    "tweedie": "amount",
    "beta": "share",
    "ordinal": "rating",
    "quasi_poisson": "burst",
    "quasi_binomial": "cbind(clumped, tries - clumped)",
}
TERMS = 'f + s(x, k=6) + s(g, bs="re")'


def poisson_and_gamma(family, mean):
    """The mean count, and the shape and scale of each of the Gamma variables that are summed."""
    p, phi = family.power, family.scale
    return mean ** (2 - p) / (phi * (2 - p)), (2 - p) / (p - 1), phi * (p - 1) * mean ** (p - 1)


def rows_of(family):
    rng, wave = np.random.default_rng(0), np.linspace(0.2, 0.8, 30)
    weights = np.tile([1.0, 2.0, 5.0], 10)
    if family.name == "ordinal":
        eta = 8 * wave - 3
        return eta[:, None], Response(1.0 + np.digitize(rng.logistic(eta), CUTS), weights)
    if family.name == "tweedie":
        count, shape, scale = poisson_and_gamma(family, mean := 5 * wave)
        y = rng.gamma(shape * rng.poisson(count), scale)
    else:
        theta = getattr(family, "theta", 9)
        y = rng.beta(theta * (mean := wave), theta * (1 - wave))
    return family.link_function.function(mean)[:, None], Response(y, weights)


def log_densities(family, eta, y):
    if family.name == "ordinal":
        below = stats.logistic.cdf(np.r_[-np.inf, CUTS, np.inf], eta[:, None])
        return np.log(np.diff(below)[np.arange(len(y)), y.astype(int) - 1])
    mean = oracle.INVERSE_LINKS[family.link](eta)
    if family.name == "beta":
        return stats.beta.logpdf(y, family.theta * mean, family.theta * (1 - mean))
    count, shape, scale = poisson_and_gamma(family, mean)
    n = np.arange(1, 2 * count.max() + 200)[:, None]
    terms = stats.poisson.logpmf(n, count) + stats.gamma.logpdf(y + (y == 0), n * shape, 0, scale)
    return np.where(y > 0, special.logsumexp(terms, axis=0), -count)


@pytest.mark.parametrize("family", [*TWEEDIES, *BETAS, *ORDINALS], ids=repr)
def test_log_likelihoods_are_those_built_from_scipy(family):
    eta, response = rows_of(family)
    expected = response.weights * log_densities(family, eta[:, 0], response.y)
    assert_allclose(family.log_likelihoods(eta, response, 1.0), expected, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("family", [*TWEEDIES, *BETAS, *ORDINALS, *QUASI], ids=repr)
def test_the_score_is_the_slope_of_likelihood_and_deviance(family):
    eta, response = rows_of(family)
    score = family.derivatives(eta, response).score[:, 0]
    of_likelihood = oracle.slope(lambda at: family.log_likelihoods(at, response, 1.0), eta)
    of_deviance = oracle.slope(lambda at: family.deviances(at, response), eta)
    for expected in (of_likelihood, -of_deviance / 2):
        assert_allclose(score, expected, rtol=1e-5, atol=1e-7 * np.abs(score).max())


@pytest.mark.parametrize("family", [*TWEEDIES[:5], *BETAS, *ORDINALS, *QUASI], ids=repr)
def test_the_information_is_the_curvature(family):
    """The expected one is that where the score is 0. The ordinal family has the observed one."""
    eta, response = rows_of(family)
    if family.name == "beta":
        a, b = family.theta * family.means(eta), family.theta * (1 - family.means(eta))
        response = replace(response, y=special.expit(special.digamma(a) - special.digamma(b)))
    elif family.name != "ordinal":
        response = replace(response, y=family.means(eta))
    expected = -oracle.slope(lambda at: family.derivatives(at, response).score[:, 0], eta)
    assert_allclose(family.derivatives(eta, response).information[:, 0, 0], expected, rtol=1e-5)


@pytest.mark.parametrize("family", [*TWEEDIES, *BETAS, *ORDINALS], ids=repr)
def test_shape_scores_are_slopes_in_the_shapes(family):
    eta, response = rows_of(family)

    def sums(shapes):
        moved = family.with_shapes(shapes)
        information = moved.derivatives(eta, response).information
        return np.array(
            [moved.log_likelihoods(eta, response, 1.0).sum(), np.log(information).sum()]
        )

    nudges = 1e-4 * np.eye(len(family.shapes))
    expected = [(sums(family.shapes + h) - sums(family.shapes - h)) / 2e-4 for h in nudges]
    found = family.shape_scores(eta, response)
    assert_allclose(found, np.transpose(expected), rtol=1e-4, atol=1e-3)


def test_the_tweedie_density_adds_up_to_one_with_its_mean_and_variance():
    family, y = Tweedie(power=1.3, scale=1.5), np.linspace(0, 80, 8001)
    density = np.exp(family.log_likelihoods(np.full((8001, 1), 1.0), Response(y, 1 + 0 * y), 1.0))
    zero, density[0] = density[0], 0
    moments = [integrate.trapezoid(density * y**k, y) for k in range(3)]
    assert_allclose(moments, [1 - zero, np.e, np.e**2 + 1.5 * np.e**1.3], rtol=1e-5)


@pytest.mark.parametrize("theta", [0.05, 3, 1e4])
@pytest.mark.parametrize("y", [1e-12, 0.02, 0.5, 1 - 1e-9])
def test_the_beta_deviance_is_measured_from_the_likeliest_mean(theta, y):
    def misfit(eta):
        return -2 * stats.beta.logpdf(y, theta * special.expit(eta), theta * special.expit(-eta))

    least = optimize.minimize_scalar(misfit, bounds=(-20, 20), options={"xatol": 1e-9}).fun
    found = Beta(theta=theta).deviance(np.ones((1, 1)), Response(np.array([y]), np.ones(1)))
    assert found == pytest.approx(misfit(1.0) - least, rel=1e-7)


@pytest.mark.parametrize("of_class", range(5))
def test_the_log_odds_of_a_class_have_their_slope_and_stay_finite(of_class):
    family, eta = Ordinal(cuts=CUTS), np.linspace(-4, 6, 9)[:, None]
    values, slopes = family.log_odds(eta, of_class)
    assert_allclose(special.expit(values), family.means(eta)[:, of_class])
    expected = oracle.slope(lambda at: family.log_odds(at, of_class)[0], eta)
    assert_allclose(slopes[:, 0], expected, atol=1e-8)
    assert np.isfinite(np.column_stack(family.log_odds(1e3 * eta, of_class))).all()


@pytest.mark.parametrize("family", RESPONSES)
def test_a_model_is_checked_summarized_and_saved(data, family, tmp_path):
    data["place"] = data.groupby("g").cumcount()
    model = md.fit(f"{RESPONSES[family]} ~ {TERMS}", data, family, series="g", time="place")
    assert abs(model.check().autocorrelation["raw"].iloc[0]) < 0.2
    assert model.check().findings.empty
    assert np.sum(model.residuals() ** 2) == pytest.approx(model.deviance)
    assert f"Family: {family}" in repr(model.summary())
    assert model.summary().scale == model.scale
    md.save(model, tmp_path / "model.zarr")
    loaded = md.load(tmp_path / "model.zarr")
    assert (loaded.family, loaded.scale) == (model.family, model.scale)
    pd.testing.assert_frame_equal(loaded.predict(data, "response"), model.predict(data, "response"))


@pytest.mark.parametrize(("family", "n_shapes"), [("tweedie", 2), ("beta", 1), ("ordinal", 3)])
def test_the_caic_counts_estimated_shapes_and_given_ones_give_the_same_fit(data, family, n_shapes):
    formula = f"{RESPONSES[family]} ~ {TERMS}"
    model = md.fit(formula, data, family)
    assert model.caic("none").edf == pytest.approx(model.edf + n_shapes)
    assert 0 < model.caic(n_draws=10).edf - model.caic("none").edf < 3
    given = md.fit(formula, data, model.family)
    assert given.family == model.family
    assert given.caic("none").edf == pytest.approx(model.edf, abs=0.05)
    assert_allclose(given.predict(data)["fit"], model.predict(data)["fit"], atol=0.005)


def test_a_quasi_family_refuses_what_needs_a_likelihood(data):
    model, poisson = (md.fit("burst ~ x", data, name) for name in ("quasi_poisson", "poisson"))
    assert_allclose(model.vcov(), model.scale * poisson.vcov(), rtol=1e-4)
    for needs_one in (
        model.caic,
        lambda: md.compare(poisson, model),
        lambda: model.sample(5, method="metropolis"),
    ):
        with pytest.raises(md.InputError, match="has no likelihood"):
            needs_one()


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_tweedie_fit_does_not_depend_on_the_units(data, unit):
    plain = md.fit(f"amount ~ {TERMS}", data, "tweedie")
    scaled = md.fit(f"I(amount * {unit}) ~ {TERMS}", data, "tweedie")
    assert scaled.family.power == pytest.approx(plain.family.power, abs=1e-3)
    assert_allclose(scaled.fitted() / unit, plain.fitted(), rtol=2e-3)


def test_ordered_levels_are_the_classes(data):
    names = np.array(["never", "seldom", "sometimes", "often", "always"])
    data["word"] = names[data["rating"] - 1]
    data["level"] = pd.Categorical(data["word"], names, ordered=True)
    numbered = md.fit("rating ~ x", data, "ordinal")
    for response in ("level", "ordered(rating * 10)"):
        assert_allclose(md.fit(f"{response} ~ x", data, "ordinal").fitted(), numbered.fitted())
    with pytest.raises(md.InputError, match="have no order"):
        md.fit("word ~ x", data, "ordinal")


def test_two_classes_are_a_logistic_regression(data):
    ordinal = md.fit("I(hit + 1) ~ s(x)", data, "ordinal").predict(data, "response")
    assert_allclose(ordinal, md.fit("hit ~ s(x)", data, "binomial").predict(data, "response"), 2e-3)


@pytest.mark.parametrize("right", ["x", "x - 1"])
def test_cuts_reach_their_optimum_though_the_first_class_is_rare(data, right):
    data["rating"] = np.where(data.index < 2, 1, np.maximum(data["rating"], 2))
    model = md.fit(f"rating ~ {right}", data, "ordinal", method="pql")
    x, codes = model.predict(data, "lpmatrix").to_numpy(), data["rating"].to_numpy()

    def misfit(values):
        edges, eta = np.r_[-np.inf, -1, values[:3], np.inf], x @ values[3:]
        chances = special.expit(edges[codes] - eta) - special.expit(edges[codes - 1] - eta)
        return -np.log(chances).sum()

    found = np.r_[model.family.cuts[1:], model.coef]
    assert model.log_likelihood == pytest.approx(-misfit(found))
    # The cuts maximize REML, which is all but the likelihood here.
    assert misfit(found) < optimize.minimize(misfit, found).fun + 0.005
    assert model.n_iter < 30


@pytest.mark.parametrize(
    ("formula", "family", "message"),
    [
        ("I(amount - 1) ~ x", "tweedie", "0 or more"),
        ("hit ~ x", "beta", "above 0 and below 1"),
        ("I(rating - 1) ~ x", "ordinal", "whole number from 1"),
        ("I(rating * 2) ~ x", "ordinal", "no row of class 1 of 10"),
        ("rating ~ x", {"name": "ordinal", "n_classes": 4}, "whole number from 1"),
        ("ordered(rating) ~ x", {"name": "ordinal", "n_classes": 4}, "this model takes 4"),
        ("rating ~ x", {"name": "ordinal", "cuts": [1, 0]}, "rising numbers"),
        ("amount ~ x", {"name": "tweedie", "power": 2}, 'family="gamma"'),
        ("amount ~ x", "tw()", "tweedie"),
    ],
)
def test_a_response_or_setting_that_does_not_suit_is_refused(data, formula, family, message):
    with pytest.raises(md.InputError, match=message):
        md.fit(formula, data, family)


@pytest.mark.parametrize(
    ("formula", "family", "message"),
    [
        ('I(amount * (f == "a")) ~ f', "tweedie", "Separation through 'f'"),
        ('I(burst * (f == "a")) ~ f', "quasi_poisson", "Separation through 'f'"),
        ('I(1 + (rating - 1) * (f == "a")) ~ f', "ordinal", "Separation"),
        ("rt ~ x", "tweedie", "power stopped at its limit"),
    ],
)
def test_a_fit_at_a_boundary_says_so(data, formula, family, message):
    with pytest.warns(md.ModelWarning) as caught:
        md.fit(formula, data, family)
    assert pd.Series([str(each.message) for each in caught]).str.contains(message).any()
