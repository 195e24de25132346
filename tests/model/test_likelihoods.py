"""Several linear predictors, Cox models and users' likelihoods, as their users meet them."""

import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import mssm_dist as md
from mssm_dist.families import GaussianLS, Likelihood, check_derivatives
from tests.families import mine
from workflows import cox
from workflows.hazard import simulate_trials

DATA = pd.read_csv(Path(__file__).parents[1] / "mgcv" / "data" / "likelihoods.csv")
FORMULAS = ["normal ~ g + s(x, k=6)", "~ s(z, k=5) + offset(o / 2)"]
FORMS = [mine.Normal, mine.NormalWithGradient, mine.NormalWithInformation]


@pytest.fixture(scope="module")
def spread():
    return md.fit(FORMULAS, DATA, "gaussian_ls")


def changed(base, **methods):
    return type("Mine", (base,), methods)()


def test_later_predictors_carry_mgcvs_labels(spread):
    assert list(spread.term_edf.index) == ["(Intercept)", "g", "s(x)", "(Intercept).1", "s.1(z)"]


def test_a_predictor_needs_only_its_own_columns_and_offsets(spread):
    assert_allclose(spread.predict(DATA[["g", "x"]])["fit"], spread.fitted())
    link = spread.predict(DATA[["z", "o"]], parameter=1)
    assert_allclose(link["fit"] - spread.predict(DATA.assign(o=0), parameter=1)["fit"], DATA.o / 2)
    sd = spread.predict(DATA, "response", parameter=1)
    assert_allclose(sd[["fit", "lower", "upper"]], np.exp(link[["fit", "lower", "upper"]]))
    assert_allclose(sd["se"], sd["fit"] * link["se"])
    assert_allclose(spread.residuals("pearson"), (DATA["normal"] - spread.fitted()) / sd["fit"])


def test_a_difference_is_of_the_chosen_predictor(spread):
    a, b = DATA[:5], DATA[5:10]
    for kind in ("link", "response"):
        first, second = (spread.predict(side, kind, parameter=1)["fit"].array for side in (a, b))
        assert_allclose(spread.difference(a, b, kind, parameter=1)["fit"], first - second)


def test_classes_may_be_a_factor():
    named = DATA.assign(label=np.array(["miss", "slow", "swift"])[DATA["class"]])
    model = md.fit(["label ~ x", "~ z"], named, "multinomial")
    assert model.classes == ("miss", "slow", "swift")
    assert_allclose(model.coef, md.fit(["class ~ x", "~ z"], DATA, "multinomial").coef)


def test_two_classes_are_a_binomial_model():
    model, expected = (md.fit("seen ~ s(o)", DATA, name) for name in ("multinomial", "binomial"))
    assert_allclose(model.predict(DATA, "response"), expected.predict(DATA, "response"), atol=1e-4)


@pytest.mark.parametrize("unit", [1, 1e-6])
@pytest.mark.parametrize("form", FORMS)
def test_each_form_of_a_users_likelihood_agrees_with_the_family(form, unit, spread):
    model = md.fit(FORMULAS, DATA.assign(normal=DATA["normal"] * unit), form())
    assert model.converged
    assert model.method == ("newton" if form is mine.NormalWithInformation else "lqefs")
    found = model.predict(DATA) / unit, model.predict(DATA, parameter=1) - [np.log(unit), 0, 0, 0]
    for parameter, ours in enumerate(found):
        expected = spread.predict(DATA, parameter=parameter)
        assert_allclose((ours["fit"] - expected["fit"]) / expected["se"], 0, atol=0.05)
        assert_allclose(ours["se"], expected["se"], rtol=0.03)


@pytest.mark.parametrize("form", FORMS)
def test_a_likelihood_sees_all_complete_rows_in_their_order_and_units(form, monkeypatch):
    monkeypatch.setattr("mssm_dist.crossproducts.shards.partition._ROWS_PER_SHARD", 50)
    data = DATA.assign(normal=DATA["normal"] * 1000 + 500, x=DATA["x"].mask(DATA.index % 9 == 0))
    complete, calls = data.dropna(), []
    values = complete["normal"].to_numpy()

    def log_likelihood(self, eta, y):
        assert np.array_equal(y, values)
        calls.append(eta.copy())
        value = form.log_likelihood(self, eta, y)
        eta[:], y[:] = 0, 0
        return value

    family = changed(form, log_likelihood=log_likelihood, sums_over_rows=False)
    model = md.fit(['normal ~ x + s(series, bs="re")', "~ 1"], data, family, series="g")
    fitted = model.fitted()[complete.index]
    assert any(np.allclose(eta, fitted) for eta in calls)


