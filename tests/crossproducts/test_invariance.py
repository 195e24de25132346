"""Chunks, row order and units do not change a fit."""

from dataclasses import replace
from functools import cache
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mssm_dist as md
from mssm_dist.crossproducts.chunks import cut, make_chunk
from mssm_dist.crossproducts.statistics import Statistics
from mssm_dist.design import layout
from mssm_dist.design.error_model import AR1
from tests.linalg.dense import Problem, study

FORMULA = (
    'y ~ type + s(time, by=type, bs="ps", k=7) + s(w, k=4) + ti(time, w, k=c(4,3))'
    ' + s(item, bs="re") + s(time, series, bs="fs", xt="ps", m=c(2,1), k=5)'
)
LAYOUTS = [{}, {"products": True}, {"levels": True}, {"levels": True, "products": True}]
FRAME = study(n_trials=30, gaps=True)
quick = settings(max_examples=10, deadline=None, derandomize=True, database=None)


@cache
def problem():
    return Problem.of(FORMULA, FRAME, weights="weight", ar1=0.4)


@quick
@given(edges=st.sets(st.integers(1, 29), max_size=5), seed=st.integers(0, 99))
@pytest.mark.parametrize("options", LAYOUTS, ids=str)
@pytest.mark.slow
def test_any_chunks_in_any_order_add_up_to_the_dense_solution(options, edges, seed):
    plan, observed = problem().planned(**options), problem().observed
    parts = [observed[slice(*pair)] for pair in pairwise([0, *sorted(edges), 30])]
    chunks = []
    for index in np.random.default_rng(seed).permutation(len(parts)):
        part = parts[index]
        chunk, y = make_chunk(plan.layout, part.rows, part.bounds), part.rows.numbers("y")
        chunks.append(Statistics.of(plan, chunk, np.c_[y**2, y], part.weighting, [AR1(0.4)]))
    total = Statistics.total(chunks)
    system = replace(total, responses=[total.responses[0][1:]]).equations(plan, AR1(0.4)).system
    solution = system.solve(np.ones(len(system.penalties)))
    x, y, _ = problem().whitened(0.4)
    hessian = x.T @ x + problem().penalties.sum(axis=0)
    assert_allclose(system.coefficients(solution), np.linalg.solve(hessian, x.T @ y), atol=1e-8)
    assert solution.log_determinant == pytest.approx(np.linalg.slogdet(hessian)[1], rel=1e-10)


@given(lengths=st.lists(st.integers(1, 50), min_size=1, max_size=30), most=st.integers(1, 200))
@settings(quick, max_examples=50)
def test_chunks_hold_each_series_once(lengths, most):
    runs = cut(np.r_[0, np.cumsum(lengths)], most)
    assert [i for run in runs for i in range(run.start, run.stop)] == list(range(len(lengths)))


def fit(frame, ar1, shared):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(layout, "_NEGLIGIBLE_COST", 0)
        patch.setattr(layout, "_cost", lambda choice, *_: float(choice.shared != shared))
        return md.fit(FORMULA, frame, series="trial", time="time", weights="weight", ar1=ar1)


@cache
def reference(ar1):
    model = fit(FRAME, ar1, shared=False)
    return model, model.predict(FRAME)


def assert_same_fit(model, frame, ar1, unit=1.0, offset=0.0):
    (expected, wanted), found = reference(ar1), model.predict(frame).loc[FRAME.index]
    assert model.converged
    assert (np.abs((found.fit - offset) / unit - wanted.fit) < 0.01 * wanted.se).all()
    assert_allclose(found.se / unit, wanted.se, rtol=2e-3)
    assert model.edf == pytest.approx(expected.edf, abs=0.05)
    assert model.scale / unit**2 == pytest.approx(expected.scale, rel=1e-3)


@quick
@given(seed=st.integers(0, 99), ar1=st.sampled_from([None, 0.4]), shared=st.booleans())
@pytest.mark.slow
def test_any_row_order_gives_the_same_fit(seed, ar1, shared):
    frame = FRAME.sample(frac=1, random_state=seed)
    model = fit(frame, ar1, shared)
    assert_same_fit(model, frame, ar1)
    assert_allclose(model.fitted(), model.predict(frame).fit, atol=1e-9)


@quick
@given(
    unit=st.sampled_from([1e-15, 1e-6, 1e6]),
    level=st.sampled_from([0, 5e4, -1e7]),
    ar1=st.sampled_from([None, "estimate"]),
    shared=st.booleans(),
)
@pytest.mark.slow
def test_volts_with_a_dc_offset_give_the_same_fit(unit, level, ar1, shared):
    frame = FRAME.assign(y=(FRAME.y + level) * unit)
    assert_same_fit(fit(frame, ar1, shared), frame, ar1, unit, level * unit)


@quick
@given(
    units=st.tuples(*[st.sampled_from([1e-6, 1.0, 1e3, 1e6])] * 2),
    origin=st.sampled_from([0, -3, 2000]),
    shared=st.booleans(),
)
@pytest.mark.slow
def test_covariates_in_other_units_give_the_same_fit(units, origin, shared):
    frame = FRAME.assign(time=(FRAME.time + origin) * units[0], w=(FRAME.w + origin) * units[1])
    assert_same_fit(fit(frame, 0.4, shared), frame, 0.4)
