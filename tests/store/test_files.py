import json
import subprocess
import sys

import numpy as np
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

from mssm_dist import InputError
from mssm_dist.store import files

BOX = files.Format("box", 2)
CRATE = files.Format("crate", 1)
NUMBERS = np.arange(77.0).reshape(11, 7)


def make(path, values=NUMBERS, *, kind=BOX, overwrite=False):
    with files.building(path, kind, overwrite=overwrite) as group:
        dims = ("row", "column")[: values.ndim]
        files.write_array(group, "x", values, dims=dims, chunks=(4, 3)[: values.ndim])
    return path


def stored(path):
    return files.read(files.open_array(files.open_store(path, BOX), "x"))


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    "values",
    [
        np.full((5, 4), np.nan),
        np.zeros(9, dtype=bool),
        np.zeros((0, 3)),
        np.array(2.5),
        np.arange(9, dtype=">i4"),
        np.array(["", "µV", "007", "", "", "", "", ""], dtype=object),
    ],
    ids=["all-fill", "false", "empty", "scalar", "big-endian", "text"],
)
def test_arrays_come_back_as_they_were_written(tmp_path, values):
    np.testing.assert_array_equal(stored(make(tmp_path / "a", values)), values)


@pytest.mark.parametrize("column_major", [False, True])
def test_any_window_equals_that_slice_of_the_values(tmp_path, column_major):
    with files.building(tmp_path / "a", BOX, overwrite=False) as group:
        layout = {"shape": (11, 7), "chunks": (4, 3), "column_major": column_major}
        files.create_array(group, "x", dims=("r", "c"), dtype=float, **layout)[...] = NUMBERS
    array = files.open_array(files.open_store(tmp_path / "a", BOX), "x")
    ends = st.none() | st.integers(-13, 13)

    @settings(deadline=None)
    @given(st.builds(slice, ends, ends), st.builds(slice, ends, ends))
    def check(rows, columns):
        np.testing.assert_array_equal(files.read(array, rows, columns), NUMBERS[rows, columns])

    check()


@pytest.mark.parametrize("values", [NUMBERS[:, 0], NUMBERS[:, 0].astype(str)], ids=["float", "str"])
@pytest.mark.parametrize(
    ("harm", "state"),
    [
        (lambda file: file.unlink(), "missing"),
        (lambda file: file.write_bytes(b""), "corrupt"),
        (lambda file: file.write_bytes(bytes(4)), "corrupt"),
        (lambda file: file.write_bytes(file.read_bytes()[:-9]), "corrupt"),
        (lambda file: file.write_bytes(b"\x01" + file.read_bytes()[1:]), "corrupt"),
    ],
)
def test_a_damaged_chunk_is_named_with_its_store(tmp_path, values, harm, state):
    path = make(tmp_path / "a.zarr", values)
    harm(path / "x/c/1")
    with pytest.raises(files.DamagedStoreError, match=rf"a\.zarr .* x/c/1 is {state}"):
        stored(path)


def test_a_newer_format_asks_for_an_upgrade_and_an_older_one_opens(tmp_path):
    path = make(tmp_path / "a")
    files.open_store(path, files.Format("box", 3))
    with pytest.raises(InputError, match=r"format 2.*Upgrade"):
        files.open_store(path, files.Format("box", 1))


def test_what_is_not_the_expected_store_is_named_for_what_it_is(tmp_path):
    make(tmp_path / "crate", kind=CRATE)
    (tmp_path / "file").write_text("x")
    zarr.create_group(tmp_path / "foreign")
    found = {
        "crate": "a crate store, not a box",
        "file": "it is a file",
        "foreign": "not written by mssm-dist",
        "nothing": "does not exist",
        ".": "folder of other files",
    }
    for name, message in found.items():
        with pytest.raises(InputError, match=message):
            files.open_store(tmp_path / name, BOX)


def test_a_store_is_replaced_only_when_asked(tmp_path):
    path = make(tmp_path / "a")
    with pytest.raises(InputError, match="overwrite"):
        make(path, -NUMBERS)
    np.testing.assert_array_equal(stored(path), NUMBERS)
    make(path, -NUMBERS, overwrite=True)
    np.testing.assert_array_equal(stored(path), -NUMBERS)
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.slow
def test_overwrite_removes_nothing_but_a_store_of_the_same_kind(tmp_path):
    make(tmp_path / "crate", kind=CRATE)
    (tmp_path / "file").write_text("x")
    zarr.create_group(tmp_path / "foreign")
    (make(tmp_path / "annotated") / "notes.txt").write_text("x")
    make(make(tmp_path / "nested") / "inner", kind=CRATE)
    before = contents(tmp_path)
    for name in ("crate", "file", "foreign", "annotated", "nested", ".", "file/below"):
        with pytest.raises(InputError):
            make(tmp_path / name, overwrite=True)
    assert contents(tmp_path) == before


def test_an_empty_folder_and_missing_parents_are_no_obstacle(tmp_path):
    (tmp_path / "empty").mkdir()
    for name in ("empty", "new/deep/a"):
        np.testing.assert_array_equal(stored(make(tmp_path / name)), NUMBERS)


def test_overwriting_through_a_link_keeps_the_link(tmp_path):
    (tmp_path / "link").symlink_to(make(tmp_path / "a"))
    make(tmp_path / "link", -NUMBERS, overwrite=True)
    assert (tmp_path / "link").is_symlink()
    np.testing.assert_array_equal(stored(tmp_path / "a"), -NUMBERS)


@pytest.mark.slow
def test_an_interrupted_write_leaves_the_old_store_and_nothing_else(tmp_path):
    path = make(tmp_path / "a")
    before = contents(tmp_path)
    with pytest.raises(KeyboardInterrupt), files.building(path, BOX, overwrite=True):
        raise KeyboardInterrupt
    assert contents(tmp_path) == before


def test_a_killed_writer_leaves_nothing_that_opens(tmp_path):
    script = (
        "import os, sys\nfrom mssm_dist.store import files\n"
        "with files.building(sys.argv[1], files.Format('box', 1), overwrite=False): os._exit(0)"
    )
    subprocess.run([sys.executable, "-c", script, tmp_path / "a"], check=True)
    (left,) = tmp_path.iterdir()
    assert left.suffix == ".partial"
    assert files.kind_at(left) is None


def test_metadata_is_not_consolidated(tmp_path):
    root = json.loads((make(tmp_path / "a") / "zarr.json").read_text())
    assert root.get("consolidated_metadata") is None


@pytest.mark.parametrize("path", ["", None, 3])
def test_what_is_no_path_is_refused(path):
    with pytest.raises(InputError):
        files.locate(path)


@pytest.mark.parametrize("values", [NUMBERS, np.array(["", "µV", "a\nb"], dtype=object)])
def test_zarr_itself_reads_the_chunks_that_are_written_without_it(tmp_path, monkeypatch, values):
    monkeypatch.setattr("mssm_dist.store.array_writing._BYTES_PER_CHUNK", 4)
    with files.building(tmp_path / "a", BOX, overwrite=False) as group:
        layout = {"dims": ("row", "column")[: values.ndim], "chunks": (1, 7)[: values.ndim]}
        files.write_array(group, "x", values, **layout)
        files.write_part(group, "x", 0, values[-1:])
        files.put_bytes(group, "bytes", b"0123456789")
    group = zarr.open_group(tmp_path / "a", mode="r")
    assert group["x"][:].tolist() == [*values[-1:].tolist(), *values[1:].tolist()]
    assert group["bytes"][:].tobytes() == b"0123456789"
