"""From a table to fitted regions, without writing a formula."""

from pathlib import Path

import pytest

import mssm_dist as md
from mssm_dist.importers.simulate import simulate_frame
from mssm_dist.store.study import Study

IMPORT = ["import", "a.csv", "a.zarr", "--series", "trial", "--time", "time", "--channels", "Cz,Pz"]


@pytest.fixture
def table(run):
    frame = simulate_frame(trials=18, channels=2)
    frame.assign(phase=(frame.time > 100) + 1).to_csv("a.csv", index=False)


def test_named_levels_come_first_and_every_row_keeps_its_own(run, table):
    assert run(*IMPORT, "--levels", "type=word", "--levels", "phase=2,1").status == 0
    stored = Study.open("a.zarr").frame(["type", "phase", "time"])
    assert stored["type"].cat.categories[0] == "word"
    assert stored["phase"].cat.categories.tolist() == ["2", "1"]
    assert ((stored["phase"] == "2") == (stored["time"] > 100)).all()
    assert stored["type"].tolist() == simulate_frame(trials=18, channels=2)["type"].tolist()


def test_a_misspelled_level_is_refused(run, table):
    assert "Did you mean 'word'" in run(*IMPORT, "--levels", "type=wrod").err


@pytest.mark.slow
def test_fit_prints_the_formula_that_it_records(run, table):
    run(*IMPORT)
    flags = ["--predictors", "type", "--regions", "both=Cz,Pz", "--workers", 1]
    finished = run("fit", "a.zarr", "fits.zarr", *flags)
    results = md.open_results("fits.zarr")
    assert (finished.status, results.channels) == (0, ("Cz", "Pz", "both"))
    assert f"Formula: {results.job['formula']}\n" in finished.err


@pytest.mark.slow
def test_a_formula_on_the_command_line_replaces_a_files_predictors_and_their_ar1(run, table):
    run(*IMPORT)
    Path("job.toml").write_text('study = "a.zarr"\noutput = "b.zarr"\npredictors = ["type"]\n')
    assert run("fit", "job.toml", "--formula", "eeg ~ type", "--workers", 1).status == 0
    job = md.open_results("b.zarr").job
    assert (job["formula"], job["predictors"], job["ar1"]) == ("eeg ~ type", None, None)
