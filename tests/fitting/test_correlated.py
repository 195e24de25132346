"""Correlated random effects against dense algebra and finite differences."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mssm_dist as md
from mssm_dist.linalg.block_factor import BlockFactor
from mssm_dist.model.model import state_of

FORMULA = "y ~ f + s(t, k=5) + (f + x | g) + (1 | h)"

pytestmark = pytest.mark.filterwarnings("ignore:The covariance of")


def simulated(n_levels=25, size=24):
    rng = np.random.default_rng(2)
    g = np.repeat(np.arange(n_levels), size)
    x, t, f, h = (
        rng.normal(1, 1, len(g)),
        rng.random(len(g)),
        rng.integers(2, size=len(g)),
        rng.integers(12, size=len(g)),
    )
    effects = rng.normal(size=(n_levels, 3)) @ [[1, 0.5, -0.3], [0, 0.8, 0.2], [0, 0, 0.5]]
    mean = np.sum(np.c_[np.ones(len(g)), f, x] * effects[g], axis=1) + np.sin(5 * t) + np.sin(h)
    factors = {"g": [f"g{n:04}" for n in g], "h": h.astype(str), "f": np.array(["a", "b"])[f]}
    counts = rng.poisson(np.exp(1 + mean / 3))
    return pd.DataFrame(factors).assign(x=x, t=t, y=rng.normal(mean), n=counts)


DATA = simulated()


@pytest.fixture(scope="module")
def model():
    return md.fit(FORMULA, DATA)


def central(function, point, step=1e-4):
    nudges = step * np.eye(len(point))
    return np.array([(function(point + e) - function(point - e)) / (2 * step) for e in nudges])


def test_the_fit_is_generalized_least_squares_with_the_reported_covariance():
    model = md.fit("y ~ x + (f + x | g)", DATA)
    table = model.variance_components()
    sd, correlation = table.sd.dropna().to_numpy()[:3], np.eye(3)
    correlation[np.tril_indices(3, -1)] = table.correlation.dropna()
    covariance = np.outer(sd, sd) * (correlation + np.tril(correlation, -1).T)
    z, g = np.c_[np.ones(len(DATA)), DATA.f == "b", DATA.x], DATA.g.to_numpy()
    marginal = z @ covariance @ z.T * (g[:, None] == g) + model.scale * np.eye(len(g))
    inverse, x, y = np.linalg.inv(marginal), z[:, [0, 2]], DATA.y.to_numpy()
    information = x.T @ inverse @ x
    projection = inverse - inverse @ x @ np.linalg.solve(information, x.T @ inverse)
    twice = np.linalg.slogdet(marginal)[1] + np.linalg.slogdet(information)[1] + y @ projection @ y
    assert model.reml == pytest.approx((twice + (len(y) - 2) * np.log(2 * np.pi)) / 2, abs=1e-6)
    assert_allclose(model.vcov(), np.linalg.inv(information), rtol=1e-8)
    assert_allclose(model.fitted(), y - model.scale * projection @ y, atol=1e-8)
    assert model.edf == pytest.approx(len(y) - model.scale * np.trace(projection))


def test_derivatives_agree_with_finite_differences(model):
    uncertainty = state_of(model).estimate.uncertainty
    reml, optimum = uncertainty.fitted.reml, uncertainty.at.log_smoothing
    away = optimum + np.random.default_rng(0).normal(0, 0.5, len(optimum))
    assert_allclose(reml.evaluate(away).gradient, central(reml.value, away), atol=1e-5)
    assert_allclose(central(reml.value, optimum), 0, atol=5e-3)
    second = central(lambda point: central(reml.value, point, 1e-2), optimum, 1e-2)
    assert_allclose(uncertainty.hessian, second, atol=0.02)


def test_intervals_of_correlations_follow_from_the_hessian(model):
    estimate = state_of(model).estimate
    block = estimate.design.penalties.covariances[0]

    def transformed(log_smoothing):
        root = block.root(np.exp(log_smoothing))
        unit = root / np.linalg.norm(root, axis=1, keepdims=True)
        return np.arctanh((unit @ unit.T)[np.tril_indices(3, -1)])

    slopes = central(transformed, np.log(estimate.smoothing))
    se = np.sqrt(np.diag(slopes.T @ np.linalg.solve(estimate.uncertainty.hessian, slopes)))
    table = model.variance_components().dropna(subset="correlation")
    assert table.index[0] == "cor(s(g), s(g,f))"
    assert_allclose(np.arctanh(table.upper) - np.arctanh(table.correlation), 1.96 * se, rtol=1e-3)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (FORMULA, {"solver": "qr"}),
        (FORMULA, {"solver": "sparse"}),
        (FORMULA.replace("(f + x", "(0 + f + I(1000 * x - 9000)"), {}),
    ],
)
def test_the_solver_and_the_coding_leave_the_fit_as_it_is(model, formula, options):
    other = md.fit(formula, DATA, **options)
    assert other.reml == pytest.approx(model.reml, abs=1e-5)
    assert_allclose(other.predict(DATA[::20]), model.predict(DATA[::20]), atol=2e-3)
    assert other.caic("bound").edf == pytest.approx(model.caic("bound").edf, abs=0.02)


def test_a_polynomial_before_the_bar_spans_its_powers():
    found, powers = (md.fit(f"y ~ x + ({x} | g)", DATA) for x in ("poly(x, 2)", "x + I(x^2)"))
    assert found.reml == pytest.approx(powers.reml, abs=1e-4)
    assert_allclose(found.fitted(), powers.fitted(), atol=5e-3)


def test_an_effect_that_repeats_another_changes_nothing():
    with pytest.warns(md.ModelWarning, match="does not determine"):
        twice, once = (md.fit(f"y ~ ({x} | g)", DATA) for x in ("x + I(2 * x)", "x"))
    assert twice.converged
    assert twice.reml == pytest.approx(once.reml, abs=1e-4)


def test_many_levels_are_eliminated():
    model = md.fit("y ~ s(t) + (f + x | g)", simulated(2000, 8))
    assert isinstance(state_of(model).estimate.posterior.factor, BlockFactor)
    correlations = model.variance_components().correlation.dropna()
    assert_allclose(correlations, [0.53, -0.487, 0.017], atol=0.1)


def test_a_singular_covariance_converges_and_is_reported():
    shifts = np.random.default_rng(0).normal(size=25).repeat(24)
    x, noise = np.tile(DATA.x[:24], 25), np.tile(np.sin(np.arange(24) ** 2), 25)
    with pytest.warns(md.ModelWarning, match="singular, of rank 1 for 2 effects"):
        model = md.fit("y ~ x + (x | g)", DATA.assign(x=x, y=shifts * (1 - x / 2) + noise))
    row = model.variance_components().loc["cor(s(g), s(g,x))"]
    assert model.converged
    assert row.correlation == pytest.approx(-1, abs=1e-4)
    assert np.isnan(row.lower)
    assert model.edf < model.caic("mc").edf < model.caic("bound").edf + 1


def test_each_linear_predictor_can_have_correlated_effects():
    model = md.fit(["y ~ s(t) + (f + x | g) + (1 | h)", "~ (x | h)"], DATA, family="gaussian_ls")
    recoded = ["y ~ s(t) + (0 + f + x | g) + (1 | h)", "~ (I(x - 3) | h)"]
    other = md.fit(recoded, DATA, family="gaussian_ls")
    assert model.converged
    for k in (0, 1):
        assert_allclose(
            model.predict(DATA, parameter=k), other.predict(DATA, parameter=k), atol=2e-3
        )
    assert "cor(s.1(h), s.1(h,x))" in model.variance_components().index


def test_a_saved_model_and_fixed_smoothing_give_the_same_fit(model, tmp_path):
    md.save(model, tmp_path / "model.zarr")
    loaded = md.load(tmp_path / "model.zarr")
    pd.testing.assert_frame_equal(loaded.variance_components(), model.variance_components())
    held = md.fit(FORMULA, DATA, control=md.Control(fixed_smoothing=model.smoothing.to_dict()))
    assert_allclose(held.coef, model.coef, atol=1e-9)
    assert "are not tested" in str(loaded.summary())


def test_what_is_not_supported_is_refused():
    with pytest.raises(md.InputError, match="all of them or none"):
        md.fit(FORMULA, DATA, control=md.Control(fixed_smoothing={"s(g)": 1.0}))
    with pytest.raises(md.InputError, match="25 correlated effects"):
        md.fit("y ~ (g | h)", DATA)


def test_a_slope_in_a_balanced_design_gets_the_paired_t_test():
    rng, g, c = np.random.default_rng(0), np.arange(8).repeat(20), np.tile([0, 1], 80)
    y = rng.normal(size=8)[g] + rng.normal(0.5, 1, 8)[g] * c + rng.normal(size=160)
    summary = md.fit("y ~ c + (c | g)", pd.DataFrame({"y": y, "c": c, "g": g})).summary()
    paired = stats.ttest_1samp((y * (2 * c - 1)).reshape(8, -1).mean(axis=1), 0)
    found = summary.parametric.loc["c", ["df", "statistic", "p_value"]]
    assert_allclose(found, [7, paired.statistic, paired.pvalue], rtol=2e-3)
    assert re.search(r"Std. Error +df +t value", str(summary))


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("shift", [20, 100])
def test_a_shift_of_the_covariate_leaves_the_fit_as_it_is(seed, shift):
    """Without intercepts of their own, the levels' covariance is often singular."""
    rng, g = np.random.default_rng(seed), np.arange(12).repeat(8)
    x = rng.normal(size=96)
    data = pd.DataFrame({"g": g, "x": x, "y": rng.normal(rng.normal(0, 3, 12)[g] * x)})
    centred, shifted = (
        md.fit("y ~ x + (x | g)", each) for each in (data, data.assign(x=x + shift))
    )
    assert shifted.converged
    assert shifted.reml == pytest.approx(centred.reml, abs=0.01)
    first, second = (each.summary().parametric.loc["x"] for each in (centred, shifted))
    assert_allclose(second[["estimate", "se"]], first[["estimate", "se"]], atol=0.01 * first.se)


def test_as_many_random_effects_as_rows_are_refused():
    means = DATA.groupby(["g", "f"], as_index=False)["y"].mean()
    with pytest.raises(md.InputError, match="50 random effects for 50 rows"):
        md.fit("y ~ f + (f | g)", means)


def test_a_slope_that_is_constant_within_levels_is_reported():
    with pytest.warns(md.ModelWarning, match=r"does not determine the covariance of 's\(g\)'"):
        md.fit("y ~ half + (half | g)", DATA.assign(half=DATA.g < "g0012"))
