"""Every penalized system against one dense solve."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from mssm_dist.crossproducts import border
from mssm_dist.crossproducts.shards.collection import LocalShards
from mssm_dist.crossproducts.shards.gaussian import GaussianShard, gaussian_equations
from mssm_dist.crossproducts.statistics import one_pass
from mssm_dist.linalg import sparse_cholesky
from mssm_dist.linalg.block_factor import BlockFactor
from mssm_dist.linalg.coupling import SharedCoupling
from mssm_dist.linalg.matrices import dense
from mssm_dist.linalg.sparse_factor import SparseFactor
from tests.linalg.dense import Problem, study

TRIALS = 's(time, series, bs="fs", xt="ps", m=c(2,1), k=5)'
MODELS = {
    "paper": (
        'type + s(time, by=type, bs="ps", k=6) + s(w, by=type, bs="ps", k=5)'
        f' + ti(time, w, by=type, bs="ps", k=c(4,4), np=FALSE) + {TRIALS}'
    ),
    "constraints": f'te(w, time, k=c(3,4)) + s(time, subject, bs="sz", k=4) + {TRIALS}',
    "full penalties": f'te(time, w, k=c(4,3)) + s(item, type, w, bs="sz", k=3) + {TRIALS}',
    "two random terms": (
        's(series, bs="re") + s(time, k=5) + s(time, series, bs="re") + s(item, bs="re")'
        ' + s(time, subject, bs="fs", k=4)'
    ),
    "dropped": f"w + I(2 * w) + type * time + s(time, k=5) + {TRIALS}",
    "varying covariate": f's(x, k=4) + s(time, by=w, k=5) + s(x, series, bs="re") + {TRIALS}',
}
DROPPED = {"dropped": ["I(2 * w)", "time"]}
ERRORS = {
    "plain": {},
    "weights": {"weights": "weight"},
    "weights and gaps": {"weights": "weight", "ar1": 0.6},
    "negative ar1": {"ar1": -0.4, "select": True},
}
CASES = [
    *(("paper", grids, errors) for grids in ("equal", "several", "own") for errors in ERRORS),
    *((m, "several", e) for m in list(MODELS)[1:] for e in ("plain", "weights and gaps")),
]
cases = pytest.mark.parametrize("case", CASES, ids=", ".join)
each_model = pytest.mark.parametrize(
    "case", [(model, "several", "weights and gaps") for model in MODELS], ids=", ".join
)


@cache
def problem_of(model, grids, errors):
    frame = study(grids, gaps="ar1" in ERRORS[errors])
    return Problem.of(f"y ~ {MODELS[model]}", frame, **ERRORS[errors])


def equations_of(case, solver="blocked", **layout):
    problem = problem_of(*case)
    plan, errors = problem.planned(solver, **layout), problem.plan.spec.errors
    if solver == "qr":
        shard = GaussianShard(plan, problem.observed, problem.y[:, None])
        return gaussian_equations(plan, LocalShards([shard]), errors)
    return one_pass(plan, problem.observed, problem.y[:, None], [errors]).equations(plan, errors)


@pytest.fixture
def sparse_products(monkeypatch):
    """Cross-products are held sparse, however few their columns."""
    monkeypatch.setattr("mssm_dist.crossproducts.row_chunk.DENSE_GRAM", 0)
    monkeypatch.setattr("mssm_dist.linalg.product_matrix.DENSE_GRAM", 0)


def with_blocks(equations, convert):
    levels = equations.system.levels
    coupling = replace(levels.shared.coupling, blocks=convert(levels.shared.coupling.blocks))
    levels = replace(levels, shared=replace(levels.shared, coupling=coupling))
    return replace(equations, system=replace(equations.system, levels=levels))


def assert_close(found, expected):
    assert_allclose(found, expected, rtol=1e-8, atol=1e-9 * np.abs(expected).max())


def assert_matches_dense(case, equations):
    problem = problem_of(*case)
    design = problem.plan.design
    x, y, log_jacobian = problem.whitened(problem.plan.spec.ar1)
    runs = [run for label, _, run in design.parts() if label in DROPPED.get(case[0], ())]
    assert len(runs) == len(DROPPED.get(case[0], ()))
    dropped = np.array([run.start for run in runs], dtype=int)
    kept = np.setdiff1d(np.arange(design.n_coef), dropped)
    smoothing = np.exp(np.random.default_rng(1).uniform(-2, 2, len(problem.penalties)))
    penalties = smoothing[:, None, None] * problem.penalties
    hessian = (x.T @ x + penalties.sum(axis=0))[np.ix_(kept, kept)]
    inverse = np.zeros((design.n_coef, design.n_coef))
    inverse[np.ix_(kept, kept)] = np.linalg.inv(hessian)
    coef = inverse @ x.T @ y
    pulls, shares = penalties @ coef, inverse @ penalties

    system = equations.system.without(dropped)
    solution, slopes = system.differentiate(smoothing, exact=True)
    assert equations.log_jacobian == pytest.approx(log_jacobian, abs=1e-9)
    for each in (solution, system.solve(smoothing)):
        assert_close(system.coefficients(each), coef)
        assert_close(each.log_determinant, np.linalg.slogdet(hessian)[1])
        assert_close(each.residual, np.sum((y - x @ coef) ** 2) + np.sum(pulls @ coef))
    assert_close(slopes.traces, np.einsum("rii->r", shares))
    assert_close(slopes.wiggliness, pulls @ coef)
    assert_close(slopes.gradient_products, pulls @ inverse @ pulls.T)
    products = np.einsum("rij,sji->rs", shares, shares)
    for found in (slopes, system.differentiate(smoothing, exact=False)[1]):
        known = ~np.isnan(found.trace_products)
        assert_close(found.trace_products[known], products[known])
    assert (
        isinstance(solution.factor, SparseFactor | BlockFactor)
        or np.isfinite(slopes.trace_products).all()
    )
    rows = problem.matrix[::3]
    for contrast in (rows, rows - rows[::-1], np.eye(design.n_coef)):
        variances = system.posterior(solution).variances(sparse.csr_array(contrast))
        assert_close(variances, np.sum(contrast @ inverse * contrast, axis=1))
    return solution.factor


@cases
@pytest.mark.parametrize("products", [False, True], ids=["rows", "products"])
def test_a_system_without_levels_matches_a_dense_solve(case, products):
    assert_matches_dense(case, equations_of(case, products=products))


@cases
@pytest.mark.parametrize("convert", [dense, sparse.csr_array])
def test_a_general_coupling_matches_a_dense_solve(case, convert):
    assert_matches_dense(case, with_blocks(equations_of(case, levels=True), convert))


@cases
def test_shared_grids_match_a_dense_solve(case):
    equations = equations_of(case, levels=True, products=True)
    assert isinstance(equations.system.levels.shared.coupling, SharedCoupling)
    assert_matches_dense(case, equations)


@pytest.mark.parametrize(("grids", "n_grids"), [("equal", 1), ("several", 3), ("own", 18)])
def test_equal_grids_are_held_once(grids, n_grids):
    equations = equations_of(("paper", grids, "plain"), levels=True, products=True)
    assert len(equations.system.levels.shared.blocks) == n_grids


@cases
def test_qr_matches_a_dense_solve(case):
    assert_matches_dense(case, equations_of(case, "qr"))


@each_model
@pytest.mark.usefixtures("backend")
@pytest.mark.slow
def test_the_sparse_solver_matches_a_dense_solve(case):
    factor = assert_matches_dense(case, equations_of(case, "sparse"))
    assert not factor.selected


@each_model
@pytest.mark.usefixtures("backend", "sparse_products")
@pytest.mark.parametrize("products", [False, True], ids=["general", "shared"])
def test_a_sparse_border_matches_a_dense_solve(case, products, monkeypatch):
    monkeypatch.setattr(border, "DENSE_BORDER", 0)
    monkeypatch.setattr(border, "suits_blocks", lambda *_: False)
    monkeypatch.setattr(sparse_cholesky, "_NEARLY_FULL", np.inf)
    factor = assert_matches_dense(case, equations_of(case, levels=True, products=products))
    assert factor.selected


@pytest.mark.parametrize("layout", ["general", "shared", "no levels"])
@pytest.mark.usefixtures("sparse_products")
def test_sparse_cross_products_match_a_dense_solve(layout, monkeypatch):
    monkeypatch.setattr("mssm_dist.linalg.tiling._DENSITY_FOR_BLAS", np.inf)
    for case in CASES[-10:]:
        levels, products = layout != "no levels", layout != "general"
        assert_matches_dense(case, equations_of(case, levels=levels, products=products))


@pytest.mark.usefixtures("sparse_products")
def test_a_large_border_that_would_fill_in_is_factored_dense(monkeypatch):
    monkeypatch.setattr(border, "DENSE_BORDER", 0)
    monkeypatch.setattr(border, "suits_blocks", lambda *_: False)
    case = ("constraints", "several", "weights and gaps")
    factor = assert_matches_dense(case, equations_of(case, levels=True))
    assert factor.covariance is not None
