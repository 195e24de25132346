"""Responses that a family refuses, and fits that end at a boundary."""

import warnings

import numpy as np
import pytest

import mssm_dist as md
from mssm_dist.families import Binomial, NegativeBinomial, ScaledT


def doubted(formula, data, family, **options):
    """The warnings of a fit, all of whose numbers must be finite."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", md.ModelWarning)
        model = md.fit(formula, data, family, **options)
    assert np.isfinite([model.edf, model.scale, model.reml, model.log_likelihood]).all()
    assert np.isfinite(model.predict(data)).all(axis=None)
    assert model.predict(data, type="response").notna().all(axis=None)
    assert np.isfinite(model.residuals()).all()
    return " ".join(model.warnings)


@pytest.mark.parametrize(
    ("family", "column", "value"),
    [
        ("poisson", "count", -1),
        ("negative_binomial", "count", -1),
        ("gamma", "rt", 0),
        ("inverse_gaussian", "rt", -5),
        ("binomial", "hit", 2),
    ],
)
def test_a_response_out_of_range_is_refused_with_its_count_and_first_row(
    data, family, column, value
):
    data.index += 1000
    data.loc[[1200, 1007, 1100], column] = value
    with pytest.raises(md.InputError, match=rf"'{column}'.* 3 rows, first in row 1007 \({value}\)"):
        md.fit(f'{column} ~ s(x) + s(g, bs="re")', data, family)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("count ~ x", {"family": "poisson", "link": "logit"}, "cannot give the means"),
        ("hit ~ x", {"family": "binomial", "link": "inverse"}, "cannot give the means"),
        ("hit ~ x", {"family": "binomial", "link": "logti"}, "logit"),
        ("hit ~ x", {"family": Binomial(link="probit"), "link": "log"}, "Give only one"),
        ("I(-eeg) ~ x", {"link": "log"}, "positive means only"),
        ("rt ~ s(x) - 1", {"family": "gamma"}, "intercept"),
        ("count ~ x + offset(rt * 10)", {"family": "poisson"}, r"offset\(log\("),
        ("count ~ x", {"family": "poisson", "ar1": 0.5, "series": "g", "time": "x"}, r"AR\(1\)"),
        ("eeg ~ x", {"family": "scaled_t", "ar1": "estimate"}, r"AR\(1\)"),
        ("eeg ~ x", {"link": "log", "ar1": 0.5}, r"AR\(1\)"),
        ("count ~ x", {"family": "nb"}, "negative_binomial"),
        ("count ~ x", {"family": NegativeBinomial}, "is a class"),
        ("count ~ x", {"family": "poisson", "method": "prils"}, "pirls"),
        ("g ~ x", {"family": "binomial"}, "8 levels"),
        ("f ~ x", {"family": "poisson"}, "'f'"),
        ("cbind(hits, tries) ~ x", {}, "binomial"),
        ("cbind(hits, 5 - hits) ~ x", {"family": "binomial"}, "negative in"),
        ("I(0 * hit) ~ x", {"family": "binomial"}, "flat"),
        ("I(0 * count) ~ x", {"family": "poisson"}, "flat"),
    ],
)
def test_a_model_that_cannot_work_is_refused(data, formula, options, message):
    with pytest.raises(md.InputError, match=message):
        md.fit(formula, data, **options)


@pytest.mark.parametrize("value", [0, -1, np.inf, np.nan, True, "4"])
def test_a_shape_must_be_a_positive_number(value):
    with pytest.raises(md.InputError, match="df="):
        ScaledT(df=value)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("I(x > 0.5) ~ x", "Separation through.*'x'"),
        ("I(x > 0.5) ~ s(x) + s(z)", r"Separation through.*'s\(x\)'"),
        ("I(abs(x - 0.5) < 0.2) ~ s(x)", "Complete separation"),
        ("I(pmax(hit, level)) ~ g + s(x)", "Separation through 'g'"),
    ],
)
def test_separation_gives_a_finite_fit_and_a_warning(data, link, formula, message):
    data["level"] = 1 * (data.g == "g3")
    with pytest.raises(md.ModelWarning, match=message):
        md.fit(formula, data, "binomial", link=link)
    assert doubted(formula, data, "binomial", link=link, method="pirls")


@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "gaussian"])
@pytest.mark.parametrize(("level", "size"), [("g0", 1), ("g3", 1), ("g3", 10**6)])
def test_a_level_with_only_zeros_is_named(data, family, level, size):
    data["y"] = size * data["count"] * (data.g != level)
    assert "'g'" in doubted("y ~ g + s(x, k=5)", data, family, link="log")


def test_what_only_looks_like_separation_is_not_doubted(data):
    rng = np.random.default_rng(0)
    data["steep"] = rng.logistic(60 * data.x - 30) > 0
    data["sparse"] = data["count"] * (data.g != "g3")
    data["far"] = data.x.where(data.index != data.steep.idxmax(), 1000)
    data["mild"] = (rng.logistic(4 * data.x - 2) > 0) | (data.far > 1)
    assert not doubted("steep ~ x", data, "binomial")
    assert not doubted("mild ~ far", data, "binomial")
    assert not doubted('sparse ~ s(g, bs="re")', data, "poisson")


@pytest.mark.parametrize(
    ("family", "link", "y"),
    [
        ("poisson", "identity", "count * level"),
        ("poisson", "sqrt", "count * level"),
        ("binomial", "identity", "hit * level"),
        ("binomial", "log", "pmax(hit, 1 - level)"),
    ],
)
def test_means_at_the_edge_of_a_link_are_doubted(data, family, link, y):
    data["level"] = 1 * (data.g != "g3")
    assert "edge" in doubted(f"I({y}) ~ g + s(x, k=5)", data, family, link=link)


def test_a_scaled_t_that_collapses_on_a_flat_stretch_is_doubted(data):
    data.loc[:200, "eeg"] = 5.0
    assert "sigma stopped at its limit" in doubted("eeg ~ s(x)", data, "scaled_t")


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_fractions_without_their_weights_are_doubted(data, family):
    assert "no whole count" in doubted("I(hits / tries) ~ x", data, family)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_huge_counts_keep_their_precision(data, family):
    data["y"] = np.random.default_rng(0).poisson(1e12 * np.exp(data.x))
    found = md.fit("y ~ s(x)", data, family).predict(data)
    assert found.se.max() < 1e-6
    assert np.abs((found.fit - np.log(1e12) - data.x) / found.se).max() < 4
