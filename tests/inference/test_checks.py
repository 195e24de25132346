import numpy as np
import pandas as pd
import pytest
import xarray
from scipy import signal

import mssm_dist as md
from mssm_dist.inference.diagnostics import autocorrelation
from tests.linalg.dense import study

SERIES = {"series": "trial", "time": "time"}


def trials(ar1=0.0, seed=0, noise="normal"):
    random = np.random.default_rng(seed)
    white = random.normal(size=(60, 50)) if noise == "normal" else random.standard_t(3, (60, 50))
    frame = pd.DataFrame({"trial": np.repeat(range(60), 50), "time": np.tile(range(50), 60) / 50})
    frame["w"] = np.repeat(random.uniform(size=60), 50)
    frame["y"] = np.sin(14 * frame.time) + signal.lfilter([1], [1, -ar1], white).ravel()
    return frame


def flagged(model):
    return [(row.check, row.term) for row in model.check().findings.itertuples()]


@pytest.mark.parametrize("seed", range(3))
def test_a_right_model_has_no_findings(seed):
    model = md.fit("y ~ s(time, k=20) + s(w)", trials(0.7, seed), ar1="estimate", **SERIES)
    assert flagged(model) == []
    assert model.check().autocorrelation.raw[1] == pytest.approx(0.7, abs=0.06)


def test_a_basis_that_is_too_small_is_found_even_where_its_edf_are_few():
    frame = trials().assign(g=lambda f: np.where(f.trial % 2, "a", "b"))
    frame["y"] += np.where(frame.g == "b", np.sin(60 * frame.time), 0)
    model = md.fit("y ~ g + s(time, by=g, k=12) + s(w)", frame)
    assert flagged(model) == [("basis size", "s(time):gb")]


def test_a_full_basis_is_found_where_a_random_intercept_hides_what_it_misses():
    frame = trials().assign(y=lambda f: f.y + 8 * np.sin(9 * f.w))
    model = md.fit("y ~ s(time, k=20) + s(w, k=4) + (1|trial)", frame)
    assert flagged(model) == [("basis size", "s(w)")]


def test_autocorrelation_is_found_in_any_row_order_and_blames_no_basis():
    frame = trials(0.8).sample(frac=0.8, random_state=0)
    checks = md.fit("y ~ s(time, k=20) + w", frame, **SERIES).check()
    assert list(checks.findings.check) == ["autocorrelation"]
    assert 'ar1="estimate"' in str(checks)
    assert "not checked" in str(md.fit("y ~ s(time, k=20)", frame).check())


def test_the_autocorrelation_pairs_rows_by_their_lag_within_series():
    values, series = np.array([1.0, -2, 3, -1, -1]), np.array([0, 0, 0, 1, 1])
    found = autocorrelation(values, series, np.array([0.0, 1, 3, 4, 5]), 4)
    np.testing.assert_allclose(found * values.var(), [(-2 + 1) / 2, -6, 3, np.nan])


def test_heavy_tails_and_overdispersion_are_found_and_their_advice_helps():
    frame = trials(noise="t")
    assert flagged(md.fit("y ~ s(time, k=20)", frame)) == [("heavy tails", "")]
    assert flagged(md.fit("y ~ s(time, k=20)", frame, "scaled_t")) == []
    with_ar1 = md.fit("y ~ s(time, k=20)", frame, ar1=0.05, **SERIES).check().findings
    assert with_ar1.advice.iloc[-1].endswith('try family="scaled_t" without ar1.')
    frame["y"] = np.random.default_rng(0).negative_binomial(2, 0.3, len(frame))
    assert flagged(md.fit("y ~ s(time)", frame, "poisson")) == [("dispersion", "")]
    assert flagged(md.fit("y ~ s(time)", frame, "negative_binomial")) == []


