"""Correlated random effects against lme4's stored fits, which correlated.R rebuilds."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mssm_dist as md
from tests.mgcv.agreement import TOLERANCES, assert_agrees, fit_case

HERE = Path(__file__).parent
CASES = json.loads((HERE / "correlated.json").read_text())
DATA = pd.read_csv(HERE / "data" / "correlated.csv.gz")
REFERENCE = HERE.resolve().parents[2] / "shared" / "reference"

pytestmark = pytest.mark.filterwarnings("ignore:The covariance of")


@pytest.mark.parametrize("name", CASES)
def test_fit_agrees_with_lme4(name):
    case = CASES[name]
    model = md.fit(case["formula"], DATA, family=case["family"])
    is_linear = case["family"] == "gaussian"
    tolerance = TOLERANCES["exact" if is_linear else "close"]
    assert_agrees(model, DATA.iloc[case["rows"]], case, tolerance)
    assert_allclose(model.summary().parametric.se, case["fixed_se"], rtol=tolerance.se)
    assert any("is singular" in warning for warning in model.warnings) == case["singular"]
    if is_linear:
        assert model.reml == pytest.approx(case["reml"], abs=1e-4)
    # glmer maximizes the likelihood, whose variances are smaller than REML's.
    table, gap = model.variance_components(), 0.005 if is_linear else 0.1
    assert_allclose(np.sort(table.sd.dropna()), np.sort(case["sd"]), atol=gap)
    assert_allclose(np.sort(table.correlation.dropna()), np.sort(case["correlation"]), atol=4 * gap)


def public(name):
    if not REFERENCE.is_dir():
        pytest.skip("the reference cases in ../shared are absent")
    cases = json.loads((REFERENCE / "more_cases.json").read_text())
    case = next(each for each in cases if each["name"] == name)
    expected = json.loads((REFERENCE / "more_expected.json").read_text())[name]
    return case, pd.read_csv(REFERENCE / case["data"]), expected


def test_random_slopes_of_public_data_agree_with_lme4():
    case, data, expected = public("lexdec_slopes")
    assert_agrees(fit_case(case, data), data.iloc[expected["rows"]], expected, TOLERANCES["exact"])


def test_the_maximal_model_of_public_data_passes_the_bound_at_which_lmer_stops():
    """At lmer's covariances the fit is lmer's, but the words' variance of 0 is no optimum."""
    case, data, expected = public("lexdec_maximal")
    model, sd = fit_case(case, data), expected["sd"]
    r10, r20, r21 = (sd[f"Subject.{n}"] for n in (3, 4, 5))
    partial = (r21 - r10 * r20) / np.sqrt((1 - r10**2) * (1 - r20**2))
    own = [sd["Subject"], sd["Subject.1"], sd["Subject.2"], 1e-6, sd["Word.1"]]
    values = np.empty(9)
    values[[0, 2, 5, 6, 8]] = expected["scale"] / np.square(own)
    values[[1, 3, 4, 7]] = np.exp(np.arctanh([r10, r20, partial, 0]))
    control = md.Control(fixed_smoothing=dict(zip(model.smoothing.index, values, strict=True)))
    held = md.fit(case["formula"], data, control=control)
    assert_agrees(held, data.iloc[expected["rows"]], expected, TOLERANCES["exact"])
    assert model.converged
    assert model.reml < held.reml - 1
