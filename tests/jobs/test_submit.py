"""Jobs that live with a stock `dask scheduler`, in a process of its own.

The workers run in this process, so that a test can hold a channel's fit for as long as it likes.
"""

import json
import shutil
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import dask
import psutil
import pytest
from distributed import Client, Security, Worker

import mssm_dist as md
from mssm_dist.cli.main import main
from mssm_dist.jobs import handle as handles
from mssm_dist.jobs.run import tasks
from mssm_dist.store.results_format import ResultsWriter
from tests.jobs.browser import chromium, needs_chromium, open_directly
from tests.jobs.head import assert_same_fit, fit_alone
from tests.jobs.processes import LOOPBACK, PATIENCE, Cluster, wait_until

FORMULA = 'eeg ~ type + s(time, by=type, bs="ps", k=6) + s(series, bs="re")'
MARKUP = "<b>x</b>"
CHANNELS = ["Cz", "Pz", MARKUP, "<i>flat</i>"]
pytestmark = pytest.mark.slow
both_strategies = pytest.mark.parametrize("strategy", ["channels", "sharded"])


@pytest.fixture(scope="module")
def study(frame, tmp_path_factory):
    path = tmp_path_factory.mktemp("submit") / "study.zarr"
    table = frame.rename(columns={"Fz": MARKUP}).assign(**{CHANNELS[-1]: 1.0})
    md.import_study(table, path, series=["subject", "trial"], time="time", channels=CHANNELS)
    return path


@pytest.fixture
def job(study, tmp_path):
    return md.Job(study=study, output=tmp_path / "fits.zarr", formula=FORMULA, strategy="channels")


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("cluster")) as started:
        started.start_scheduler()
        yield started


@contextmanager
def worker_for(address):
    with Client(address, set_as_default=False) as client:

        async def start():
            places = {"host": LOOPBACK, "dashboard_address": f"{LOOPBACK}:0"}
            return await Worker(address, nthreads=2, memory_limit=0, **places)

        worker = client.sync(start)
        try:
            yield client
        finally:
            client.sync(worker.close)


@pytest.fixture
def release(monkeypatch):
    """The channel named `MARKUP` is not written until this event is set."""
    event, write = threading.Event(), ResultsWriter.write_model

    def write_when_released(writer, slot, estimate):
        assert CHANNELS[slot] != MARKUP or event.wait(PATIENCE)
        return write(writer, slot, estimate)

    monkeypatch.setattr(ResultsWriter, "write_model", write_when_released)
    yield event
    event.set()


@pytest.fixture
def command(cluster, capsys):
    def run(*arguments):
        with pytest.raises(SystemExit) as exit_:
            main([*map(str, arguments), "--scheduler", cluster.address])
        return exit_.value.code, *capsys.readouterr()

    return run


def reached(handle, condition):
    def check():
        status = handle.status()
        assert status["error"] is None
        return condition(status) and status

    return wait_until(check, "the job's status")


def is_held(status):
    return status["fitting"] == [MARKUP] and status["counts"]["pending"] == 1


def job_file(job, folder, strategy="auto"):
    lines = [f"study = '{job.study}'", "output = 'fits.zarr'", f"formula = '{FORMULA}'"]
    lines += ["channels = ['Cz', 'Pz']", f"strategy = '{strategy}'"]
    (folder / "job.toml").write_text("\n".join(lines))
    return folder / "job.toml"


@both_strategies
def test_a_job_outlives_its_submitter_and_waits_for_workers(
    cluster, job, frame, command, tmp_path, strategy
):
    submit = ["submit", job_file(job, tmp_path, strategy), "--scheduler", cluster.address]
    job_id = subprocess.check_output(
        [sys.executable, "-m", "mssm_dist", *submit], text=True
    ).strip()
    handle = md.attach(cluster.address, job_id)
    reached(handle, lambda status: status["state"] == "waiting")
    code, out, _ = command("status", job_id)
    assert code == 1
    assert out.startswith(f"{job_id}: waiting for workers")
    with pytest.raises(md.InputError, match=f"{job_id}, is still running"):
        job.submit(cluster.address, overwrite=True)

    with worker_for(cluster.address):
        code, out, err = command("wait", job_id)
    assert code == 0, err
    assert [line.split() for line in out.splitlines()[1:]] == [["Cz", "ok"], ["Pz", "ok"]]
    assert_same_fit(handle.wait()["Pz"], fit_alone(frame, "Pz", FORMULA), frame)
    handle.cancel()
    code, out, _ = command("status", job_id, "--json")
    assert (code, json.loads(out)) == (0, handle.status())
    assert handle.status()["state"] == "done"
    assert handle.status()["strategy"].startswith(strategy)
    assert f"{job_id}  done" in command("status")[1]
    with pytest.raises(md.InputError, match=r"another 'formula'.*overwrite"):
        job.model_copy(update={"formula": "eeg ~ w"}).submit(cluster.address)


