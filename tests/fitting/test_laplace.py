"""The Laplace criterion against dense algebra, and its gradient against finite differences."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import mssm_dist as md
from mssm_dist.crossproducts.shards.equations import sharded_equations
from mssm_dist.crossproducts.shards.partition import local_shards
from mssm_dist.design.response_summary import ResponseSummary
from mssm_dist.families import Binomial, Gamma, InverseGaussian, ScaledT
from mssm_dist.fitting.criterion import Criterion
from mssm_dist.fitting.laplace import Laplace
from mssm_dist.fitting.objective import EXPECTED, ShardedObjective, working_parts
from mssm_dist.fitting.steps.shapes import Shapes
from tests.families import oracle
from tests.fitting.test_pirls import LAYOUTS, SMOOTHS, TRIALS, fit_in_layout, fixed, frame_of
from tests.linalg.dense import Problem

FAMILIES = [*oracle.USUAL, Binomial(link="cloglog"), Gamma(link="identity"), InverseGaussian()]


def dense_criterion(dense, family):
    """With the observed Hessian, and at the best scale."""
    problem, penalty = dense.problem, dense.penalties.sum(axis=0)
    x, frame = problem.matrix, problem.observed.rows.frame
    eta, weights = x @ dense.coef + frame["offset"].to_numpy(), frame["weight"].to_numpy(float)

    def rows(at, scale=1.0):
        return oracle.log_likelihoods(family, at, problem.y, weights, scale)

    observed = -oracle.slope(lambda at: oracle.slope(rows, at), eta)
    penalized = np.diag(penalty) > 0
    log_ratio = np.linalg.slogdet(x.T * observed @ x + penalty)[1]
    log_ratio -= np.linalg.slogdet(penalty[np.ix_(penalized, penalized)])[1]

    def at_scale(log_scale):
        twice = dense.coef @ penalty @ dense.coef / np.exp(log_scale) + log_ratio
        twice -= np.sum(~penalized) * (np.log(2 * np.pi) + log_scale)
        return twice / 2 - rows(eta, np.exp(log_scale)).sum()

    return optimize.minimize_scalar(at_scale, (-3, -2)).fun if family.has_scale else at_scale(0.0)


def evaluator(problem, coef):
    """The evaluation at log λ and the logarithms of the shapes, one after the other."""
    plan, summary = problem.plan, ResponseSummary.of(problem.plan, problem.observed)
    family, shards = plan.spec.family, local_shards(plan, problem.observed, summary)
    first = sharded_equations(plan, working_parts(shards, family, None, EXPECTED)).system
    objective = ShardedObjective(Criterion.of(plan, first, None), shards)
    start, count = plan.design.shifted(coef, -summary.centres(plan)), len(family.shapes)

    def evaluate(point):
        log_smoothing, values = np.split(point, [len(point) - count])
        shapes = Shapes(values, np.ones(count, dtype=bool), values - 9, values + 9)
        return Laplace(objective, start, shapes, 1.0).evaluate(log_smoothing)

    return evaluate


@pytest.mark.parametrize("family", FAMILIES, ids=oracle.label)
def test_the_criterion_is_the_dense_one_and_its_gradient_that_of_differences(family):
    dense = fixed(family, SMOOTHS)
    evaluate = evaluator(dense.problem, dense.coef)
    log_smoothing = np.log(dense.problem.plan.spec.control.fixed_smoothing)
    point = np.r_[log_smoothing, log_smoothing, family.shapes]
    at = evaluate(point)
    assert at.criterion == pytest.approx(dense_criterion(dense, family), abs=1e-5)
    differences = [
        (evaluate(point + step).criterion - evaluate(point - step).criterion) / 2e-3
        for step in 1e-3 * np.eye(len(point))
    ]
    assert_allclose(np.r_[at.gradient, at.shape_gradient], differences, atol=2e-4)


def test_layouts_and_solvers_reach_the_same_optimum_with_negative_weights():
    frame = frame_of(ScaledT(df=5, sigma=0.7), "equal")
    problem = Problem.of(TRIALS, frame, family=ScaledT(), weights="weight", method="laplace")
    expected = fit_in_layout(problem, problem.plan)
    rows = expected.design.matrix(problem.observed.rows)
    se = np.sqrt(expected.posterior.variances(rows))
    for layout in ("shards of grids", "sparse", "qr"):
        _, options, n_shards = LAYOUTS[layout]
        found = fit_in_layout(problem, problem.planned(**options), n_shards)
        assert found.spec.method == "laplace"
        assert found.reml == pytest.approx(expected.reml, abs=1e-4)
        assert_allclose(rows @ (found.coef - expected.coef) / se, 0, atol=0.01)


def test_the_gradient_in_a_covariance_of_random_effects_is_that_of_differences():
    problem = Problem.of("y ~ s(x, k=5) + (x | group)", binary(200, 25), family=Binomial())
    evaluate = evaluator(problem, np.zeros(problem.plan.design.n_coef))
    point = np.array([0.3, -0.5, 0.6, 0.2])
    differences = [
        (evaluate(point + step).criterion - evaluate(point - step).criterion) / 2e-3
        for step in 1e-3 * np.eye(len(point))
    ]
    assert_allclose(evaluate(point).gradient, differences, atol=2e-4)


def binary(n_rows, n_groups):
    rng = np.random.default_rng(0)
    x, group = rng.uniform(size=n_rows), np.arange(n_rows) % n_groups
    y = rng.logistic(size=n_rows) < x + 1.5 * rng.normal(size=n_groups)[group]
    return pd.DataFrame({"y": 1 * y, "x": x, "group": pd.Categorical(group)})


@pytest.mark.parametrize(("n_rows", "n_groups"), [(400, 100), (100, 100)])
def test_the_optimum_is_the_least_criterion_among_fixed_smoothing_values(n_rows, n_groups):
    data, formula = binary(n_rows, n_groups), "y ~ x + (1 | group)"
    model = md.fit(formula, data, "binomial")
    assert model.method == "laplace"
    for factor in (0.98, 1.02):
        control = md.Control(fixed_smoothing=factor * model.smoothing)
        assert md.fit(formula, data, "binomial", control=control).reml > model.reml - 1e-6


@pytest.mark.parametrize(
    ("formula", "n_rows", "n_groups", "family", "method"),
    [
        ("y ~ s(x)", 30_000, 20, "binomial", "laplace"),
        ("y ~ s(x)", 30_000, 20, "scaled_t", "pql"),
        ("y ~ s(x)", 100, 20, "gaussian", "pql"),
        ("y ~ x + (1 | group)", 3000, 1500, "binomial", "pql"),
        ("y ~ s(x, group, bs='fs')", 1000, 20, "poisson", "laplace"),
        ("y ~ s(x, group, bs='fs')", 30_000, 20, "poisson", "pql"),
    ],
)
def test_auto_chooses_by_size(formula, n_rows, n_groups, family, method):
    assert Problem.of(formula, binary(n_rows, n_groups), family=family).plan.spec.method == method


def test_under_separation_the_fit_is_that_of_pql_and_says_so():
    data = binary(200, 4)
    data.loc[data.group == 3, "y"] = 0
    with pytest.warns(md.ModelWarning, match="Separation|No optimum") as warned:
        found, expected = (
            md.fit("y ~ s(x) + group", data, "binomial", method=name) for name in ("laplace", "pql")
        )
    assert found.method == "pql"
    assert sum("No optimum" in str(each.message) for each in warned) == 1
    assert found.coef.equals(expected.coef)


def test_a_ridge_between_two_penalties_does_not_send_the_fit_back_to_pql():
    rng = np.random.default_rng(9)
    x = rng.random(250)
    data = pd.DataFrame({"x": x, "y": rng.binomial(1, 1 / (1 + np.exp(-1.5 * np.sin(6 * x))))})
    model = md.fit('y ~ s(x, bs="ad", k=15, m=3)', data, "binomial")
    assert (model.method, model.converged) == ("laplace", True)
