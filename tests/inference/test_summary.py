import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mssm_dist as md
from mssm_dist.head.multiplicity import over_channels
from mssm_dist.inference import significance
from mssm_dist.model import summary
from tests.linalg.dense import study
from tests.mgcv import test_simulated


def test_every_solver_gives_the_same_tests(case):
    expected = md.fit(case.model.formula, study(n_trials=24), series="trial").summary()
    found = case.model.summary()
    pd.testing.assert_frame_equal(found.parametric, expected.parametric, rtol=1e-2, atol=1e-6)
    pd.testing.assert_frame_equal(found.smooth, expected.smooth, rtol=1e-2, atol=1e-6)


def test_unpenalized_terms_get_the_t_and_f_tests_of_least_squares():
    frame = study()
    small, large = md.fit("y ~ w", frame), md.fit("y ~ w + s(x, k=5, fx=TRUE)", frame)
    line = stats.linregress(frame.w, frame.y)
    row = small.summary().parametric.loc["w"]
    assert (row.estimate, row.se, row.p_value) == pytest.approx(
        (line.slope, line.stderr, line.pvalue)
    )
    assert small.summary().deviance_explained == pytest.approx(line.rvalue**2)
    statistic = (small.deviance - large.deviance) / 4 / large.scale
    expected = [4, 4, statistic, stats.f.sf(statistic, 4, len(frame) - 6)]
    assert list(large.summary().smooth.loc["s(x)"]) == pytest.approx(expected)


def test_the_summary_is_the_same_in_volts_with_an_offset_and_after_saving(tmp_path):
    frame, formula = study(), "y ~ s(time, k=6) + s(x, k=5) + (1|trial)"
    model = md.fit(formula, frame.assign(y=1e-6 * frame.y + 0.05))
    md.save(model, tmp_path / "model.zarr")
    loaded, plain = md.load(tmp_path / "model.zarr"), md.fit(formula, frame)
    pd.testing.assert_frame_equal(loaded.summary().smooth, plain.summary().smooth, rtol=1e-3)
    assert loaded.caic().edf == pytest.approx(plain.caic().edf, abs=1e-3)


def test_the_text_names_what_was_dropped_or_not_tested(monkeypatch):
    for module in (significance, summary):
        monkeypatch.setattr(module, "MOST_TESTED", 10)
    with pytest.warns(md.ModelWarning, match="collinear"):
        model = md.fit("y ~ w + I(2 * w) + s(time, k=6) + (1|trial)", study())
    found = model.summary()
    assert np.isnan(found.smooth.p_value["s(trial)"])
    assert found.parametric.iloc[2].isna().all()
    for part in ("Pr(>|t|)", "Ref.df", "Deviance explained", "-REML", "s(trial) is not tested"):
        assert part in str(found)


@pytest.mark.parametrize(
    ("name", "label", "statistic", "p_value"),
    [
        ("re", "s(subject)", 3.54, 0.000454),
        ("ti_cc", "ti(x,hour)", 0.421, 0.119),
        ("by_factor_and_main", "s(x):fb", 0.565, 0.0278),
        ("nested_tp_both", "s(x,z)", 0.582, 0.00465),
    ],
)
def test_terms_without_an_unpenalized_part_get_the_test_of_mgcv(name, label, statistic, p_value):
    row = test_simulated.fitted(name).summary().smooth.loc[label]
    assert row.statistic == pytest.approx(statistic, rel=0.01)
    assert row.p_value == pytest.approx(p_value, rel=0.05)


def test_a_smooth_under_a_huge_fixed_penalty_is_tested_and_checked_as_a_line():
    frame, control = study(), md.Control(fixed_smoothing={"s(x)": 1e20, "s(item)": 1e20})
    model = md.fit("y ~ s(x) + s(time, k=6) + (1|item)", frame, control=control)
    line = md.fit("y ~ x + s(time, k=6)", frame).summary().parametric.p_value["x"]
    assert model.summary().smooth.p_value["s(x)"] == pytest.approx(line, rel=1e-3)
    assert "s(item) is not tested" in str(model.summary())
    assert "concurvity" not in set(model.check().findings.check)


def test_a_channel_whose_coefficients_mean_something_else_is_named():
    frame = study().assign(g=lambda f: np.array(list("abc"))[np.arange(len(f)) % 3])
    whole, part = (md.fit("y ~ g", rows).summary() for rows in (frame, frame[frame.g != "a"]))
    with pytest.warns(md.ModelWarning, match="coefficients of 'Oz' differ"):
        over_channels({"Oz": part, "Cz": whole, "Pz": whole})
