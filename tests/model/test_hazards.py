"""Intervals at risk and survival curves, against closed forms and a known truth."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mssm_dist as md
from workflows import hazard

TRIALS = pd.DataFrame({"id": ["a", "b", "c"], "t": [2.5, 1.0, 0.2], "y": [1, 0, 1]})
OFFSET = " + offset(log_exposure)"


def expand(trials, **options):
    return md.expand_intervals(trials, **{"time": "t", "event": "y"} | options)


def weibull_trials(n=1500):
    """S(t) = exp(−t²·exp(x + the subject's effect)), censored at random."""
    rng = np.random.default_rng(0)
    x, subject = rng.uniform(-1, 1, n), np.arange(n) % 12
    t = np.sqrt(rng.exponential(size=n) / np.exp(x + np.linspace(-0.5, 0.5, 12)[subject]))
    limit = rng.uniform(0.5, 3, n)
    columns = {"x": x, "subject": subject.astype(str), "t": np.minimum(t, limit), "y": t < limit}
    return pd.DataFrame(columns)


@pytest.fixture(scope="module")
def model():
    formula = 'y ~ s(t) + x + s(subject, bs="re")' + OFFSET
    return md.fit(formula, expand(weibull_trials(), width=0.05), family="poisson")


def test_a_trial_gets_a_row_for_each_interval_at_risk():
    rows = expand(TRIALS, width=1)
    assert list(rows) == ["id", "t", "y", "log_exposure"]
    assert (list(rows.id), rows.id.dtype) == (list("aaabc"), "category")
    assert (list(rows.t), list(rows.y)) == ([1, 2, 3, 1, 1], [0, 0, 1, 0, 1])
    assert_allclose(np.exp(rows.log_exposure), [1, 1, 0.5, 1, 0.2])


@pytest.mark.parametrize("breaks", [[0, 0.5, 2], (0.5, 2)])
def test_a_trial_that_outlasts_the_breaks_is_censored(breaks):
    rows = expand(TRIALS, breaks=breaks)
    assert (list(rows.t), list(rows.y)) == ([0.5, 2, 0.5, 2, 0.5], [0, 0, 0, 0, 1])
    assert_allclose(np.exp(rows.log_exposure), [0.5, 1.5, 0.5, 0.5, 0.2])


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_rounding_does_not_add_an_interval(dtype):
    steps = np.arange(1, 200)
    trials = pd.DataFrame({"steps": steps, "t": (steps / 100).astype(dtype), "y": True})
    assert list(expand(trials, width=0.01).groupby("steps").size()) == list(steps)


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"t": [1, -2, 0]}, {}, r"0 or negative in 2 rows, first in row 1 \(-2\)"),
        ({"t": [1, np.nan, 2]}, {}, "missing in 1 rows"),
        ({"t": [1, np.inf, 2]}, {}, "infinite"),
        ({"t": ["1", "2", "3"]}, {}, "must be a number"),
        ({"y": [1, 2, 1]}, {}, r"not 0 or 1 in 1 rows, first in row 1 \(2\)"),
        ({"y": ["1", "0", "1"]}, {}, "not 0 or 1"),
        ({"y": pd.array([True, None, False])}, {}, "not 0 or 1"),
        ({"log_exposure": 0}, {}, "Rename it"),
        ({}, {"event": "t"}, "both name 't'"),
        ({}, {"time": "T"}, "Did you mean 't'"),
        ({}, {"width": None}, "either"),
        ({}, {"breaks": [1]}, "either"),
        ({}, {"width": 0}, "above 0"),
        ({}, {"width": 1e-15}, "wider intervals"),
        ({}, {"width": None, "breaks": [2, 1]}, "must rise"),
        ({}, {"width": None, "breaks": [-1, 1]}, "from 0 up"),
        ({}, {"width": None, "breaks": "ab"}, "list of numbers"),
        ({}, {"width": None, "breaks": 10}, "list of numbers"),
    ],
)
def test_bad_trials_are_refused(changes, options, message):
    with pytest.raises(md.InputError, match=message):
        expand(TRIALS.assign(**changes), **{"width": 1} | options)


