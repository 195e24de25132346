import subprocess
import sys

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import mssm_dist as md
from mssm_dist.jobs.run import by_channel, tasks
from tests.jobs.head import CHANNELS, FORMULA, assert_same_fit, fit_alone

pytestmark = pytest.mark.usefixtures("product_form")


@pytest.mark.slow
@settings(max_examples=4, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))
@given(values=st.integers(2_000, 200_000), batch=st.integers(1, 5), seed=st.integers(0, 99))
def test_any_chunking_and_row_order_gives_the_fit_of_one_process(
    client, frame, make_job, monkeypatch, values, batch, seed
):
    monkeypatch.setattr(by_channel, "VALUES_PER_CHUNK", values)
    monkeypatch.setattr(by_channel, "CHANNELS_PER_BATCH", batch)
    monkeypatch.setattr(by_channel, "GRAMS_PER_SUM", 1 + batch)
    job = make_job(frame.sample(frac=1, random_state=seed), formula=FORMULA, channels=CHANNELS[:3])
    results = job.run(client=client, overwrite=True)
    assert_same_fit(results["Fz"], fit_alone(frame, "Fz"), frame)


@pytest.mark.parametrize(
    "options",
    [
        {"ar1": 0.5},
        {"ar1": "estimate"},
        {"weights": "weight", "select": True},
        {"solver": "sparse"},
        {"solver": "qr", "formula": "eeg ~ type + s(time, k=8)"},
        {"formula": 'I(eeg / 2) ~ s(time) + (1 | trial) + s(time, subject, bs="fs", m=1, k=5)'},
        {"formula": "eeg ~ 0 + type + te(time, w, k=4) + offset(w)"},
    ],
    ids=str,
)
def test_each_model_option_gives_the_fit_of_one_process(
    client, frame, make_job, monkeypatch, options
):
    monkeypatch.setattr(by_channel, "VALUES_PER_CHUNK", 9_000)
    frame = frame.assign(weight=1 + frame.trial % 3)
    options = {"formula": FORMULA} | options
    results = make_job(frame, channels=["Cz", "Pz"], **options).run(client=client)
    assert_same_fit(results["Pz"], fit_alone(frame, "Pz", **options), frame)


@pytest.mark.slow
@pytest.mark.parametrize("ar1", [None, "estimate"])
def test_missing_samples_are_dropped_for_their_channels_alone(
    client, frame, make_job, monkeypatch, ar1
):
    monkeypatch.setattr(by_channel, "VALUES_PER_CHUNK", 4_000)
    monkeypatch.setattr(by_channel, "GRAMS_PER_SUM", 2)
    frame = frame.copy()
    frame.loc[frame.subject == frame.subject.iloc[0], ["Pz", "Fz"]] = np.nan
    frame.loc[frame.index[::7], "Oz"] = np.nan
    frame.loc[frame.trial == 5, "w"] = np.nan
    results = make_job(frame, formula=FORMULA, ar1=ar1, channels=CHANNELS[:4]).run(client=client)
    for channel in ["Cz", "Fz", "Oz"]:
        assert_same_fit(results[channel], fit_alone(frame, channel, ar1=ar1), frame)


def test_volts_with_a_dc_offset_give_the_same_fit(client, frame, make_job):
    volts = frame.assign(Cz=frame.Cz * 1e-6 + 0.5)
    model = make_job(volts, formula=FORMULA, channels=["Cz"]).run(client=client)["Cz"]
    found, wanted = model.predict(frame[::50]), fit_alone(frame, "Cz").predict(frame[::50])
    assert (np.abs((found.fit - 0.5) * 1e6 - wanted.fit) / wanted.se).max() < 0.01
    np.testing.assert_allclose(found.se * 1e6, wanted.se, rtol=1e-3)


def test_flat_and_empty_channels_fail_with_a_reason_and_the_rest_are_fitted(
    client, frame, make_job
):
    results = make_job(frame.assign(Pz=2.0, Oz=np.nan), formula=FORMULA).run(client=client)
    table = results.table()
    assert table.status.to_dict() == dict(
        zip(CHANNELS, ["ok", "failed", "ok", "failed", "ok"], strict=True)
    )
    assert "flat" in table.message["Pz"]
    assert "missing" in table.message["Oz"]
    with pytest.raises(md.InputError, match="flat"):
        results["Pz"]


