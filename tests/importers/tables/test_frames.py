from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray
from hypothesis import given, settings
from hypothesis import strategies as st

import mssm_dist as md

SHARED = Path(__file__).parents[4] / "shared" / "data" / "eeg"
TABLE = pd.DataFrame(
    {
        "subject": ["s2", "s2", "s2", "s1", "s1", "s1", "s1"],
        "trial": [1, 1, 1, 1, 1, 2, 2],
        "rt": [0.5, 0.5, 0.5, np.nan, np.nan, 0.7, 0.7],
        "pupil": [3.0, 3.0, 3.0, 2.0, np.nan, 1.0, 1.0],
        "time": [-4.0, 0, 4, 0, 4, 0, 4],
        "Fz": np.arange(7.0),
        "Cz": [10, 11, np.nan, 13, 14, 15, 16],
        "Pz": 0.25 + 1e-12 * np.arange(7),
    }
)
ROLES = {"series": ["subject", "trial"], "time": "time", "channels": ["Fz..Pz"]}


@pytest.fixture
def store(tmp_path):
    return lambda table, **options: md.import_study(table, tmp_path / "s", **ROLES | options)


@settings(max_examples=10, deadline=None)
@given(order=st.permutations(range(7)))
def test_series_keep_their_first_appearance_and_samples_go_by_time(tmp_path_factory, order):
    shuffled = TABLE.iloc[order]
    dataset = md.import_study(shuffled, tmp_path_factory.mktemp("s"), **ROLES)
    groups = dict(list(shuffled.groupby(["subject", "trial"], sort=False)))
    expected = pd.concat([group.sort_values("time") for group in groups.values()])
    assert list(dataset.series.values) == [f"{subject}/{trial}" for subject, trial in groups]
    assert list(dataset.trial.values) == [trial for _, trial in groups]
    np.testing.assert_array_equal(dataset.eeg, expected[["Fz", "Cz", "Pz"]])
    np.testing.assert_array_equal(dataset.pupil, expected.pupil)


def test_only_columns_constant_in_every_series_are_stored_once_per_series(store):
    dataset = store(TABLE)
    assert (dataset.rt.dims, dataset.pupil.dims) == (("series",), ("sample",))
    np.testing.assert_array_equal(dataset.rt, [0.5, np.nan, 0.7])


@pytest.mark.parametrize(
    ("dtypes", "stored"),
    [
        (["float32", "float32"], "float32"),
        (["Float32", "float32"], "float32"),
        (["float32", "float64"], "float64"),
        (["int16", "Int64"], "float64"),
        (["object", "float32"], "float64"),
    ],
)
def test_the_signal_is_float32_only_if_all_channels_are(store, dtypes, stored):
    table = TABLE.astype(dict(zip(["Fz", "Cz"], dtypes, strict=True)))
    dataset = store(table, channels=["Fz", "Cz"])
    np.testing.assert_array_equal(dataset.eeg, TABLE[["Fz", "Cz"]].to_numpy(stored), strict=True)


def test_a_table_without_channels_has_no_eeg(store):
    dataset = store(TABLE, channels=None)
    assert set(dataset.dims) == {"series", "sample"}
    assert "eeg" not in dataset
    np.testing.assert_array_equal(dataset.Pz, TABLE.Pz)


def test_keys_may_stand_in_the_index(store):
    assert list(store(TABLE.set_index(["subject", "time"])).subject.values) == ["s2", "s1", "s1"]


def test_reserved_names_may_serve_in_their_roles(store):
    table = pd.DataFrame({"series": [7, 7, 3], "sample": [1, 0, 0], "eeg": [1.0, 2.0, 3.0]})
    dataset = store(table, series="series", time="sample", channels="eeg")
    assert dataset.eeg.values.tolist() == [[2], [1], [3]]
    assert [column["name"] for column in dataset.attrs["columns"]] == ["sample"]
    assert dataset["sample"].values.tolist() == [0, 1, 0]
    assert dataset.series.values.repeat(dataset.series_length.values).tolist() == ["7", "7", "3"]


@pytest.mark.parametrize("name", ["series", "sample", "channel", "eeg"])
def test_reserved_names_in_other_roles_must_be_renamed(store, name):
    table = TABLE.assign(**{name: 5})
    with pytest.raises(md.InputError, match=f"rename={{'{name}'"):
        store(table)
    assert list(store(table, rename={name: "mine"}).mine.values) == [5, 5, 5]