def test_concurvity_is_the_share_that_least_squares_on_the_other_terms_explains():
    frame = trials().assign(x=lambda f: f.time + np.random.default_rng(1).normal(size=len(f)) / 80)
    model = md.fit("y ~ s(time, k=12) + s(x, k=15, fx=TRUE)", frame)
    own = model.partial_effect("s(time)", frame).fit
    explained = md.fit("own ~ s(x, k=15, fx=TRUE)", frame.assign(own=own)).deviance_explained
    row = model.check().findings.set_index(["check", "term"]).loc["concurvity", "s(time)"]
    assert row.value == pytest.approx(explained)


def test_a_fit_that_stopped_early_is_a_finding():
    with pytest.warns(md.ModelWarning):
        model = md.fit("y ~ s(time, k=20) + s(w)", trials(), control=md.Control(max_iter=1))
    assert ("convergence", "") in flagged(model)


def test_partial_effects_add_up_to_the_prediction_and_their_grids_span_the_data():
    frame = study()
    formula = "y ~ type * x + s(log(w), by=type, k=4) + s(time, by=x, k=4, m=1) + (1|item)"
    with pytest.warns(md.ModelWarning, match="collinear"):
        model = md.fit(formula, frame)
    total = sum(model.partial_effect(label, frame).fit for label in model.term_edf.index)
    np.testing.assert_allclose(total, model.fitted())
    grid = model.partial_effect("s(log(w)):typeb")
    assert list(grid) == ["type", "log(w)", "fit", "se", "lower", "upper"]
    assert np.exp(grid["log(w)"].iloc[[0, -1]]).tolist() == pytest.approx(
        [frame.w.min(), frame.w.max()]
    )
    same = model.partial_effect("s(log(w)):typeb", grid.assign(w=np.exp(grid["log(w)"])))
    np.testing.assert_allclose(same[["fit", "se"]], grid[["fit", "se"]], atol=1e-9)
    np.testing.assert_allclose(model.partial_effect("s(item)").fit, model.coef.iloc[-5:])
    assert len(model.partial_effect("(Intercept)")) == 1


def test_windows_are_the_runs_of_one_sign_in_time_order():
    fit, time = np.array([3, 0, -2, -4, 2, np.nan, 5.0]), np.arange(7) * 10
    curve = pd.DataFrame({"fit": fit, "lower": fit - 1, "upper": fit + 1})
    expected = [[0, 0, 1, 0, 3], [20, 30, -1, 30, -4], [40, 40, 1, 40, 2], [60, 60, 1, 60, 5]]
    assert md.windows(curve[::-1], time[::-1]).to_numpy().tolist() == expected
    assert md.windows(0 * curve, time).empty
    head = xarray.Dataset({name: (("channel", "row"), [0 * v, v]) for name, v in curve.items()})
    assert list(md.windows(head.assign_coords(channel=["Cz", "Pz"]), time).channel) == ["Pz"] * 4
    with pytest.raises(md.InputError, match="several curves"):
        md.windows(curve, time % 30)


def test_an_interaction_that_is_too_stiff_in_time_is_found_and_its_advice_helps():
    frame = trials(0.3)
    frame["y"] += 3 * (frame.w - 0.5) * np.exp(-(((frame.time - 0.4) / 0.05) ** 2))
    formula, options = "y ~ s(time, k=20) + s(w) + ti(time, w, k={})", {"ar1": 0.3, **SERIES}
    (finding,) = md.fit(formula.format(5), frame, **options).check().findings.itertuples()
    assert finding.term == "ti(time,w)"
    assert finding.advice.startswith("Double its k in time")
    assert flagged(md.fit(formula.format("c(20, 5)"), frame, **options)) == []


def test_a_covariate_whose_range_differs_by_level_is_no_concurvity_but_its_twin_is():
    frame = trials().assign(g=lambda f: np.where(f.trial % 2, "a", "b"))
    frame["w"] += frame.g == "b"
    frame["y"] += 2 * frame.w
    formula = 'y ~ g + s(time, by=g, k=20) + s(w, by=g, k=5) + ti(time, w, by=g, bs="ps")'
    assert flagged(md.fit(formula, frame)) == []
    frame["twin"] = frame.w + np.random.default_rng(1).normal(size=len(frame)) / 50
    assert ("concurvity", "s(w):ga") in flagged(md.fit(f"{formula} + s(twin)", frame))
