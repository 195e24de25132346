"""Variables: their text, as R's deparse() gives it, and their values."""

import math

import numpy as np
import pytest

from mssm_dist import InputError
from mssm_dist.formula import parse_expression

COLUMNS = {
    "x": np.array([1.0, 4.0]),
    "pi": np.array([2.0, 3.0]),
    "T": np.array([5.0, 6.0]),
    "g": np.array(["a", "b"], dtype=object),
}


@pytest.mark.parametrize(
    ("text", "deparsed"),
    [
        ("I(a-b)", "I(a - b)"),
        ("I(x ** 2 / 3*z)", "I(x^2/3 * z)"),
        ("I( (x) %% 2^-z)", "I((x)%%2^-z)"),
        ("log(x,base=2)", "log(x, base = 2)"),
        ("x>=1&!y|z", "x >= 1 & !y | z"),
        ("x+100000+120000+0.0001+0.00012+1.50", "x + 1e+05 + 120000 + 1e-04 + 0.00012 + 1.5"),
        ("x*1e3L", "x * 1000L"),
        ("`a b`+`a`+`if`+`.1a`+`_a`+é", "`a b` + a + `if` + `.1a` + `_a` + é"),
        ("g=='a\"b'", 'g == "a\\"b"'),
    ],
)
def test_text_is_what_r_prints(text, deparsed):
    assert parse_expression(text).text == deparsed
    assert parse_expression(deparsed) == parse_expression(text)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2", [-1, -16]),
        ("x^3^2", [1, 4**9]),
        ("2^-x*4", [2, 0.25]),
        ("10 - x - 1", [8, 5]),
        ("8/x/2", [4, 1]),
        ("-x %% 3", [2, 2]),
        ("2 * x %/% 3", [0, 2]),
        ("log(x, 2)", [0, 2]),
        ("log(base=2, x)", [0, 2]),
        ("sqrt(abs(-x))", [1, 2]),
        ("round(x/3, 1)", [0.3, 1.3]),
        ("pmax(x - 2, 0)", [0, 2]),
        ("ifelse(g == 'a', x, -x)", [1, -4]),
        ("(x > 2) + (x > 0)", [1, 2]),
        ("as.numeric(!x > 2 & g != 'b')", [1, 0]),
        ("x*pi", [math.pi, 4 * math.pi]),
        ("x*`pi`", [2, 12]),
        ("pi", [2, 3]),
        ("x + T", [6, 10]),
    ],
)
def test_values_follow_the_rules_of_r(text, expected):
    values = parse_expression(parse_expression(text).text).evaluate(COLUMNS)
    assert values.dtype == np.float64
    np.testing.assert_allclose(values, expected)


def test_a_comparison_is_boolean():
    values = parse_expression("I(x > 2)").evaluate(COLUMNS)
    assert (values.dtype, values.tolist()) == (bool, [False, True])


@pytest.mark.parametrize("text", ["log(x - 2)", "log(x - 2) > 0", "ifelse(log(x - 2) > 0, 1, 0)"])
def test_an_undefined_value_is_nan_without_a_warning(text):
    assert np.isnan(parse_expression(text).evaluate(COLUMNS)).tolist() == [True, False]


def test_a_bare_column_is_labelled_without_backticks():
    bare = parse_expression("`a b`")
    assert (bare.text, bare.label, bare.column, bare.columns) == ("`a b`", "a b", "a b", ("a b",))


@pytest.mark.parametrize("text", ["factor(g)", "as.factor(g)"])
def test_a_factor_gives_its_inner_value(text):
    factor = parse_expression(text)
    assert (factor.as_factor, factor.column, factor.label) == (True, None, text)
    assert factor.evaluate(COLUMNS).tolist() == ["a", "b"]


@pytest.mark.parametrize("text", ["log(g)", "x + g", "g * 2", "-g", "g < 'b'", "g == 1"])
def test_arithmetic_on_text_names_the_column(text):
    with pytest.raises(InputError, match=r"\bg\b.* text"):
        parse_expression(text).evaluate(COLUMNS)
