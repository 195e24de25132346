"""interaction(), a:b, ordered(), relevel() and factor(levels=). The labels are those of mgcv."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mssm_dist as md


@pytest.fixture(scope="module")
def data():
    random = np.random.default_rng(0)
    cells = pd.DataFrame(product("pq", "uvw", [-1, 2], range(20)), columns=["a", "b", "n", "x"])
    cells["y"] = np.sin(cells.x / 4) * (cells.a == "p") + random.normal(size=len(cells))
    return cells.assign(cell=cells.a + cells.b).sample(frac=1, random_state=0)


@pytest.mark.parametrize(
    ("variable", "label", "levels"),
    [
        ("interaction(a,b)", "interaction(a, b)", "q.u p.v q.v p.w q.w"),
        ("interaction(a,n,sep='_')", 'interaction(a, n, sep = "_")', "q_-1 p_2 q_2"),
        ("relevel(b,ref='w')", 'relevel(b, ref = "w")', "u v"),
        ("factor(b,c('v','z','w','u'))", 'factor(b, c("v", "z", "w", "u"))', "w u"),
        ("factor(n,levels=c(2,-1))", "factor(n, levels = c(2, -1))", "-1"),
        ("interaction(relevel(a,'q'),n)", 'interaction(relevel(a, "q"), n)', "p.-1 q.2 p.2"),
    ],
)
def test_coefficients_have_the_labels_and_order_of_r(data, variable, label, levels):
    model = md.fit(f"y ~ {variable}", data)
    assert model.coef.index[1:].tolist() == [label + level for level in levels.split()]


@pytest.mark.parametrize(
    ("by", "levels"),
    [
        ("a:b", "p:u p:v p:w q:u q:v q:w"),
        ("ordered(b)", "v w"),
        ('ordered(relevel(b, "v"))', "u w"),
    ],
)
def test_smooths_have_the_labels_and_order_of_mgcv(data, by, levels):
    model = md.fit(f"y ~ a*b + s(x, by={by}, k=4)", data)
    smooths = [label for label in model.term_edf.index if label.startswith("s(")]
    assert smooths == [f"s(x):{by}{level}" for level in levels.split()]


@pytest.mark.parametrize(
    ("terms", "by_hand"),
    [
        ("a*b + s(x, by=a:b, k=5)", "cell + s(x, by=cell, k=5)"),
        ("a*b + s(x, by=interaction(a, b), k=5)", "cell + s(x, by=cell, k=5)"),
        ("s(x, interaction(a, b), bs='fs', k=5, m=1)", "s(x, cell, bs='fs', k=5, m=1)"),
        ("x + (1|interaction(a, b))", "x + s(cell, bs='re')"),
        ("relevel(b, 'w') * x", "b * x"),
    ],
)
def test_a_saved_model_predicts_as_one_of_a_column_made_by_hand(data, terms, by_hand, tmp_path):
    md.save(md.fit(f"y ~ {terms}", data), tmp_path / "model.zarr")
    rows = data[data.b == "v"]
    found = md.load(tmp_path / "model.zarr").predict(rows[["a", "b", "x"]])
    assert_allclose(found, md.fit(f"y ~ {by_hand}", data).predict(rows), atol=1e-4)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("relevel(b, 'z')", "no row has the level 'z'"),
        ("interaction(a, factor(b, c('u', 'v')))", "the data also have 'w'"),
        ("s(x, by=a:n)", "'n' holds numbers"),
    ],
)
def test_levels_that_do_not_fit_the_data_are_refused(data, terms, message):
    with pytest.raises(md.InputError, match=message):
        md.fit(f"y ~ {terms}", data)


def test_curves_by_cell_need_the_means_of_the_cells(data):
    with pytest.warns(md.ModelWarning, match=r"Add '\+ a:b'"):
        md.fit("y ~ a + b + s(x, by=a:b, k=4)", data)
