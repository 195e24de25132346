"""Fits to public data against mgcv's and lme4's, where the shared reference folder is present."""

import json
from contextlib import nullcontext
from pathlib import Path

import pandas as pd
import pytest

import mssm_dist as md
from tests.mgcv.agreement import TOLERANCES, assert_agrees, fit_case, with_ordered

REFERENCE = Path(__file__).resolve().parents[3] / "shared" / "reference"
GROUPS = ("eeg", "gaussian", "family", "general")

if not REFERENCE.is_dir():
    pytest.skip("the reference cases in ../shared are absent", allow_module_level=True)

CASES, EXPECTED = [], {}
for prefix in ("", "more_"):
    listed = json.loads((REFERENCE / f"{prefix}cases.json").read_text())
    CASES += [case for case in listed if prefix or case["group"] in GROUPS]
    EXPECTED |= json.loads((REFERENCE / f"{prefix}expected.json").read_text())
# test_correlated.py holds this model to the stored fit at the covariances where lmer stopped.
DIFFERENT = {"lexdec_maximal": "lmer stopped at a variance of 0, where its criterion is not least"}
WARNINGS = {"uci_re_margin": "ties the population's curve"}


def marked(case):
    reason = DIFFERENT.get(case["name"])
    marks = pytest.mark.xfail(reason=reason, raises=AssertionError, strict=True) if reason else ()
    return pytest.param(case, marks=marks, id=case["name"])


@pytest.mark.parametrize("case", [marked(case) for case in CASES])
def test_fit_to_public_data_agrees_with_the_reference(case):
    data = pd.read_csv(REFERENCE / case["data"], keep_default_na=False, na_values=["", "NA"])
    data = with_ordered(data, case.get("ordered", ()))
    expected, words = EXPECTED[case["name"]], WARNINGS.get(case["name"])
    with pytest.warns(md.ModelWarning, match=words) if words else nullcontext():
        model = fit_case(case, data)
    match = "laplace" if case["group"] == "family" else case["match"]
    assert_agrees(model, data.iloc[expected["rows"]], expected, TOLERANCES[match])
    if case["match"] == "exact" and "edf_corrected" in expected:
        assert model.caic("pql").edf == pytest.approx(expected["edf_corrected"], abs=1.5)
        p_values = model.summary().smooth.p_value
        for label, p_value in dict(expected["p_value"]).items():
            assert 0.5 < max(p_values[label], 1e-5) / max(p_value, 1e-5) < 2, label


def test_an_estimated_ar1_is_no_worse_than_the_same_value_given():
    """On its way to ρ, λ passes a local optimum at which one group's curve is a straight line."""
    data = pd.read_csv(REFERENCE.parent / "data" / "eeg" / "uci_small_wide.csv.gz")
    formula = (
        'PO8 ~ group + s(time_ms, by=group, k=20) + s(time_ms, subject, bs="fs", m=1) + (1|series)'
    )
    found = md.fit(formula, data, series="epoch", time="time_ms", ar1="estimate")
    given = md.fit(formula, data, series="epoch", time="time_ms", ar1=found.ar1)
    assert found.reml <= given.reml + 1e-4
