"""Effects and means of one model, against emmeans and the analysis of subjects' averages."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.interpolate import CubicSpline

import mssm_dist as md

TIMES = np.arange(12) * 10.0
SHAPE = 9, 3, 2, 2, len(TIMES)
SMOOTH = 'eeg ~ interaction(a, b) + s(time, by=interaction(a, b), bs="cr", k=5)'
OPTIONS = {"series": ["subject", "trial"], "time": "time"}


@pytest.fixture(scope="module")
def frame():
    """Nine subjects have two trials in each cell of 3 × 2. Level "q" has a dip at 60 ms."""
    random = np.random.default_rng(0)
    subject, a, b, repeat, sample = np.indices(SHAPE).reshape(5, -1)
    trial, time = 4 * a + 2 * b + repeat, TIMES[sample]
    eeg = random.normal(size=len(time)) + random.normal(size=SHAPE[:3])[subject, a, b] / 2
    eeg += random.normal(size=9)[subject] - 4 * (a == 1) * np.exp(-(((time - 60) / 35) ** 2))
    return pd.DataFrame(
        {
            "subject": [f"s{each}" for each in subject],
            "trial": trial,
            "a": np.array(["p", "q", "r"])[a],
            "b": np.array(["u", "v"])[b],
            "group": np.where(subject < 4, "old", "young"),
            "w": random.gamma(2, size=(9, 12))[subject, trial],
            "time": time,
            "eeg": eeg,
        }
    )


@pytest.fixture(scope="module")
def model(frame):
    return md.fit(SMOOTH + ' + s(subject, bs="re")', frame, **OPTIONS)


@pytest.fixture(scope="module")
def smoothed(frame):
    """Each subject's average in each cell, projected on the natural splines with five knots."""
    basis = CubicSpline(np.linspace(0, 110, 5), np.eye(5), bc_type="natural")(TIMES)
    return frame["eeg"].to_numpy().reshape(SHAPE).mean(axis=3) @ basis @ np.linalg.pinv(basis)


