import json
import os
import re
import signal
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import psutil
import pytest

import mssm_dist as md
from mssm_dist.cli.csv_output import write_csv
from mssm_dist.importers.simulate import simulate_frame
from mssm_dist.jobs.run import execution

# Without the main effect of `type`, which earns a warning.
FORMULA = 'eeg ~ w + s(time, by=type, bs="ps", k=6) + s(series, bs="re")'
ODD = "[b]\x1b[31m$x"
ODD_SHOWN = r"[b]\x1b[31m$x"


@pytest.fixture(scope="module")
def frame():
    frame = simulate_frame(trials=12, channels=2).rename(columns={"Pz": ODD})
    return frame.assign(flat=1.0, weight=1.0 + frame["trial"] % 3)


@pytest.fixture(scope="module")
def study(frame, tmp_path_factory):
    path = tmp_path_factory.mktemp("fit") / "study.zarr"
    md.import_study(frame, path, series="trial", time="time", channels=["Cz", ODD, "flat"])
    return path


@pytest.fixture(scope="module")
def output(study):
    return study.with_name("fits.zarr")


@pytest.fixture(scope="module")
def fitted(study, output):
    """The real program, with its streams piped."""
    command = [sys.executable, "-m", "mssm_dist", "fit", study, output, "--formula", FORMULA]
    command += ["--workers", "1", "--weights", "weight", "--ar1", "0.3", "--select"]
    return subprocess.run(command, capture_output=True, text=True)


@pytest.mark.slow
def test_a_flat_channel_fails_alone_and_sets_the_exit_status(fitted, output):
    assert fitted.returncode == 1, fitted.stderr
    heading, *rows = fitted.stdout.splitlines()
    assert heading.split()[:2] == ["channel", "status"]
    statuses = [row.split()[:2] for row in rows]
    assert statuses == [["Cz", "ok"], [ODD_SHOWN, "ok"], ["flat", "failed"]]
    assert rows[2].endswith(md.open_results(output).table().loc["flat", "message"])


@pytest.mark.slow
def test_progress_and_the_dashboard_go_to_standard_error_as_plain_lines(fitted):
    assert len(re.findall(r"^Dashboard: http://127\.0\.0\.1:\d+", fitted.stderr, re.M)) == 1
    assert "fit: 3/3\n" in fitted.stderr
    assert "3 channels: 2 ok, 1 failed." in fitted.stderr
    assert "\x1b" not in fitted.stdout + fitted.stderr


@pytest.mark.slow
def test_a_model_warning_is_one_plain_line(fitted, output):
    (warning,) = md.open_results(output).warnings
    assert f"Warning: {warning}" in fitted.stderr.splitlines()
    assert (fitted.stdout + fitted.stderr).count(warning) == 1


@pytest.mark.slow
def test_the_flags_reach_the_model(fitted, output, frame):
    options = {"series": "trial", "time": "time", "weights": "weight", "ar1": 0.3, "select": True}
    with pytest.warns(md.ModelWarning):
        expected = md.fit(FORMULA.replace("eeg", "Cz"), frame, **options)
    model = md.open_results(output)["Cz"]
    assert model.reml == pytest.approx(expected.reml, abs=0.01)
    assert model.ar1 == 0.3


@pytest.mark.slow
def test_status_counts_the_channels_and_lists_those_that_went_wrong(run, fitted, output):
    finished = run("status", output)
    lines = finished.out.splitlines()
    assert (finished.status, lines[0]) == (1, "3 channels: 2 ok, 1 failed.")
    assert [line.split()[0] for line in lines[2:]] == ["channel", "flat"]


@pytest.mark.slow
def test_status_as_json_has_exact_names_and_null_for_no_value(run, fitted, output):
    report = json.loads(run("status", output, "--json").out, parse_constant=pytest.fail)
    assert report["counts"] == {"ok": 2, "not_converged": 0, "failed": 1, "pending": 0}
    cz, odd, flat = report["channels"]
    assert cz["edf"] == md.open_results(output).table().loc["Cz", "edf"]
    assert odd["channel"] == ODD
    assert flat["edf"] is None


@pytest.mark.slow
def test_summary_gives_the_channels_and_then_the_tests_of_their_terms(run, fitted, output):
    finished = run("summary", output)
    start = f"{FORMULA}\n\n{fitted.stdout}\n"
    assert finished.out.startswith(start)
    heading, *lines = finished.out.removeprefix(start).splitlines()
    expected = md.open_results(output).summary().p_fdr.dropna()
    assert heading.split()[-3:] == ["p_value", "p_holm", "p_fdr"]
    np.testing.assert_allclose([float(line.split()[-1]) for line in lines], expected, rtol=1e-4)
    assert "'flat'" in finished.err


@pytest.mark.slow
def test_summary_writes_the_tests_as_csv_and_replaces_no_file(run, fitted, output, tmp_path):
    path = tmp_path / "tests.csv"
    run("summary", output, "--csv", path)
    written = pd.read_csv(path, index_col=["term", "channel"])
    pd.testing.assert_frame_equal(
        written, md.open_results(output).summary(), check_index_type=False
    )
    assert run("summary", output, "--csv", "-").out == path.read_text()
    assert "--overwrite" in run("summary", output, "--csv", path).err


