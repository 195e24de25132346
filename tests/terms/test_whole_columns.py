"""scale() and poly() are set up once, from the rows of the fit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mssm_dist as md


@pytest.fixture(scope="module")
def data():
    random = np.random.default_rng(0)
    x, z = random.normal(-1e3, 5, 200), random.random(200)
    y = np.sin(x / 4) + z**2 + random.normal(size=200) / 3
    return pd.DataFrame({"x": x, "z": z, "y": y, "f": np.tile([*"abc", "a"], 50), "one": 1.1})


@pytest.mark.parametrize(
    "terms",
    ["{0} * f + I({0}^2)", "s({0}, k=6)", "s(z, by={0}, k=5)", "(0 + {0} | f)", "poly({0}, 2)"],
)
def test_scale_is_the_standardized_column_also_in_one_new_row_of_a_saved_model(
    data, terms, tmp_path
):
    data = data.assign(u=(data.x - data.x.mean()) / data.x.std())
    md.save(md.fit("y ~ " + terms.format("scale(x)"), data), tmp_path / "model.zarr")
    model, expected = md.load(tmp_path / "model.zarr"), md.fit("y ~ " + terms.format("u"), data)
    assert [name.replace("scale(x)", "u") for name in model.coef.index] == [*expected.coef.index]
    assert_allclose(model.predict(data[:1]), expected.predict(data[:1]), rtol=1e-5)
    assert ".centre" not in str(model.summary()) + str(model.check())


def test_a_partial_effect_names_its_variable_as_it_was_written(data):
    assert "scale(x)" in md.fit("y ~ s(scale(x))", data).partial_effect("s(scale(x))")


def test_poly_has_orthonormal_columns_and_spans_the_powers(data):
    model = md.fit("y ~ poly(x, 4)", data)
    columns = np.asarray(model.predict(data, type="lpmatrix"))
    assert_allclose(columns.T @ columns, np.diag([200, 1, 1, 1, 1]), atol=1e-9)
    powers = np.polynomial.Polynomial.fit(data.x, data.y, 4)
    assert_allclose(model.predict(data[:3]).fit, powers(data.x[:3]))


def test_columns_of_poly_by_a_factor_carry_their_own_labels(data):
    model = md.fit("y ~ f + f:poly(z, 2, raw=TRUE)", data)
    for level, rows in data.groupby("f"):
        labels = [f"f{level}:poly(z, 2, raw = TRUE){degree}" for degree in (2, 1)]
        assert_allclose(model.coef[labels], np.polyfit(rows.z, rows.y, 2)[:2])


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ("scale(one)", "'one' is constant"),
        ("scale(f)", "must hold numbers"),
        ("poly(f, 2)", "must be a number"),
        ("poly(round(z), 2)", "degree of 1 or less"),
    ],
)
def test_a_variable_that_cannot_be_set_up_is_refused(data, terms, words):
    with pytest.raises(md.InputError, match=words):
        md.fit(f"y ~ {terms}", data)
