import io
import json
import shutil

import numpy as np
import pytest
import xarray
import zarr

import mssm_dist as md
from mssm_dist.design.error_model import ERROR_MODELS
from mssm_dist.families.catalogue import BY_NAME
from mssm_dist.model.model import state_of
from mssm_dist.store import schema
from mssm_dist.terms.catalogue import FUNCTIONS
from tests.promises import additions
from tests.promises.stores import FOLDER, HEAD, RESULTS, SAVED_MODEL, STUDY, readings

CURRENT = f"format-{STUDY.version}-{RESULTS.version}-{SAVED_MODEL.version}.zip"
NAMED = {"series": "series", "time": "time"}
RELEASES = sorted(
    {CURRENT, *(path.name for path in FOLDER.glob("format-*.zip") if "+" not in path.name)}
)
ADDITIONS = sorted(path.name for path in FOLDER.glob("format-*+*.zip"))


@pytest.fixture(params=RELEASES)
def folder(request, tmp_path):
    shutil.unpack_archive(FOLDER / request.param, tmp_path)
    return tmp_path


def test_stores_of_every_release_give_what_they_gave(folder):
    expected, found = json.loads((folder / "expected.json").read_text()), readings(folder)
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, rtol=1e-9, atol=1e-12, err_msg=name)


@pytest.mark.parametrize("archive", ADDITIONS)
def test_stores_with_additions_to_a_format_give_what_they_gave(archive, tmp_path):
    shutil.unpack_archive(FOLDER / archive, tmp_path)
    found = additions.readings(tmp_path)
    for name, values in json.loads((tmp_path / "expected.json").read_text()).items():
        np.testing.assert_allclose(found[name], values, rtol=1e-9, atol=1e-12, err_msg=name)


@pytest.mark.slow
def test_a_job_of_every_release_resumes_and_keeps_its_channels(folder):
    before = md.open_results(folder / "results.zarr").table()
    job = md.Job(
        study=folder / "study.zarr", output=folder / "results.zarr", formula=HEAD, ar1="estimate"
    )
    assert job.run(workers=1).table().equals(before)


@pytest.mark.slow
def test_a_half_done_job_of_every_release_fits_the_rest(folder):
    output, job = folder / "results.zarr", {"formula": HEAD, "ar1": "estimate"}
    opened_before = md.open_results(output)
    expected = {name: opened_before[name] for name in ("Cz", "Pz")}
    rows = state_of(expected["Pz"]).table().dropna()
    stored = expected["Pz"].predict(rows)
    zarr.open_array(output / "status")[1:2] = np.array(["pending"], dtype=object)

    results = md.Job(study=folder / "study.zarr", output=output, **job).run(workers=1)

    assert results["Cz"].coef.equals(expected["Cz"].coef)
    assert opened_before["Cz"].coef.equals(expected["Cz"].coef)
    # A release may reach the optimum by another path, and so stop at a slightly different point.
    found, anew = results["Pz"].predict(rows)["fit"], md.fit(HEAD, rows, **NAMED, ar1="estimate")
    np.testing.assert_allclose(found, anew.predict(rows)["fit"], atol=1e-6)
    np.testing.assert_allclose((found - stored["fit"]) / stored["se"], 0, atol=0.01)
    plain = xarray.open_zarr(output, consolidated=False)
    assert plain.attrs["format_version"] == RESULTS.version
    for name in expected:
        assert (
            plain.coef.sel(channel=name, coefficient="typeword") == results[name].coef["typeword"]
        )


def test_the_current_stores_hold_every_kind_of_the_schema(tmp_path):
    for release in FOLDER.glob(f"{CURRENT.removesuffix('.zip')}*.zip"):
        shutil.unpack_archive(release, tmp_path / release.stem)
    text = "".join(
        np.load(io.BytesIO(zarr.open_array(path.parent)[:].tobytes()))["record"].tobytes().decode()
        for path in tmp_path.rglob("zarr.json")
        if json.loads(path.read_text()).get("dimension_names") == ["byte"]
    )
    records = [each for each in vars(schema).values() if hasattr(each, "model_fields")]
    kinds = [each.model_fields["kind"].default for each in records if "kind" in each.model_fields]
    names = [*BY_NAME, "likelihood", *ERROR_MODELS, *FUNCTIONS]
    wanted = [*(f'"kind":"{kind}"' for kind in kinds), *(f'"name":"{name}"' for name in names)]
    assert [each for each in wanted if each not in text] == []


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
