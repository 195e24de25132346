import numpy as np
import pandas as pd
import pytest
from scipy import signal, special, stats

import mssm_dist as md
from mssm_dist.inference.sampling import effective_sizes
from mssm_dist.model.model import state_of
from workflows.simulations.data import simulation_1


def assert_is_a_root(posterior, precision):
    root = posterior.coloured(np.eye(len(precision)))
    np.testing.assert_allclose(root @ precision @ root.T, np.eye(len(root)), atol=1e-6)
    vector = root.sum(axis=0)
    assert posterior.precision_of(vector) == pytest.approx(len(root))


def test_draws_go_through_a_root_of_the_dense_covariance(case):
    assert_is_a_root(
        state_of(case.model).estimate.posterior, case.gram + case.penalties.sum(axis=0)
    )


def test_draws_after_lqefs_go_through_a_root_of_its_covariance():
    data = simulation_1("cox", 0, n_rows=200)
    model = md.fit("y ~ s(v, k=5) + s(x, k=6)", data.frame, method="lqefs", **data.options)
    posterior = state_of(model).estimate.posterior
    assert_is_a_root(posterior, np.linalg.inv(posterior.factor.solve(np.eye(len(model.coef)))))


def test_draws_are_seeded_and_have_the_models_mean_and_spread(case):
    draws = case.model.sample(2000, seed=1)
    assert list(draws.columns) == list(case.model.coef.index)
    pd.testing.assert_frame_equal(draws[:5], case.model.sample(5, seed=1))
    sd = np.sqrt(case.model.scale * np.diag(case.inverse))
    assert np.abs((draws.mean() - case.model.coef) / sd).max() < 0.1
    np.testing.assert_allclose(draws.std(), sd, rtol=0.07)


@pytest.mark.parametrize("method", ["pirls", "lqefs"])
def test_metropolis_finds_a_skewed_posterior_that_the_normal_misses(method):
    """With a flat prior on its logarithm, the rate of 3 counts in 20 rows is Gamma(3, 20)."""
    frame = pd.DataFrame({"y": [1, 2] + [0] * 18})
    draws = md.fit("y ~ 1", frame, "poisson", method=method).sample(3000, 0, method="metropolis")
    values = draws["(Intercept)"]
    assert values.mean() == pytest.approx(special.digamma(3) - np.log(20), abs=0.05)
    assert values.std() == pytest.approx(np.sqrt(special.polygamma(1, 3)), rel=0.07)
    assert stats.skew(values) < -0.3
    assert 0.7 < draws.attrs["acceptance_rate"] < 1
    assert 500 < draws.attrs["effective_sample_size"] <= 3000


def test_the_effective_size_of_an_autoregression_is_known():
    noise = np.random.default_rng(0).normal(size=(40_000, 2))
    chain = np.c_[signal.lfilter([1], [1, -0.8], noise[:, 0]), noise[:, 1], np.ones(40_000)]
    np.testing.assert_allclose(effective_sizes(chain), [40_000 / 9, 40_000, np.nan], rtol=0.12)


def test_a_simultaneous_band_holds_its_share_of_the_posteriors_curves(case):
    frame = case.problem.observed.rows.frame
    band = case.model.predict(frame[:40], simultaneous=True, level=0.9)
    random = np.random.default_rng(2)
    draws = random.multivariate_normal(0 * case.model.coef, case.inverse, 20_000, method="cholesky")
    errors = draws @ case.problem.matrix[:40].T * np.sqrt(case.model.scale)
    freedom = len(frame) - case.model.edf
    errors /= np.sqrt(random.chisquare(freedom, (20_000, 1)) / freedom)
    inside = (np.abs(errors) < (band.upper - band.fit).to_numpy()).all(axis=1)
    assert inside.mean() == pytest.approx(0.9, abs=0.01)
    backwards = case.model.predict(frame[:40][::-1], simultaneous=True, level=0.9)
    pd.testing.assert_frame_equal(backwards[::-1], band, rtol=1e-4)


def test_a_band_over_independent_rows_is_sidaks_and_over_equal_ones_empty():
    frame = pd.DataFrame({"g": list("abcdef") * 20, "y": np.arange(120) % 7})
    model = md.fit("y ~ g", frame, "poisson")
    band = model.predict(frame[:6], simultaneous=True)
    expected = special.ndtri((1 + 0.95 ** (1 / 6)) / 2)
    np.testing.assert_allclose((band.upper - band.fit) / band.se, expected, rtol=0.01)
    far = model.predict(frame[:6], simultaneous=True, level=1 - 1e-7)
    expected = special.ndtri((1 + (1 - 1e-7) ** (1 / 6)) / 2)
    np.testing.assert_allclose((far.upper - far.fit) / far.se, expected, rtol=1e-4)
    means = model.predict(frame[:6], "response", simultaneous=True)
    np.testing.assert_allclose(means.lower, np.exp(band.lower))
    assert not model.difference(frame[:6], frame[:6], simultaneous=True).to_numpy().any()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model: model.sample(0), "n=0"),
        (lambda model: model.sample(5, seed="a"), "seed='a'"),
        (lambda model: model.sample(10**12), "Draw fewer"),
        (lambda model: model.sample(5, method="metropolys"), "Did you mean 'metropolis'"),
        (lambda model: model.caic("pqk"), "Did you mean 'pql'"),
        (lambda model: model.variance_components(95), "level=95"),
        (lambda model: model.predict(pd.DataFrame({"x": [1]}), simultaneous="yes"), "True or"),
    ],
)
def test_bad_options_are_refused(call, message):
    model = md.fit("y ~ x", pd.DataFrame({"x": [1, 2, 3, 4], "y": [1, 3, 2, 5]}))
    with pytest.raises(md.InputError, match=message):
        call(model)
