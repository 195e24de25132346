"""Every basis and option against stored mgcv fits, which `expect.R` rebuilds from `cases.json`.

Half of the new rows lie beyond the range of the data. Beside a margin "re", s(I(x)) hides the
shared variable, so that no side condition is set.
"""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mssm_dist as md
from tests.mgcv.agreement import TOLERANCES, assert_agrees, fit_case, with_ordered

HERE = Path(__file__).parent
CASES = {case["name"]: case for case in json.loads((HERE / "cases.json").read_text())}
EXPECTED = json.loads((HERE / "expected.json").read_text())
EXACT = [name for name, case in CASES.items() if "match" not in case]


def table(name):
    data = pd.read_csv(HERE / "data" / f"{name}.csv")
    return with_ordered(data, {"o"} & set(data))


@cache
def fitted(name):
    case = CASES[name]
    data = table(case.get("data", "small"))
    if "warns" not in case:
        return fit_case(case, data)
    with pytest.warns(md.ModelWarning, match=case["warns"]):
        return fit_case(case, data)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_fit_agrees_with_mgcv(name):
    case, model, expected = CASES[name], fitted(name), EXPECTED[name]
    newdata = table(case.get("data", "small") + "_new")
    assert_agrees(model, newdata, expected, TOLERANCES[case.get("match", "exact")])
    assert len(model.smoothing) == expected["n_smoothing"]


def test_parametric_coefficients_have_the_labels_and_values_of_r():
    for name in EXACT:
        model, expected = fitted(name), EXPECTED[name]
        if "coef" in expected:
            ours = model.coef.iloc[: len(expected["coef"])]
            assert list(ours.index) == list(expected["coef"]), name
            gap = (ours.to_numpy() - list(expected["coef"].values())) / expected["coef_se"]
            np.testing.assert_allclose(gap, 0, atol=TOLERANCES["exact"].fit, err_msg=name)


def test_log_likelihood_is_that_of_mgcv():
    for name in EXACT:
        expected = EXPECTED[name]
        # The exact tolerance on the scale, carried through −n/2 · log(scale).
        allowed = expected["n_obs"] / 2 * TOLERANCES["exact"].scale
        assert fitted(name).log_likelihood == pytest.approx(
            expected["log_likelihood"], abs=allowed
        ), name


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("tp", "re"),
        ("tp", "fs_tp"),
        ("re", "lme4_nested"),
        ("re", "lme4_crossed"),
        ("re", "re_by_number"),
        ("by_factor", "id_levels"),
        ("te_by_factor", "id_te"),
        ("ti_mixed", "ti_mixed_raw"),
        ("ar1", "ar1_other_rho"),
        ("ar1_weights", "ar1_weights_fixed"),
    ],
)
def test_reml_differences_between_models_with_the_same_fixed_terms_are_those_of_mgcv(first, second):
    expected = EXPECTED[first]["reml"] - EXPECTED[second]["reml"]
    assert fitted(first).reml - fitted(second).reml == pytest.approx(expected, abs=0.005)
