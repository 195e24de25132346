"""The options of smooths. Expected defaults are those of mgcv's s(), te() and ti()."""

import math

import pytest

from mssm_dist.formula import MarginSpec, parse_expression, parse_formula


def smooth(text):
    (spec,) = parse_formula(f"y ~ {text}").smooths
    return spec


def test_s_defaults_to_one_penalized_thin_plate_margin():
    spec = smooth("s(x, sqrt(b.depth))")
    variables = (parse_expression("x"), parse_expression("sqrt(b.depth)"))
    assert (spec.kind, spec.label, spec.variables) == ("s", "s(x,sqrt(b.depth))", variables)
    assert spec.margins == (MarginSpec(variables, "tp", None, (), False, None, (), ()),)
    assert (spec.by, spec.id, spec.np) == (None, None, True)


def test_by_and_id_stay_out_of_the_label():
    spec = smooth("ti(time, w, by=type, id=1, np=FALSE)")
    assert (spec.label, spec.by.column, spec.id, spec.np) == ("ti(time,w)", "type", "1", False)


def test_a_factor_smooth_keeps_its_inner_basis_and_orders():
    (margin,) = smooth('s(time, series, bs="fs", xt="ps", m=c(2,1), k=21)').margins
    assert (margin.bs, margin.xt, margin.m, margin.k) == ("fs", "ps", (2, 1), 21)


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("te(x, z, k=c(11,6), np=FALSE)", "te(x, z, k=(11, 6), np=False)"),
        ("s(x, k=10L, fx=T, bs='cr')", 's(x, bs="cr", fx=TRUE, k=2*5)'),
        ("s(x)", "s(x, k=-1, fx=F, m=NA, by=NA, xt=NULL, id=NULL, sp=NULL, pc=None)"),
        ("te(x, z)", "te(x, z, k=NA, d=NA, m=NA, bs='cr', np=True)"),
        ("s(x, g, bs='sz', xt='ps')", "s(x, g, bs='sz', xt=list(bs='ps'))"),
        ("s(h, bs='cc', knots=c(0, 24))", "s(h, bs='cc', knots=list(h=(0, 24)))"),
    ],
)
def test_spellings_of_one_smooth_are_equal(one, other):
    assert smooth(one) == smooth(other)


@pytest.mark.parametrize(
    ("text", "field", "expected"),
    [
        ("te(x, z)", "bs", ["cr", "cr"]),
        ("te(x, z)", "k", [5, 5]),
        ("ti(x)", "k", [5]),
        ("te(x, z, w, d=c(2,1))", "bs", ["tp", "cr"]),
        ("te(x, z, w, d=c(2,1))", "k", [25, 5]),
        ("te(x, z, w, d=c(2,1), k=6)", "k", [6, 6]),
        ("te(x, z, w, d=c(2,1), bs=c('ps','cc'))", "bs", ["tp", "cc"]),
        ("te(x, z, fx=c(T,F))", "fx", [True, False]),
        ("te(x, z, m=1)", "m", [(1,), (1,)]),
        ("te(x, z, bs='ps', m=c(2,1))", "m", [(2,), (1,)]),
        ("te(x, z, bs='ps', m=list(c(2,1), NA))", "m", [(2, 1), ()]),
        ("s(x, bs='ps', m=c(2,NA))", "m", [(2, None)]),
        ("te(x, h, bs=c('cr','cc'), knots=list(h=c(0,24)))", "knots", [(), (0, 24)]),
        ("s(h, g, bs='fs', xt='cc', knots=c(-pi, pi))", "knots", [(-math.pi, math.pi)]),
    ],
)
def test_options_reach_each_margin(text, field, expected):
    assert [getattr(margin, field) for margin in smooth(text).margins] == expected


def test_d_deals_the_variables_to_the_margins():
    margins = smooth("te(t, lon, lat, d=c(1,2))").margins
    assert [[v.column for v in margin.variables] for margin in margins] == [["t"], ["lon", "lat"]]
