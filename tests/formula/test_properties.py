"""Any text gives either a Formula whose variables can be stored and computed, or an InputError."""

import contextlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mssm_dist import InputError
from mssm_dist.formula import parse_expression, parse_formula

SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=200)

ATOMS = ["x", "z", "g", "pi", "T", "`a b`", "`TRUE`", ".", "0", "1", "2", "-1", "2.5", "1e308",
         "5L", "NA", "NULL", "Inf", "TRUE", "'cc'", "'fs'", "'ps'", "''"]  # fmt: skip
OPERATORS = ["+", "-", "*", "/", ":", "^", "|", "||", "&", "==", "<", "%%", "%in%", ","]
FUNCTIONS = ["", "-", "!", "s", "te", "I", "log", "round", "factor", "offset", "c", "list"]
OPTIONS = ["k", "bs", "m", "by", "fx", "id", "xt", "knots", "d", "np", "sp"]
VALID = [
    "y ~ a*b - a:b + (a + b + c)^2 + offset(log(n, base=2)) + I(x^2 > 1) - 1",
    "y ~ s(t, g, bs='fs', xt=list(bs='cc'), m=c(2,1), k=21, knots=c(0, 2*pi), id=1)",
    "~ te(x, z, h, d=c(2,1), bs=c('tp','cc'), m=list(2, NA), knots=list(h=(0,24)), by=`a b`)",
    "log(y) ~ (1|a/b) + (0 + x|g) + (x||a:b) + factor(g)",
]

trees = st.recursive(
    st.sampled_from(ATOMS),
    lambda inner: (
        st.builds("{} {} {}".format, inner, st.sampled_from(OPERATORS), inner)
        | st.builds("{}({})".format, st.sampled_from(FUNCTIONS), inner)
    ),
    max_leaves=6,
)


@st.composite
def mutations(draw):
    text = draw(st.sampled_from(VALID))
    start = draw(st.integers(0, len(text)))
    piece = draw(st.sampled_from([*ATOMS, *OPERATORS, *OPTIONS, *"()=~`'\\\n", ""]))
    return text[:start] + piece + text[start + draw(st.integers(0, 4)) :]


def check(text):
    try:
        formula = parse_formula(text)
    except InputError:
        return
    columns = {name: np.array([-1.0, 0.0, 2.0]) for name in formula.columns}
    variables = [formula.response, *formula.offsets, *(smooth.by for smooth in formula.smooths)]
    variables += [v for term in formula.parametric + formula.smooths for v in term.variables]
    for variable in filter(None, variables):
        restored = parse_expression(variable.text)
        assert (restored, restored.columns) == (variable, variable.columns)
        with contextlib.suppress(InputError):
            assert variable.evaluate(columns).shape == (3,)
            np.testing.assert_array_equal(restored.evaluate(columns), variable.evaluate(columns))


@SEEDED
@given(st.sampled_from(["{}", "y ~ {}", "y ~ `{}`", "y ~ I(g == '{}')"]), st.text())
@pytest.mark.slow
def test_any_text_is_read_or_refused(template, text):
    check(template.format(text))


@SEEDED
@given(st.sampled_from(["y ~ {}", "{} ~ w", "y ~ I(x + {})", "y ~ ({} || g)"]), trees)
def test_any_grammatical_text_is_read_or_refused(template, tree):
    check(template.format(tree))


@SEEDED
@given(
    st.sampled_from(["s(x", "te(x, z", "s(x, bs='cc'", "s(x, g, bs='fs'"]),
    st.sampled_from(OPTIONS),
    trees,
)
def test_any_option_of_a_smooth_is_read_or_refused(opening, name, value):
    check(f"y ~ {opening}, {name}={value})")


@SEEDED
@given(mutations())
def test_any_damaged_formula_is_read_or_refused(text):
    check(text)
