"""Bad input to `fit` gives an InputError or exactly one warning, and sound input gives neither."""

import re
import tracemalloc

import numpy as np
import pandas as pd
import pytest

import mssm_dist as md

AR1 = {"series": "trial", "time": "time", "ar1": 0.5}


def refused(words):
    return pytest.raises(md.InputError, match=re.escape(words))


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("y ~ s(tmie)", "Did you mean 'time'"),
        ("y ~ s(x", "column"),
        ("~ s(x)", "no response"),
        ("y ~ 0 + offset(u)", "no terms"),
        ("f ~ x", "'f' must be a number"),
        ("factor(item) ~ x", "is a factor"),
        ("y ~ log(v)", "undefined in row 0"),
        ("y ~ s(f)", "'f' is a factor"),
        ("y ~ s(item, k=13)", "k=13, but 'item' has 12 distinct values. Use k=12 or less"),
        ("y ~ te(x, item, k=13)", "'item' has 12 distinct values"),
        ("y ~ s(x, z, k=3)", "Use k=4 or more"),
        ("y ~ s(x, z, m=1)", "Use an m from 2 to 5"),
        ("y ~ s(x, m=c(2,0))", "not supported"),
        ("y ~ s(x, bs='ps', m=60, k=100)", "too high"),
        ("y ~ s(hour, bs='cc', knots=c(0, 12))", "beyond the cycle"),
        ("y ~ s(x, I(0 * z))", "is constant"),
        ("y ~ s(x, I(2 * x), subject, bs='fs')", "collinear"),
        ("y ~ s(I(x * 1e-200))", "other units"),
        ("y ~ I(x * 1e200)", "too large"),
        ("y ~ s(x, item, bs='fs')", "write factor(item)"),
        ("y ~ s(f, g, bs='fs')", "only factors"),
        ("y ~ s(x, f, g, bs='fs')", "takes one factor"),
        ("y ~ s(x, id=1) + te(x, z, id=1)", "different ids"),
        ("y ~ s(x, f, g, bs='sz', id=1) + s(x, z, g, bs='sz', id=1)", "different ids"),
        ("y ~ s(x, bs='gp')", "is in mgcv"),
        ("y ~ s(x, sp=1)", "is in mgcv"),
        ("y ~ s(x, z, bs='ds')", "is in mgcv"),
        ("y ~ system('ls')", "not among the functions allowed"),
    ],
)
def test_a_formula_that_does_not_suit_the_data_is_refused(data, formula, words):
    with refused(words):
        md.fit(formula, data)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda d: d.head(0), "no rows"),
        (lambda d: d.to_dict(), "must be a pandas DataFrame"),
        (lambda d: pd.concat([d, d["x"]], axis=1), "Several columns are named 'x'"),
        (lambda d: d.drop_duplicates("f"), "only 3 rows"),
        (lambda d: d.assign(y=1.5), "flat"),
        (lambda d: d.assign(y=np.nan), "No row has a value"),
        (lambda d: d.assign(y=d["y"].mask(d.index == 7, np.inf)), "'y' is infinite in row 7"),
        (lambda d: d.assign(x=d["x"].mask(d.index == 7, -np.inf)), "'x' is infinite in row 7"),
        (lambda d: d.assign(f="a"), "only the level 'a'"),
        (lambda d: d.assign(x=d["x"].where(d["f"] == "b")), "only the level 'b'"),
        (lambda d: d.assign(x=d["x"].astype(object).mask(d.index == 7, "n/a")), "'n/a'"),
        (lambda d: d.assign(x=[[1]] * len(d)), "neither all numbers nor all text"),
        (lambda d: d.assign(x=pd.Series([10**400] * len(d), dtype=object)), "too large"),
        (lambda d: d.assign(x=d["x"] + 1j), "complex"),
        (lambda d: d.assign(x=pd.to_datetime(d["item"], unit="D")), "datetime"),
    ],
)
def test_a_bad_table_is_refused(data, change, words):
    with refused(words):
        md.fit("y ~ f + x", change(data))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"wieghts": "wt"}, "Did you mean 'weights'"),
        ({"weights": "v"}, "negative in 250 rows, first in row 0 (-0.625)"),
        ({"weights": "f"}, "must be a number"),
        ({"weights": "zero"}, "0 in every row"),
        ({"weights": np.ones(471)}, "must name a column"),
        ({"family": "gausian"}, "Did you mean 'gaussian'"),
        ({"solver": "lu"}, "'blocked'"),
        ({"select": "yes"}, "True or False"),
        ({"control": {"max_iter": 3}}, "md.Control"),
        ({"series": 3}, "must name a column"),
        ({"series": "lists"}, "containers"),
        ({"series": "subject", "time": "time"}, "more than once"),
        ({"ar1": 0.5}, "which rows follow each other"),
        ({**AR1, "ar1": 1}, "between -1 and 1"),
        ({**AR1, "ar1": np.nan}, "between -1 and 1"),
        ({**AR1, "time": "uneven"}, "evenly sampled"),
    ],
)
def test_a_bad_option_is_refused(data, options, words):
    data = data.assign(zero=0, lists=[[1]] * len(data), uneven=data["time"] + 10 * data["x"])
    with refused(words):
        md.fit("y ~ s(x)", data, **options)