def test_means_and_effects_are_those_of_emmeans():
    i = np.arange(90)
    a, b = np.array(["p", "q", "r"])[(i * i + i // 7) % 3], np.where(i % 5, "u", "v")
    data = pd.DataFrame({"a": a, "b": b, "w": np.exp(np.sin(i)), "time": i % 4})
    data["y"] = np.cos(i * i) + data.w * (a == "q") + data.time * (b == "v")
    model = md.fit("y ~ a * b * time + a * w", data, time="time")
    asked = {
        "means": model.means("a", times=3),
        "means_by": model.means("a", by="b", at={"w": 2}, times=3),
        "pairwise": model.effect("a", contrasts="pairwise", times=3),
        "interaction": model.effect("a:b", times=3),
        "slope": model.effect("w", times=3),
    }
    for name, rows in pd.read_csv(Path(__file__).with_name("emmeans.csv")).groupby("name"):
        found = asked.pop(name).curves().to_dataframe()
        np.testing.assert_allclose(found, rows[list(found)], rtol=1e-7)
    assert not asked


def test_a_balanced_design_gives_the_paired_t_of_smoothed_averages(model, smoothed):
    levels = smoothed.mean(axis=2)
    test = model.effect("a").test()
    expected = stats.ttest_rel(levels[:, 1:], levels[:, :1])
    assert list(test["contrast"]) == ["q - p", "r - p"]
    np.testing.assert_allclose(test["statistic"], expected.statistic, atol=1e-5)
    np.testing.assert_allclose(test["statistic"], test["fit"] / test["se"])
    np.testing.assert_allclose(test["lower"], expected.confidence_interval().low, atol=1e-5)
    differences = np.diff(smoothed, axis=2)[:, :, 0, 3:8].mean(axis=2)
    expected = stats.ttest_rel(differences[:, 1:], differences[:, :1])
    table = model.effect("a:b").measure("mean", (30, 70), over="subject")
    assert list(table.index) == ["(q - p) × (v - u)", "(r - p) × (v - u)"]
    np.testing.assert_allclose(table["p_value"], expected.pvalue, atol=1e-5)
    np.testing.assert_allclose(table["upper"], expected.confidence_interval().high, atol=1e-5)


@pytest.mark.parametrize("contrasts", [None, "pairwise"])
def test_the_joint_test_is_the_repeated_measures_f(model, smoothed, contrasts):
    def f(levels):
        within = levels - levels.mean(axis=-2, keepdims=True)
        effects = within.mean(axis=-3, keepdims=True)
        errors = np.sum((within - effects) ** 2, axis=(-3, -2)) / (2 * 8)
        return 9 * np.sum(effects**2, axis=(-3, -2)) / 2 / errors

    test = model.effect("a", contrasts=contrasts).test(joint=True)
    levels, signs = smoothed.mean(axis=2), 1 - 2 * (np.arange(512)[:, None] >> np.arange(9) & 1)
    np.testing.assert_allclose(test["statistic"], f(levels), rtol=1e-5)
    largest = f(signs[:, :, None, None] * levels).max(axis=1)
    np.testing.assert_allclose(test["p_corrected"], (largest[:, None] >= f(levels) - 1e-9).mean(0))
    assert test.attrs["numerator_df"] == 2
    assert f"F = {f(levels).max():.2f}" in md.describe_test(test)


def test_means_among_subjects_have_the_standard_error_of_their_averages(model, smoothed):
    curves = model.means("a", by="b").curves(over="subject").sel(contrast="q, b = v")
    np.testing.assert_allclose(curves["fit"], smoothed[:, 1, 1].mean(axis=0), atol=1e-5)
    np.testing.assert_allclose(curves["se"], stats.sem(smoothed[:, 1, 1]), atol=1e-5)


def test_a_slope_is_that_of_the_line_through_the_trials_fitted_values(frame):
    model = md.fit("eeg ~ te(time, log(w), k=4) + I(w - 3.2):b", frame, **OPTIONS)
    trials = frame.query("time == 50")
    fitted = [model.predict(trials.assign(b=level))["fit"] for level in "uv"]
    slopes = [np.polyfit(trials["w"], each, 1)[0] for each in fitted]
    found = [model.effect(term, times=50).curves()["fit"] for term in ("w", "w:b")]
    np.testing.assert_allclose(np.ravel(found), [np.mean(slopes), slopes[1] - slopes[0]])
    assert found[1]["contrast"].item() == "slope of w: v - u"


def test_a_subjects_curve_has_its_random_term_and_its_own_group(frame):
    formula = 'eeg ~ group + a + s(time, k=5) + s(time, subject, bs="fs", m=1, k=4)'
    model = md.fit(formula, frame, **OPTIONS)
    means = model.means("a", by="subject")
    expected = model.predict(frame.query("subject == 's7' and trial == 4"))
    found = means.curves().sel(contrast="q, subject = s7")
    np.testing.assert_allclose([found["fit"], found["se"]], expected[["fit", "se"]].T)
    with pytest.raises(md.InputError, match="Leave out `over`"):
        means.curves(over="subject")


def test_the_formula_orders_levels_and_weights_make_any_contrast(frame):
    numbered = frame.assign(n=frame["trial"] % 2)
    model = md.fit('eeg ~ relevel(a, ref="q") + factor(n)', numbered, **OPTIONS)
    assert model.effect("a").contrasts == ("p - q", "r - q")
    assert model.effect("n").contrasts == ("n 1 - n 0",)
    effect = model.effect("a", contrasts={"q - rest": {"q": 1, "p": -0.5, "r": -0.5}})
    expected = frame.groupby("a")["eeg"].mean() @ [-0.5, 1, -0.5]
    np.testing.assert_allclose(effect.curves(over="subject")["fit"], expected, rtol=1e-6)


@pytest.mark.parametrize("over", [None, "subject"])
def test_measures_find_the_dip_and_flag_a_window_that_cuts_it(model, over):
    effect = model.effect("a", at={"a": ["p", "q"]})
    truth = {"peak": -4, "peak_latency": 60, "fractional_area_latency": 60, "onset": 30.9}
    for kind, true in truth.items():
        (row,) = effect.measure(kind, (10, 110), over, "negative", 0.999).itertuples()
        assert row.lower < min(true, row.estimate) <= max(true, row.estimate) < row.upper
        assert row.upper - row.lower < abs(true)
        assert not row.at_edge
    cut = effect.measure("peak_latency", (0, 40), over).iloc[0]
    assert (cut["estimate"], cut["sign"], cut["at_edge"]) == (40, "negative", True)
    assert effect.measure("onset", (40, 110), over)["at_edge"].all()
    assert effect.measure("onset", (40, 80), over, "positive")["estimate"].isna().all()
    pointwise, band = (effect.curves(over, simultaneous=each) for each in (False, True))
    assert (band["upper"] > pointwise["upper"]).all()
    assert md.windows(band).query("start < 60 < end")["sign"].tolist() == [-1]


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda m: m.effect("w"), "no predictor of the model"),
        (lambda m: m.effect("time"), "Use `times`"),
        (lambda m: m.effect("a", by="a"), "Name each predictor once"),
        (lambda m: m.effect("a", at={"b": "vv"}), "Did you mean 'v'"),
        (lambda m: m.effect("a", times=[0, 500]), "the epoch only from 0 to 110"),
        (lambda m: m.effect("a", contrasts={"x": {"z": 1}}), "no level 'z'"),
        (lambda m: m.effect("a:b", contrasts={"x": {"p": 1}}), "for one factor"),
        (lambda m: m.effect("a").measure("mean", (100, 300)), "Stay within"),
        (lambda m: m.effect("a").measure("mean", (70, 30)), "its start and its end"),
        (lambda m: m.effect("a").measure("peak", (30, 40)), "holds 2 of"),
        (lambda m: m.effect("a").measure("latency", (0, 90)), "Did you mean 'peak_latency'"),
        (lambda m: m.effect("a").measure("peak", (0, 90), sign="-"), "'positive', 'negative'"),
        (lambda m: m.effect("a").test(over="b"), "2 units.*needs 6"),
        (lambda m: m.effect("a").curves(over="b"), "fewer than 3 units"),
        (lambda m: m.effect("a").curves(over="time"), "varies within a series"),
        (lambda m: md.describe_test(m.effect("a").curves()), "test"),
    ],
)
def test_bad_input_is_refused(model, ask, message):
    with pytest.raises(md.InputError, match=message):
        ask(model)