def test_cancelling_frees_the_workers_and_spares_other_jobs(cluster, job, release, command):
    other = md.Job(**dict(job) | {"output": job.output + "2", "channels": "Cz"})
    with worker_for(cluster.address) as client:
        held, beside = job.submit(client), other.submit(client)
        reached(held, is_held)
        code, out, _ = command("cancel", held.id)
        assert code == 0
        assert out.startswith(f"{held.id}: cancelled")
        assert list(beside.wait().table().status) == ["ok"]
        wait_until(lambda: not any(client.processing().values()) and not client.who_has())
        assert list(md.open_results(job.output).table().status) == ["ok", "ok", "pending", "failed"]
        release.set()
        assert list(job.run(client=client).table().status) == ["ok", "ok", "ok", "failed"]
    with pytest.raises(RuntimeError, match="cancelled"):
        held.wait()
    assert command("wait", held.id)[0] == 1


def test_cancelling_a_sharded_job_frees_its_shards(cluster, job, monkeypatch):
    entered, released, on_shard = threading.Event(), threading.Event(), tasks.on_shard

    def held(*arguments):
        entered.set()
        assert released.wait(PATIENCE)
        return on_shard(*arguments)

    monkeypatch.setattr(tasks, "on_shard", held)
    with worker_for(cluster.address) as client:
        handle = job.model_copy(update={"strategy": "sharded"}).submit(client)
        assert entered.wait(PATIENCE)
        assert client.who_has()
        handle.cancel()
        released.set()
        wait_until(lambda: not any(client.processing().values()) and not client.who_has())
    assert handle.status()["state"] == "cancelled"
    assert set(md.open_results(job.output).table().status) == {"pending"}


def listed_jobs(command):
    return json.loads(command("status", "--json")[1])


def listed_handle(cluster, command, job):
    (status,) = wait_until(lambda: [s for s in listed_jobs(command) if s["output"] == job.output])
    return md.attach(cluster.address, status["id"])


def test_a_job_in_the_foreground_is_listed_and_can_be_cancelled(cluster, job, command, release):
    with ThreadPoolExecutor() as pool, worker_for(cluster.address) as client:
        running = pool.submit(job.run, client=client)
        handle = listed_handle(cluster, command, job)
        reached(handle, is_held)
        assert handle.id.encode() in open_directly(f"{cluster.dashboard}/jobs").read()
        handle.cancel()
        with pytest.raises(RuntimeError, match="cancelled"):
            running.result(PATIENCE)
        release.set()
        job.run(client=client)
        *_, first, second = listed_jobs(command)
    assert (first["state"], second["state"]) == ("cancelled", "done")
    assert second["counts"] == {"ok": 3, "not_converged": 0, "failed": 1, "pending": 0}


def test_a_job_in_the_foreground_fails_when_its_process_is_killed(cluster, job, command, tmp_path):
    fit = ["fit", job_file(job, tmp_path), "--scheduler", cluster.address]
    with subprocess.Popen([sys.executable, "-m", "mssm_dist", *fit]) as process:
        try:
            handle = listed_handle(cluster, command, job)
        finally:
            process.kill()
    with pytest.raises(RuntimeError, match="process that ran this job has gone"):
        handle.wait()


@needs_chromium
def test_the_jobs_page_follows_a_job_and_shows_names_as_text(cluster, job, release, tmp_path):
    with worker_for(cluster.address):
        handle = job.submit(cluster.address)
        with chromium(tmp_path / "profile") as browser:
            reached(handle, is_held)
            browser.visit(f"{cluster.dashboard}/jobs")
            browser.screenshot(tmp_path / "jobs.png")
            tags = f"#{handle.id} .channels li"
            assert browser.texts(tags) == [
                *("Cz ok", "Pz ok", "<b>x</b> fitting", "<i>flat</i> failed")
            ]
            reason = md.open_results(job.output).table().message.iloc[-1]
            assert browser.texts(f"#{handle.id} .reasons dd") == [reason]
            assert not browser.texts("main b, main i")
            release.set()
            wait_until(lambda: browser.texts(f"#{handle.id} h2 .tag") == ["done"])
            assert browser.texts(tags)[2] == "<b>x</b> ok"
    assert b'href="jobs"' in open_directly(f"{cluster.dashboard}/workers").read()


def test_fit_uses_a_schedulers_workers_and_flags_replace_keys(cluster, job, command, tmp_path):
    with worker_for(cluster.address):
        code, out, err = command(
            "fit", job_file(job, tmp_path), "--channels", "Pz", "--strategy", "sharded"
        )
    assert code == 0, err
    assert [line.split()[:2] for line in out.splitlines()[1:]] == [["Pz", "ok"]]
    assert err.count("Strategy: ") == err.count("Strategy: sharded") == 1


def test_what_only_the_driver_finds_shows_in_the_status(cluster, job, command, tmp_path):
    (tmp_path / "empty").mkdir()
    handle = job.model_copy(update={"study": str(tmp_path / "empty")}).submit(cluster.address)
    with pytest.raises(md.InputError, match="no study store"):
        handle.wait()
    assert handle.status()["state"] == "failed"
    assert "no study store" in command("status", handle.id)[1]
    assert command("wait", handle.id)[0] == 2