def test_a_free_hazard_in_each_interval_gives_the_life_table():
    rows, times = expand(weibull_trials(), breaks=[0.3, 0.5, 1, 2]), [1.5, 0, 0.3, 0.4, 2]
    fitted = md.fit("y ~ factor(t)" + OFFSET, rows, family="poisson")
    found = fitted.survival(pd.DataFrame(index=["all"]), times, level=0.9)

    sums = rows.assign(exposure=np.exp(rows.log_exposure)).groupby("t")[["y", "exposure"]].sum()
    spent = np.clip(np.c_[times] - [0, 0.3, 0.5, 1], 0, [0.3, 0.2, 0.5, 1])
    total = spent @ (sums.y / sums.exposure)
    sd = np.sqrt(spent**2 @ (sums.y / sums.exposure**2))
    ratio = np.exp(stats.norm.ppf(0.95) * sd / np.maximum(total, 1e-300))
    assert list(found) == ["row", "time", "fit", "se", "lower", "upper", "cumulative_hazard"]
    assert (set(found.row), list(found.time)) == ({"all"}, times)
    expected = np.exp(-np.c_[total, total, total * ratio, total / ratio])
    expected[:, 1] *= sd
    assert_allclose(found[["fit", "se", "lower", "upper"]], expected, rtol=1e-6)


def test_curves_find_the_truth(model):
    newdata = pd.DataFrame({"x": [-0.5, 0.5], "subject": ["0", "11"]})
    found = model.survival(newdata, np.linspace(0.3, 1.5, 7))
    truth = np.exp(-(found.time**2) * np.exp(np.array([-1, 1])[found.row]))
    assert (np.abs(found.fit - truth) < 3 * found.se).all()
    assert found.se.max() < 0.04


def test_the_first_interval_has_the_predictions_own_limits(model):
    newdata = pd.DataFrame({"x": [0.2, 0.2], "subject": ["3", "unseen"]})
    eta = model.predict(newdata.assign(t=0.05, log_exposure=np.log(0.05)))
    found = model.survival(newdata, [0.05])
    expected = np.exp(-np.exp(eta[["fit", "upper", "lower"]]))
    assert_allclose(found[["fit", "lower", "upper"]], expected)


def test_terms_can_be_left_out_and_missing_values_give_nan(model):
    newdata = pd.DataFrame({"x": [np.nan, 0.3], "t": 9.0, "log_exposure": 5.0}, index=[7, 4])
    found = model.survival(newdata, [1, 2], time="t", random=False)
    assert list(found.row) == [7, 7, 4, 4]
    assert list(found.fit.isna()) == [True, True, False, False]
    same = model.survival(newdata[["x"]], [1, 2], exclude="s(subject)")
    pd.testing.assert_frame_equal(found, same)


def test_whole_intervals_need_no_offset_in_any_unit():
    trials = weibull_trials(400).assign(t=lambda rows: np.ceil(10 * rows.t) / 10)
    found = [
        md.fit("y ~ s(t, k=5) + x" + offset, expand(trials, width=0.1), family="poisson").survival(
            pd.DataFrame({"x": [0]}), [0.55, 1]
        )
        for offset in ("", OFFSET)
    ]
    assert_allclose(*found, rtol=1e-4)


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({}, {"times": [50]}, "no trial was at risk"),
        ({}, {"times": [-1]}, "from 0 up"),
        ({}, {"times": []}, "list of numbers"),
        ({}, {"time": "T"}, "Did you mean 't'"),
        ({}, {"time": "x"}, "end of each interval"),
        ({}, {"level": 95}, "probability"),
        ({}, {"random": True}, "random=False"),
        ({"t": 1}, {}, "Name the formula's time column"),
    ],
)
def test_bad_requests_are_refused(model, columns, options, message):
    with pytest.raises(md.InputError, match=message):
        model.survival(
            pd.DataFrame({"x": [0]} | columns), **{"times": [1], "random": False} | options
        )


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ t + x", {"family": "binomial"}, "model of the hazard"),
        ("y ~ t + x + offset(log_exposure + 1)", {}, "only offset"),
        ("y ~ t + x", {"weights": "t"}, "time at risk is unclear"),
    ],
)
def test_a_model_of_something_else_is_refused(formula, options, message):
    rows = expand(weibull_trials(200), width=0.5)
    fitted = md.fit(formula, rows, **{"family": "poisson"} | options)
    with pytest.raises(md.InputError, match=message):
        fitted.survival(pd.DataFrame({"x": [0]}), [1])


def test_the_papers_model_finds_the_true_curves():
    rows = hazard.rows_at_risk(hazard.simulate_trials(900, n_subjects=4))
    fitted = md.fit(hazard.FORMULA, rows, family="poisson")
    stimuli, t = pd.DataFrame({"type": hazard.TYPES, "w": 0.0}), np.arange(1.0, 401)
    hazards = np.exp(hazard.true_log_hazard(stimuli.type, stimuli.w.to_numpy(), t))
    found = fitted.survival(stimuli, t[199::50], random=False)
    truth = np.exp(-hazards.cumsum(axis=1))[:, 199::50].ravel()
    assert fitted.converged
    assert (np.abs(found.fit - truth) < 3 * found.se).all()
    assert len(hazard.draw(fitted, 400).axes) == 3
