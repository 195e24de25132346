from pathlib import Path

import pytest

import mssm_dist as md
from mssm_dist.formula import parse_formula

TEXT = """# Größe
study = "data/study.zarr"
output = "../fits.zarr"
formula = '''eeg ~ type
    + s(time, bs="ps")'''
channels = ["Cz", "FP1..CPZ"]
ar1 = 0

[control]
max_iter = 50
"""


@pytest.fixture
def file(tmp_path):
    return tmp_path / "job.toml"


@pytest.mark.parametrize(
    ("encoding", "newline"),
    [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("utf-32", "\r")],
)
def test_a_file_gives_the_job_with_its_keys_however_it_is_saved(file, encoding, newline):
    file.write_text(TEXT, encoding=encoding, newline=newline)
    assert md.Job.from_file(file) == md.Job(
        study=file.parent / "data/study.zarr",
        output=file.parent / "../fits.zarr",
        formula='eeg ~ type\n    + s(time, bs="ps")',
        channels=["Cz", "FP1..CPZ"],
        ar1=0.0,
        control=md.Control(max_iter=50),
    )


def test_paths_start_from_the_file_and_not_from_the_working_folder(file, monkeypatch):
    file.write_text(TEXT, encoding="utf-8")
    monkeypatch.chdir(file.parent.parent)
    job = md.Job.from_file(Path(file.parent.name, file.name))
    assert job.study == str(file.parent / "data/study.zarr")


@pytest.mark.parametrize("place", ["s3://lab/study.zarr", "/data/study.zarr", "~/study.zarr"])
def test_urls_and_absolute_paths_do_not_depend_on_the_file(file, place):
    file.write_text(TEXT.replace("data/study.zarr", place), encoding="utf-8")
    assert md.Job.from_file(file).study == place.replace("~", str(Path.home()))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("formula", "formual", "unknown key 'formual'. Did you mean 'formula'?"),
        ("max_iter", "maxiter", "unknown key 'maxiter'. Did you mean 'max_iter'?"),
        ("ar1 = 0", "self = 1", "unknown key 'self'"),
        ("ar1 = 0", "workers = 4", "use --workers"),
        ("ar1 = 0", 'select = "yes"', "'select' should be a valid boolean, not 'yes'"),
        ("ar1 = 0", 'ar1 = "0.5"', "'ar1' should be a number or 'estimate'"),
        ("ar1 = 0", 'strategy = "shards"', "'sharded'"),
        ('["Cz", "FP1..CPZ"]', "64", "'channels' should be a name or a list of names"),
        ("50", "true", "'max_iter' should be a number"),
        ("max_iter = 50", "select = true", "before [control]"),
        ("[control]\nmax_iter", "control", "a table of its keys"),
        ('output = "../fits.zarr"', "", "'output' is required"),
        ("../fits.zarr", "", "'output' is empty"),
        ("data/study", r"data\trials", "single quotes"),
        ("data/study", r"data\study", "single quotes"),
        ('"data/study.zarr"', "“study.zarr”", "straight quotes"),
        ('"data/study.zarr"', "study.zarr", "line 2, column 9). Put text in quotes"),
        ("ar1 = 0", "select = True", "lower case"),
    ],
)
def test_a_mistake_is_named_with_its_file(file, old, new, message):
    file.write_text(TEXT.replace(old, new), encoding="utf-8")
    with pytest.raises(md.InputError) as error:
        md.Job.from_file(file)
    assert str(error.value).startswith(f"{file}: ")
    assert message in str(error.value)


def test_what_is_no_readable_job_file_is_refused(file):
    with pytest.raises(md.InputError, match=r"job\.toml: cannot read"):
        md.Job.from_file(file)
    with pytest.raises(md.InputError, match="is a folder"):
        md.Job.from_file(file.parent)
    file.write_text(TEXT, encoding="cp1252")
    with pytest.raises(md.InputError, match="line 1 is not UTF-8"):
        md.Job.from_file(file)


def test_the_examples_are_valid_jobs():
    examples = list((Path(__file__).parents[2] / "workflows").glob("*.toml"))
    assert examples
    for example in examples:
        formula = md.Job.from_file(example).formula
        for text in formula.values() if isinstance(formula, dict) else [formula]:
            assert parse_formula(text).response.column == "eeg"
