"""Ctrl-C and SIGTERM on a job with a local cluster."""

import os
import signal
import subprocess
import sys
from contextlib import suppress

import psutil
import pytest

import mssm_dist as md
from mssm_dist.jobs.cluster.interrupts import stoppable, uninterrupted
from tests.jobs.processes import PATIENCE, wait_until

SCRIPT = """
import sys, time
import mssm_dist as md

def hold(progress):
    if progress.stage == "fit":
        print(flush=True)
        while True:
            time.sleep(0.1)

try:
    md.Job(**{settings!r}).run(workers=1, progress=hold)
except KeyboardInterrupt:
    sys.exit(130)
"""


def workers_of(process):
    found = []
    for child in psutil.Process(process.pid).children():
        with suppress(psutil.Error):
            found += [child] if "spawn_main" in " ".join(child.cmdline()) else []
    return found


def has_ended(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_ZOMBIE
    return True


def listening_hosts(processes):
    sockets = [socket for process in processes for socket in process.net_connections()]
    return {socket.laddr.ip for socket in sockets if socket.status == psutil.CONN_LISTEN}


@pytest.mark.slow
@pytest.mark.parametrize("moment", ["start", "fit"])
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM], ids=["ctrl-c", "sigterm"])
def test_a_signal_to_all_its_processes_stops_a_job_quietly_and_leaves_nothing_behind(
    frame, make_job, tmp_path, number, moment
):
    job = make_job(frame, formula="eeg ~ type")
    with subprocess.Popen(
        [sys.executable, "-c", SCRIPT.format(settings=job.model_dump())],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        # A test run in the background inherits that Ctrl-C is ignored.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            workers = wait_until(lambda: workers_of(process), "a worker")
            if moment == "fit":
                process.stdout.readline()
                assert listening_hosts([psutil.Process(process.pid), *workers]) == {"127.0.0.1"}
            children = psutil.Process(process.pid).children(recursive=True)
            os.killpg(process.pid, number)
            assert process.communicate(timeout=PATIENCE)[1] == ""
            wait_until(lambda: all(map(has_ended, children)), "the end of all children")
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
    assert process.returncode == 128 + number
    assert sorted(path.name for path in tmp_path.iterdir()) == ["fits.zarr", "study.zarr"]
    assert set(md.open_results(job.output).table().status) <= {"pending", "ok"}


def test_a_signal_waits_for_the_end_of_an_uninterrupted_block():
    steps = []

    def work():
        with stoppable():
            with uninterrupted():
                signal.raise_signal(signal.SIGTERM)
                steps.append("finished")
            steps.append("went on")

    with pytest.raises(SystemExit):
        work()
    assert steps == ["finished"]
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


def test_a_stop_that_something_swallows_is_raised_again():
    with pytest.raises(SystemExit), stoppable(), suppress(SystemExit):
        signal.raise_signal(signal.SIGTERM)
