"""The criterion against dense algebra, and its derivatives against finite differences."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mssm_dist.crossproducts.statistics import one_pass
from mssm_dist.design.error_model import AR1
from mssm_dist.fitting.reml import Reml
from tests.linalg.dense import Problem, study

TRIALS = 's(time, series, bs="fs", k=4)'
FORMULAS = [
    f"y ~ type + s(time, by=type, k=5, id=1) + te(w, time, k=c(3,4)) + {TRIALS}",
    f'y ~ s(time, k=5) + s(time, subject, bs="sz", k=4) + s(series, bs="re") + {TRIALS}',
]
LAYOUTS = [{}, {"levels": True}, {"levels": True, "products": True}]


def reml_of(formula, **layout):
    problem = Problem.of(formula, study(gaps=True), weights="weight", ar1=0.5, select=True)
    plan, design = problem.planned(**layout), problem.plan.design
    equations = one_pass(plan, problem.observed, problem.y[:, None], [AR1(0.5)]).equations(
        plan, AR1(0.5)
    )
    n_unpenalized = design.n_coef - design.penalties.rank
    reml = Reml(
        equations.system, design.penalty_map, plan.n_rows, n_unpenalized, equations.log_jacobian
    )
    return problem, reml, np.random.default_rng(0).uniform(-2, 2, design.penalty_map.shape[1])


def differences(function, at, step=1e-4):
    changes = step * np.eye(len(at))
    return np.array([function(at + c) - function(at - c) for c in changes]) / (2 * step)


@pytest.mark.parametrize("layout", LAYOUTS, ids=str)
@pytest.mark.parametrize("formula", FORMULAS)
def test_the_criterion_is_the_marginal_likelihood_of_the_mixed_model(formula, layout):
    problem, reml, at = reml_of(formula, **layout)
    x, y, log_jacobian = problem.whitened(0.5)
    penalty = np.tensordot(reml.penalty_map @ np.exp(at), problem.penalties, 1)
    random = np.diag(penalty) > 0
    fixed, z = x[:, ~random], x[:, random]
    covariance = np.eye(len(y)) + z @ np.linalg.solve(penalty[np.ix_(random, random)], z.T)
    weighted = np.linalg.solve(covariance, fixed)
    residuals = y - fixed @ np.linalg.solve(fixed.T @ weighted, weighted.T @ y)
    residual_df = len(y) - fixed.shape[1]
    scale = residuals @ np.linalg.solve(covariance, residuals) / residual_df
    twice = residual_df * (1 + np.log(2 * np.pi * scale)) + np.linalg.slogdet(covariance)[1]
    expected = (twice + np.linalg.slogdet(fixed.T @ weighted)[1]) / 2 - log_jacobian
    for found in (reml.value(at), reml.evaluate(at).criterion, problem.reml(0.5)(at)):
        assert found == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("known_scale", [None, 0.7])
@pytest.mark.parametrize("layout", LAYOUTS, ids=str)
@pytest.mark.parametrize("formula", FORMULAS)
def test_gradient_and_hessian_match_finite_differences(formula, layout, known_scale):
    _, reml, at = reml_of(formula, **layout)
    reml = replace(reml, known_scale=known_scale)
    found = reml.evaluate(at)
    assert_allclose(found.gradient, differences(reml.value, at), atol=1e-6)
    of_allowed = differences(lambda point: reml.evaluate(point).edf, at)
    assert_allclose(np.diag(found.edf) - found.trace_products, of_allowed, atol=1e-6)
    of_used = differences(lambda point: reml.evaluate(point).wiggliness, at)
    assert_allclose(
        np.diag(found.wiggliness) - 2 * found.gradient_products - found.profiled_curvature,
        of_used,
        atol=1e-6,
    )


@pytest.mark.parametrize("formula", FORMULAS)
def test_the_average_information_matches_dense_algebra(formula):
    problem, reml, at = reml_of(formula, levels=True, products=True)
    found = reml.evaluate(at)
    x, y, _ = problem.whitened(0.5)
    penalties = np.tensordot((reml.penalty_map * np.exp(at)).T, problem.penalties, 1)
    inverse = np.linalg.inv(x.T @ x + penalties.sum(axis=0))
    gradient_products = penalties @ (inverse @ x.T @ y)
    expected = (
        gradient_products
        @ (np.linalg.pinv(penalties.sum(axis=0)) - inverse)
        @ gradient_products.T
        / found.scale
    )
    assert_allclose(found.information, expected, atol=1e-7)


def test_a_large_border_keeps_the_exact_hessian_of_its_small_penalties(monkeypatch):
    _, reml, at = reml_of(FORMULAS[0])
    whole = reml.evaluate(at).trace_products
    monkeypatch.setattr("mssm_dist.linalg.system.EXACT_PRODUCTS", 20)
    monkeypatch.setattr("mssm_dist.fitting.reml.EXACT_PRODUCTS", 20)
    part = reml_of(FORMULAS[0])[1].evaluate(at).trace_products
    known = ~np.isnan(part)
    assert 0 < known.sum() < known.size
    assert_allclose(part[known], whole[known], atol=1e-10)


def test_all_layouts_start_from_the_same_smoothing():
    starts = [reml_of(FORMULAS[0], **layout)[1].start() for layout in LAYOUTS]
    assert_allclose(starts[1:], [starts[0]] * 2, atol=1e-9)
