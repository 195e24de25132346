"""The expansion of a formula. Expected terms are those of mgcv's gam() and lme4's findbars()."""

import pickle

import pytest

from mssm_dist.formula import parse_formula


@pytest.mark.parametrize(
    ("right", "labels"),
    [
        ("a*b*c", "a b c a:b a:c b:c a:b:c"),
        ("(a+b+c)^2", "a b c a:b a:c b:c"),
        ("(a+b+c+d)**3", "a b c d a:b a:c a:d b:c b:d c:d a:b:c a:b:d a:c:d b:c:d"),
        ("(c+a:b+d)^2", "c d c:d a:b c:a:b d:a:b"),
        ("(a+b):(c+d)", "a:c a:d c:b d:b"),
        ("(a+b)*(c+d)", "a b c d a:c a:d b:c b:d"),
        ("a/b/c", "a a:b a:b:c"),
        ("(a+b)/c", "a b a:b:c"),
        ("a/(b+c)", "a a:b a:c"),
        ("(a+b) %in% (c+d)", "a:c:d c:d:b"),
        ("a*b - b:a", "a b"),
        ("a + a + a:a + a^2", "a"),
        ("b:a", "b:a"),
        ("-a + a", "a"),
        ("log(a)*factor(b)", "log(a) factor(b) log(a):factor(b)"),
        ("1", ""),
    ],
)
def test_terms_expand_in_the_order_of_r(right, labels):
    assert [term.label for term in parse_formula(f"y ~ {right}").parametric] == labels.split()


def test_an_interaction_is_named_as_gam_names_its_coefficient():
    assert parse_formula("y ~ b:a + a + b + s(x)").parametric[-1].label == "a:b"


@pytest.mark.parametrize("right", ["a", "1 + a", "a - 1 + 1", "0 + a - 0", "a - (b - 1)"])
def test_the_intercept_is_kept(right):
    assert parse_formula(f"y ~ {right}").intercept


@pytest.mark.parametrize("right", ["a - 1", "-1 + a", "a + 0", "a + -1", "a*(b - 1)", "a - (1)"])
def test_the_intercept_is_removed(right):
    assert not parse_formula(f"y ~ {right}").intercept


def test_a_one_sided_formula_has_no_response():
    formula = parse_formula("~ s(z)")
    assert (formula.response, formula.columns) == (None, ("z",))


def test_operators_in_the_response_are_arithmetic():
    assert parse_formula("y / n ~ x").response.text == "y/n"


def test_offsets_are_set_apart_and_counted_once():
    formula = parse_formula("y ~ offset(log(n)) + x + offset(log(n)) + offset(2*w)")
    assert [offset.text for offset in formula.offsets] == ["log(n)", "2 * w"]
    assert [term.label for term in formula.parametric] == ["x"]


def test_columns_are_those_in_use_in_order_of_appearance():
    formula = parse_formula("log(y) ~ s(t, by=g) + a*b + gone + offset(n) + (1|id) + t - gone")
    assert formula.columns == ("y", "t", "g", "a", "b", "n", "id")


def test_names_may_be_dotted_backticked_or_unicode():
    formula = parse_formula("größe ~ b.depth +\n  `reaction time`:समय +  # why\n  s(`a b`, `x`)")
    assert formula.columns == ("größe", "b.depth", "reaction time", "समय", "a b", "x")
    assert formula.parametric[1].label == "`reaction time`:समय"
    assert formula.smooths[0].label == "s(`a b`,x)"


def test_only_an_exactly_repeated_smooth_is_dropped():
    smooths = parse_formula("y ~ s(x) + s(z) + s( x ) + s(x, k=5) + s(w) - s(w)").smooths
    assert [(s.label, s.margins[0].k) for s in smooths] == [
        ("s(x)", None),
        ("s(z)", None),
        ("s(x)", 5),
    ]


@pytest.mark.parametrize(
    ("bar", "labels"),
    [
        ("(1|g)", "s(g)"),
        ("(1|factor(g))", "s(g)"),
        ("(0 + x|g)", "s(g,x)"),
        ("(x - 1|g)", "s(g,x)"),
        ("(0 + x:z|g)", "s(g,x,z)"),
        ("(1|a:b)", "s(a,b)"),
        ("(1|a/b/c)", "s(c,b,a) s(b,a) s(a)"),
        ("(x + z||g)", "s(g) s(g,x) s(g,z)"),
        ("(0 + x||g)", "s(g,x)"),
        ("(x||a/b)", "s(b,a) s(a) s(b,a,x) s(a,x)"),
    ],
)
def test_bars_expand_as_in_lme4(bar, labels):
    formula = parse_formula(f"y ~ {bar}")
    assert [smooth.label for smooth in formula.smooths] == labels.split()
    assert formula.intercept


def test_a_bar_is_a_random_effect_of_its_group_as_a_factor():
    (bar,) = parse_formula("y ~ (0 + x|g)").smooths
    (smooth,) = parse_formula("y ~ s(factor(g), x, bs='re')").smooths
    assert bar.margins == smooth.margins
    assert [variable.as_factor for variable in bar.variables] == [True, False]


def test_a_formula_survives_pickling_and_can_be_a_key():
    formula = parse_formula("log(y) ~ a*b + te(x, z, by=g) + (1|id) + offset(n)")
    assert {formula: "found"}[pickle.loads(pickle.dumps(formula))] == "found"
