"""The memory of local workers, and workers that die, stall or are cancelled."""

import ctypes
import logging
import os
import subprocess
import sys
import threading
from types import SimpleNamespace

import dask
import pytest
from distributed import Client, Status

import mssm_dist as md
from mssm_dist.fitting.reml import Reml
from mssm_dist.jobs.cluster import attendance
from mssm_dist.jobs.cluster.dispatch import Dispatcher
from mssm_dist.jobs.cluster.local import local_client, most_workers
from mssm_dist.jobs.scheduler.connection import JobService
from tests.jobs.processes import Cluster, wait_until
from workflows.faults import open_files, out_of_memory


class StartedError(Exception):
    pass


@pytest.fixture
def laptop(monkeypatch):
    """It has 16 threads and 16 GB. Starting a cluster raises an error with its arguments."""

    def start(**arguments):
        raise StartedError(arguments["n_workers"], arguments["memory_limit"])

    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(total=16 * 10**9))
    monkeypatch.setattr("mssm_dist.memory._cgroup_limits", list)
    monkeypatch.setattr("mssm_dist.jobs.cluster.local.CPU_COUNT", 16)
    monkeypatch.setattr("mssm_dist.jobs.cluster.local.OwnCluster", start)


@pytest.mark.usefixtures("laptop")
@pytest.mark.parametrize(
    ("options", "cluster"),
    [
        ({}, (5, 3.2e9)),
        ({"workers": 1}, (1, 16e9)),
        ({"worker_memory": "6GB"}, (2, 6e9)),
        ({"workers": 3, "worker_memory": 2 * 10**9}, (3, 2e9)),
    ],
)
def test_the_workers_share_the_memory_unless_theirs_is_given(frame, make_job, options, cluster):
    with pytest.raises(StartedError) as started:
        make_job(frame, formula="eeg ~ type").run(**options)
    assert started.value.args == cluster
    assert most_workers() == 16


@pytest.mark.usefixtures("laptop")
@pytest.mark.parametrize("size", ["4", 4, "lots", "", "-1GB", True, [], float("nan"), "17GB"])
def test_a_workers_memory_that_cannot_be_meant_is_refused(size):
    with pytest.raises(md.InputError, match="--worker-memory"):
        md.Job(study="a", output="b", formula="eeg ~ 1").run(worker_memory=size)


def test_the_memory_of_another_clusters_workers_cannot_be_set(client):
    with pytest.raises(md.InputError, match="--memory-limit"):
        md.Job(study="a", output="b", formula="eeg ~ 1").run(client=client, worker_memory="1GB")


@pytest.mark.slow
def test_a_channel_that_keeps_exhausting_the_only_worker_fails_alone(tmp_path):
    out_of_memory.write_study(tmp_path)
    assert out_of_memory.fails_alone(tmp_path)


@pytest.mark.slow
def test_a_local_worker_that_never_returns_is_logged_awaited_and_given_up(monkeypatch, caplog):
    monkeypatch.setattr(attendance, "SECONDS_TO_RESTART", 1.0)
    stages = []
    with local_client(1) as client:
        # The cluster silences pytest's handler along with Dask's own.
        caplog.handler.setLevel(logging.NOTSET)
        assert client.cluster.scheduler.worker_ttl is None
        assert client.submit(os.getenv, "VECLIB_MAXIMUM_THREADS").result() == "1"
        dispatcher = Dispatcher(client, lambda progress: stages.append(progress.stage))
        client.sync(client.cluster.workers[0].close)
        with pytest.raises(md.InputError, match="No local worker has come back"):
            dispatcher.result(dispatcher.share("number", 1))
    assert "waiting for workers" in stages
    assert "has died or left" in caplog.text


