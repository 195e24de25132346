"""Commands that run out of memory, disk space or time."""

import errno
import os
import resource
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest
from distributed import Client

import mssm_dist as md
from mssm_dist import memory
from mssm_dist.cli import outcomes, progress
from mssm_dist.importers.simulate import simulate_frame, simulate_study
from tests.jobs.processes import PATIENCE, wait_until

PROGRAM = [sys.executable, "-m", "mssm_dist"]


@pytest.fixture
def study(tmp_path):
    simulate_study(tmp_path / "study.zarr", trials=100, channels=2)
    return tmp_path / "study.zarr"


@pytest.mark.parametrize(
    ("membership", "file"),
    [
        ("0::/slurm/job_7/step_0", "slurm/job_7/memory.max"),
        ("0::/", "memory.max"),
        ("5:cpu:/other\n4:memory:/slurm/job_7", "memory/slurm/job_7/memory.limit_in_bytes"),
        ("4:memory:/docker/not_mounted", "memory/memory.limit_in_bytes"),
    ],
)
def test_a_model_too_large_for_the_cgroup_is_refused(
    run, study, tmp_path, monkeypatch, membership, file
):
    contents = {"own": membership, "slurm/job_7/step_0/memory.max": "max\n", file: "900000000\n"}
    for name, content in contents.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(content)
    monkeypatch.setattr(memory, "_MEMBERSHIPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    with pytest.raises(md.InputError, match=r"\(cgroup\) allows 0\.9 GB"):
        md.Job(study=study, output="fits.zarr", formula="eeg ~ te(time, w, k=c(90,90))").run()


@pytest.mark.slow
def test_a_model_too_large_for_ulimit_is_refused(study, tmp_path):
    formula = "eeg ~ te(time, w, k=c(90,90))"
    ended = subprocess.run(
        [*PROGRAM, "fit", study, tmp_path / "fits.zarr", "--formula", formula],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (3 * 10**9, 3 * 10**9)),
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
    )
    assert ended.returncode == 2
    assert "`ulimit -v` leaves" in ended.stderr
    assert "Traceback" not in ended.stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    "command",
    [
        "simulate new.zarr --trials 60 --channels 2",
        "import rows.csv new.zarr --series subject,trial --time time --channels Cz",
    ],
)
def test_a_disk_without_room_ends_in_one_message_and_leaves_nothing(tmp_path, command):
    simulate_frame(trials=60, channels=1).to_csv(tmp_path / "rows.csv", index=False)
    ended = subprocess.run(
        [*PROGRAM, *command.split()],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000)),
        env=os.environ | {"PYTHONDONTWRITEBYTECODE": "1"},
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert ended.returncode == 2
    assert "Make room" in ended.stderr.splitlines()[-1]
    assert "Traceback" not in ended.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["rows.csv"]


def test_output_that_is_redirected_to_a_full_disk_ends_in_a_message():
    with Path("/dev/full").open("w") as full:
        ended = subprocess.run([*PROGRAM, "--version"], stdout=full, stderr=subprocess.PIPE)
    assert ended.returncode == 2
    assert ended.stderr.endswith(b"Make room on the disk.\n")


@pytest.mark.parametrize("command", ["status a", "summary a", "report a b.html"])
@pytest.mark.parametrize(
    ("error", "message"),
    [
        (MemoryError("Unable to allocate 3 GiB"), "The memory ran out (Unable to allocate 3 GiB)"),
        (RuntimeError("can't start new thread"), "The memory ran out"),
        (OSError(errno.EDQUOT, "Disk quota exceeded", "a"), "Cannot write a: Disk quota exceeded"),
    ],
)
def test_whatever_runs_out_ends_in_a_message(run, monkeypatch, command, error, message):
    def fail(*_):
        raise error

    monkeypatch.setattr(md.Results, "__init__", fail)
    finished = run(*command.split())
    assert finished.status == 2
    assert finished.err.startswith(f"Error: {message}")


def test_a_channel_whose_allocation_fails_gives_a_message_and_status_2(study, monkeypatch, capsys):
    def fail(*_):
        raise MemoryError

    monkeypatch.setattr("mssm_dist.jobs.run.tasks.fit_gaussian", fail)
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
    with Client(processes=False, n_workers=1, set_as_default=False, **local) as client:
        job = md.Job(study=study, output=study.with_name("fits.zarr"), formula="eeg ~ 1")
        rows = outcomes.rows_of(job.run(client=client))
    assert outcomes.conclude(rows, job.output).exit_code == 2
    assert "Error: Cz: The memory ran out. Allow more" in capsys.readouterr().err


def test_a_log_repeats_a_stage_that_makes_no_progress(capsys, monkeypatch):
    monkeypatch.setattr(progress, "SECONDS_OF_SILENCE", 0)
    with progress.progress_display() as show:
        show("fit", 0, 1)
        show("fit", 0, 1)
    assert capsys.readouterr().err.splitlines()[1].startswith("fit: 0/1 (after ")


@pytest.mark.slow
@pytest.mark.parametrize("moment", ["start", "drawing"])
def test_ctrl_c_ends_a_report_without_waiting_for_its_workers(study, tmp_path, moment):
    output = tmp_path / "fits.zarr"
    subprocess.run([*PROGRAM, "fit", study, output, "--formula", "eeg ~ s(time)"], check=True)

    def workers():
        children = psutil.Process(program.pid).children()
        return [child for child in children if "spawn_main" in " ".join(child.cmdline())]

    with subprocess.Popen(
        [*PROGRAM, "report", output, tmp_path / "report.html", "--workers", "2"],
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as program:
        wait_until(lambda: len(workers()) == 2, "the workers")
        stalled = workers()
        if moment == "drawing":
            wait_until(lambda: any("_backend_agg" in m.path for m in stalled[0].memory_maps()))
        # Workers that stand still stand for pictures that take for ever.
        for worker in stalled:
            worker.suspend()
        os.killpg(program.pid, signal.SIGINT)
        try:
            errors = program.communicate(timeout=PATIENCE)[1]
        finally:
            survivors = [worker.kill() for worker in stalled if worker.is_running()]
    assert (program.returncode, survivors) == (130, [])
    assert "Traceback" not in errors
