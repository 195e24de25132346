"""Knots, point constraints and random margins, beyond their agreement with mgcv."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mssm_dist as md


@pytest.fixture(scope="module")
def data():
    random = np.random.default_rng(0)
    x, z, g = random.random(400), random.random(400), random.integers(0, 12, 400)
    y = np.sin(5 * x + g / 3) + np.cos(4 * z) * x + random.normal(size=400) / 3
    return pd.DataFrame({"x": x, "z": z, "y": y, "g": g})


@pytest.mark.parametrize("smooth", ["te(x, z{})", "t2(x, z{})", "s(x, z, k=12{})"])
def test_a_point_constraint_moves_only_the_intercept(data, smooth):
    model = md.fit("y ~ " + smooth.format(", pc=list(z=0.2, x=0.7)"), data)
    centred = md.fit("y ~ " + smooth.format(""), data)
    assert_allclose(model.fitted(), centred.fitted(), atol=1e-3)
    at_point = model.predict(pd.DataFrame({"x": [0.7], "z": [0.2]}))
    assert at_point.fit[0] == pytest.approx(model.coef["(Intercept)"])


def test_a_random_margin_gives_one_fit_by_every_solver_and_the_population_for_a_new_level(data):
    formula = 'y ~ s(I(x), k=6) + te(x, factor(g), bs=c("cr","re"))'
    model = md.fit(formula, data)
    for solver in ("sparse", "qr"):
        assert_allclose(md.fit(formula, data, solver=solver).fitted(), model.fitted(), atol=1e-3)
    assert_allclose(model.predict(data.assign(g=99)), model.predict(data, random=False))


@pytest.mark.parametrize(
    ("smooth", "words"),
    [
        ("s(x, bs='cr', knots=c(0, 0.5, 1))", "takes 10 knots, and not 3"),
        ("s(x, bs='ps', knots=c(0, 0.5, 1))", "takes 14 knots or the two end points"),
        ("s(x, bs='bs', knots=c(0.1, 1))", "beyond the knots"),
        ("s(x, bs='bs', k=7, knots=seq(0, 1, by=0.1))", "beyond the inner knots"),
        ("s(x, bs='cp', knots=c(0, 0.5))", "beyond the cycle"),
        ("s(x, knots=c(0, 1))", "at least k=10"),
        ("s(x, bs='bs', m=c(2,3))", "does not suit"),
        ("s(x, bs='ad', k=6)", "k=8 or more"),
        ("s(I(180 * x), z, bs='sos')", "latitude from -90 to 90"),
        ("s(x, z, bs='sos', m=2)", "only m=0"),
        ("te(x, g, bs=c('cr','re'))", r"factor\(g\)"),
    ],
)
def test_a_basis_that_does_not_suit_the_data_is_refused(data, smooth, words):
    with pytest.raises(md.InputError, match=words):
        md.fit(f"y ~ {smooth}", data)


def test_an_adaptive_smooth_with_one_penalty_has_the_reml_of_a_p_spline(data):
    adaptive, plain = (md.fit(f"y ~ s(x, k=15, {bs})", data) for bs in ("bs='ad', m=1", "bs='ps'"))
    assert adaptive.reml == pytest.approx(plain.reml, abs=1e-4)
