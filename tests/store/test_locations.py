import sys
import traceback
from pathlib import Path

import fsspec
import pytest

import mssm_dist as md
from mssm_dist.store import files


@pytest.mark.parametrize(
    "url",
    [
        "s3://key:hunter2@bucket/a.zarr",
        "s3://key:hun/hunter2@bucket/a.zarr",
        "s3://key:hunter2/a.zarr",
        "s3://bucket/a.zarr?X-Amz-Signature=hunter2",
        "simplecache::s3://key:hunter2@bucket/a.zarr",
        " s3://key:hunter2@bucket/a.zarr",
        Path("s3://key:hunter2@bucket/a.zarr"),
    ],
)
def test_a_url_with_credentials_is_refused_and_not_repeated(url):
    for attempt in (
        lambda: files.locate(url),
        lambda: md.Job(study="study.zarr", output=url, formula="eeg ~ 1"),
        lambda: md.import_study(url, "study.zarr", series="trial", time="time"),
    ):
        with pytest.raises(md.InputError, match="URL") as caught:
            attempt()
        assert "hunter2" not in "".join(traceback.format_exception(caught.value))


@pytest.mark.parametrize("url", ["s3://", "s3:/bucket/a", "simplecache::s3://bucket/a"])
def test_a_malformed_or_chained_url_is_refused(url):
    with pytest.raises(md.InputError, match="must have the form"):
        files.locate(url)


def test_each_place_has_one_spelling(tmp_path):
    assert files.locate("S3://bucket//x/../a.zarr/") == "s3://bucket/a.zarr"
    assert files.locate(f"file://{tmp_path}/a") == files.locate(tmp_path / "a")


def test_a_relative_path_leads_back_only_within_one_bucket():
    relative = files.seen_from("s3://a/x/fits", "s3://a/study")
    assert files.beside("s3://b/y/x/fits", relative) == "s3://b/y/study"
    assert files.seen_from("s3://a/fits", "s3://b/study") is None
    assert files.seen_from("/fits", "s3://a/study") is None
    assert files.beside("/fits", "s3://a/study") == "s3://a/study"
    assert files.beside("s3://a/fits", "/study") == files.locate("/study")


def test_an_unknown_protocol_is_named():
    with pytest.raises(md.InputError, match="s4:// is no protocol"):
        md.open_study("s4://bucket/study.zarr")


def test_a_missing_extra_is_named_with_its_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "s3fs", None)
    monkeypatch.delitem(sys.modules["fsspec.registry"]._registry, "s3", raising=False)
    with pytest.raises(ImportError):
        fsspec.get_filesystem_class("s3")
    with pytest.raises(md.InputError, match=r"pip install '\.\[s3\]'"):
        md.open_study("s3://never-reached/study.zarr")
