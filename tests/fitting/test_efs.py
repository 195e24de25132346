"""The optimizer must end where dense REML cannot be improved by walking downhill."""

import numpy as np
import pytest

import mssm_dist as md
from tests.fitting.random_models import local_gain, random_problem
from tests.linalg.dense import study

HARD_SEEDS = {
    "a start at huge smoothing": [5, 102, 276],
    "overlapping infinite penalties": [272, 273, 291],
    "hardly more rows than freedom": [14, 23, 107],
    "a start that interpolates": [158, 283, 401],
    "a ridge between redundant penalties": [106, 430, 439],
}
SEEDS = [
    *(pytest.param(seed, id=f"{kind} {seed}") for kind, s in HARD_SEEDS.items() for seed in s),
    *range(1000, 1018),
]


@pytest.mark.parametrize("seed", SEEDS)
def test_a_random_model_converges_quickly_to_a_local_optimum(seed):
    problem, estimate = random_problem(seed)
    criterion, log_smoothing = problem.reml(), np.log(estimate.smoothing)
    assert estimate.converged
    assert estimate.n_iter <= 30
    assert estimate.reml == pytest.approx(criterion(log_smoothing), abs=1e-3)
    assert local_gain(criterion, log_smoothing) < 1e-3


@pytest.mark.parametrize("start", [1e-12, 1e-8, 1e8, 1e16])
def test_a_balanced_variance_component_is_that_of_the_analysis_of_variance(start):
    frame = study("equal")
    groups = frame.groupby("trial").y
    within = groups.var().mean()
    between = groups.mean().var() - within / 14
    model = md.fit('y ~ s(trial, bs="re")', frame, control=md.Control(start_smoothing=start))
    assert model.scale == pytest.approx(within, rel=1e-4)
    assert model.smoothing.item() == pytest.approx(within / between, rel=1e-3)


def test_a_random_term_that_repeats_a_fixed_one_changes_nothing():
    frame = study()
    model = md.fit('y ~ item + s(time) + s(item, bs="re")', frame)
    assert model.converged
    assert model.edf == pytest.approx(md.fit("y ~ item + s(time)", frame).edf, abs=0.01)


def test_a_fit_at_the_iteration_limit_has_not_converged():
    with pytest.warns(md.ModelWarning, match="not converged after 1 "):
        model = md.fit("y ~ s(time)", study(), control=md.Control(max_iter=1, start_smoothing=1e8))
    assert not model.converged


def test_fixed_smoothing_is_held_however_large():
    control = md.Control(fixed_smoothing={"s(time)": 1e20})
    model = md.fit('y ~ s(time) + s(trial, bs="re")', study(), control=control)
    assert model.smoothing["s(time)"] == pytest.approx(1e20)
    assert model.term_edf["s(time)"] == pytest.approx(1)
