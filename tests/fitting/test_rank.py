"""Collinear and nearly collinear models."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mssm_dist as md
from mssm_dist.fitting.rank import find_rank
from tests.linalg.dense import study

SOLVERS = ["auto", "blocked", "sparse", "qr"]
REST = 's(x, k=6) + s(g, bs="re")'


def nearly_singular(distance):
    """`b` is `a` plus a trace of `apart`, so that a + b and a + apart are one model."""
    rng = np.random.default_rng(0)
    a, x, apart = rng.normal(size=(3, 300))
    g = np.arange(300) % 10
    y = a + apart + np.sin(x) + rng.normal(size=10)[g] + rng.normal(size=300) / 3
    columns = {"y": y, "a": a, "b": a + distance * apart, "apart": apart, "x": x}
    return pd.DataFrame(columns | {"g": g.astype(str)})


def assert_same_fit(model, expected, frame):
    found, wanted = model.predict(frame), expected.predict(frame)
    assert (np.abs(found.fit - wanted.fit) <= 0.01 * wanted.se).all()
    assert_allclose(found.se, wanted.se, rtol=1e-3)
    assert model.edf == pytest.approx(expected.edf, abs=0.02)


@pytest.mark.parametrize("distance", [3e-6, 1e-7, 1e-9])
@pytest.mark.parametrize("solver", ["qr", "auto"])
def test_qr_stays_accurate_on_a_nearly_singular_model_and_auto_switches_to_it(solver, distance):
    frame = nearly_singular(distance)
    with pytest.warns(md.ModelWarning, match="ill-conditioned.*'a', 'b'"):
        model = md.fit(f"y ~ a + b + {REST}", frame, solver=solver)
    assert (model.solver, model.converged) == ("qr", True)
    assert_same_fit(model, md.fit(f"y ~ a + apart + {REST}", frame), frame)


@pytest.mark.parametrize("distance", [3e-6, 1e-7, 1e-9])
@pytest.mark.parametrize("solver", ["blocked", "sparse"])
def test_the_normal_equations_warn_of_a_nearly_singular_model(solver, distance):
    with pytest.warns(md.ModelWarning) as caught:
        md.fit(f"y ~ a + b + {REST}", nearly_singular(distance), solver=solver)
    assert "'a', 'b'" in str(caught[0].message)
    assert 'solver="qr"' in str(caught[0].message)


@pytest.mark.parametrize("solver", SOLVERS)
def test_the_later_of_collinear_terms_is_dropped_and_all_are_named(solver):
    frame = nearly_singular(1.0)
    with pytest.warns(md.ModelWarning, match="'a', 'apart', 'b' are collinear"):
        model = md.fit(f"y ~ a + apart + b + {REST}", frame, solver=solver)
    assert model.coef["b"] == model.term_edf["b"] == 0
    assert_same_fit(model, md.fit(f"y ~ a + apart + {REST}", frame), frame)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_line_beside_its_smooth_gives_the_fit_of_the_smooth(solver):
    frame = nearly_singular(1.0)
    with pytest.warns(md.ModelWarning, match=r"'x', 's\(x\)' are collinear"):
        model = md.fit(f"y ~ x + {REST}", frame, solver=solver)
    assert_same_fit(model, md.fit(f"y ~ {REST}", frame), frame)


@pytest.mark.parametrize("solver", SOLVERS)
def test_an_empty_cell_leaves_the_means_of_the_others(solver):
    frame = study().query("not (type == 'b' and subject == 's2')")
    with pytest.warns(md.ModelWarning, match="type:subject"):
        model = md.fit("y ~ type * subject", frame, solver=solver)
    assert_allclose(model.fitted(), frame.groupby(["type", "subject"]).y.transform("mean"))
    assert model.edf == 5


def test_nested_smooths_are_fitted_alike_and_without_a_warning():
    frame = nearly_singular(1.0)
    with warnings.catch_warnings(action="error"):
        fits = [md.fit("y ~ s(x, k=6) + s(x, a, k=15)", frame, solver=s) for s in SOLVERS]
    for model in fits[:-1]:
        assert_same_fit(model, fits[-1], frame)


def test_each_dependent_column_is_found_with_its_partners():
    a, b, c = np.random.default_rng(0).normal(size=(3, 20))
    matrix = np.column_stack([a, 0 * a, 1e6 * b, a - b, c, 1e-6 * c])
    rank = find_rank(np.arange(6), np.linalg.qr(matrix, mode="r"), 1e-11)
    assert [(d.column, d.partners) for d in rank.dependences] == [(1, []), (3, [0, 2]), (5, [4])]
