"""Stores that the workers cannot see, and a disk that fills up."""

import errno
import os
from pathlib import Path

import pytest

import mssm_dist as md
from mssm_dist.store.folder import LocalFolder
from tests.jobs.head import FORMULA, assert_same_fit, fit_alone


@pytest.mark.parametrize("store", ["study", "output"])
def test_workers_that_cannot_see_a_store_say_which(client, frame, make_job, tmp_path, store):
    job = make_job(frame, formula=FORMULA)
    place = Path(getattr(job, store))

    def hide(_):
        if place.exists():
            place.rename(tmp_path / "hidden")

    with pytest.raises(md.InputError, match=f"worker .* cannot see the {store}.*{place.name}"):
        job.run(client=client, progress=hide)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("strategy", "refused"), [("channels", "fits/1/"), ("sharded", "summary/c/1/")]
)
def test_a_full_disk_is_reported_and_finished_channels_stay_whole(
    client, frame, make_job, monkeypatch, strategy, refused
):
    job = make_job(frame, formula=FORMULA, channels=["Cz", "Pz"], strategy=strategy)
    job.run(client=client)
    Path(job.output, "fits/1/c/0").unlink()
    write, has_started = LocalFolder.write, []

    def write_until_full(folder, key, content):
        if has_started and key.startswith(refused):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        write(folder, key, content)

    with monkeypatch.context() as patch:
        patch.setattr(LocalFolder, "write", write_until_full)
        with pytest.raises(md.InputError, match=r"fits\.zarr: No space left.*Finished channels"):
            job.run(client=client, progress=has_started.append)
    results = md.open_results(job.output)
    assert list(results.table().status) == ["ok", "pending"]
    assert_same_fit(results["Cz"], fit_alone(frame, "Cz"), frame)
    assert list(job.run(client=client).table().status) == ["ok", "ok"]
