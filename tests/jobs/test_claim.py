import json
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor, as_completed

import pytest

import mssm_dist as md
from mssm_dist.jobs.run import claim
from mssm_dist.jobs.run.claim import Claim, claimed
from tests.jobs.processes import wait_until

ELSEWHERE = json.dumps({"host": "node7", "machine": "another", "pid": 1, "held": True})


@pytest.fixture(autouse=True)
def _quick_beats(monkeypatch):
    monkeypatch.setattr(claim, "HEARTBEAT_SECONDS", 0.02)
    monkeypatch.setattr(claim, "_POLL_SECONDS", 0.01)


@pytest.fixture
def job(frame, make_job):
    return make_job(frame, formula="eeg ~ type", channels=["Cz"])


@pytest.fixture
def output(tmp_path):
    return str(tmp_path / "fits.zarr")


def claims(folder):
    return list(folder.glob("*.claim"))


def never():
    raise AssertionError("There was nothing to wait for.")


@pytest.mark.parametrize("overwrite", [False, True])
def test_a_second_job_is_refused_while_the_first_lives_and_does_not_disturb_it(
    job, client, tmp_path, overwrite
):
    refusals = []

    def start_another(_):
        if not refusals:
            with pytest.raises(md.InputError, match="Another job is running") as refusal:
                job.run(client=client, overwrite=overwrite)
            refusals.append(refusal)

    assert job.run(client=client, progress=start_another).table().status["Cz"] == "ok"
    assert refusals
    assert not claims(tmp_path)


@pytest.mark.parametrize("attempt", range(5))
def test_of_jobs_that_start_at_once_exactly_one_goes_on(output, attempt):
    start, end = threading.Barrier(4), threading.Event()

    def contend():
        start.wait()
        with claimed(output, lambda: None) as held:
            end.wait()
            held.check()

    with ThreadPoolExecutor(4) as pool:
        finished = as_completed([pool.submit(contend) for _ in range(4)], timeout=120)
        try:
            refusals = [next(finished).exception() for _ in range(3)]
        finally:
            end.set()
        next(finished).result()
    assert all("Another job is running" in str(refusal) for refusal in refusals)


def test_the_claim_of_an_ended_process_of_this_machine_is_taken_at_once(output, tmp_path):
    with subprocess.Popen([sys.executable, "-S", "-c", ""]) as ended:
        pass
    with claimed(output, never):
        record = json.loads(claims(tmp_path)[0].read_text()) | {"pid": ended.pid}
    (tmp_path / f"fits.zarr.{'0' * 32}.claim").write_text(json.dumps(record))
    with claimed(output, never):
        assert len(claims(tmp_path)) == 1


@pytest.mark.parametrize("content", [ELSEWHERE, "", '{"host'], ids=["elsewhere", "empty", "cut"])
def test_a_silent_claim_is_watched_and_then_taken(job, client, tmp_path, monkeypatch, content):
    monkeypatch.setattr(claim, "EXPIRY_SECONDS", 0.1)
    (tmp_path / f"fits.zarr.{'0' * 32}.claim").write_text(content)
    seen = []
    assert job.run(client=client, progress=seen.append).table().status["Cz"] == "ok"
    assert "earlier job" in seen[0].stage
    assert not claims(tmp_path)


def test_an_owner_that_wakes_after_a_takeover_gives_way(output, monkeypatch):
    monkeypatch.setattr(claim, "EXPIRY_SECONDS", 0.1)
    sleeper, wake = Claim(output), threading.Event()
    write = sleeper._files.write

    def stalled_write(*arguments):
        if threading.current_thread() is not threading.main_thread():
            wake.wait()
        write(*arguments)

    monkeypatch.setattr(sleeper._files, "write", stalled_write)
    sleeper.acquire(never)
    with claimed(output, lambda: None) as successor:
        wake.set()
        wait_until(sleeper._lost.is_set)
        sleeper.release()
        successor.check()


def test_a_job_that_has_lost_its_claim_stops(job, client, tmp_path):
    def remove_the_claim(_):
        def is_noticed():
            for file in claims(tmp_path):
                file.unlink()
            return not any(thread.name == "claim" for thread in threading.enumerate())

        wait_until(is_noticed)

    with pytest.raises(md.InputError, match="lost its claim"):
        job.run(client=client, progress=remove_the_claim)


def test_a_job_that_its_callback_stops_releases_its_claim(job, client, tmp_path):
    def cancel(progress):
        if progress.stage == "survey":
            raise LookupError

    with pytest.raises(LookupError):
        job.run(client=client, progress=cancel)
    assert not claims(tmp_path)


def test_outputs_with_similar_names_have_claims_of_their_own(output):
    with claimed(output, never), claimed(f"{output}.old", never):
        pass