def test_text_in_a_csv_file_cannot_act_as_a_formula(capsys):
    write_csv(pd.DataFrame({"channel": ["=1+1", "Cz"], "value": [-1.5, 2.0]}), "-", overwrite=False)
    assert capsys.readouterr().out == "channel,value\n'=1+1,-1.5\nCz,2.0\n"


@pytest.mark.slow
def test_a_channels_summary_is_that_of_its_model(run, fitted, output):
    finished = run("summary", output, "--channel", "Cz")
    assert finished.status == 0
    assert finished.out.endswith(f"{md.open_results(output)['Cz'].summary()}\n")


@pytest.mark.slow
def test_a_failed_channels_summary_gives_the_reason(run, fitted, output):
    finished = run("summary", output, "--channel", "flat")
    assert finished.status == 1
    assert md.open_results(output).table().loc["flat", "message"] in finished.out


@pytest.mark.slow
def test_summary_offers_the_nearest_channel(run, fitted, output):
    finished = run("summary", output, "--channel", "CZ")
    assert (finished.status, finished.out) == (2, "")
    assert "Did you mean 'Cz'?" in finished.err


@pytest.mark.parametrize("command", ["status", "summary"])
def test_a_study_is_not_taken_for_results(run, study, command):
    finished = run(command, study)
    assert finished.status == 2
    assert "is a study store" in finished.err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--formula", "eeg ~ s(tiem)"), "Did you mean 'time'?"),
        (("--formula", "eeg ~ s(time,, k=5)"), "^"),
        (("--channels", "Cz,flta"), "Did you mean 'flat'?"),
        (("--family", "gausian"), "Did you mean 'gaussian'?"),
        (("--solver", "blocks"), "Did you mean 'blocked'?"),
        (("--ar1", "yes"), "'estimate'"),
        (("--ar1", "1.5"), "between -1 and 1"),
        (("--max-iter", "0"), "1 or more"),
        (("--workers", "0"), "1 or more"),
    ],
)
def test_bad_input_is_refused_before_a_cluster_starts(run, study, flags, message):
    formula = () if "--formula" in flags else ("--formula", "eeg ~ s(time)")
    finished = run("fit", study, "fits.zarr", *formula, *flags)
    assert (finished.status, finished.out) == (2, "")
    # A cluster would have printed "starting" first.
    assert finished.err.startswith("Error: ")
    assert message in finished.err
    assert not Path("fits.zarr").exists()


@pytest.mark.slow
def test_an_interrupted_fit_is_pending_and_another_replaces_it_only_when_asked(run, study):
    command = ("fit", study, "fits.zarr", "--channels", "Cz", "--formula")
    with mock.patch.object(execution, "local_client", side_effect=KeyboardInterrupt):
        assert run(*command, "eeg ~ w").status == 130
    pending = run("status", "fits.zarr")
    assert (pending.status, pending.out) == (1, "1 channel: 1 pending.\n")

    other = (*command, "eeg ~ s(time) + s(w, k=5)", "--max-iter", 1, "--workers", 1)
    assert run(*other).status == 2
    stopped = run(*other, "--overwrite")
    assert stopped.status == 1
    assert stopped.out.splitlines()[1].split()[:2] == ["Cz", "not_converged"]


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs process groups")
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM], ids=["ctrl-c", "sigterm"])
def test_a_signal_stops_the_workers_without_a_traceback(study, tmp_path, number):
    command = [sys.executable, "-m", "mssm_dist", "fit", study, tmp_path / "fits.zarr"]
    with subprocess.Popen(
        [*command, "--formula", "eeg ~ s(time)", "--workers", "1"],
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        # A test run in the background passes on that Ctrl-C is ignored.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as program:
        next(line for line in program.stderr if line.startswith("survey"))
        os.killpg(program.pid, number)
        rest = program.stderr.read()  # It ends when no child is left to write.
    assert program.returncode == 128 + number
    assert "Traceback" not in rest


@pytest.mark.slow
@pytest.mark.parametrize(
    "temporary", ["short", "too long for a socket " * 5], ids=["fork", "spawn"]
)
def test_workers_start_whatever_the_working_and_temporary_folders_hold(
    run, study, tmp_path, monkeypatch, temporary
):
    (tmp_path / "pandas.py").write_text("raise SystemExit('a script of the user')")
    monkeypatch.setattr(sys, "path", [path for path in sys.path if path not in ("", ".")])
    with tempfile.TemporaryDirectory(temporary, dir="/tmp") as folder:
        monkeypatch.setattr("multiprocessing.util.get_temp_dir", lambda: folder)
        before = set(psutil.Process().children())
        finished = run("fit", study, "fits.zarr", "--formula", "eeg ~ type", "--channels", "Cz")
    assert finished.status == 0
    left = set(psutil.Process().children()) - before
    assert all("resource_tracker" in " ".join(child.cmdline()) for child in left)


@pytest.mark.slow
def test_trials_without_a_covariate_are_mentioned(run, frame):
    holed = frame[["subject", "trial", "time", "w", "Cz"]].assign(w=frame.w.where(frame.trial > 3))
    md.import_study(holed, "holed.zarr", series=["subject", "trial"], time="time", channels=["Cz"])
    done = run("fit", "holed.zarr", "fits.zarr", "--formula", "eeg ~ w", "--workers", 1)
    n_rows = holed.w.isna().sum()
    assert f"{n_rows:,} rows with a missing value in 'w', among them 3 of the 12 series" in done.err