@pytest.mark.parametrize("unit", [1, 1e-6, 1e6])
def test_right_derivatives_pass_the_check(unit):
    table = check_derivatives(mine.NormalWithInformation(), DATA["normal"] * unit)
    assert list(table.index) == [(name, k) for name in ("gradient", "information") for k in (0, 1)]
    assert table["ok"].all()


def test_the_check_points_to_the_wrong_derivative():
    right = mine.NormalWithInformation()
    slip = changed(mine.Normal, gradient=lambda _, *at: right.gradient(*at) * [1, 1.01])
    assert list(check_derivatives(slip, DATA["normal"])["ok"]) == [True, False]
    sign = changed(type(right), information=lambda _, *at: -right.information(*at))
    assert list(check_derivatives(sign, DATA["normal"])["ok"]) == [True, True, False, False]


@pytest.mark.parametrize(
    ("method", "answer", "message"),
    [
        ("log_likelihood", lambda _, eta, y: -(y**2), r"one number.*shape \(240,\)"),
        ("log_likelihood", lambda _, eta, y: None, "one number.*None"),
        ("log_likelihood", lambda _, eta, y: np.log(y).sum(), "not finite"),
        ("gradient", lambda _, eta, y: y, r"shape \(240, 2\)"),
        ("gradient", lambda _, eta, y: eta / 0, "not finite"),
        ("information", lambda *_: np.eye(3), r"shape \(2, 2\)"),
        ("information", lambda *_: np.full((2, 2), np.nan), "not finite"),
        ("start", lambda _, y: 0.0, r"shape \(2,\)"),
        ("start", lambda _, y: [0, np.inf], "not finite"),
    ],
)
def test_a_bad_answer_is_refused_with_the_methods_name(method, answer, message):
    base = mine.NormalWithInformation if method == "information" else mine.NormalWithGradient
    with pytest.raises(md.InputError, match=rf"{method}\(\).*{message}"):
        md.fit(["normal ~ 1", "~ 1"], DATA, changed(base, **{method: answer}))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("normal ~ x", {"family": "gaussian_ls"}, "takes 2 formulas.*not 1"),
        (["normal ~ x", "~ z", "~ z"], {"family": "gamma_ls"}, "takes 2 formulas.*not 3"),
        (["normal ~ x", "~ z"], {}, "takes one formula.*gaussian_ls"),
        ("normal ~ x", {"family": mine.Normal()}, "takes 2 formulas"),
        (["normal ~ x", "z ~ x"], {"family": "gaussian_ls"}, "Only the first formula"),
        (["normal ~ x", "~ z"], {"family": "gamma_ls"}, "must be above 0"),
        (["normal ~ x", "~ z"], {"family": "gaussian_ls", "link": "log"}, "no choice of link"),
        (["normal ~ x", "~ z"], {"family": "gaussian_ls", "solver": "qr"}, "one weight"),
        (["normal ~ s(x, id=1)", "~ s(z, id=1)"], {"family": "gaussian_ls"}, "2 formulas"),
        (["I(2 * seen) ~ x", "~ z"], {"family": "multinomial"}, "no row of class 1"),
        (["class ~ x", "~ z", "~ z"], {"family": "multinomial"}, "no row of class 3"),
        ("class ~ x", {"family": "multinomial"}, "whole number from 0"),
        ("g ~ x", {"family": "multinomial"}, "3 levels.*one formula less"),
        ("t ~ x", {"family": "cox"}, "needs `event`"),
        ("t ~ x", {"family": "cox", "event": "class"}, "neither 0 nor 1"),
        ("t ~ x", {"family": "cox", "event": "g"}, "'g' must be a number"),
        ("t ~ x", {"family": "cox", "event": "never"}, "no events"),
        ("t ~ 1", {"family": "cox", "event": "seen"}, "no terms"),
        ("Surv(t, seen) ~ x", {"family": "cox"}, "Make the time the response"),
        ("t ~ x", {"event": "seen"}, 'only family="cox"'),
        ("t ~ x", {"family": mine.Student}, r"Write Student\(\)"),
        ("t ~ x", {"family": Likelihood()}, "no method log_likelihood"),
        ("t ~ x", {"family": mine.Student(), "weights": "wt"}, "not given weights"),
        ("t ~ x", {"family": "tests.families.mine:Absent"}, "cannot be imported"),
        ("t ~ x", {"family": "pathlib:Path"}, "must name a subclass"),
        ("t ~ x", {"family": {"name": "tests.families.mine:Student", "nu": 2}}, "'nu'"),
    ],
)
def test_bad_input_is_refused_with_its_cause(formula, options, message):
    with pytest.raises(md.InputError, match=message):
        md.fit(formula, DATA.assign(never=0), **options)


