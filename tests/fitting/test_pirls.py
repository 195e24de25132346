"""Generalized fits against a dense Newton solve, in every layout and by every solver."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mssm_dist as md
from mssm_dist.crossproducts.chunks import cut
from mssm_dist.crossproducts.shards.collection import LocalShards
from mssm_dist.crossproducts.shards.partition import make_shard
from mssm_dist.design.response_summary import ResponseSummary
from mssm_dist.families import NegativeBinomial, ScaledT
from mssm_dist.fitting.estimators import fit_shards
from tests.families import oracle
from tests.linalg.dense import Problem, study
from workflows.simulations.data import simulation_1

SMOOTHS = 'y ~ type + s(time, bs="ps", k=6) + s(w, k=4) + offset(offset)'
TRIALS = f'{SMOOTHS} + s(item, bs="re") + s(time, series, bs="fs", xt="ps", m=c(2,1), k=4)'
LAYOUTS = {
    "rows": ("several", {}, 1),
    "products": ("several", {"products": True}, 1),
    "levels": ("own", {"levels": True}, 1),
    "shared grids": ("equal", {"levels": True, "products": True}, 1),
    "own grids": ("own", {"levels": True, "products": True}, 1),
    "shards of rows": ("several", {"levels": True}, 3),
    "shards of grids": ("several", {"levels": True, "products": True}, 3),
    "sparse": ("several", {"solver": "sparse"}, 2),
    "qr": ("several", {"solver": "qr"}, 2),
}
usual = pytest.mark.parametrize("family", oracle.USUAL, ids=oracle.label)


@cache
def frame_of(family, grids="several"):
    frame = study(grids)
    weights = 2 * frame.weight.to_numpy()
    mean, y = oracle.draw(family, frame.y.to_numpy() - frame.y.mean(), weights)
    spread = family.link_function.function(mean).std()
    return frame.assign(y=y, weight=weights, offset=spread * (frame.x - 0.5) / 2)


@cache
def fixed(family, formula, grids="several"):
    """With λ near the data's own curvature, whatever the units of η."""
    frame = frame_of(family, grids)
    level = family.link_function.function(np.array([frame.y.mean()]))
    smoothing = 20 * oracle.information(family, level, np.ones(1))[0]
    control = md.Control(fixed_smoothing=smoothing)
    options = {"weights": "weight", "method": "pql", "control": control}
    problem = Problem.of(formula, frame, family=family, **options)
    n_smoothing = len(problem.plan.design.smoothing_names)
    return oracle.DenseFit.of(problem, family, np.full(n_smoothing, smoothing))


def fit_in_layout(problem, plan, n_shards=1):
    observed = problem.observed
    summary, runs = (
        ResponseSummary.of(plan, observed),
        cut(observed.bounds, plan.n_rows // n_shards + 14),
    )
    assert len(runs) >= n_shards
    shards = LocalShards([make_shard(plan, observed[run], summary) for run in runs])
    return fit_shards(plan, shards, summary)


def assert_matches(estimate, dense):
    assert estimate.converged
    assert not estimate.warnings
    x = dense.problem.matrix
    assert_allclose(x @ estimate.coef, x @ dense.coef, rtol=0, atol=1e-6 * np.ptp(x @ dense.coef))
    rows = estimate.design.matrix(dense.problem.observed.rows)
    assert_allclose(estimate.posterior.variances(rows), dense.variances, rtol=1e-6)
    assert estimate.term_edf.sum() == pytest.approx(dense.edf, rel=1e-6)


@pytest.mark.parametrize("family", oracle.EVERY_LINK, ids=oracle.label)
def test_at_fixed_smoothing_each_family_and_link_matches_a_dense_newton_solve(family):
    dense = fixed(family, SMOOTHS)
    assert_matches(fit_in_layout(dense.problem, dense.problem.plan), dense)


@usual
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.slow
def test_each_layout_and_solver_matches_a_dense_newton_solve(family, layout):
    grids, options, n_shards = LAYOUTS[layout]
    dense = fixed(family, TRIALS, grids)
    plan = dense.problem.planned(**options)
    assert_matches(fit_in_layout(dense.problem, plan, n_shards), dense)


@cache
def estimated(family, layout="shared grids", method="pql"):
    """With the shapes left open."""
    is_shaped = isinstance(family, NegativeBinomial | ScaledT)
    asked = type(family)(link=family.link) if is_shaped else family
    problem = Problem.of(TRIALS, frame_of(family, "equal"), family=asked, weights="weight")
    _, options, n_shards = LAYOUTS[layout]
    plan = problem.planned(**options)
    plan = replace(plan, spec=replace(plan.spec, method=method))
    return problem, fit_in_layout(problem, plan, n_shards)


@usual
def test_the_estimated_smoothing_is_a_fixed_point_of_the_efs_update(family):
    problem, estimate = estimated(family)
    dense = oracle.DenseFit.of(problem, estimate.family, estimate.smoothing)
    total = dense.penalties.sum(axis=0)
    penalized = np.ix_(*[np.diag(total) > 0] * 2)
    prior = [np.trace(np.linalg.solve(total[penalized], s[penalized])) for s in dense.penalties]
    edf = prior - np.einsum("ij,rji->r", np.linalg.inv(dense.hessian), dense.penalties)
    wiggliness = dense.penalties @ dense.coef @ dense.coef
    if family.has_scale:
        wiggliness /= dense.pearson / (len(problem.y) - dense.edf)
    assert estimate.converged
    assert edf.max() > 1
    # A gain of 10⁻⁶ in REML, the default tolerance, leaves a gradient of about its root.
    assert_allclose(wiggliness, edf, atol=5e-3)


@usual
@pytest.mark.parametrize(
    ("layout", "method"),
    [("shared grids", "pirls"), ("shards of grids", "pql"), ("sparse", "pql"), ("qr", "pirls")],
)
def test_methods_and_solvers_reach_the_same_estimate(family, layout, method):
    (problem, expected), found = estimated(family), estimated(family, layout, method)[1]
    rows = expected.design.matrix(problem.observed.rows)
    se = np.sqrt(expected.scale * expected.posterior.variances(rows))
    assert found.converged
    assert_allclose(rows @ (found.coef - expected.coef) / se, 0, atol=0.01)
    assert_allclose(found.family.shapes, expected.family.shapes, atol=1e-3)
    assert found.reml == pytest.approx(expected.reml, abs=0.005)


def test_scaled_t_converges_where_whole_trials_are_artefacts():
    rng = np.random.default_rng(0)
    frame = study("equal", n_trials=120)
    is_wild = frame.trial < "t012"
    frame["y"] += is_wild * 10 * rng.normal(size=len(frame))
    model = md.fit('y ~ s(time, k=6) + s(time, trial, bs="fs", m=1, k=4)', frame, "scaled_t")
    assert model.converged


@pytest.mark.slow
def test_no_binomial_fit_to_highly_correlated_predictors_diverges():
    errors = []
    for seed in range(200):
        data = simulation_1("binomial", seed, correlated=True)
        model = md.fit(data.formula, data.frame, method="pql", **data.options)
        assert model.converged, seed
        chance = oracle.INVERSE_LINKS["logit"](data.eta[:, 0])
        errors.append(np.mean((model.fitted() - chance) ** 2) / chance.var())
    # A constant would have the error 1.
    assert max(errors) < 0.5
