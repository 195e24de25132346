"""Correlated random effects in each kind of job, and in the errors among units."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mssm_dist as md
from tests.jobs.head import assert_same_fit, fit_alone
from tests.jobs.recordings import imported, recording, table_of

FORMULA = "eeg ~ type + s(time, k=5, fx=TRUE) + (type + w | subject) + (1 | series)"
OF_TRIALS = "eeg ~ type + s(time, k=5, fx=TRUE) + (I(time / 100) | series)"

pytestmark = pytest.mark.filterwarnings("ignore:.*The covariance of")


@pytest.fixture(scope="module")
def frame():
    """Subjects differ in their shares of the conditions, so the covariance weighs them."""
    rng = np.random.default_rng(0)
    trial = np.arange(120).repeat(12)
    subject, w = trial // 12, rng.normal(size=120)[trial]
    is_word = (rng.random(120)[trial] < 0.2 + subject / 15).astype(int)
    table = pd.DataFrame({"subject": [f"s{n}" for n in subject], "trial": trial, "w": w})
    table = table.assign(
        time=np.tile(np.arange(12) * 10.0, 120), type=np.array(["a", "b"])[is_word]
    )
    for name in ("Cz", "Pz"):
        effects = rng.normal(size=(10, 3)) @ [[1, 0.7, 0.3], [0, 0.7, 0], [0, 0, 0.5]]
        mean = np.sum(np.c_[np.ones(len(w)), is_word, w] * effects[subject], axis=1)
        table[name] = rng.normal(mean + 0.5 * rng.normal(size=120)[trial] + np.sin(table.time / 30))
    table.loc[(subject == 3) | (trial == 5), "Pz"] = np.nan
    return table


@pytest.mark.parametrize(
    ("strategy", "formula"), [("channels", FORMULA), ("sharded", FORMULA), ("channels", OF_TRIALS)]
)
def test_jobs_fit_as_one_process_does(client, make_job, frame, product_form, strategy, formula):
    ar1 = "estimate" if formula == OF_TRIALS else 0.2
    job = make_job(frame, formula=formula, ar1=ar1, strategy=strategy)
    results = job.run(client=client)
    # Without the fixed smooths' penalties, the estimate among units is the model's own.
    among_units = results.effect("type", times=[50]).curves(over="subject")
    assert_allclose(among_units.fit, results.effect("type", times=[50]).curves().fit, atol=1e-5)
    for channel in results:
        alone = fit_alone(frame, channel, formula, ar1=ar1)
        assert results[channel].converged
        assert results[channel].reml == pytest.approx(alone.reml, abs=1e-4)
        assert_same_fit(results[channel], alone, frame)


def test_shared_smoothing_minimizes_the_sum_of_the_criteria(client, make_job, frame):
    results = make_job(frame, formula=FORMULA, smoothing="shared").run(client=client)
    shared = results["Cz"].smoothing
    assert results["Cz"].converged
    assert_allclose(results["Pz"].smoothing, shared)

    def total(change):
        control = md.Control(fixed_smoothing=(shared * np.exp(change)).to_dict())
        return sum(fit_alone(frame, name, FORMULA, control=control).reml for name in results)

    least = sum(results[name].reml for name in results)
    for change in np.random.default_rng(0).normal(0, 0.01, (2, len(shared))):
        assert min(total(change), total(-change)) > least


def test_windows_that_do_not_overlap_give_the_ordinary_fit(client, tmp_path):
    raws = [recording(n, n_trials=8, gaps=(40, 50), tail=40) for n in range(6)]
    study = imported(raws, tmp_path, epochs={"stim/*": (0, 500)})
    formula = "eeg ~ event + s(time_ms, k=6, fx=TRUE) + (event + I(time_ms / 500) | subject)"
    job = md.Job(
        study=study, output=tmp_path / "fits.zarr", formula=formula, overlap=True, channels=["Cz"]
    )
    results, table = job.run(client=client), table_of(study)
    assert_same_fit(results["Cz"], md.fit(formula, table.assign(eeg=table.Cz)), table)
    effect = results.effect("event", times=[200])
    assert_allclose(effect.curves(over="subject").fit, effect.curves().fit, atol=1e-5)
