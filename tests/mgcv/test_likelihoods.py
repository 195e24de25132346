"""Several linear predictors and Cox models, against the stored results of likelihoods.R."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mssm_dist as md
from tests.mgcv.agreement import TOLERANCES, assert_agrees

HERE = Path(__file__).parent
DATA = pd.read_csv(HERE / "data" / "likelihoods.csv")
EXPECTED = json.loads((HERE / "likelihoods.json").read_text())
NEW, TIMES = DATA[:6], [1, 2.5, 7, 20]
RESPONSES = {"gaussian_ls": "normal", "gamma_ls": "positive", "multinomial": "class"}


@pytest.fixture(scope="module")
def cox():
    return md.fit("t ~ x + g + offset(o)", DATA, "cox", event="seen", weights="wt")


@pytest.mark.parametrize("family", RESPONSES)
def test_parametric_fit_has_mgcvs_likelihood_and_residuals(family):
    model, expected = (
        md.fit([f"{RESPONSES[family]} ~ x + g", "~ z"], DATA, family),
        EXPECTED[family],
    )
    assert_agrees(model, NEW, expected, TOLERANCES["exact"])
    assert model.log_likelihood == pytest.approx(expected["log_likelihood"], rel=1e-6)
    assert model.deviance == pytest.approx(expected["deviance"], rel=1e-5)
    for kind, residuals in expected["residuals"].items():
        np.testing.assert_allclose(model.residuals(kind)[:20], residuals, atol=1e-4)


@pytest.mark.parametrize("family", RESPONSES)
def test_smooth_fit_agrees_with_mgcvs_own_efs(family):
    model = md.fit([f"{RESPONSES[family]} ~ g + s(x)", "~ s(z)"], DATA, family)
    assert_agrees(model, NEW, EXPECTED[f"smooth_{family}"], TOLERANCES["exact"])


def test_chances_of_all_classes_have_mgcvs_standard_errors():
    model = md.fit(["class ~ x + g", "~ z"], DATA, "multinomial")
    found = pd.concat([model.predict(NEW, "response", parameter=k) for k in (-1, 0, 1)])
    chances = EXPECTED["multinomial"]["chances"]
    np.testing.assert_allclose(found["fit"], chances["fit"], rtol=1e-4)
    np.testing.assert_allclose(found["se"], chances["se.fit"], rtol=1e-4)
    np.testing.assert_allclose(model.fitted()[:6].T.ravel(), chances["fit"], rtol=1e-4)


def test_cox_fit_with_ties_weights_and_an_offset_is_coxphs(cox):
    expected = EXPECTED["coxph"]
    assert list(cox.coef.index) == ["x", "gb", "gc"]
    np.testing.assert_allclose(cox.coef, expected["coef"], rtol=1e-5)
    units = pd.DataFrame({"x": [1, 0, 0], "g": ["a", "b", "c"], "o": 0})
    np.testing.assert_allclose(cox.predict(units)["se"], expected["se"], rtol=1e-5)
    assert cox.log_likelihood == pytest.approx(expected["log_likelihood"], rel=1e-6)
    for kind in ("martingale", "deviance"):
        np.testing.assert_allclose(cox.residuals(kind)[:40], expected[kind], atol=1e-5)


def test_cox_curves_are_survfits(cox):
    curves = cox.survival(NEW, TIMES)
    for column, values in EXPECTED["coxph"]["curves"].items():
        np.testing.assert_allclose(curves[column], values, rtol=1e-4, err_msg=column)


def test_excluding_all_terms_gives_the_baseline_hazard(cox):
    curve = cox.survival(pd.DataFrame({"o": [0]}), TIMES, exclude=cox.term_edf.index)
    np.testing.assert_allclose(curve["cumulative_hazard"], EXPECTED["coxph"]["baseline"], rtol=1e-5)


def test_smooth_cox_curves_agree_with_mgcvs():
    model, expected = md.fit("t ~ g + s(x)", DATA, "cox", event="seen"), EXPECTED["smooth_cox"]
    assert_agrees(model, NEW, expected, TOLERANCES["exact"])
    curves, se = model.survival(NEW, TIMES), expected["survival"]["se.fit"]
    np.testing.assert_allclose((curves["fit"] - expected["survival"]["fit"]) / se, 0, atol=0.05)
    np.testing.assert_allclose(curves["se"], se, rtol=0.03)
