import json
import shutil

import numpy as np
import pytest

import mssm_dist as md
from mssm_dist.store import archive
from tests.promises.stores import FOLDER, HEAD, RESULTS, SAVED_MODEL, STUDY, readings

CURRENT = f"format-{STUDY.version}-{RESULTS.version}-{SAVED_MODEL.version}.zip"
RELEASES = sorted({CURRENT, *(path.name for path in FOLDER.glob("format-*.zip"))})


@pytest.fixture(params=RELEASES)
def folder(request, tmp_path):
    shutil.unpack_archive(FOLDER / request.param, tmp_path)
    return tmp_path


def test_stores_of_every_release_give_what_they_gave(folder):
    expected, found = json.loads((folder / "expected.json").read_text()), readings(folder)
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, rtol=1e-9, atol=1e-12, err_msg=name)


def test_a_job_of_every_release_resumes_and_keeps_its_channels(folder):
    before = md.open_results(folder / "results.zarr").table()
    job = md.Job(
        study=folder / "study.zarr", output=folder / "results.zarr", formula=HEAD, ar1="estimate"
    )
    assert job.run(workers=1).table().equals(before)


def test_the_current_stores_hold_every_class_of_the_format(tmp_path, monkeypatch):
    shutil.unpack_archive(FOLDER / CURRENT, tmp_path)
    unseen = set(archive._CLASSES)

    class Watched(dict):
        def __getitem__(self, tag):
            unseen.discard(tag)
            return super().__getitem__(tag)

    monkeypatch.setattr(archive, "_CLASSES", Watched(archive._CLASSES))
    readings(tmp_path)
    assert not unseen


@pytest.mark.parametrize(
    ("name", "read"),
    [("study", md.open_study), ("results", md.open_results), ("models/cox", md.load)],
)
def test_a_store_of_a_newer_format_is_refused_with_a_request_to_upgrade(tmp_path, name, read):
    shutil.unpack_archive(FOLDER / CURRENT, tmp_path)
    path = tmp_path / f"{name}.zarr" / "zarr.json"
    root = json.loads(path.read_text())
    root["attributes"]["format_version"] += 1
    path.write_text(json.dumps(root))
    with pytest.raises(md.InputError, match=r"(?i)upgrade"):
        read(path.parent)
