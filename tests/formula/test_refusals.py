"""Bad formulas give an InputError with the cause and the remedy."""

import pickle
import re

import numpy as np
import pytest

from mssm_dist import InputError
from mssm_dist.formula import parse_expression, parse_formula
from mssm_dist.formula.limits import MAX_LENGTH, MAX_NESTING, MAX_TERMS

REFUSED = {
    "y + x": "expected '~'",
    "y ~": "found the end",
    "y ~ x ~ z": "found '~'",
    "y ~ s(x": "expected ',' or ')'",
    "y ~ s(x, bs='cr)": "never closed",
    "y ~ d$x": "without its table",
    "y ~ 2x": "`backticks`",
    "y ~ x +\n  * z": "line 2, column 3",
    "y ~ I(0 < x < 1)": "between two comparisons",
    "y ~ .": "Name each column",
    "y ~ y + x": "response 'y' is also on the right",
    "y ~ 2*x": "I()",
    "y ~ x^0.5": "I(x^0.5)",
    "y ~ 1:x": "a term on each side",
    "y ~ 'x'": "without quotes",
    "cbind(a, b, c) ~ x": "cbind() is not supported",
    "y ~ I(x - mean(x))": "depends on the other rows",
    "scale(y) ~ x": "not supported in the response",
    "y ~ offset(2 * scale(x))": "or an offset",
    "y ~ scale(x, centre=1)": "do not match scale(x, center, scale)",
    "y ~ scale(x, scale=z)": "TRUE, FALSE or a number",
    "y ~ scale(factor(g))": "not a factor",
    "y ~ poly(x, z, degree=2)": "takes one variable",
    "y ~ poly(x, 0)": "a degree from 1",
    "y ~ s(poly(x, 2))": "must be a parametric term",
    "y ~ sqr(x)": "Did you mean 'sqrt'?",
    "y ~ system('ls')": "not among the functions allowed",
    "y ~ log(x, bas=2)": "Did you mean 'base'?",
    "y ~ sqrt(x, 2)": "do not match sqrt(x)",
    "y ~ factor(g, labels=c(1, 2))": "only 'levels', 'ordered'",
    "y ~ factor(g, levels=c(1, 1))": "repeated",
    "y ~ factor(g, levels=unique(g))": "write out",
    "y ~ relevel(g, ref=2)": "in quotes",
    "y ~ interaction(a, b, drop=TRUE)": "only 'sep'",
    "y ~ log(factor(g))": "outermost",
    "y ~ a:offset(w)": "cannot be part of an interaction",
    "y ~ a - offset(w)": "cannot be subtracted",
    "y ~ a*s(x)": "s(x) cannot be part of an interaction",
    "y ~ log(s(x))": "a term of its own",
    "y ~ t2(x, z, ord=1)": "ord= is in mgcv, but is not supported",
    "y ~ te(x, z, full=TRUE)": "belongs to t2()",
    "y ~ s(x, bs='gp')": "'gp' is in mgcv, but is not supported",
    "y ~ s(x, z, bs='ad')": "takes one variable, not 2",
    "y ~ te(x, z, bs='ad')": "not supported inside te()",
    "y ~ s(x, bs='sos')": "latitude and longitude",
    "y ~ s(x, sp=0.1)": "sp= is in mgcv, but is not supported",
    "y ~ s(x, z, pc=0)": "one number for each of x, z",
    "y ~ s(x, pc=list(z=0))": "one number for each of x",
    "y ~ s(x, g, bs='fs', pc=0)": "does not apply",
    "y ~ ti(x, z, pc=c(0, 0))": "not supported in ti()",
    "y ~ ti(x, z, mc=c(0, 1))": "mc= is in mgcv, but is not supported",
    "y ~ s(x, knot=c(0, 1))": "Did you mean 'knots'?",
    "y ~ s(x, bs='pss')": "Did you mean 'ps'?",
    "y ~ s(x, np=FALSE)": "belongs to te() and ti()",
    "y ~ s(x, k=5, k=6)": "given twice",
    "y ~ s(k=5)": "needs a variable",
    "y ~ s(x, 10)": "uses no column",
    "y ~ s(x^2)": "I(x^2)",
    "y ~ s(x, x)": "'x' is repeated",
    "y ~ s(x, by='g')": "without quotes",
    "y ~ s(x, bs=cr)": "text in quotes",
    "y ~ s(x, k=n)": "written out",
    "y ~ s(x, k=5.5)": "a whole number, not 5.5",
    "y ~ s(x, k=0)": "positive",
    "y ~ s(x, k=c(5, 6))": "a single value",
    "y ~ s(x, fx='yes')": "TRUE or FALSE",
    "y ~ s(x, m=c(1, 2, 3))": "one or two orders",
    "y ~ s(x, z, bs='cr')": "takes one variable, not 2",
    "y ~ s(x, bs='fs')": "a variable and a factor",
    "y ~ s(x, z, g, bs='fs', xt='ps')": "one variable beside the factor",
    "y ~ s(x, xt=list(max.knots=100))": "xt= is supported only",
    "y ~ s(x, g, bs='fs', xt='re')": "not supported inside",
    "y ~ te(x, g, bs=c('cr', 'fs'))": "not supported inside te()",
    "y ~ te(f, g, bs='re')": "needs a smooth margin",
    "y ~ te(x, z, w, k=c(4, 6))": "one per margin (3)",
    "y ~ te(x, z, k=2)": "at least 3",
    "y ~ te(x, z, m=list(c(2, 1)))": "one entry per margin (2)",
    "y ~ te(x, z, w, d=2)": "sum to the 3 variables",
    "y ~ s(x, z, knots=c(0, 24))": "one numeric variable",
    "y ~ s(x, bs='cc', knots=c(24, 0))": "increasing",
    "y ~ s(x, knots=seq(0, 1))": "a sequence such as",
    "y ~ te(x, z, bs='cc', knots=c(0, 24))": "names the variable",
    "y ~ te(x, hour, bs='cc', knots=list(hours=c(0, 24)))": "Did you mean 'hour'?",
    "y ~ (0|g)": "no effect",
    "y ~ (1|a + b)": "(1|a) + (1|b)",
    "y ~ x + 1|g": "in brackets",
}


