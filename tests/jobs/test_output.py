import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray
import zarr

import mssm_dist as md
from tests.jobs.head import FORMULA, assert_same_fit, fit_alone


@pytest.fixture
def job(frame, make_job):
    return make_job(frame.assign(Fz=0.0), formula=FORMULA, channels=["Cz..Fz"])


@pytest.fixture
def results(client, job):
    return job.run(client=client)


def flip_a_bit(file):
    content = bytearray(file.read_bytes())
    content[len(content) // 2] ^= 1
    file.write_bytes(content)


def test_whole_head_predictions_are_each_channels_own_and_nan_where_it_failed(results, frame):
    a = frame[:40]
    b = a.assign(type="word", w=a.w + 0.1)
    difference = results.difference(a, b, random=False, level=0.9)
    assert difference.fit.dims == ("channel", "row")
    expected = fit_alone(frame, "Pz").difference(a, b, random=False, level=0.9)
    np.testing.assert_allclose(difference.upper.sel(channel="Pz"), expected.upper, atol=1e-4)
    assert results.predict(a).fit.sel(channel="Fz").isnull().all()


def test_results_open_in_xarray_and_record_their_origin(results, job):
    stored = xarray.open_zarr(results.path, consolidated=False)
    assert stored.status.values.tolist() == ["ok", "ok", "failed"]
    assert stored.summary.sel(channel="Pz", statistic="edf") == results["Pz"].edf
    assert stored.attrs["job"]["formula"] == job.formula
    assert stored.attrs["package_version"] == md.__version__


def test_residuals_read_the_study_and_say_when_it_has_moved(results, job, frame, tmp_path):
    np.testing.assert_allclose(
        results["Cz"].residuals(), fit_alone(frame, "Cz").residuals(), atol=1e-4
    )
    shutil.move(job.study, tmp_path / "elsewhere.zarr")
    with pytest.raises(md.InputError, match="moved"):
        results["Cz"].residuals()
    assert_same_fit(results["Cz"], fit_alone(frame, "Cz"), frame)


def test_a_study_and_its_results_can_move_together(results, job, tmp_path):
    before = results["Cz"].fitted()
    for store in (job.study, job.output):
        shutil.move(store, tmp_path / "moved" / Path(store).name)
    np.testing.assert_array_equal(
        md.open_results(tmp_path / "moved/fits.zarr")["Cz"].fitted(), before
    )


def test_a_changed_study_is_refused_for_residuals_and_for_resuming(results, job, client):
    zarr.open_group(job.study)["eeg"][3, 0] = 99.0
    with pytest.raises(md.InputError, match="changed"):
        results["Cz"].residuals()
    with pytest.raises(md.InputError, match=r"changed.*overwrite"):
        job.run(client=client)


@pytest.mark.slow
def test_the_output_of_another_job_is_kept_unless_overwrite_is_asked(results, job, client):
    other = job.model_copy(update={"formula": "eeg ~ s(time)"})
    with pytest.raises(md.InputError, match=r"'formula'.*overwrite"):
        other.run(client=client)
    assert results["Cz"].formula == FORMULA
    assert other.run(client=client, overwrite=True)["Cz"].formula == "eeg ~ s(time)"
    with pytest.raises(md.InputError, match="replaced"):
        results["Cz"]


def test_overwrite_removes_nothing_but_results(job, client):
    with pytest.raises(md.InputError, match="study store"):
        job.model_copy(update={"output": job.study}).run(client=client, overwrite=True)
    assert md.open_study(job.study).sizes["channel"] == 5


@pytest.mark.slow
@pytest.mark.parametrize("damage", [flip_a_bit, Path.unlink])
@pytest.mark.parametrize("chunk", ["fits/1/c/0", "status/c/1", "summary/c/1/0"])
def test_damage_is_named_and_only_that_channel_is_fitted_again(results, job, client, damage, chunk):
    expected, untouched = results.table(), Path(job.output, "fits/0/c/0")
    written = untouched.stat().st_mtime_ns
    damage(Path(job.output, chunk))
    with pytest.raises(md.InputError, match=chunk):
        results.table(), results["Pz"]
    np.testing.assert_allclose(job.run(client=client).table().edf, expected.edf, rtol=1e-6)
    assert untouched.stat().st_mtime_ns == written


def test_a_damaged_shared_part_is_written_again(results, job, client, frame):
    for part in Path(job.output, "shared").glob("*/c/0"):
        flip_a_bit(part)
    assert_same_fit(job.run(client=client)["Cz"], fit_alone(frame, "Cz"), frame)


@pytest.mark.parametrize("damage", [flip_a_bit, Path.unlink])
def test_a_damaged_study_stops_the_job_and_is_never_fitted(job, client, damage):
    damage(Path(job.study, "eeg/c/0/0"))
    with pytest.raises(md.InputError, match="eeg/c/0/0"):
        job.run(client=client)
    assert (md.open_results(job.output).table().status == "pending").all()
