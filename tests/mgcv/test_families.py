"""Families against stored mgcv fits, which `families.R` rebuilds.

Without penalties the two programs solve the same equations. With them, mgcv also differentiates the
working weights, where EFS holds them fixed.
"""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.mgcv.agreement import Tolerance, assert_agrees, fit_case

HERE = Path(__file__).parent
DATA = pd.read_csv(HERE / "data" / "families.csv")
EXPECTED = json.loads((HERE / "families.json").read_text())
UNPENALIZED = [name for name in EXPECTED if name.endswith("unpenalized")]
NEAR = Tolerance(fit=0.15, se=0.03, edf=0.3, edf_share=0.0, scale=0.001)


@cache
def fitted(name):
    return fit_case(EXPECTED[name], DATA)


@pytest.mark.parametrize("name", EXPECTED)
def test_fit_shapes_and_reml_agree_with_mgcv(name):
    model, expected = fitted(name), EXPECTED[name]
    assert_agrees(model, DATA[:12], expected, NEAR)
    assert_allclose(np.exp(model.family.shapes), expected.get("shapes", []), rtol=0.02)
    # With a canonical link the expected information, which is used here, is the observed one.
    is_canonical = name.split()[0] in ("logit", "poisson", "gamma")
    assert model.reml == pytest.approx(expected["reml"], abs=0.02 if is_canonical else 0.25)


@pytest.mark.parametrize("name", UNPENALIZED)
def test_without_penalties_all_numbers_are_those_of_r(name):
    model, expected = fitted(name), EXPECTED[name]
    share = 0.02 if "shapes" in expected else 1e-5
    predicted = model.predict(DATA[:12], type="response")
    assert_allclose(predicted["fit"], expected["mean"], rtol=share)
    assert_allclose(predicted["se"], expected["mean_se"], rtol=share)
    assert_allclose(model.fitted()[:12], expected["mean"], rtol=share)
    for kind, values in expected["residuals"].items():
        assert_allclose(model.residuals(kind)[:12], values, atol=share * np.std(values))
    for number in ("deviance", "deviance_explained", "scale"):
        assert getattr(model, number) == pytest.approx(expected[number], rel=share), number
    # R's likelihood takes the weights of the Gamma for counts of rows, and not for precisions.
    if name != "gamma_weights unpenalized":
        assert model.log_likelihood == pytest.approx(expected["log_likelihood"], abs=10 * share)
