"""The forms, units and scales of a response, and what is predicted for it."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import mssm_dist as md
from mssm_dist.families import NegativeBinomial, ScaledT

TERMS = 'f + s(x, bs="cr", k=6) + s(g, bs="re")'
RESPONSES = {
    "binomial": "hit",
    "poisson": "count",
    "negative_binomial": "burst",
    "gamma": "rt",
    "inverse_gaussian": "rt",
    "scaled_t": "eeg",
}


def assert_same_fit(model, expected, data):
    found, wanted = model.predict(data), expected.predict(data)
    assert_allclose((found.fit - wanted.fit) / wanted.se, 0, atol=0.005)
    assert_allclose(found.se, wanted.se, rtol=1e-3)


def test_the_five_forms_of_a_binomial_response_give_one_fit(data):
    tries = data.loc[data.index.repeat(data.tries)]
    is_hit = (tries.groupby(level=0).cumcount() < tries.hits).to_numpy()
    words = np.where(is_hit, "right", "wrong")

    def fit(left, frame, **options):
        return md.fit(f"{left} ~ {TERMS}", frame, "binomial", **options)

    counted = fit("cbind(hits, tries - hits)", data)
    named = fit("y", tries.assign(y=pd.Categorical(words, ["wrong", "right"])))
    assert named.classes == ("wrong", "right")
    for model in (
        named,
        fit("y", tries.assign(y=is_hit)),
        fit("y", tries.assign(y=is_hit.astype(int))),
        fit("I(hits / tries)", data, weights="tries"),
    ):
        assert_same_fit(model, counted, data)
    assert_allclose(fit("y", tries.assign(y=words)).coef["fb"], -counted.coef["fb"], rtol=1e-3)


def test_rows_without_tries_are_dropped_and_counted(data):
    data.loc[:4, ["hits", "tries"]] = 0
    model = md.fit("cbind(hits, tries - hits) ~ s(x)", data, "binomial")
    assert (model.n_obs, model.n_dropped) == (295, 5)
    assert np.isnan(model.fitted()[:5]).all()


@pytest.mark.parametrize("family", ["binomial", "poisson", NegativeBinomial(theta=3)], ids=str)
def test_the_weight_of_a_count_repeats_its_row(data, family):
    formula = f"{'hit' if family == 'binomial' else 'count'} ~ {TERMS}".replace("cr", "ps")
    weighted = md.fit(formula, data, family, weights="wt")
    assert_same_fit(weighted, md.fit(formula, data.loc[data.index.repeat(data.wt)], family), data)


def test_an_offset_of_counts_is_a_weight_of_rates(data):
    counts = md.fit(f"count ~ {TERMS} + offset(log(exposure))", data, "poisson")
    rates = md.fit(f"I(count / exposure) ~ {TERMS}", data, "poisson", weights="exposure")
    assert_same_fit(counts, rates, data.assign(exposure=1))
    assert_allclose(counts.fitted(), rates.fitted() * data.exposure, rtol=1e-3)
    assert counts.deviance_explained == pytest.approx(rates.deviance_explained, rel=1e-3)


@pytest.mark.parametrize(("unit", "shift"), [(1e-6, 0), (1e6, 0), (1, 1e7), (1e-13, 1e-9)])
def test_scaled_t_is_the_same_in_any_unit_and_at_any_dc_offset(data, unit, shift):
    plain = md.fit(f"eeg ~ {TERMS}", data, "scaled_t")
    moved = md.fit(f"eeg ~ {TERMS}", data.assign(eeg=data.eeg * unit + shift), "scaled_t")
    found, wanted = moved.predict(data), plain.predict(data)
    assert_allclose(((found.fit - shift) / unit - wanted.fit) / wanted.se, 0, atol=1e-3)
    assert_allclose(found.se / unit, wanted.se, rtol=1e-4)
    assert moved.family.df == pytest.approx(plain.family.df, rel=1e-4)
    assert moved.family.sigma / unit == pytest.approx(plain.family.sigma, rel=1e-4)


@pytest.mark.parametrize("family", ["gamma", "inverse_gaussian"])
@pytest.mark.parametrize("link", [None, "log", "identity"])
def test_reaction_times_in_seconds_and_milliseconds_give_one_fit(data, family, link):
    ms, s = (md.fit(f"I(rt / {unit}) ~ {TERMS}", data, family, link=link) for unit in (1, 1000))
    found, wanted = (model.predict(data, type="response") for model in (s, ms))
    assert_allclose(1000 * found, wanted, rtol=1e-4)


@pytest.mark.parametrize("family", ["scaled_t", ScaledT(df=4, sigma=0.5)], ids=str)
def test_huge_outliers_in_one_level_hardly_move_a_scaled_t_fit(data, family):
    clean = md.fit(f"eeg ~ {TERMS}", data, family).predict(data)
    data.loc[data.index[data.g == "g3"][:6], "eeg"] += 1e4
    found = md.fit(f"eeg ~ {TERMS}", data, family).predict(data)
    assert np.abs((found.fit - clean.fit) / clean.se).max() < 2


def test_given_shapes_are_kept_and_others_estimated(data):
    family = md.fit("eeg ~ s(x)", data, ScaledT(sigma=0.2)).family
    assert family.sigma == 0.2
    assert family.df < 2
    assert md.fit("burst ~ s(x)", data, NegativeBinomial(theta=0.1)).family.theta == 0.1


def test_data_without_heavy_tails_give_the_simpler_familys_fit(data):
    even = data.assign(y=np.round(5 + 3 * np.sin(6 * data.x) + 2 * data.z))
    for rich, simple in (("negative_binomial", "poisson"), ("scaled_t", "gaussian")):
        assert_same_fit(md.fit("y ~ s(x)", even, rich), md.fit("y ~ s(x)", even, simple), even)


@pytest.mark.filterwarnings("ignore:.*far outside the fitted range")
def test_intervals_of_a_chance_are_those_of_the_link_mapped_back(data):
    model = md.fit(f"hit ~ {TERMS}", data, "binomial")
    far = data[:9].assign(x=np.linspace(-3, 4, 9))
    link, chance = model.predict(far), model.predict(far, type="response")
    ends = ["fit", "lower", "upper"]
    assert_allclose(chance[ends], special.expit(link[ends]), rtol=1e-12)
    assert_allclose(chance.se, link.se * chance.fit * special.expit(-link.fit), rtol=1e-9)


@pytest.mark.filterwarnings("ignore:.*far outside the fitted range")
def test_a_falling_link_keeps_intervals_in_order_and_has_no_mean_beyond_its_edge(data):
    model = md.fit("rt ~ z", data, "gamma")
    edge = -model.coef.iloc[0] / model.coef.iloc[1]
    found = model.predict(pd.DataFrame({"z": [0.5, 0.99 * edge, 2 * edge]}), type="response")
    assert (found.lower < found.fit)[:2].all()
    assert (found.fit < found.upper)[:2].all()
    assert found.upper[1] == np.inf
    assert found.loc[2].isna().all()


def test_a_difference_of_chances_has_the_textbook_standard_error(data):
    model = md.fit("hit ~ f", data, "binomial")
    groups = data.groupby("f").hit
    shares = groups.mean()
    a, b = (pd.DataFrame({"f": [level]}) for level in "ab")
    found = model.difference(b, a, type="response").iloc[0]
    assert found.fit == pytest.approx(shares["b"] - shares["a"], rel=1e-6)
    assert found.se == pytest.approx(np.sqrt(np.sum(shares * (1 - shares) / groups.size())), 1e-6)


@pytest.mark.parametrize("family", RESPONSES)
def test_a_saved_model_keeps_its_family_and_predictions(data, family, tmp_path):
    data["hit"] = data.hit.map({0: "no", 1: "yes"})
    link = "probit" if family == "binomial" else None
    model = md.fit(f"{RESPONSES[family]} ~ {TERMS}", data, family, link=link, weights="wt")
    md.save(model, tmp_path / "model.zarr")
    loaded = md.load(tmp_path / "model.zarr")
    for name in ("family", "classes", "scale", "deviance_explained", "reml", "log_likelihood"):
        assert getattr(loaded, name) == getattr(model, name), name
    assert_allclose(loaded.predict(data, type="response"), model.predict(data, type="response"))
    assert_allclose(loaded.residuals(), model.residuals())
