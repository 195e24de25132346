import os
import re
import sys
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

import dask
import pytest
from dask.utils import parse_timedelta

import mssm_dist as md
from deploy import slurm_fit
from mssm_dist.jobs.cluster.processes import WORKER_ENVIRONMENT
from tests.deploy.recipes import (
    DEPLOY,
    FORMULA,
    listens_on_loopback_only,
    tls_environment,
    write_job,
)
from tests.deploy.slurm import single_node, why_not
from tests.jobs.browser import open_directly
from tests.jobs.head import assert_same_fit, fit_alone
from tests.jobs.processes import wait_until

N_CHANNELS = 32


@pytest.fixture(scope="module")
def slurm():
    if reason := why_not():
        pytest.skip(reason)
    if not find_spec("dask_jobqueue"):
        pytest.skip("the extra 'slurm' is not installed")
    with single_node() as started:
        yield started


def submit(slurm, folder, environment):
    activated = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    command = ["sbatch", "--parsable", DEPLOY / "slurm_fit.py", "job.toml", "--workers", "1"]
    return slurm.call(*command, env=environment | activated, cwd=folder)


def log_of(folder, job_id):
    return (folder / f"mssm-dist-{job_id}.log").read_text()


def finished_channels(output):
    with suppress(md.InputError):
        return list(md.open_results(output).table().query("status == 'ok'").index)


@pytest.mark.slow
def test_a_cancelled_job_takes_its_workers_along_and_resumes_when_submitted_again(
    slurm, certificates, tmp_path
):
    frame = write_job(tmp_path, n_channels=N_CHANNELS)
    output = tmp_path / "fits.zarr"
    first = submit(slurm, tmp_path, tls_environment(certificates))
    wait_until(lambda: len(slurm.queue()) != 1, "the worker's job")
    assert len(slurm.queue()) == 2, log_of(tmp_path, first)
    (worker_job,) = set(slurm.queue()) - {first}
    wait_until(lambda: finished_channels(output), "the first channel")

    # The worker stands still until SLURM wakes it to end it, so that the fit is cut short.
    workers = slurm.processes(worker_job)
    for worker in workers:
        worker.suspend()
    assert listens_on_loopback_only([*slurm.daemons, *slurm.processes(first), *workers])
    assert any(WORKER_ENVIRONMENT.items() <= worker.environ().items() for worker in workers)
    dashboard = re.search(r"-L 8787:(\S+)", log_of(tmp_path, first))[1]
    wait_until(lambda: str(output).encode() in open_directly(f"http://{dashboard}/jobs").read())

    slurm.call("scancel", first)
    slurm.wait_for_empty_queue()
    assert slurm.describe(worker_job)["JobState"] == "CANCELLED"
    assert "Scheduler: tls://127.0.0.1:" in log_of(tmp_path, first)
    kept = md.open_results(output).table().query("status == 'ok'")
    assert 0 < len(kept) < N_CHANNELS

    second = submit(slurm, tmp_path, tls_environment(certificates))
    slurm.wait_for_empty_queue()
    assert slurm.describe(second)["ExitCode"] == "0:0", log_of(tmp_path, second)
    results = md.open_results(output)
    assert list(results.table().status) == ["ok"] * N_CHANNELS
    assert results.table().loc[kept.index].equals(kept)
    for channel in results.table().index[[0, -1]]:
        assert_same_fit(results[channel], fit_alone(frame, channel, FORMULA), frame)


def test_the_script_refuses_to_start_without_tls(capsys):
    with pytest.raises(SystemExit, match="2"):
        slurm_fit.check_tls()
    assert "make-certificates.sh" in capsys.readouterr().err


def test_several_nodes_need_an_interface(monkeypatch, capsys):
    monkeypatch.setattr(slurm_fit, "ask_slurm", lambda *_: "node1\nnode2\nnode2")
    with pytest.raises(SystemExit, match="2"):
        slurm_fit.choose_interface(None)
    assert "has 2 nodes" in capsys.readouterr().err


def test_an_unknown_interface_is_answered_with_the_known_ones(capsys):
    with pytest.raises(SystemExit, match="2"):
        slurm_fit.choose_interface("no-such-network")
    assert "(127.0.0.1)" in capsys.readouterr().err


def test_the_cluster_gives_up_no_worker_that_restarts_or_holds_the_gil(monkeypatch):
    def start(**_):
        lost = dask.config.get("distributed.deploy.lost-worker-timeout")
        raise SystemExit(parse_timedelta(lost), dask.config.get("distributed.scheduler.worker-ttl"))

    monkeypatch.setattr("dask_jobqueue.SLURMCluster", start)
    monkeypatch.setattr(slurm_fit, "ask_slurm", lambda *_: "1:00:00")
    monkeypatch.setattr(sys, "argv", ["slurm_fit.py", "job.toml"])
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    monkeypatch.setenv("SLURMD_NODENAME", "node1")
    with pytest.raises(SystemExit) as started:
        slurm_fit.start_cluster(
            slurm_fit.parse_options(), slurm_fit.choose_interface(None)
        ).__enter__()
    assert started.value.args[0] > 30 * 86400
    assert started.value.args[1] is None
