"""Families against stored mgcv fits, which `families.R` rebuilds.

Without penalties the two programs solve the same equations. With them, mgcv also differentiates the
working weights, where EFS holds them fixed.
"""

import json
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mssm_dist as md
from tests.mgcv.agreement import Tolerance, assert_agrees, fit_case

HERE = Path(__file__).parent
DATA = pd.read_csv(HERE / "data" / "families.csv")
EXPECTED = json.loads((HERE / "families.json").read_text())
UNPENALIZED = [name for name in EXPECTED if name.endswith("unpenalized")]
NEAR = Tolerance(fit=0.15, se=0.03, edf=0.3, edf_share=0.0, scale=0.001)
SAME = Tolerance(fit=0.01, se=0.003, edf=0.03, edf_share=0.0, scale=0.0002)
BY_LAPLACE = ("tweedie", "beta", "ordinal", "quasi")


def shapes_of(family):
    """As mgcv's getTheta(TRUE) gives them."""
    if family.name == "tweedie":
        return [family.power]
    return family.cuts if family.name == "ordinal" else np.exp(family.shapes)


@cache
def fitted(name):
    return fit_case(EXPECTED[name], DATA, "laplace" if name.startswith(BY_LAPLACE) else "pql")


@pytest.mark.parametrize("name", EXPECTED)
def test_fit_shapes_and_reml_agree_with_mgcv(name):
    model, expected = fitted(name), EXPECTED[name]
    assert_agrees(model, DATA[:12], expected, SAME if name.startswith(BY_LAPLACE) else NEAR)
    assert_allclose(shapes_of(model.family), expected.get("shapes", []), rtol=0.02)
    # With a canonical link the expected information, which is used here, is the observed one.
    is_canonical = name.split()[0] in ("logit", "poisson", "gamma")
    gap = 0.002 if name.startswith(BY_LAPLACE) else 0.02 if is_canonical else 0.25
    assert model.reml == pytest.approx(expected["reml"], abs=gap)


@pytest.mark.parametrize("family", ["tweedie", "beta", "ordinal", "quasi_poisson"])
def test_pql_stops_near_the_optimum(family):
    case = EXPECTED[f"{family} mixed"]
    model = md.fit(case["formula"], DATA, family, weights=case.get("weights"), method="pql")
    assert_agrees(model, DATA[:12], case, replace(NEAR, scale=0.002))


@pytest.mark.parametrize(
    "name", [name for name in EXPECTED if "mixed" in name and not name.startswith(BY_LAPLACE)]
)
def test_the_laplace_method_reaches_the_optimum_of_mgcv(name):
    model, expected = fit_case(EXPECTED[name], DATA), EXPECTED[name]
    assert model.method == "laplace"
    assert_agrees(model, DATA[:12], expected, Tolerance(0.005, 0.001, 0.01, 0.0, 0.001))
    assert model.reml == pytest.approx(expected["reml"], abs=1e-4)


@pytest.mark.parametrize("name", UNPENALIZED)
def test_without_penalties_all_numbers_are_those_of_r(name):
    model, expected = fitted(name), EXPECTED[name]
    share = 0.02 if "shapes" in expected else 1e-5
    classes = range(-1, 4) if expected["family"] == "ordinal" else [0]
    predicted = pd.concat(model.predict(DATA[:12], "response", parameter=k) for k in classes)
    assert_allclose(predicted["fit"], expected["mean"], rtol=share)
    assert_allclose(
        predicted["se"], expected["mean_se"], rtol=share, atol=1e-5 * ("shapes" in expected)
    )
    assert_allclose(model.fitted()[:12].ravel("F"), expected["mean"], rtol=share)
    for kind, values in expected["residuals"].items():
        assert_allclose(model.residuals(kind)[:12], values, atol=share * np.std(values))
    for number in ("deviance", "deviance_explained", "scale"):
        assert getattr(model, number) == pytest.approx(expected[number], rel=share), number
    # R's likelihood takes the weights of the Gamma for counts of rows, and not for precisions.
    if expected["log_likelihood"] == "NA":
        assert np.isnan(model.log_likelihood)
    elif name != "gamma_weights unpenalized":
        assert model.log_likelihood == pytest.approx(expected["log_likelihood"], abs=10 * share)