@pytest.mark.parametrize(("text", "words"), REFUSED.items())
def test_a_bad_formula_is_refused_with_its_cause(text, words):
    with pytest.raises(InputError, match=re.escape(words)):
        parse_formula(text)


def test_a_syntax_error_points_at_its_place():
    with pytest.raises(InputError, match="column 10") as caught:
        parse_formula("y ~ s(x) s(z)")
    assert str(caught.value).splitlines()[1:] == ["  y ~ s(x) s(z)", "           ^"]


def test_a_formula_must_be_text():
    with pytest.raises(InputError, match="not NoneType"):
        parse_formula(None)


def test_a_formula_past_the_length_limit_is_refused():
    parse_formula("y ~ x".ljust(MAX_LENGTH))
    with pytest.raises(InputError, match="10,001 characters"):
        parse_formula("y ~ x".ljust(MAX_LENGTH + 1))


def test_nesting_up_to_the_limit_is_read():
    formula = parse_formula("y ~ " + "abs(" * MAX_NESTING + "x" + ")" * MAX_NESTING)
    assert formula.parametric[0].variables[0].evaluate({"x": np.array([-2.0])}) == 2


@pytest.mark.parametrize(
    "right",
    [
        "abs(" * (MAX_NESTING + 1) + "x" + ")" * (MAX_NESTING + 1),
        "(" * 4000 + "x" + ")" * 4000,
        "-" * 9000 + "x",
        "x^" * 4000 + "2",
        "I(" * 45 + "x" + "^2%%2*2+2<2&2|2)" * 45,
    ],
    ids=["calls", "brackets", "signs", "powers", "first operands"],
)
def test_nesting_past_the_limit_is_refused(right):
    with pytest.raises(InputError, match="deep"):
        parse_formula(f"y ~ {right}")


def test_a_long_sum_is_not_deep():
    total = "+".join(["x"] * 4900)
    assert len(parse_formula(f"y ~ {total}").parametric) == 1
    (variable,) = parse_formula(f"y ~ I({total})").parametric[0].variables
    restored = pickle.loads(pickle.dumps(parse_expression(variable.text)))
    assert restored.evaluate({"x": np.ones(1)}) == 4900


def joined(operator, count):
    return operator.join(f"x{i}" for i in range(count))


def test_terms_up_to_the_limit_are_read():
    assert len(parse_formula(f"y ~ {joined('+', MAX_TERMS)}").parametric) == MAX_TERMS


def test_a_huge_power_stops_when_nothing_is_new():
    assert len(parse_formula("y ~ (a + b + c)^1e15").parametric) == 7


@pytest.mark.parametrize(
    "right",
    [
        joined("+", MAX_TERMS + 1),
        joined("*", 500),
        f"({joined('+', 500)})^500",
        ":".join([f"({joined('*', 9)})"] * 300),
        f"(1|{joined('/', 1500)})",
    ],
    ids=["sum", "product", "power", "repeated crossing", "nested groups"],
)
def test_expansion_past_the_limit_is_refused(right):
    with pytest.raises(InputError, match="1,000 terms"):
        parse_formula(f"y ~ {right}")
