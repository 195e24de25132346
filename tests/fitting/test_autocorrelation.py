import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, signal

import mssm_dist as md
from mssm_dist.crossproducts.shards import gaussian
from mssm_dist.crossproducts.statistics import one_pass
from mssm_dist.design.error_model import AR1
from mssm_dist.fitting.estimators import fit_planned
from tests.linalg.dense import Problem, study

FORMULA = 'y ~ s(time, k=6) + s(series, bs="re")'
SERIES = {"series": "trial", "time": "time"}
LAYOUTS = [{}, {"products": True}, {"levels": True}, {"levels": True, "products": True}]


def correlated(ar1, n_series, length, kept=1.0):
    rng = np.random.default_rng(3)
    innovations = rng.normal(size=(n_series, length))
    innovations[:, 1:] *= np.sqrt(1 - ar1**2)
    time = np.arange(length) * 0.05
    y = signal.lfilter([1], [1, -ar1], innovations) + np.sin(3 * time)
    y += rng.normal(size=(n_series, 1))
    trial = np.repeat(np.arange(n_series), length)
    frame = pd.DataFrame({"y": y.ravel(), "time": np.tile(time, n_series), "trial": trial})
    return frame.sample(frac=kept, random_state=0)


@pytest.mark.parametrize("kept", [1.0, 0.6])
@pytest.mark.slow
def test_the_true_correlation_is_recovered_from_shuffled_series_with_gaps(kept):
    model = md.fit(FORMULA, correlated(0.8, 300, 80, kept), ar1="estimate", **SERIES)
    assert model.converged
    assert model.ar1 == pytest.approx(0.8, abs=0.02)
    assert model.scale == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("ar1", [-0.9, 0.2, 0.99])
@pytest.mark.parametrize("layout", LAYOUTS, ids=str)
def test_without_gaps_three_passes_give_the_equations_of_any_correlation(layout, ar1):
    formula = 'y ~ s(time, by=w, k=5) + s(time, series, bs="fs", k=4)'
    problem = Problem.of(formula, study(), weights="weight", ar1="estimate")
    plan, values = problem.planned(**layout), problem.y[:, None]
    mixed = one_pass(plan, problem.observed, values, plan.nodes).equations(plan, AR1(ar1))
    direct = one_pass(plan, problem.observed, values, [AR1(ar1)]).equations(plan, AR1(ar1))
    assert mixed.log_jacobian == pytest.approx(problem.whitened(ar1)[2], abs=1e-9)
    smoothing = np.ones(len(plan.design.penalties))
    found, expected = mixed.system.solve(smoothing), direct.system.solve(smoothing)
    assert found.residual == pytest.approx(expected.residual, rel=1e-10)
    assert found.log_determinant == pytest.approx(expected.log_determinant, rel=1e-10)
    coef = direct.system.coefficients(expected)
    assert_allclose(mixed.system.coefficients(found), coef, atol=1e-9)


@pytest.mark.parametrize(("ar1", "kept"), [(0.7, 1.0), (0.7, 0.6), (-0.5, 0.7), (0.0, 1.0)])
@pytest.mark.slow
def test_the_estimate_is_the_optimum_of_dense_reml(ar1, kept):
    problem = Problem.of(FORMULA, correlated(ar1, 10, 20, kept), ar1="estimate")

    def profile(value):
        return optimize.minimize(problem.reml(value), np.zeros(2), method="BFGS").fun

    best = optimize.minimize_scalar(profile, bounds=(-0.95, 0.95), options={"xatol": 1e-4})
    plans = [problem.planned(**layout) for layout in LAYOUTS[::3]]
    for plan in [*plans, problem.planned("qr"), problem.planned("sparse")]:
        estimate = fit_planned(plan, problem.observed)
        assert estimate.converged
        assert estimate.errors.correlation == pytest.approx(best.x, abs=1e-3)
        assert estimate.reml == pytest.approx(best.fun, abs=1e-4)


def test_with_gaps_the_chunks_are_built_once(monkeypatch):
    built, make_chunk = [], gaussian.make_chunk
    monkeypatch.setattr(gaussian, "make_chunk", lambda *a: built.append(a) or make_chunk(*a))
    md.fit(FORMULA, correlated(0.5, 10, 20, 0.6), ar1="estimate", **SERIES)
    assert len(built) == 1
