"""Stores under the rules of Windows, GCS and R2, by emulation."""

import ntpath
import threading
import time
from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import pytest

import mssm_dist as md
from mssm_dist.jobs.run.claim import claimed
from mssm_dist.store import files, locations, remote_folder, sharing
from mssm_dist.store.connection import file_system
from workflows.faults.windows_rule import windows_rule

BOX = files.Format("box", 1)


def make(path, text):
    with files.building(path, BOX, overwrite=True) as group:
        files.write_array(group, "x", np.array([text], dtype=object), dims=["row"])


def change(path, text):
    group = files.open_store(path, BOX, writable=True)
    files.write_part(group, "x", 0, np.array([text], dtype=object))


def stored(path):
    return files.read(files.open_array(files.open_store(path, BOX), "x"))[0]


@pytest.mark.parametrize("write", [make, change])
def test_a_write_waits_for_a_reader_and_names_the_cause_if_that_stays(tmp_path, monkeypatch, write):
    make(path := tmp_path / "box.zarr", "old")
    with windows_rule(), (path / "x/c/0").open("rb") as reader:
        with monkeypatch.context() as patch:
            patch.setattr(sharing, "PATIENCE_SECONDS", 0.05)
            with pytest.raises((md.InputError, PermissionError), match="may have it open"):
                write(path, "new")
        assert stored(path) == "old"
        threading.Timer(0.2, reader.close).start()
        write(path, "new")
    assert stored(path) == "new"
    assert [file.name for file in tmp_path.iterdir()] == ["box.zarr"]
    assert not list(path.rglob("*.partial"))


def test_a_claim_that_another_job_is_reading_is_still_removed(tmp_path):
    with windows_rule(), claimed(str(tmp_path / "fits.zarr"), lambda: None):
        threading.Timer(0.2, next(tmp_path.iterdir()).open("rb").close).start()
    assert not list(tmp_path.iterdir())


@pytest.fixture
def windows(monkeypatch):
    monkeypatch.setattr(locations, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setattr(locations, "os", SimpleNamespace(path=ntpath, sep="\\", fspath=str))


@pytest.mark.usefixtures("windows")
@pytest.mark.parametrize(
    ("url", "path"),
    [
        ("file:///C:/My%20Data/a.zarr", "C:/My Data/a.zarr"),
        ("file://c:/a.zarr", "c:/a.zarr"),
        ("file://localhost/C:/a.zarr", "C:/a.zarr"),
        ("file://server/share/a.zarr", "//server/share/a.zarr"),
    ],
)
def test_a_file_url_may_name_a_drive_or_a_share(url, path):
    assert locations.path_in(locations.checked(url)) == path
    assert not any(map(files.is_url, [path, "C://a.zarr", r"C:\a.zarr"]))


@pytest.mark.usefixtures("windows")
def test_a_relative_path_is_stored_with_slashes():
    assert files.seen_from(r"C:\eeg\fits.zarr", r"C:\eeg\in\study.zarr") == "../in/study.zarr"
    assert files.seen_from(r"C:\fits.zarr", r"D:\study.zarr") is None


def test_a_relative_path_that_was_stored_with_backslashes_is_followed():
    assert files.beside("/eeg/fits.zarr", r"..\in\study.zarr") == files.locate("/eeg/in/study.zarr")


def test_a_file_url_is_unescaped_unless_the_folder_has_that_name(tmp_path):
    assert files.locate((tmp_path / "a b/c").as_uri()) == files.locate(tmp_path / "a b/c")
    (tmp_path / "a%20b").mkdir()
    assert files.locate(f"file://{tmp_path}/a%20b/c") == files.locate(tmp_path / "a%20b/c")


@pytest.mark.slow
def test_a_claim_on_an_object_store_changes_at_most_once_a_second(monkeypatch):
    monkeypatch.setattr("mssm_dist.jobs.run.claim.EXPIRY_SECONDS", 0.5)
    remote_folder.RemoteFolder("memory://paced").write(f"fits.zarr.{'0' * 32}.claim", b"")
    system, moments = file_system("memory://paced"), []

    def noting(request):
        def noted(path, *arguments):
            moments.extend([] if "0" * 32 in path else [time.monotonic()])
            return request(path, *arguments)

        return noted

    for name in ("pipe_file", "rm_file"):
        monkeypatch.setattr(system, name, noting(getattr(system, name)))
    with claimed("memory://paced/fits.zarr", lambda: None):
        pass
    assert len(moments) >= 3
    assert all(later - earlier >= 1 for earlier, later in pairwise(moments))


def test_a_write_that_the_server_throttles_is_repeated(monkeypatch):
    system, seen = file_system("memory://throttled"), set()
    put = system.pipe_file

    def throttled(path, content):
        if (path, content) not in seen:
            seen.add((path, content))
            error = OSError("Reduce your request rate for the same object.")
            error.response = {"ResponseMetadata": {"HTTPStatusCode": 429}}
            raise error
        put(path, content)

    monkeypatch.setattr(remote_folder, "SECONDS_BETWEEN_WRITES", 0)
    monkeypatch.setattr(system, "pipe_file", throttled)
    make("memory://throttled/box.zarr", "kept")
    assert stored("memory://throttled/box.zarr") == "kept"