@pytest.mark.slow
def test_a_jobs_call_that_holds_the_gil_outlasts_worker_ttl_and_is_logged(
    tmp_path, monkeypatch, caplog
):
    monkeypatch.setattr(attendance, "SECONDS_OF_SILENCE", 3.0)
    # Dask waits for ten missed heartbeats, or 5 s, however short this is.
    with Cluster(tmp_path, {"DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL": "500ms"}) as cluster:
        cluster.start_scheduler("--no-dashboard")
        cluster.start_worker()
        with Client(cluster.address, set_as_default=False) as client:
            client.wait_for_workers(1)
            job = {"study": "a", "output": "b", "formula": "eeg ~ 1"}
            JobService(client).request("announce", job=job, client_id=client.id)
            dispatcher = Dispatcher(client, lambda _: None)
            dispatcher.result(dispatcher.submit("hold", lambda: ctypes.PyDLL(None).sleep(7)))
            assert "failed to heartbeat" not in cluster.log(cluster.scheduler)
    assert "has been silent" in caplog.text


@pytest.mark.parametrize("options", [{}, {"family": "scaled_t"}], ids=["products", "rows"])
def test_a_cancelled_channel_stops_at_its_next_evaluation(
    client, frame, make_job, monkeypatch, options
):
    job = make_job(frame, formula="eeg ~ s(time)", channels=["Cz"], **options)
    workers, evaluate = client.cluster.workers.values(), Reml.evaluate
    evaluations, may_go_on = [], threading.Event()

    def held(reml, log_smoothing):
        evaluations.append(log_smoothing)
        may_go_on.wait()
        return evaluate(reml, log_smoothing)

    def cancel(_):
        if evaluations:
            raise LookupError

    def states():
        return {task.state for worker in workers for task in list(worker.state.executing)}

    monkeypatch.setattr(Reml, "evaluate", held)
    try:
        with pytest.raises(LookupError):
            job.run(client=client, progress=cancel)
        wait_until(lambda: states() == {"cancelled"})
    finally:
        may_go_on.set()
    wait_until(lambda: not states())
    assert len(evaluations) == 1
    assert md.open_results(job.output).table().status["Cz"] == "pending"


def test_workers_that_have_all_paused_are_logged_and_awaited(client, caplog):
    def set_status(status):
        client.run(lambda dask_worker: setattr(dask_worker, "status", Status[status]))

    stages = []
    dispatcher = Dispatcher(client, lambda progress: stages.append(progress.stage))
    managers = [worker.memory_manager for worker in client.cluster.workers.values()]
    for manager in managers:
        manager.memory_pause_fraction = False
    try:
        with caplog.at_level(logging.WARNING):
            set_status("paused")
            wait_until(lambda: dispatcher.report() or "waiting for workers" in stages)
    finally:
        set_status("running")
        for manager in managers:
            manager.memory_pause_fraction = dask.config.get("distributed.worker.memory.pause")
    assert "has paused" in caplog.text


@pytest.mark.slow
def test_a_job_of_128_channels_survives_the_windows_rule_only_by_waiting(tmp_path, capsys):
    job = open_files.write_job(tmp_path, open_files.N_CHANNELS)
    with open_files.workers_under_the_rule() as client:
        assert open_files.finishes(job, client)
        with open_files.without_patience(client):
            assert not all(open_files.finishes(job, client) for _ in range(5))
    assert "used by another process" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize(("hard", "workers"), [(4096, 16), (256, 11)])
def test_the_256_open_files_of_macos_are_raised_or_else_fewer_workers_start(hard, workers):
    script = f"""
import resource
from mssm_dist.jobs.cluster import local

def start(**arguments):
    print(arguments["n_workers"], resource.getrlimit(resource.RLIMIT_NOFILE)[0])
    raise SystemExit

resource.setrlimit(resource.RLIMIT_NOFILE, (256, {hard}))
local.OwnCluster = start
local.local_client(16).__enter__()
"""
    ended = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert ended.stdout.split() == [str(workers), str(hard)]
    assert ("ulimit -n" in ended.stderr) == (workers < 16)
