from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray

import mssm_dist as md
from mssm_dist.store.study import Study

SHARED = Path(__file__).parents[4] / "shared" / "data"
WIDE = pd.DataFrame(
    {"id": [2, 2, 2, 1, 1, 3], "t": [0.0, 4, 8, 0, 4, 2], "pupil": [0.5, 1, 1, 2, np.nan, 3]}
    | dict(zip(["Fz", "Cz", "Pz"], np.random.default_rng(0).normal(size=(3, 6)), strict=True))
)
LONG = WIDE.melt(["id", "t", "pupil"], var_name="channel", value_name="uv")


@pytest.mark.parametrize("seed", range(3))
def test_shuffled_rows_with_gaps_give_what_pandas_pivots(read, seed):
    rows = LONG.sample(frac=0.8, random_state=seed)
    frame = read(rows, channels=None, long=["channel", "uv"])
    expected = rows.pivot(index=["id", "t"], columns="channel", values="uv")
    expected = expected.loc[rows.id.unique(), rows.channel.unique()].rename_axis(columns=None)
    pd.testing.assert_frame_equal(frame.drop(columns="pupil"), expected.reset_index())


@pytest.mark.parametrize(
    ("table", "options", "dropped"),
    [
        (LONG.assign(x=LONG.channel.map({"Fz": 0.5, "Cz": 0.1, "Pz": 0})), {}, "'x'"),
        (LONG.assign(row=range(18)), {"long": ["channel", "uv"]}, "'row'"),
        (LONG.assign(row=range(18)), {"rename": {"uv": "eeg"}}, "'row'"),
        (LONG.rename(columns={"channel": "site"}), {"long": ["site", "uv"]}, ""),
    ],
)
def test_the_signal_is_found_or_named(read, table, options, dropped):
    frame = read(table, channels=None, **options)
    pd.testing.assert_frame_equal(frame, WIDE)
    assert dropped in frame.attrs["dropped"]


def test_channels_are_chosen_by_name_and_keep_their_precision(read):
    frame = read(LONG.astype({"uv": "float32"}), channels=["Pz", "Fz..Fz"])
    pd.testing.assert_frame_equal(frame.iloc[:, 3:], WIDE[["Pz", "Fz"]].astype("float32"))
    assert "'Cz'" in frame.attrs["dropped"]


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (LONG.assign(row=range(18)), {}, "which of 'uv', 'row' is the signal.*--long"),
        (LONG, {"channels": "CZ"}, "Did you mean 'Cz'"),
        (LONG.rename(columns={"channel": "site"}), {}, "--long site,uv"),
        (LONG.rename(columns={"channel": "site"}), {"channels": "Cz"}, "--long"),
        (LONG.iloc[[0, 6, 7, 6]], {}, "t = 0 twice for the channel 'Cz', in row 1 .* row 3"),
        (LONG.replace({"Pz": None}), {}, "'channel' is missing in row 12 .* 5 more"),
        (LONG.assign(uv=[*LONG.uv[1:], "bad"]).to_csv(), {}, "line 19 has 'bad'"),
        (LONG.assign(uv="bad"), {"long": ["channel", "uv"]}, "'uv' must hold numbers, but row 0"),
    ],
)
def test_a_long_table_in_doubt_is_refused(read, table, options, message):
    with pytest.raises(md.InputError, match=message):
        read(table, **{"channels": None} | options)


def test_a_dataset_may_have_its_dimensions_in_any_order(read):
    values = np.random.default_rng(0).normal(size=(3, 2, 4))
    dataset = xarray.Dataset(
        {
            "uv": (("t", "site", "id"), values),
            "x": ("site", [0.1, 0.2]),
            "rt": ("id", [5, 6, 7, 8]),
        },
        {"t": [8.0, 4, 0], "site": ["Fz", "Cz"]},
    )
    frame = read(dataset, long=["site", "uv"])
    np.testing.assert_array_equal(frame.Cz, values[::-1, 1].T.ravel())
    np.testing.assert_array_equal(frame.rt, frame.id + 5)
    assert "'x'" in frame.attrs["dropped"]
    assert "'Fz'" in frame.attrs["dropped"]
    with pytest.raises(md.InputError, match=r"which variable.*--long"):
        read(dataset.assign(sd=dataset.uv).rename(site="channel"))


@pytest.mark.skipif(not SHARED.exists(), reason="the public recordings are not beside the project")
def test_the_long_uci_table_gives_the_study_of_the_wide_one(tmp_path):
    roles = {"series": "epoch", "time": "time_ms"}
    long = md.import_study(SHARED / "formats" / "uci_8ch_long.csv.gz", tmp_path / "long", **roles)
    assert dict(long.eeg.sizes) == {"sample": 99 * 64, "channel": 8}
    wide = pd.read_csv(SHARED / "eeg" / "uci_small_wide.csv.gz", dtype=str)
    wide = wide.astype(dict.fromkeys(wide.columns[3:], float))
    channels = list(long.channel.values)
    wide = wide[[*wide.columns[:5], *channels]]
    np.testing.assert_array_equal(long.eeg, wide[channels])
    md.import_study(wide, tmp_path / "wide", channels=channels, **roles)
    assert (
        Study.open(tmp_path / "long").fingerprint() == Study.open(tmp_path / "wide").fingerprint()
    )
