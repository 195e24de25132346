import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mssm_dist as md
from mssm_dist.inference import significance
from mssm_dist.model import summary
from tests.linalg.dense import study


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
