"""Missing values, dtypes, column names and indexes of the caller's table."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

import mssm_dist as md

FORMULA = "y ~ f + flag + item + I(flag * v) + s(x, bs='cr') + (1|subject)"


def assert_same_fit(model, other):
    assert list(model.coef.index) == list(other.coef.index)
    np.testing.assert_allclose(model.coef, other.coef, atol=1e-6)


@pytest.mark.parametrize(
    ("column", "dtype"),
    [
        ("y", "Float64"),
        ("x", "float64"),
        ("x", "Float64"),
        ("x", object),
        ("item", "Int8"),
        ("item", object),
        ("flag", "boolean"),
        ("flag", object),
        ("f", "string"),
        ("f", object),
        ("f", "category"),
        ("subject", "category"),
    ],
)
def test_rows_with_a_missing_value_of_any_dtype_are_dropped_and_counted(data, column, dtype):
    missing = data.index % 10 == 3
    holed = data.assign(**{column: data[column].astype(dtype).mask(missing)})
    model, complete = md.fit(FORMULA, holed), md.fit(FORMULA, data[~missing])
    assert (model.n_obs, model.n_dropped) == (424, 47)
    assert_same_fit(model, complete)
    for values in (model.fitted(), model.residuals()):
        np.testing.assert_array_equal(np.isnan(values), missing)
    np.testing.assert_allclose(model.fitted()[~missing], complete.fitted(), atol=1e-6)


@pytest.mark.parametrize(
    "change",
    [
        lambda d: d.assign(unused=np.nan),
        lambda d: d.assign(item=d["item"].astype("uint8")),
        lambda d: d.assign(x=[Decimal(str(x)) for x in d["x"]]),
        lambda d: d.assign(f=pd.Categorical(d["f"], ["unused", "a", "b", "also unused", "c"])),
        lambda d: d.assign(f=pd.Categorical(d["f"], ordered=True)),
        lambda d: d.assign(subject=d["subject"].str[1].astype(float)),
        lambda d: d.set_axis([0] * len(d)),
        lambda d: d.set_index(["trial", "time"]),
        lambda d: d.rename(columns={"z": 7}),
    ],
)
def test_the_form_of_the_table_does_not_change_the_fit(data, change):
    model, plain = md.fit(FORMULA, change(data)), md.fit(FORMULA, data)
    assert_same_fit(model, plain)
    predicted = model.predict(change(data))
    assert predicted.index.equals(change(data).index)
    np.testing.assert_allclose(predicted["fit"], plain.fitted(), atol=1e-6)


def test_columns_named_by_integers_are_reached_with_backticks(data):
    numbered = pd.DataFrame(data[["y", "x"]].to_numpy())
    predicted = md.fit("`0` ~ `1`", numbered).predict(numbered)
    line = np.polyfit(data["x"], data["y"], 1)
    np.testing.assert_allclose(predicted["fit"], np.polyval(line, data["x"]))


def test_a_categorical_keeps_its_order_of_levels(data):
    model = md.fit("y ~ f", data.assign(f=pd.Categorical(data["f"], ["c", "a", "b"])))
    means = data.groupby("f")["y"].mean()
    assert model.coef.to_dict() == pytest.approx(
        {"(Intercept)": means["c"], "fa": means["a"] - means["c"], "fb": means["b"] - means["c"]}
    )


@pytest.mark.parametrize("dtype", [int, float, object, "Int64"])
def test_the_levels_of_numbers_are_in_numeric_order(data, dtype):
    model = md.fit("y ~ factor(item)", data.astype({"item": dtype}))
    assert list(model.coef.index[1:]) == [f"factor(item){item}" for item in range(9, 20)]


def test_rows_of_weight_zero_are_dropped(data):
    model = md.fit(FORMULA, data.assign(wt=data["wt"] * (data["g"] == "no")), weights="wt")
    assert model.n_dropped == (data["g"] == "yes").sum()
    assert_same_fit(model, md.fit(FORMULA, data[data["g"] == "no"], weights="wt"))


def test_the_table_and_the_model_do_not_affect_each_other(data):
    before = data.copy()
    model = md.fit(FORMULA, data, series="trial", time="time", ar1=0.3)
    pd.testing.assert_frame_equal(data, before)
    residuals = model.residuals()
    data.loc[:, "y"] = 0.0
    np.testing.assert_array_equal(model.residuals(), residuals)