def test_swapped_formula_and_data_are_refused(data):
    with refused("not a DataFrame"):
        md.fit(data, "y ~ x")


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("y ~ s(x, k=1000000)", "Use k=2000 or less"),
        ("y ~ te(x, z, k=2000)", "about 4,000,000 coefficients"),
        ("y ~ a:b", "GB"),
        ("y ~ s(x, k=2000, by=a)", "about 10,000,000 coefficients"),
        ("y ~ s(a, b, c, bs='re')", "about 125,000,000,000 coefficients"),
        ("y ~ s(x, a, bs='fs', k=2000, by=b)", "GB"),
        ("y ~ s(x, a, bs='sz', k=3)", "GB"),
    ],
)
def test_a_huge_model_is_refused_before_its_memory_is_asked_for(formula, words):
    rng = np.random.default_rng(0)
    numbers = {name: rng.random(5000) for name in "xyz"}
    data = pd.DataFrame(numbers | {name: pd.Categorical(rng.permutation(5000)) for name in "abc"})
    md.fit("y ~ x", data)
    tracemalloc.start()
    try:
        with refused(words):
            md.fit(formula, data)
        assert tracemalloc.get_traced_memory()[1] < 10e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("y ~ s(item, bs='re')", ["'item'", "factor(item)"]),
        ("y ~ s(x, by=f)", ["'f'", "+ f"]),
        ("y ~ s(x, by=f) + s(z, by=f)", ["+ f"]),
        ("y ~ f:v + s(x, by=f)", ["+ f"]),
        ("y ~ x + s(x)", ["'x'", "'s(x)'", "collinear"]),
        ("y ~ u + s(x, by=u)", ["'u'", "'s(x):u'"]),
        ("y ~ x + x_again", ["'x'", "'x_again'"]),
        ("y ~ f + f_again", ["'f'", "'f_again'"]),
        ("y ~ x + z + I(x - z)", ["'x'", "'z'", "'I(x - z)'"]),
        ("y ~ s(x) + s(x_again)", ["'s(x)'", "'s(x_again)'"]),
        ("y ~ x + I(0 * z)", ["cannot identify"]),
        ("y ~ s(subject, bs='re', k=5)", ["s(subject)", "no effect"]),
        ("y ~ s(subject, bs='re', m=1)", ["no effect"]),
        ("y ~ s(x, bs='cr', m=1)", ["no effect"]),
        ("y ~ te(x, z, m=1)", ["no effect"]),
        ("y ~ s(x, subject, bs='fs', xt='cr', m=1, k=4)", ["no effect"]),
        ("y ~ s(x, m=c(2,1))", ["second number"]),
        ("y ~ s(x, id=1) + s(z, k=5, id=1)", ["s(z)", "of the first, s(x)"]),
    ],
)
def test_a_doubtful_model_is_fitted_with_one_warning(data, formula, words):
    with pytest.warns(md.ModelWarning) as caught:
        model = md.fit(formula, data.assign(x_again=data["x"], f_again=data["f"]))
    (warning,) = caught
    assert warning.filename == __file__
    assert model.warnings == (str(warning.message),)
    assert model.converged
    for word in words:
        assert word in str(warning.message)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ s(x) + s(x, z)",
        "y ~ s(x, bs='cr', k=5) + te(x, z)",
        "y ~ te(x, z) + te(x, v)",
        "y ~ s(x) + s(z) + ti(x, z)",
        "y ~ ti(x) + ti(z) + ti(x, z)",
        "y ~ 0 + f:g + s(x, by=f)",
        "y ~ s(x, by=f) + (1|f)",
        "y ~ s(factor(item), bs='re')",
        "y ~ (1|item) + (0 + time|item)",
        "y ~ s(x, bs='cr', m=2)",
    ],
)
def test_a_sound_model_gives_no_warning(data, formula):
    assert md.fit(formula, data).warnings == ()


def test_collinear_terms_give_the_fit_without_the_later_one(data):
    with pytest.warns(md.ModelWarning):
        model = md.fit("y ~ v + I(2 * v) + s(x)", data)
    assert model.coef["I(2 * v)"] == 0
    np.testing.assert_allclose(model.fitted(), md.fit("y ~ v + s(x)", data).fitted(), atol=1e-3)


def test_a_fit_at_its_iteration_limit_says_that_it_has_not_converged(data):
    with pytest.warns(md.ModelWarning, match="not converged") as caught:
        model = md.fit("y ~ te(x, z) + s(v)", data, control=md.Control(max_iter=1))
    assert len(caught) == 1
    assert not model.converged