def test_any_column_name_survives_on_any_file_system(store, tmp_path):
    names = ["a/b", "../up", "zarr.json", "RT", "EEG", "..", "__x", "series_length", "µ" * 300]
    dataset = store(TABLE.assign(**{name: number for number, name in enumerate(names)}))
    stored = {column["name"]: column["array"] for column in dataset.attrs["columns"]}
    # The study has a `series_length` of its own, so that column goes by the name of its array.
    shown = [stored[name] if name == "series_length" else name for name in names]
    assert [dataset[name].values[0] for name in shown] == list(range(len(names)))
    assert dataset["RT"].values.tolist() == [3, 3, 3]
    arrays = [path.name.casefold() for path in (tmp_path / "s").iterdir() if path.is_dir()]
    assert len(set(arrays)) == len(xarray.open_zarr(tmp_path / "s", consolidated=False).variables)


def changed(name, row, value):
    column = TABLE[name].astype(object)
    column[row] = value
    return TABLE.assign(**{name: column})


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (TABLE, {"series": ["subjet", "trial"]}, "key 'subjet'. Did you mean 'subject'"),
        (TABLE, {"series": "subject,trial"}, "as a list"),
        (TABLE, {"series": []}, "series must be"),
        (TABLE, {"time": "Time"}, "Did you mean 'time'"),
        (TABLE, {"channels": ["CZ"]}, "channel 'CZ'. Did you mean 'Cz'"),
        (TABLE, {"channels": ["Pz..Fz"]}, "'Fz..Pz'"),
        (TABLE, {"channels": ["pupil..Pz"]}, "'time' is named twice"),
        (TABLE, {"rename": {"rtt": "x"}}, "Did you mean 'rt'"),
        (TABLE, {"rename": {"rt": "Cz"}}, "two columns are called 'Cz'"),
        (TABLE, {"rename": {"time": "ms"}}, "call it 'ms'"),
        (TABLE, {"series": "trial"}, r"time = 0 twice, in row 1 .*series=\['trial', 'subject'\]"),
        (TABLE.iloc[[0, 1, 1]], {}, "Remove the repeated rows"),
        (TABLE.iloc[:0], {}, "empty"),
        (pd.DataFrame(), {}, "empty"),
        (TABLE.rename(columns={"rt": "pupil"}), {}, "'pupil' more than once"),
        (changed("Cz", 4, np.inf), {}, "'Cz' is infinite in row 4"),
        (changed("rt", 2, -np.inf), {}, "'rt' is infinite in row 2"),
        (changed("Cz", 5, "bad"), {}, "'Cz' must hold numbers, but row 5 .* has 'bad'"),
        (changed("subject", 3, None), {}, "'subject' is missing in row 3"),
        (changed("time", 6, np.nan), {}, "'time' is missing in row 6"),
        (changed("rt", 0, [1, 2]), {}, "such as lists"),
        (TABLE.assign(Cz=True), {}, "'Cz' must hold numbers"),
        (TABLE.assign(time=pd.to_timedelta(TABLE.time, "ms")), {}, "'time' must hold numbers"),
        (TABLE.assign(day=pd.Timestamp("2020-01-01")), {}, "'day' holds .* datetime"),
        (TABLE.assign(trial=TABLE.trial + 2**60), {}, "'trial' has integers too large"),
        (TABLE.to_numpy(), {}, "not a ndarray"),
    ],
)
def test_bad_input_is_explained_and_leaves_nothing(store, tmp_path, table, options, message):
    with pytest.raises(md.InputError, match=message):
        store(table, **options)
    assert not list(tmp_path.iterdir())


def test_a_failed_import_leaves_the_old_study(store, tmp_path):
    store(TABLE)
    with pytest.raises(md.InputError, match="infinite"):
        store(changed("Cz", 0, np.inf), overwrite=True)
    np.testing.assert_array_equal(md.open_study(tmp_path / "s").eeg, TABLE[["Fz", "Cz", "Pz"]])


@pytest.mark.skipif(not SHARED.exists(), reason="the public recordings are not beside the project")
def test_real_eeg_has_the_values_that_pandas_reads(store):
    source = SHARED / "uci_small_wide.csv.gz"
    dataset = store(source, series="epoch", time="time_ms", channels="FP1..CPZ")
    expected = pd.read_csv(source, dtype=str)
    assert dict(dataset.sizes) == {"series": 99, "channel": 61, "sample": 99 * 64}
    np.testing.assert_array_equal(dataset.eeg, expected.loc[:, "FP1":"CPZ"].map(float))
    np.testing.assert_array_equal(dataset.group, expected.group[::64])
