"""Results as other programs see them, by docs/reference/formats.md alone."""

import io
import json

import numpy as np
import pandas as pd
import pytest
import xarray
import zarr
from numpy.testing import assert_allclose

import mssm_dist as md
from tests.jobs.conftest import client  # noqa: F401
from tests.linalg.dense import study


@pytest.fixture(scope="module")
def results(tmp_path_factory, client):  # noqa: F811
    folder, frame = tmp_path_factory.mktemp("formats"), study().rename(columns={"y": "Cz"})
    frame["group"] = frame.subject
    frame["Pz"], frame["Oz"] = (frame.Cz.where(frame.group != lost) for lost in ("s2", "s0"))
    frame["M1"] = 0.0
    md.import_study(
        frame, folder / "study.zarr", series="trial", time="time", channels=["Cz", "Pz", "Oz", "M1"]
    )
    formula = "eeg ~ group + s(time, k=5) + (1 | series)"
    job = md.Job(study=folder / "study.zarr", output=folder / "fits.zarr", formula=formula)
    return job.run(client=client)


@pytest.fixture
def plain(results):
    return xarray.open_zarr(results.path, consolidated=False)


def test_xarray_shows_the_fixed_coefficients_and_the_smoothing_with_their_labels(results, plain):
    model = results["Cz"]
    assert plain.coef.dims == ("channel", "coefficient")
    assert plain.smoothing.dims == ("channel", "penalty")
    fixed = model.coef[~model.coef.index.str.contains("series")]
    assert plain.coef.sel(channel="Cz").to_series().to_dict() == fixed.to_dict()
    assert plain.smoothing.sel(channel="Cz").to_series().to_dict() == model.smoothing.to_dict()


def test_what_a_channel_lacks_is_nan(results, plain):
    coef = plain.coef.to_pandas()
    assert coef.loc["Pz"].dropna().to_dict() == results["Pz"].coef.iloc[:6].to_dict()
    assert np.isnan(coef.loc["Pz", "groups2"])
    assert coef.loc["M1"].isna().all()
    assert plain.smoothing.sel(channel="M1").isnull().all()


def test_a_channel_without_the_reference_level_shows_no_coefficient_under_a_wrong_label(plain):
    assert plain.coef.attrs["reference_levels"] == {"group": "s0"}
    assert plain.coef.sel(channel="Oz").isnull().all()
    assert plain.smoothing.sel(channel="Oz").notnull().all()


def test_a_standard_error_follows_from_an_entry_with_numpy_alone(results):
    arrays = np.load(io.BytesIO(zarr.open_array(f"{results.path}/fits/0")[:].tobytes()))
    fit = json.loads(arrays["record"].tobytes())
    columns = arrays[fit["covariance"]["columns"]["$array"]]
    root = np.zeros((len(columns), len(columns)))
    root[np.tril_indices(len(root))] = arrays[fit["covariance"]["precision"]["triangle"]["$array"]]
    errors = pd.Series(np.sqrt(fit["scale"] * np.diag(root.T @ root)), columns)
    assert_allclose(errors[[0, 1, 2]], results["Cz"].summary().parametric.se, rtol=1e-12)
