"""Mistakes in a job's study or in the rows for its results, which all channels share."""

import numpy as np
import pandas as pd
import pytest

import mssm_dist as md
from mssm_dist.head.results import store_of
from mssm_dist.model.model import state_of
from mssm_dist.report.sample import Sample

A = pd.DataFrame({"time_ms": np.arange(0, 80, 10), "w": 0.8})
OPTIONS = {"series": "trial", "time": "time_ms", "units": {"eeg": "µV"}}


@pytest.fixture(scope="module")
def rows():
    """600 Hz in whole milliseconds, with gaps. Three trials lack their covariate."""
    rng = np.random.default_rng(0)
    trials = pd.DataFrame({"trial": range(30), "w": np.r_[[np.nan] * 3, rng.random(27)]})
    rows = trials.merge(pd.DataFrame({"n": range(50)}), how="cross").sample(
        frac=0.9, random_state=0
    )
    noise = rng.normal(size=(2, len(rows))).round(2)
    return rows.assign(time_ms=np.round(rows.n / 0.6), Cz=noise[0], Pz=noise[1]).sort_index()


@pytest.fixture(scope="module")
def results(rows, tmp_path_factory, client):
    folder = tmp_path_factory.mktemp("mistakes")
    md.import_study(rows, folder / "study.zarr", channels=["Cz", "Pz"], **OPTIONS)
    settings = {"formula": "eeg ~ s(time_ms) + w", "ar1": 0.5}
    return md.Job(study=folder / "study.zarr", output=folder / "fits.zarr", **settings).run(
        client=client
    )


def test_a_job_counts_the_gaps_of_rounded_times(rows, results):
    exact = md.fit("Cz ~ s(time_ms) + w", rows, series="trial", time="n", ar1=0.5)
    assert results["Cz"].reml == pytest.approx(exact.reml)


def test_results_warn_once_for_all_channels(results):
    seconds, places = A.assign(time_ms=A.time_ms / 1000), [[0, 0], [0, 1]]
    curves = results.predict(A)
    for call, words in [
        (lambda: results.predict(seconds), "multiply by 1000"),
        (lambda: results.difference(A, A.assign(w=800)), "divide by 1000"),
        (lambda: results.difference(A, A.assign(length=3)), "0 ± 0"),
        (lambda: results.test_difference(seconds, seconds.assign(w=0.2), "series"), "multiply"),
        (lambda: results.to_evoked(curves, A.time_ms * 1000), "divide by 1000"),
        (lambda: md.plot.scalp(curves, places, A.time_ms, at=[0.03]), "multiply by 1000"),
    ]:
        with pytest.warns(md.ModelWarning, match=words) as caught:
            call()
        assert [each.filename for each in caught] == [__file__]
    with pytest.raises(md.InputError, match="divide by 1000"):
        md.plot.scalp(curves, places, seconds.time_ms, at=[30])


def test_the_report_does_not_count_dropped_trials_as_fitted(rows, results):
    estimate = state_of(results["Cz"]).estimate
    sample = Sample.of(store_of(results).study(), estimate.spec)
    text = results.describe_methods()
    assert "27 trials (of 30 imported)" in text
    assert f"left out {rows.w.isna().sum()} rows" in text
    assert sample.series.tolist() == list(range(3, 30))