def test_a_fit_that_stops_at_the_iteration_limit_is_not_converged(client, frame, make_job):
    job = make_job(frame, formula=FORMULA, channels=["Cz"], control=md.Control(max_iter=1))
    results = job.run(client=client)
    assert results.table().status["Cz"] == "not_converged"
    assert not results["Cz"].converged


def test_an_unexpected_error_fails_one_channel_and_keeps_its_traceback(
    client, frame, make_job, monkeypatch
):
    def broken(context, channel):
        raise ZeroDivisionError("no luck")

    monkeypatch.setattr(tasks, "_planned_rows", broken)
    frame = frame.assign(Pz=frame.Pz.where(frame.index > 3))
    table = make_job(frame, formula=FORMULA, channels=["Cz", "Pz"]).run(client=client).table()
    assert list(table.status) == ["ok", "failed"]
    assert "no luck" in table.message["Pz"]
    assert "in broken" in table.message["Pz"]


@pytest.mark.slow
def test_a_warning_is_shown_once_and_kept_with_the_results(client, frame, make_job):
    job = make_job(frame.assign(twice=2 * frame.w), formula="eeg ~ w + twice + s(time, by=type)")
    with pytest.warns(md.ModelWarning) as caught:
        results = job.run(client=client)
    shown = [str(w.message) for w in caught if w.category is md.ModelWarning]
    assert len(shown) == 2
    assert set(md.open_results(job.output).warnings) == set(shown)
    assert (results.table().status == "ok").all()


def test_a_study_without_channels_gives_one_model(client, frame, make_job):
    table = frame.rename(columns={"Cz": "amplitude"}).drop(columns=CHANNELS[1:])
    results = make_job(table, formula=FORMULA.replace("eeg", "amplitude")).run(client=client)
    assert_same_fit(results.model(), fit_alone(frame, "Cz"), frame)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"formula": "eeg ~ s(tme)"}, "Did you mean 'time'"),
        ({"formula": "eeg ~ s(time"}, "column"),
        ({"formula": "Cz ~ s(time)"}, "is a channel"),
        ({"formula": "w ~ eeg"}, "only be the response"),
        ({"formula": "eeg ~ log(time - time)"}, "infinite"),
        ({"formula": FORMULA, "channels": ["cz"]}, "Did you mean 'Cz'"),
        ({"formula": FORMULA, "channels": []}, "empty"),
        ({"formula": FORMULA, "time": "w"}, "the study has 'time'"),
        ({"formula": FORMULA, "solver": "blokced"}, "Did you mean 'blocked'"),
        ({"formual": FORMULA}, "unknown key 'formual'. Did you mean 'formula'"),
        ({"formula": FORMULA, "select": "yes"}, "'select' should be a valid boolean"),
        ({"formula": FORMULA, "control": {"maxiter": 3}}, "Did you mean 'max_iter'"),
    ],
)
def test_bad_input_is_refused_before_a_cluster_starts_or_an_output_is_made(
    frame, make_job, tmp_path, settings, message
):
    steps = []
    with pytest.raises(md.InputError, match=message):
        make_job(frame[:2000], **settings).run(progress=steps.append)
    assert not steps  # The start of a cluster is the first step.
    assert not (tmp_path / "fits.zarr").exists()


@pytest.mark.slow
@pytest.mark.parametrize("workers", [1, 3])
def test_a_script_with_no_main_guard_runs_once_on_any_number_of_workers(
    frame, make_job, tmp_path, workers
):
    job = make_job(frame, formula=FORMULA)
    script = tmp_path / "script.py"
    script.write_text(
        "import mssm_dist as md\nprint('ran')\n"
        f"md.Job(**{job.model_dump()!r}).run(workers={workers})"
    )
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, check=True)
    assert (done.stdout, done.stderr) == ("ran\n", "")
    assert_same_fit(md.open_results(job.output)["C3"], fit_alone(frame, "C3"), frame)
