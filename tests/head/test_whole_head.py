"""`test_difference` on the results of a job."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
import xarray
from scipy import sparse, stats

import mssm_dist as md

pytestmark = pytest.mark.slow  # The head is fitted on a cluster.

CHANNELS = ["Fz", "Cz", "flat", "Pz"]
FORMULA = 'eeg ~ type + s(time, by=type, k=10) + s(time, subject, bs="fs", m=1, k=4)'
A = pd.DataFrame({"time": np.arange(20) * 10.0, "type": "a"})
B = A.assign(type="b")
N_SUBJECTS = 10


def trials():
    """Cz and Pz have a bump at 100 ms in type "a"."""
    random = np.random.default_rng(0)
    subject, trial, sample = np.indices((N_SUBJECTS, 6, 20)).reshape(3, -1)
    frame = pd.DataFrame({"subject": subject, "trial": trial, "time": 10.0 * sample})
    bump = 3 * np.exp(-0.5 * ((frame["time"] - 100) / 20) ** 2) * (trial % 2)
    noise = random.normal(size=(3, len(frame))) + random.normal(size=(3, N_SUBJECTS))[:, subject]
    return frame.assign(
        subject=subject.astype(str),
        type=np.where(trial % 2, "a", "b"),
        group=np.where(subject < 4, "a", "b"),
        site=(subject % 5).astype(str),
        Fz=noise[0],
        Cz=noise[1] + bump,
        flat=0.0,
        Pz=noise[2] + bump,
    )


def fitted(folder, client, frame, formula=FORMULA, channels=CHANNELS, **options):
    study = folder / "study.zarr"
    md.import_study(frame, study, series=["subject", "trial"], time="time", channels=channels)
    job = md.Job(study=study, output=folder / "fits.zarr", formula=formula, **options)
    return job.run(client=client)


@pytest.fixture(scope="module")
def results(tmp_path_factory, client):
    frame = trials()
    frame.loc[100:140, "Pz"] = np.nan
    return fitted(tmp_path_factory.mktemp("head"), client, frame, ar1="estimate")


@pytest.mark.parametrize("method", ["max_t", "tfce", "cluster", "excess_mass"])
def test_a_planted_effect_is_found_where_it_is(results, method):
    found = results.test_difference(A, B, method=method)
    table = md.windows(found)
    assert sorted(table["channel"]) == ["Cz", "Pz"]
    assert table["start"].between(40, 90).all()
    assert table["end"].between(110, 160).all()
    assert (table["sign"] == 1).all()
    assert found["p_corrected"].min() >= 2 / 2**N_SUBJECTS
    assert found.attrs["resamples"] == "all sign patterns"
    assert found.attrs["neighbours"].startswith("none")
    assert found.attrs["left_out"] == "flat"
    assert found["p_corrected"].sel(channel="flat").isnull().all()
    assert found["fit"].equals(
        results.difference(A, B, random=False)["fit"].assign_coords(found.coords)
    )


def test_the_balanced_case_is_the_exact_sign_flip_test_of_subject_means(tmp_path, client):
    frame, a = trials().query("time in (40, 50)"), A.iloc[4:6]
    results = fitted(tmp_path, client, frame, "eeg ~ type * time", ["Fz", "Cz"])
    means = frame.groupby(["type", "subject", "time"])[["Fz", "Cz"]].mean().unstack()
    differences = (means.loc["a"] - means.loc["b"]).to_numpy()
    signs = np.array(list(product([1, -1], repeat=N_SUBJECTS)))
    t = np.abs(stats.ttest_1samp(signs[:, :, None] * differences, 0, axis=1).statistic)
    expected = np.mean(t.max(axis=1)[:, None] >= t[0] - 1e-9, axis=0)
    found = results.test_difference(a, a.assign(type="b"))["p_corrected"]
    np.testing.assert_allclose(found.values.ravel(), expected)


def test_neighbouring_channels_share_a_cluster(results):
    adjacency = sparse.coo_array(([1, 1], ([1, 3], [3, 1])), shape=(4, 4))
    given = results.test_difference(A, B, method="cluster", adjacency=adjacency)
    with_positions = md.open_results(results.path)
    with_positions.positions = np.outer([0, 1, 3, 2], [0.05, 0, 0])
    placed = with_positions.test_difference(A, B, method="cluster")
    apart = results.test_difference(A, B, method="cluster", adjacency=False)
    assert (given.attrs["neighbours"], placed.attrs["neighbours"]) == ("adjacency", "positions")
    assert [int(each["cluster"].max()) for each in (given, placed, apart)] == [1, 1, 2]


def test_the_order_of_rows_does_not_matter_and_windows_survive_netcdf(results, tmp_path):
    order = np.random.default_rng(0).permutation(len(A))
    options = {"method": "tfce", "n_resamples": 99}
    results.test_difference(A.iloc[order], B.iloc[order], **options).to_netcdf(tmp_path / "t.nc")
    pd.testing.assert_frame_equal(
        md.windows(xarray.load_dataset(tmp_path / "t.nc")),
        md.windows(results.test_difference(A, B, **options)),
    )


def test_finding_nothing_gives_an_empty_table_and_equal_rows_are_not_tested(results):
    a = A.iloc[:3]
    found = results.test_difference(a, a.assign(type=["b", "a", None]), over="series")
    assert md.windows(found).empty
    assert "p_corrected" in md.windows(found)
    assert found["p_corrected"].sel(channel="Cz").isnull().values.tolist() == [False, True, True]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"over": "time"}, "varies within a series"),
        ({"over": "subjects"}, "Did you mean 'subject'"),
        ({"over": "site"}, "5 units.*smallest possible p-value is 0.0625.*needs 6"),
        ({"level": 0.999}, "smallest possible p-value is 0.00195"),
        ({"level": 0.05}, "use level=0.95"),
        ({"n_resamples": 10}, "Use 19 or more"),
        ({"method": "TFCE"}, "Did you mean 'tfce'"),
        ({"threshold": 2}, "Only method"),
        ({"b": A}, "nothing to test"),
    ],
)
def test_bad_input_is_refused(results, options, message):
    with pytest.raises(md.InputError, match=message):
        results.test_difference(**{"a": A, "b": B} | options)


def test_groups_compared_over_trials_get_a_warning_and_a_moved_study_an_error(tmp_path, client):
    results = fitted(tmp_path, client, trials(), "Fz ~ group", channels=None)
    a, b = (pd.DataFrame({"group": [name]}) for name in "ab")
    with pytest.warns(md.ModelWarning, match="Use over='subject'"):
        results.test_difference(a, b, over="series", method="cluster")
    (tmp_path / "study.zarr").rename(tmp_path / "moved.zarr")
    with pytest.raises(md.InputError, match="has moved"):
        results.test_difference(a, b)


def test_a_family_with_two_predictors_is_refused(tmp_path, client):
    results = fitted(
        tmp_path, client, trials(), ["eeg ~ type", "~ 1"], ["Fz"], family="gaussian_ls"
    )
    with pytest.raises(md.InputError, match="one linear predictor"):
        results.test_difference(A, B)
