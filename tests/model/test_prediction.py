"""`predict` and `difference` against dense algebra, and their bad input."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mssm_dist as md

SMOOTHING = 3.0
SUBJECTS = [f"s{number}" for number in range(1, 7)]


@pytest.fixture
def model(data):
    control = md.Control(fixed_smoothing=SMOOTHING)
    return md.fit("y ~ g * v + offset(u) + s(subject, bs='re')", data, control=control)


def columns(rows):
    yes = (rows["g"] == "yes").to_numpy()
    subjects = rows["subject"].to_numpy(dtype=str)[:, None] == SUBJECTS
    return np.column_stack([np.ones(len(rows)), yes, rows["v"], yes * rows["v"], subjects])


def dense_answer(data, contrast, offset, level=0.95):
    matrix, y = columns(data), data["y"] - data["u"]
    inverse = np.linalg.inv(matrix.T @ matrix + np.diag([0] * 4 + [SMOOTHING] * 6))
    coef = inverse @ matrix.T @ y
    scale = np.sum((y - matrix @ coef) ** 2) / (len(y) - np.trace(inverse @ matrix.T @ matrix))
    fit = contrast @ coef + np.asarray(offset)
    se = np.sqrt(scale * np.diag(contrast @ inverse @ contrast.T))
    return np.column_stack([fit, se, *stats.norm.interval(level, fit, se)])


def test_predictions_are_those_of_dense_algebra(data, model):
    new = data.iloc[::40]
    predicted = model.predict(new, level=0.8)
    assert list(predicted) == ["fit", "se", "lower", "upper"]
    np.testing.assert_allclose(predicted, dense_answer(data, columns(new), new["u"], 0.8))


def test_differences_are_those_of_dense_algebra_and_pair_rows_by_place(data, model):
    a, b = data.iloc[:400:40], data.iloc[:70:-40]
    expected = dense_answer(data, columns(a) - columns(b), a["u"].to_numpy() - b["u"].to_numpy())
    difference = model.difference(a, b)
    assert difference.index.equals(a.index)
    np.testing.assert_allclose(difference, expected)


def test_a_difference_of_smooths_has_the_covariance_of_dense_algebra(data):
    """Cubic P-splines with k=4 and no penalty span the cubic polynomials."""
    model = md.fit("y ~ g + s(x, by=g, bs='ps', k=4, fx=TRUE)", data)
    grid = pd.DataFrame({"x": np.linspace(0.1, 0.9, 5)})
    powers, fit, variance, squares = np.vander(grid["x"], 4), 0, 0, 0
    for sign, (_, rows) in zip((-1, 1), data.groupby("g"), strict=True):
        coef, covariance = np.polyfit(rows["x"], rows["y"], 3, cov="unscaled")
        fit += sign * powers @ coef
        variance += np.diag(powers @ covariance @ powers.T)
        squares += np.sum((rows["y"] - np.polyval(coef, rows["x"])) ** 2)
    difference = model.difference(grid.assign(g="yes"), grid.assign(g="no"))
    np.testing.assert_allclose(difference["fit"], fit)
    np.testing.assert_allclose(difference["se"] ** 2, variance * squares / (len(data) - 8))


def test_the_population_fit_comes_from_no_random_terms_exclusion_or_an_unseen_level(data, model):
    new = data.iloc[::40].assign(subject="unseen")
    expected = dense_answer(data, columns(new), new["u"])
    without = new.drop(columns="subject")
    np.testing.assert_allclose(model.predict(new), expected)
    np.testing.assert_allclose(model.predict(without, random=False), expected)
    np.testing.assert_allclose(model.predict(without, exclude="s(subject)"), expected)


def test_an_unseen_series_gets_the_population_curve(data):
    formula = "eeg ~ s(time) + s(time, series, bs='fs', m=1, k=4)"
    model = md.fit(formula, data, series=["subject", "trial"])
    np.testing.assert_allclose(model.predict(data)["fit"], model.fitted())
    population = model.predict(data[["time"]], random=False)
    np.testing.assert_allclose(model.predict(data.assign(trial="unseen")), population)
    with pytest.raises(md.InputError, match="'subject', 'trial'"):
        model.predict(data[["time"]])
    with pytest.raises(md.InputError, match="Several columns"):
        model.predict(pd.concat([data, data["trial"]], axis=1))


def test_a_smooth_by_a_factor_is_excluded_by_level_or_as_a_whole(data):
    model = md.fit("y ~ g + s(x, by=g)", data)
    means = model.coef["(Intercept)"] + model.coef["gyes"] * (data["g"] == "yes")
    np.testing.assert_allclose(model.predict(data[["g"]], exclude="s(x):g")["fit"], means)
    expected = np.where(data["g"] == "yes", means, model.fitted())
    np.testing.assert_allclose(model.predict(data, exclude=["s(x):gyes"])["fit"], expected)


def test_a_row_with_a_missing_value_is_predicted_as_nan(data, model):
    new = data.head(3).assign(v=[0.1, None, 0.3], g=["no", "no", None])
    assert model.predict(new).isna().all(axis=1).tolist() == [False, True, True]
    assert model.difference(data.head(3), new)["se"].isna().tolist() == [False, True, True]


def test_no_rows_give_no_predictions(data, model):
    assert model.predict(data.head(0), exclude=None).shape == (0, 4)


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        (lambda d: d.assign(g="yse"), {}, "level 'yse' of 'g'. Did you mean 'yes'"),
        (lambda d: d.assign(g=[[1]] * len(d)), {}, "containers"),
        (lambda d: d.assign(v="high"), {}, "must be a number"),
        (lambda d: d.assign(v=np.inf), {}, "infinite"),
        (lambda d: d.drop(columns="u"), {}, "no column 'u'"),
        (lambda d: d.drop(columns="subject"), {}, "random=False"),
        (lambda d: d.iloc[0], {}, "must be a pandas DataFrame"),
        (lambda d: d, {"exclude": "s(subjet)"}, "Did you mean 's(subject)'"),
        (lambda d: d, {"exclude": 3}, "no term '3'"),
        (lambda d: d, {"random": "no"}, "True or False"),
        (lambda d: d, {"level": 95}, "such as 0.95"),
        (lambda d: d, {"type": "iterms"}, "not supported"),
        (lambda d: d, {"exlcude": "g"}, "Did you mean 'exclude'"),
    ],
)
def test_a_bad_request_is_refused(data, model, change, options, words):
    with pytest.raises(md.InputError, match=re.escape(words)):
        model.predict(change(data), **options)
    with pytest.raises(md.InputError, match=re.escape(words)):
        model.difference(data, change(data), **options)


def test_a_difference_of_unequal_tables_is_refused(data, model):
    with pytest.raises(md.InputError, match="a has 3 rows and b has 471"):
        model.difference(data.head(3), data)