def test_a_driver_that_is_killed_fails_its_job_and_not_the_scheduler(cluster, job):
    handle = job.submit(cluster.address)
    (driver,) = wait_until(psutil.Process(cluster.scheduler.pid).children)
    driver.kill()
    with pytest.raises(RuntimeError, match="killed by signal 9"):
        handle.wait()


def test_the_scheduler_loads_none_of_the_fitting_code(cluster, job):
    with worker_for(cluster.address) as client:
        job.run(client=client)
        loaded = client.run_on_scheduler(lambda: list(sys.modules))
    assert "mssm_dist.jobs.scheduler.plugin" in loaded
    assert not {"mssm_dist.design.plan", "mssm_dist.store.files", "numba", "zarr"} & set(loaded)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"formula": "eeg ~ s(tiem)"}, "Did you mean 'time'"),
        ({"channels": ("Czz",)}, "Did you mean 'Cz'"),
        ({"study": "absent.zarr"}, "no study at /.*absent.zarr on the scheduler's machine"),
        ({"study": "absent.zarr", "family": "gausian"}, "Did you mean 'gaussian'"),
    ],
)
def test_a_bad_job_is_refused_at_submission(cluster, job, changes, message):
    with pytest.raises(md.InputError, match=message):
        job.model_copy(update=changes).submit(cluster.address)
    assert not Path(job.output).exists()


def test_a_scheduler_of_another_version_refuses_jobs(cluster, job, monkeypatch):
    monkeypatch.setattr(handles, "__version__", "0.0.1")
    with pytest.raises(md.InputError, match=r"this process has 0\.0\.1"):
        job.submit(cluster.address)


@pytest.mark.parametrize("name", ["status", "wait", "cancel"])
def test_an_unknown_id_is_bad_input(command, name):
    code, out, err = command(name, "job-\x1b[2J")
    assert (code, out) == (2, "")
    assert r"knows no job 'job-\x1b[2J'" in err


def test_an_address_without_a_scheduler_is_bad_input(cluster, monkeypatch):
    monkeypatch.setattr("mssm_dist.jobs.scheduler.connection._SECONDS_TO_CONNECT", 0.3)
    with socket.socket() as reserved:
        reserved.bind((LOOPBACK, 0))
        for address, message in (
            (f"tcp://{LOOPBACK}:{reserved.getsockname()[1]}", "No scheduler answers"),
            (cluster.dashboard, "is a web address"),
            (f"tcp://{LOOPBACK}:port", "not a scheduler's address"),
            ("", "Expected a scheduler's address"),
        ):
            with pytest.raises(md.InputError, match=message):
                md.attach(address, "job-0")


@pytest.fixture(scope="module")
def secure(tmp_path_factory):
    """A scheduler with TLS, and the Dask configuration of those who may use it."""
    if not shutil.which("openssl"):
        pytest.skip("needs openssl")
    folder = tmp_path_factory.mktemp("tls")
    script = Path(__file__).parents[2] / "deploy" / "make-certificates.sh"
    subprocess.run(["bash", script, folder / "keys"], check=True, capture_output=True)
    lines = (folder / "keys" / "dask.env").read_text().splitlines()
    env = dict(line.removeprefix("export ").split("=", 1) for line in lines)
    with Cluster(folder, {name: env[name] for name in env if "CLIENT" not in name}) as started:
        started.start_scheduler("--protocol", "tls")
        settings = dask.config.collect_env(env)["distributed"]["comm"]
        yield (
            started,
            {"distributed.comm": dask.config.merge(dask.config.get("distributed.comm"), settings)},
        )


def test_a_job_runs_over_tls_and_a_client_without_a_certificate_is_turned_away(
    secure, job, frame, monkeypatch
):
    cluster, settings = secure
    with dask.config.set(settings), worker_for(cluster.address):
        handle = job.submit(cluster.address)
        assert_same_fit(handle.wait()["Cz"], fit_alone(frame, "Cz", FORMULA), frame)
        authority = {"distributed.comm.tls.ca-file": Security().tls_ca_file}
    monkeypatch.setattr("mssm_dist.jobs.scheduler.connection._SECONDS_TO_CONNECT", 1)
    for lacking in {}, authority:
        with dask.config.set(lacking), pytest.raises(md.InputError, match="client certificate"):
            handle.status()


def test_the_driver_dies_with_its_scheduler_and_the_waiter_is_told(job, tmp_path):
    with Cluster(tmp_path / "cluster") as cluster:
        handle = job.submit(cluster.start_scheduler("--no-dashboard"))
        reached(handle, lambda status: status["state"] == "waiting")
        (driver,) = psutil.Process(cluster.scheduler.pid).children()
        watching = handles.Submissions(cluster.address).watch(handle.id)
        next(watching)
        cluster.scheduler.kill()
        with pytest.raises(md.InputError, match="no longer answers"):
            list(watching)
    wait_until(lambda: not driver.is_running() or driver.status() == psutil.STATUS_ZOMBIE)