def test_what_the_model_or_the_design_lacks_is_refused(frame):
    with pytest.raises(md.InputError, match="no term for 'a:b'"):
        md.fit("eeg ~ a + b", frame, **OPTIONS).effect("a:b")
    with pytest.raises(md.InputError, match="time='time'"):
        md.fit("eeg ~ a", frame).effect("a")
    model = md.fit(SMOOTH, frame.query("a != 'r' or b != 'v'"), **OPTIONS)
    with pytest.raises(md.InputError, match="No trial has a = 'r' and b = 'v'"):
        model.effect("a")
    assert model.effect("a", at={"b": "u"}).curves()["fit"].notnull().all()


def test_terms_and_the_model_matrix_add_up_to_the_prediction(model, frame):
    new = frame.iloc[::97].copy()
    new.loc[97, "time"] = np.nan
    expected = model.predict(new, random=False)
    terms = model.predict(new, type="terms", random=False)
    matrix, covariance = model.predict(new, type="lpmatrix", random=False), model.vcov()
    assert list(terms) == list(model.term_edf.index[1:-1])
    total = terms.sum(axis=1, skipna=False) + terms.attrs["constant"]
    np.testing.assert_allclose([total, matrix @ model.coef], [expected["fit"]] * 2)
    fixed = matrix[covariance.columns].to_numpy()
    variances = np.sum(fixed @ covariance.to_numpy() * fixed, axis=1)
    np.testing.assert_allclose(np.sqrt(variances), expected["se"])
    assert model.vcov("s(subject)").shape == (9, 9)


def test_an_effect_at_one_level_says_so_in_words_and_pictures(frame):
    test = md.fit(SMOOTH, frame, **OPTIONS).effect("a", at={"b": frame["b"].iloc[0]}).test()
    held = f"at b = {frame['b'].iloc[0]}"
    assert f"{held} was tested" in md.describe_test(test)
    assert held in " ".join(md.plot.curves(test).axes[0].get_ylabel().split())
