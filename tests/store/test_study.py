import json
import pickle
import shutil
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray
import zarr

import mssm_dist as md
from mssm_dist.store import study_writer
from mssm_dist.store.study import Study

CHANNELS = list("ABCDE")
SIGNAL = np.arange(35.0).reshape(7, 5)
TABLE = pd.DataFrame(
    {
        "who": ["b", "b", "b", "a", "a", "b", "b"],
        "trial": [2, 2, 2, 1, 1, 1, 1],
        "size": pd.Categorical(["s"] * 3 + ["l"] * 2 + [None] * 2, ["s", "m", "l"], ordered=True),
        "blink": [False, True, False, False, False, True, True],
        "t": [0.0, 4, 8, 0, 4, 1, 5],
    }
    | dict(zip(CHANNELS, SIGNAL.T, strict=True))
)
ROLES = {"series": ["who", "trial"], "time": "t", "channels": CHANNELS}


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setattr(study_writer, "SIGNAL_CHUNKS", (3, 2))
    monkeypatch.setattr(study_writer, "COLUMN_CHUNKS", (2,))
    md.import_study(TABLE, tmp_path / "study.zarr", **ROLES)
    return tmp_path / "study.zarr"


def test_a_study_describes_itself(path):
    study = Study.open(path)
    assert (study.path, study.channels) == (str(path), tuple(CHANNELS))
    assert (study.series_keys, study.time) == (("who", "trial"), "t")
    assert set(study.columns) == {"who", "trial", "size", "blink", "t", "series"}
    assert (study.n_series, study.n_samples, list(study.bounds)) == (3, 7, [0, 3, 5, 7])


def test_a_frame_of_some_series_has_the_levels_of_all(path):
    expected = pd.DataFrame(
        {
            "series": pd.Categorical.from_codes([1, 1, 2, 2], ["b/2", "a/1", "b/1"]),
            "who": pd.Categorical(["a", "a", "b", "b"]),
            "trial": [1.0] * 4,
            "size": pd.Categorical(["l", "l", None, None], ["s", "m", "l"], ordered=True),
            "blink": pd.Categorical(["FALSE", "FALSE", "TRUE", "TRUE"]),
            "t": [0.0, 4, 1, 5],
        }
    )
    pd.testing.assert_frame_equal(Study.open(path).frame(list(expected), slice(1, 3)), expected)


def test_an_unknown_column_is_answered_with_the_nearest(path):
    with pytest.raises(md.InputError, match="Did you mean 'trial'"):
        Study.open(path).frame(["trail"])


@pytest.mark.parametrize("channels", [[0, 1, 2, 3, 4], [3], [1, 2], [4, 0, 1, 4], []])
@pytest.mark.parametrize(
    ("series", "rows"),
    [(slice(None), slice(7)), (slice(1, 2), slice(3, 5)), (slice(3, 9), slice(0))],
)
def test_the_signal_has_the_rows_and_channels_asked_for(path, channels, series, rows):
    signal = Study.open(path).signal(channels, series)
    np.testing.assert_array_equal(signal, SIGNAL[rows][:, channels], strict=True)


