"""Jobs on real Dask processes that are killed under them."""

from pathlib import Path

import numpy as np
import pytest
from distributed import Client

import mssm_dist as md
from tests.jobs.head import head_frame
from tests.jobs.processes import Cluster, wait_until

FORMULA = 'eeg ~ type + s(time, bs="ps", k=8) + s(time, series, bs="fs", xt="ps", m=c(2,1), k=5)'
SABOTAGE = ("--preload", Path(__file__).with_name("sabotage.py"))
pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("product_form")]
both_strategies = pytest.mark.parametrize("strategy", ["channels", "sharded"])


@pytest.fixture(scope="module")
def frame():
    """With a time grid for each trial, a sharded fit needs its workers in every iteration."""
    return head_frame(trials=60, channels=3, jitter=True)


@pytest.fixture(scope="module")
def processes(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("cluster")) as cluster:
        yield cluster


@pytest.fixture
def cluster(processes):
    """Whatever the test before has left alive is used again, since processes are slow to start."""
    for file in [*processes.folder.glob("hang*"), *processes.folder.glob("die")]:
        file.unlink()
    if processes.scheduler is None or processes.scheduler.poll() is not None:
        start_afresh(processes)
    return processes


def start_afresh(cluster):
    cluster.kill(*cluster.workers)
    cluster.start_scheduler(
        "--no-dashboard", env={"DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES": "0"}
    )


def connect(cluster, n_workers):
    top_up(cluster, n_workers)
    client = Client(cluster.address, set_as_default=False)
    wait_until(lambda: len(client.nthreads()) == n_workers, "the workers")
    return client


def top_up(cluster, n_workers):
    cluster.kill(*(worker for worker in cluster.workers if worker.poll() is not None))
    cluster.kill(*cluster.workers[n_workers:])
    while len(cluster.workers) < n_workers:
        cluster.start_worker(*SABOTAGE)


@pytest.fixture
def job(frame, make_job, strategy):
    return make_job(frame, formula=FORMULA, strategy=strategy)


@pytest.fixture(scope="module")
def results_by_strategy():
    return {}


@pytest.fixture
def undisturbed(job, client, tmp_path, results_by_strategy):
    """The job's results without a fault, fitted once for each strategy."""
    if job.strategy not in results_by_strategy:
        calm = job.model_copy(update={"output": str(tmp_path / "calm.zarr")})
        results_by_strategy[job.strategy] = calm.run(client=client)
    return results_by_strategy[job.strategy]


def assert_same_results(results, expected, frame, channels=("Cz", "Pz", "Fz")):
    for channel in channels:
        assert results.table().status[channel] == "ok"
        found, wanted = (each[channel].predict(frame[::53]) for each in (results, expected))
        np.testing.assert_allclose(found, wanted, rtol=0, atol=1e-4 * wanted.se.min())


class InMidFit:
    """A progress callback that strikes once, while the fit of Fz is under way.

    A sharded fit waits for the callback. A fit that is one task hangs until its worker is killed.
    """

    def __init__(self, cluster, strategy, strike):
        self.cluster, self.strike = cluster, strike
        self.has_struck, self.stages = False, []
        if strategy == "channels":
            (cluster.folder / "hang").touch()

    def __call__(self, progress):
        self.stages.append(progress.stage)
        if not self.has_struck and (worker := self.busy_worker(progress)):
            self.has_struck = True
            self.strike(worker)

    def busy_worker(self, progress):
        if progress.channel == "Fz" and len(progress.reml) == 2:
            return self.cluster.workers[0]
        hanging = (
            w for w in self.cluster.workers if (self.cluster.folder / f"hanging-{w.pid}").exists()
        )
        return next(hanging, None)


@both_strategies
def test_a_worker_killed_in_mid_fit_changes_no_result(cluster, job, undisturbed, frame):
    fault = InMidFit(cluster, job.strategy, cluster.kill)
    with connect(cluster, 2) as client:
        results = job.run(client=client, progress=fault)
    assert fault.has_struck
    assert_same_results(results, undisturbed, frame)


@both_strategies
def test_a_job_that_loses_all_workers_waits_for_new_ones(cluster, job, undisturbed, frame):
    fault = InMidFit(cluster, job.strategy, lambda _: cluster.kill(*cluster.workers))

    def report(progress):
        fault(progress)
        if progress.stage == "waiting for workers":
            top_up(cluster, 1)

    with connect(cluster, 1) as client:
        results = job.run(client=client, progress=report)
    assert "waiting for workers" in fault.stages
    assert_same_results(results, undisturbed, frame)


@both_strategies
def test_a_job_whose_scheduler_is_killed_says_so_and_resumes_on_another(
    cluster, job, undisturbed, frame
):
    fault = InMidFit(cluster, job.strategy, lambda _: cluster.kill(cluster.scheduler))
    with connect(cluster, 1) as client, pytest.raises(md.InputError, match="scheduler is lost"):
        job.run(client=client, progress=fault)
    assert md.open_results(job.output).table().status["Fz"] == "pending"
    start_afresh(cluster)
    with connect(cluster, 1) as client:
        assert_same_results(job.run(client=client), undisturbed, frame)


@both_strategies
def test_a_channel_that_keeps_killing_its_worker_fails_alone(cluster, job, undisturbed, frame):
    (cluster.folder / "die").touch()
    with connect(cluster, 1) as client:
        results = job.run(client=client, progress=lambda _: top_up(cluster, 1))
    assert results.table().status["Fz"] == "failed"
    assert "worker died" in results.table().message["Fz"]
    assert_same_results(results, undisturbed, frame, ["Cz", "Pz"])


@pytest.mark.parametrize("strategy", ["auto"])
@pytest.mark.parametrize(
    ("package", "message"),
    [
        ("__version__ = '0.0.1'", r"worker tcp://.* has mssm-dist 0\.0\.1.*Install"),
        ("raise ModuleNotFoundError('mssm_dist')", "worker tcp://.* cannot import mssm-dist"),
    ],
)
def test_a_job_waits_for_its_first_worker_and_refuses_one_without_this_release(
    cluster, job, tmp_path, package, message
):
    (tmp_path / "mssm_dist.py").write_text(package)

    def report(progress):
        if progress.stage == "waiting for workers" and not cluster.workers:
            cluster.start_worker(env={"PYTHONPATH": str(tmp_path)})

    with connect(cluster, 0) as client, pytest.raises(md.InputError, match=message):
        job.run(client=client, progress=report)
    cluster.kill(*cluster.workers)
    assert (md.open_results(job.output).table().status == "pending").all()
