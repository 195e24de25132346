"""Nested and crossed random curves: every way to eliminate them gives the fit of dense algebra."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mssm_dist as md
from mssm_dist.fitting.estimators import fit_planned
from mssm_dist.linalg.block_factor import BlockFactor
from mssm_dist.linalg.curves_factor import CurvesFactor
from mssm_dist.memory import Limit
from mssm_dist.model.model import FittedState, state_of
from tests.linalg.dense import INTERVAL, Problem

CURVES = {
    "subject": 's(time, subject, bs="fs", m={m}, k=4)',
    "cell": 's(time, subject, by=type, bs="fs", m={m}, k=4, id=1)',
    "cells apart": 's(time, subject, by=type, bs="fs", m={m}, k=4)',
    "item": 's(time, item, bs="fs", m={m}, k=4)',
    "coarse item": 's(time, item, bs="fs", m=1, k=3)',
    "intercept": 's(item, bs="re")',
    "school": 's(time, school, bs="fs", m={m}, k=4)',
    "slope": 's(time, subject, by=w, bs="fs", m={m}, k=4)',
}


def random_design(seed, *, equal_lengths):
    """An unbalanced study in which some of the random curves do not exist, and a model for it."""
    rng = np.random.default_rng(seed)
    n_trials, n_subjects, n_items = 40, rng.integers(4, 8), rng.integers(4, 10)
    trials = pd.DataFrame(
        {
            "trial": np.arange(n_trials),
            "subject": rng.integers(n_subjects, size=n_trials),
            "item": rng.integers(n_items, size=n_trials),
            "type": rng.integers(2, size=n_trials),
            "w": rng.normal(size=n_trials),
        }
    ).assign(school=lambda rows: rows.subject // 2)
    lengths = np.full(n_trials, 9) if equal_lengths else rng.choice([7, 9], n_trials)
    frame = trials.loc[trials.index.repeat(lengths)].reset_index(drop=True)
    frame["time"] = frame.groupby("trial").cumcount() * INTERVAL
    frame["y"] = np.sin(9 * frame.time) * frame.type + rng.normal(size=len(frame))
    for name in ("trial", "subject", "item"):
        a, b = rng.normal(size=(2, n_trials)) * rng.choice([0, 1, 2], (2, 1))
        frame["y"] += a[frame[name]] + b[frame[name]] * np.cos(8 * frame.time)
    frame = frame.astype(dict.fromkeys(["trial", "subject", "item", "type", "school"], str))
    chosen = [rng.choice(["cell", "cells apart", "slope"]), "subject"]
    chosen += [rng.choice(["item", "coarse item", "intercept", "school"])]
    fixed = rng.choice(["s(time, by=type, k=5)", "te(time, w, k=3)"])
    terms = " + ".join(CURVES[name] for name in chosen).format(m=rng.choice([1, 2]))
    return frame, f"y ~ type + {fixed} + {terms}"


@pytest.fixture
def small_counts_as_large(monkeypatch):
    monkeypatch.setattr("mssm_dist.linalg.curves_factor.FEWEST_CURVE_COEFFICIENTS", 1)
    monkeypatch.setattr("mssm_dist.linalg.product_matrix.DENSE_GRAM", 0)
    monkeypatch.setattr("mssm_dist.crossproducts.border.EXACT_PRODUCTS", 0)


def fitted(seed, *, equal_lengths, trial_curves=True, **options):
    frame, formula = random_design(seed, equal_lengths=equal_lengths)
    formula += ' + s(time, series, bs="fs", m=1, k=4)' * trial_curves
    problem = Problem.of(formula, frame, **options)
    plan = problem.planned(levels=trial_curves, products=True)
    estimate = fit_planned(plan, problem.observed)
    return problem, md.Model(FittedState(estimate, problem.observed.rows.frame.copy))


@pytest.mark.usefixtures("small_counts_as_large")
@pytest.mark.parametrize(("equal_lengths", "kind"), [(True, CurvesFactor), (False, BlockFactor)])
@pytest.mark.parametrize("seed", range(8))
def test_a_random_design_ends_at_an_optimum_of_dense_reml(seed, equal_lengths, kind, tmp_path):
    ar1, trial_curves = [None, 0.3, "estimate"][seed % 3], seed % 4 < 3 or not equal_lengths
    problem, model = fitted(seed, equal_lengths=equal_lengths, trial_curves=trial_curves, ar1=ar1)
    assert isinstance(state_of(model).estimate.posterior.factor, kind)
    assert model.converged

    rho, at = model.ar1 or 0, np.log(model.smoothing.to_numpy())
    reml = problem.reml(rho)
    assert model.reml == pytest.approx(reml(at), abs=1e-6)
    steps = 0.05 * np.r_[np.eye(len(at)), -np.eye(len(at))]
    assert min(reml(at + step) for step in steps) > model.reml - 1e-5
    if ar1 == "estimate":
        assert min(problem.reml(rho + step)(at) for step in (-0.002, 0.002)) > model.reml

    x, y, _ = problem.whitened(rho)
    penalty = np.tensordot(problem.plan.design.penalty_map @ np.exp(at), problem.penalties, 1)
    inverse = np.linalg.inv(x.T @ x + penalty)
    assert model.edf == pytest.approx(np.vdot(inverse, x.T @ x), abs=1e-5)
    md.save(model, tmp_path / "model.zarr")
    found = md.load(tmp_path / "model.zarr").predict(problem.observed.rows.frame)
    assert_allclose(found.fit, problem.matrix @ inverse @ x.T @ y, atol=1e-6)
    variances = np.einsum("ij,ij->i", problem.matrix @ inverse, problem.matrix)
    assert_allclose(found.se, np.sqrt(model.scale * variances), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("equal_lengths", [True, False])
def test_inference_is_that_of_the_dense_border(equal_lengths, request):
    problem, expected = fitted(1, equal_lengths=equal_lengths, ar1=0.3)
    rows = problem.observed.rows.frame.iloc[::7]

    def answers(model):
        band = model.predict(rows, unconditional=True)
        return [
            band.fit,
            band.se,
            model.summary().smooth.edf,
            model.summary().smooth.ref_df[:1],
            [model.caic().value],
        ]

    wanted = answers(expected)
    request.getfixturevalue("small_counts_as_large")
    model = fitted(1, equal_lengths=equal_lengths, ar1=0.3)[1]
    for found, each in zip(answers(model), wanted, strict=True):
        assert_allclose(found, each, rtol=2e-3, atol=2e-3)
    draws = model.sample(4000, seed=0).to_numpy() @ problem.matrix[::7].T
    assert_allclose(draws.std(axis=0), expected.predict(rows).se, rtol=0.06)


@pytest.mark.parametrize(("family", "kind"), [("poisson", BlockFactor), ("scaled_t", CurvesFactor)])
def test_other_families_get_the_fit_of_the_dense_border(family, kind, request):
    frame, formula = random_design(3, equal_lengths=True)
    frame["y"] = np.round(np.exp(frame.y / 3)) if family == "poisson" else frame.y
    problem = Problem.of(f'{formula} + s(series, bs="re")', frame, family=family)
    plan = problem.planned(levels=True, products=True)
    expected = fit_planned(plan, problem.observed)
    request.getfixturevalue("small_counts_as_large")
    found = fit_planned(plan, problem.observed)
    assert isinstance(found.posterior.factor, kind)
    assert_allclose(problem.matrix @ found.coef, problem.matrix @ expected.coef, atol=2e-3)
    assert_allclose(found.term_edf, expected.term_edf, atol=0.02)


@pytest.mark.usefixtures("small_counts_as_large")
def test_a_model_that_cannot_fit_in_memory_is_refused_with_the_name_of_a_term(monkeypatch):
    frame, _ = random_design(0, equal_lengths=False)
    formula = " + ".join(["y ~ 1", CURVES["subject"], CURVES["item"], 's(series, bs="re")'])
    problem = Problem.of(formula.format(m=1), frame)
    monkeypatch.setattr("mssm_dist.memory.shared_limit", lambda: Limit(1000, "this test allows"))
    with pytest.raises(md.InputError, match=r"'s\(time,(item|subject)\)'.*would need about"):
        fit_planned(problem.planned(levels=True, products=True), problem.observed)
