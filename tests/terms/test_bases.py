"""What must hold for every basis, whatever mgcv does."""

import numpy as np
import pandas as pd
import pytest

import mssm_dist as md
from mssm_dist.terms.basis import Sample
from mssm_dist.terms.thin_plate import thin_plate

SMOOTHS = [
    "s(x)",
    "s(x, m=3)",
    "s(x, bs='cr')",
    "s(x, bs='cc')",
    "s(x, bs='ps')",
    "te(x, z, bs=c('ps', 'tp'))",
    "s(x, g, bs='fs', k=5)",
    "s(x, g, bs='sz', k=5, id=1)",
]


def simulate(n_rows):
    rng = np.random.default_rng(0)
    x, z, group = rng.random(n_rows), rng.random(n_rows), rng.integers(4, size=n_rows)
    y = np.sin(6 * x + group) + np.sin(5 * x) + x * z + rng.normal(0, 0.3, n_rows)
    return pd.DataFrame({"x": x, "z": z, "g": pd.Categorical(group), "y": y})


def assert_same_fit(formula, data, changed):
    expected = md.fit(formula, data).predict(data)
    found = md.fit(formula, changed).predict(changed).sort_index()
    np.testing.assert_allclose((found["fit"] - expected["fit"]) / expected["se"], 0, atol=0.01)


@pytest.mark.parametrize("smooth", SMOOTHS)
@pytest.mark.parametrize(("unit", "origin"), [(1e-6, 0), (1e6, 1.7e12)])
def test_the_fit_does_not_depend_on_units_origin_or_row_order(smooth, unit, origin):
    data = simulate(200)
    changed = data.assign(x=origin + unit * data["x"], z=unit * data["z"])
    assert_same_fit(f"y ~ {smooth}", data, changed.sample(frac=1, random_state=0))


@pytest.mark.parametrize("smooth", ["s(x)", "s(x, z, k=12)"])
def test_thin_plate_knots_among_many_points_do_not_depend_on_row_order(smooth):
    data = simulate(2300)
    assert_same_fit(f"y ~ {smooth}", data, data.sample(frac=1, random_state=0))


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("skew", [0.1, 1.0])
def test_a_thin_plate_spline_on_a_line_is_spanned_by_the_kernels_leading_eigenvectors(order, skew):
    x = np.sort(np.exp(skew * np.random.default_rng(0).normal(size=300)))
    kernel = np.abs(x[:, None] - x) ** (2 * order - 1)
    values, vectors = np.linalg.eigh(kernel)
    leading = vectors[:, np.argsort(-np.abs(values))[:10]]
    functions = thin_plate(Sample(x[:, None], np.ones(300, dtype=int)), 10, order).functions
    radial = functions.radial[:, :-order]
    radial = radial / np.linalg.norm(radial, axis=0)
    np.testing.assert_allclose(leading @ (leading.T @ radial), radial, atol=1e-7)
    expected = (-1) ** order * kernel @ functions.radial[:, :-order]
    np.testing.assert_allclose(functions(x[:, None])[:, :-order], expected, atol=1e-7)


def test_a_cyclic_smooth_repeats_with_the_period_of_its_end_points():
    data = simulate(200)
    model = md.fit("y ~ s(x, bs='cc', knots=c(-0.5, 1.5))", data)
    np.testing.assert_allclose(model.predict(data.assign(x=data["x"] - 4)), model.predict(data))


def test_a_piecewise_linear_p_spline_goes_on_with_the_slope_at_each_end():
    data = simulate(200)
    line = data.assign(y=2 * data["x"] + np.resize([1e-4, -1e-4], len(data)))
    model = md.fit("y ~ s(x, bs='ps', m=c(0,2))", line)
    with pytest.warns(md.ModelWarning, match="far outside"):
        predicted = model.predict(pd.DataFrame({"x": [-1.0, 2.0]}))
    np.testing.assert_allclose(predicted["fit"], [-2, 4], atol=1e-3)


def test_deviations_sum_to_zero_over_the_levels():
    model = md.fit("y ~ s(x) + s(x, g, bs='sz')", simulate(200))
    grid = pd.DataFrame({"x": np.linspace(0, 1, 7)})
    curves = [model.predict(grid.assign(g=level))["fit"] for level in range(4)]
    np.testing.assert_allclose(
        np.mean(curves, axis=0), model.predict(grid, exclude="s(x,g)")["fit"]
    )