@pytest.mark.slow
def test_a_worker_reads_a_pickled_study_without_xarray_or_dask(path):
    study = Study.open(path)
    pickled = pickle.dumps(study)
    assert len(study.bounds) == 4
    assert pickle.dumps(study) == pickled
    script = (
        "import pickle, sys; study = pickle.load(sys.stdin.buffer)\n"
        "study.frame(study.columns); study.signal([0]); study.fingerprint()\n"
        "assert not {'xarray', 'dask'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], input=pickled, check=True)


def test_the_fingerprint_survives_copying_and_importing_again(path, tmp_path):
    shutil.copytree(path, tmp_path / "copy")
    md.import_study(TABLE, tmp_path / "again", **ROLES)
    assert len({Study.open(place).fingerprint() for place in tmp_path.iterdir()}) == 1


def test_the_fingerprint_changes_with_any_value(path):
    study, group = Study.open(path), zarr.open_group(path, mode="r+")
    seen = {study.fingerprint()}
    changes = [("eeg", (6, 4), 0.5), ("t", 6, 9), ("who", 0, 0), ("channel", 1, "Z")]
    for name, place, value in changes:
        group[name][place] = value
        seen.add(study.fingerprint())
    group["who"].attrs["levels"] = ["b", "a"]
    seen.add(study.fingerprint())
    assert len(seen) == len(changes) + 2


def test_a_copy_that_xarray_wrote_with_its_own_codecs_is_read(path, tmp_path):
    dataset = xarray.open_zarr(path, consolidated=False).load()
    prints = set()
    for factor in (2, 3):
        copy = tmp_path / f"times{factor}"
        dataset.assign(eeg=dataset.eeg * factor).to_zarr(copy, consolidated=False)
        np.testing.assert_array_equal(Study.open(copy).signal(range(5)), factor * SIGNAL)
        prints.add(Study.open(copy).fingerprint())
    assert len(prints) == 2


def test_a_copy_that_lost_samples_but_not_their_series_is_refused(path, tmp_path):
    dataset = xarray.open_zarr(path, consolidated=False).load()
    dataset.isel(sample=slice(6)).to_zarr(tmp_path / "cut", consolidated=False)
    with pytest.raises(md.InputError, match="'eeg' has shape"):
        Study.open(tmp_path / "cut")


def test_a_handle_does_not_read_a_study_of_another_layout_in_its_place(path):
    study = Study.open(path)
    md.import_study(TABLE, path, **ROLES | {"channels": CHANNELS[::-1]}, overwrite=True)
    with pytest.raises(md.InputError, match="has changed"):
        study.signal([0])


def test_a_missing_chunk_fails_only_the_reads_that_need_it(path):
    (path / "eeg/c/1/2").unlink()
    study, dataset = Study.open(path), md.open_study(path)
    np.testing.assert_array_equal(study.signal([0, 3]), SIGNAL[:, [0, 3]])
    np.testing.assert_array_equal(dataset.eeg.sel(channel="B"), SIGNAL[:, 1])
    for read in (lambda: study.signal([4]), dataset.eeg.compute):
        with pytest.raises(md.InputError, match="eeg/c/1/2 is missing"):
            read()


def test_the_dataset_is_lazy_and_shows_factors_as_text_without_warnings(path):
    with warnings.catch_warnings(action="error"):
        dataset = md.import_study(TABLE, path, **ROLES, overwrite=True)
    assert dict(dataset.sizes) == {"series": 3, "sample": 7, "channel": 5}
    assert dataset.eeg.chunks
    assert list(dataset.who.values) == ["b", "a", "b"]
    assert list(dataset["size"].isnull().values) == [False, False, True]
    assert list(dataset.blink.values[:2]) == ["FALSE", "TRUE"]


@pytest.mark.filterwarnings("ignore:Failed to open Zarr store with consolidated metadata")
def test_plain_xarray_opens_a_study(path):
    dataset = xarray.open_zarr(path)
    np.testing.assert_array_equal(dataset.eeg.sel(channel="D", sample=slice(3, 5)), SIGNAL[3:5, 3])
    assert list(dataset.series.values) == ["b/2", "a/1", "b/1"]
    assert list(dataset.who.values) == [1, 0, 1]
    assert dataset.who.attrs["levels"] == ["a", "b"]


def test_a_study_written_by_hand_in_format_1_opens(tmp_path):
    """This pins the format: it must pass unchanged in every release."""
    attributes = json.loads("""{
        "mssm_dist_kind": "study", "format_version": 1, "has_signal": true,
        "series_keys": ["a/b"], "time_column": "t",
        "columns": [{"name": "a/b", "array": "key", "dim": "series"},
                    {"name": "t", "array": "t", "dim": "sample"}]}""")
    group = zarr.create_group(tmp_path, attributes=attributes)
    text = np.dtypes.StringDType()
    for name, dims, values in [
        ("series", ["series"], np.array(["y", "x"], text)),
        ("series_length", ["series"], np.array([1, 2])),
        ("channel", ["channel"], np.array(["Cz"], text)),
        ("eeg", ["sample", "channel"], np.array([[1.5], [2.5], [3.5]])),
        ("key", ["series"], np.array([1, 0], np.int32)),
        ("t", ["sample"], np.array([0.0, 0.0, 4.0])),
    ]:
        checked = [zarr.codecs.Crc32cCodec()]
        group.create_array(name, data=values, dimension_names=dims, compressors=checked)
    group["key"].attrs.update(levels=["x", "y"], ordered=False)
    study = Study.open(tmp_path)
    assert study.frame(["a/b", "t"]).to_dict("list") == {"a/b": ["y", "x", "x"], "t": [0, 0, 4]}
    assert study.signal([0], slice(1, 2)).tolist() == [[2.5], [3.5]]