def test_bad_requests_are_refused(spread):
    with pytest.raises(md.InputError, match=r"parameter=2.*0 or 1"):
        spread.predict(DATA, parameter=2)
    with pytest.raises(md.InputError, match="floor=-1"):
        GaussianLS(floor=-1)
    with pytest.raises(md.InputError, match="Drop its missing values"):
        check_derivatives(mine.NormalWithGradient(), [1, np.nan])


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (FORMULAS, {"family": GaussianLS(floor=0.1)}),
        (["g ~ s(x)", "~ z"], {"family": "multinomial"}),
        ("t ~ s(x) + offset(o)", {"family": "cox", "event": "seen", "weights": "wt"}),
    ],
)
def test_a_saved_model_gives_the_same_answers(formula, options, tmp_path):
    md.save(model := md.fit(formula, DATA, **options), tmp_path / "model.zarr")
    loaded, request = md.load(tmp_path / "model.zarr"), {"parameter": model.family.n_parameters - 1}
    assert loaded.family == model.family
    assert_frame_equal(*(each.predict(DATA, "response", **request) for each in (loaded, model)))
    assert_array_equal(loaded.residuals(), model.residuals())
    if "event" in options:
        assert_frame_equal(loaded.survival(DATA, [2, 9]), model.survival(DATA, [2, 9]))


def test_a_saved_likelihood_is_neither_unpickled_nor_imported(tmp_path, monkeypatch):
    model = md.fit(FORMULAS, DATA, mine.NormalWithInformation())
    md.save(model, tmp_path / "model.zarr")
    monkeypatch.delitem(sys.modules, mine.__name__)
    for name in ("pickle.load", "pickle.loads"):
        monkeypatch.setattr(name, None)
    loaded = md.load(tmp_path / "model.zarr")
    assert_frame_equal(loaded.predict(DATA, parameter=1), model.predict(DATA, parameter=1))
    assert_array_equal(loaded.fitted(), model.fitted())
    assert loaded.family.path == "tests.families.mine:NormalWithInformation"
    assert mine.__name__ not in sys.modules


def test_the_tutorial_recovers_the_tail_of_the_ex_gaussian():
    page, names = (Path(__file__).parents[2] / "docs/how-to/ex-gaussian.md").read_text(), {}
    exec("".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), names)
    model, exact, words = names["model"], names["exact"], names["words"]
    truth = 450, np.log(40), np.log(60 + 140 * np.exp(-4 * words["frequency"]))
    assert names["checks"]["ok"].all()
    for parameter, true in enumerate(truth):
        found, expected = (each.predict(words, parameter=parameter) for each in (model, exact))
        assert_allclose((found["fit"] - true) / found["se"], 0, atol=3)
        assert_allclose((found["fit"] - expected["fit"]) / expected["se"], 0, atol=0.1)


def test_both_methods_give_the_workflows_cox_model_the_same_curves():
    trials = cox.with_old20(simulate_trials(600, n_subjects=5))
    models = {key: md.fit(cox.FORMULA, trials, "cox", event="y", method=key) for key in cox.METHODS}
    newton, lqefs = (model.survival(trials[:9], [300, 500]) for model in models.values())
    assert_allclose((lqefs["fit"] - newton["fit"]) / newton["se"], 0, atol=0.1)
    assert len(cox.draw(models, trials).axes[0].get_legend().texts) == 4
