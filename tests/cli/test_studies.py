from pathlib import Path

import numpy as np
import pytest

import mssm_dist as md
from mssm_dist.importers.simulate import simulate_frame
from mssm_dist.importers.simulate_continuous import ContinuousStudy
from tests.importers.recordings.makers import fif, microvolts, raw

SMALL = ("--trials", 6, "--channels", 3)
IMPORT = ("import", "wide.csv", "study.zarr", "--series", "subject,trial", "--time", "time")


@pytest.fixture
def wide(tmp_path):
    frame = simulate_frame(trials=6, channels=4, subjects=2)
    frame.to_csv(tmp_path / "wide.csv", index=False)
    return frame


def test_simulate_passes_on_every_setting(run):
    settings = ("--subjects", 2, "--seed", 5, "--ar1", -0.5, "--jitter")
    finished = run("simulate", "study.zarr", *SMALL, *settings)
    expected = simulate_frame(trials=6, channels=3, subjects=2, seed=5, ar1=-0.5, jitter=True)
    assert finished.status == 0
    assert f"6 series, {len(expected):,} samples, 3 channels" in finished.out
    assert finished.err == "simulate: 6/6\n"
    study = md.open_study("study.zarr")
    np.testing.assert_array_equal(study["eeg"], expected[["Cz", "Pz", "Fz"]])
    np.testing.assert_array_equal(study["time"], expected["time"])


def test_a_study_is_replaced_only_when_asked(run):
    run("simulate", "study.zarr", *SMALL)
    refused = run("simulate", "study.zarr", *SMALL)
    assert refused.status == 2
    assert "--overwrite" in refused.err
    assert run("simulate", "study.zarr", *SMALL, "--overwrite").status == 0


def test_overwrite_spares_a_folder_that_is_no_study(run, wide):
    Path("study.zarr").mkdir()
    Path("study.zarr/thesis.tex").write_text("mine")
    assert run(*IMPORT, "--overwrite").status == 2
    assert Path("study.zarr/thesis.tex").read_text() == "mine"


def test_import_takes_lists_ranges_and_new_names(run, wide):
    finished = run(*IMPORT, "--channels", "O, Cz..Fz", "--rename", "Oz=O", "--rename", "w=freq")
    assert finished.status == 0
    study = md.open_study("study.zarr")
    assert list(study["channel"].values) == ["O", "Cz", "Pz", "Fz"]
    assert "freq" in study
    assert "freq" in finished.out
    np.testing.assert_allclose(study["eeg"], wide[["Oz", "Cz", "Pz", "Fz"]], rtol=1e-6)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--channels", "CZZ"), "Did you mean 'Cz'?"),
        (("--channels", "Cz,,Pz"), "empty name"),
        (("--channels", "[/b]\x1b"), r"'[/b]\x1b'"),
        (("--rename", "w"), "OLD=NEW"),
        (("--rename", "w=a", "--rename", "w=b"), "two new names"),
        (("--series", "subject"), "twice"),
    ],
)
def test_a_bad_import_says_why_and_writes_nothing(run, wide, flags, message):
    finished = run(*IMPORT, *flags)
    assert (finished.status, finished.out) == (2, "")
    assert message in finished.err
    assert [path.name for path in Path().iterdir()] == ["wide.csv"]


def test_import_passes_on_the_flags_of_recordings_and_prints_what_it_understood(run, tmp_path):
    for name in ("S1_a-epo.fif", "S2_a-epo.fif"):
        fif(tmp_path / name, kinds=["eeg"] * 4 + ["eog"], bads=["Cz"])
    Path("trials.csv").write_text("epoch,rt,word\n0,0.1,[b]\x1b\n1,0.15,=b\n")
    finished = run(
        *("import", "S1_a-epo.fif", "S2_a-epo.fif", "study.zarr", "--subject-pattern", "S[0-9]"),
        *("--join", "trials.csv", "--join-on", "epoch", "--drop-unmatched", "--keep-bad"),
        *("--baseline", "-100,0", "--resample", 50, "--crop", "0,", "--cut-at", "rt"),
        *("--unit", "rt=s", "--montage", "biosemi64"),
    )
    assert finished.status == 0
    for fact in (
        "4, told apart by subject, epoch; 6 to 8 samples each",
        "2, with 2 trials each",
        "4 as eeg in µV, 4 with positions: Fz, Cz, Pz, T7",
        "time_ms, 0 to 140 ms, at 50 Hz",
        "2 levels: S1, S2",
        r"2 levels: =b, [b]\x1b",
        "number per trial, 0.1 to 0.15 s",
        "mean from -100 ms to 0 ms is subtracted",
        "Dropped\n  Channels of the type eog",
    ):
        assert fact in finished.out


def test_simulate_crosses_subjects_and_items_in_a_latin_square(run):
    sizes = "--subjects", 8, "--items", 40, "--channels", 4
    assert run("simulate", "study.zarr", *sizes, "--missing", 0.2).status == 0
    study = md.open_study("study.zarr")
    trials = study[["subject", "item", "cell"]].to_dataframe()
    assert len(trials) == pytest.approx(0.9 * 8 * 40, rel=0.06)
    assert not trials.duplicated(["subject", "item"]).any()
    assert trials.groupby(["item", "cell"]).size().max() == 2
    assert float(study.eeg.isnull().mean()) == pytest.approx(0.2, abs=0.04)
    _, front, up = study.channel_position.sel(channel=["Cz", "Pz", "Fz"]).values.T
    assert front[1] < 0 < front[2]
    assert up.argmax() == 0
    assert "Leave out --trials" in run("simulate", "other.zarr", *sizes, "--trials", 9).err


def test_simulate_continuous_passes_on_every_setting(run):
    flags = ("--subjects", 2, "--seed", 5, "--ar1", 0.5, "--effect", 0, "--delay", 40)
    assert run("simulate", "study.zarr", "--continuous", *SMALL, *flags).status == 0
    ContinuousStudy(2, 6, 3, seed=5, ar1=0.5, effect=0, delay=40).write("expected.zarr")
    np.testing.assert_array_equal(*(md.open_study(f"{n}.zarr").eeg for n in ("study", "expected")))
    assert "Add --continuous" in run("simulate", "other.zarr", "--effect", 0).err
    assert "leave out --items" in run("simulate", "other.zarr", "--continuous", "--items", 8).err


def test_import_cuts_a_continuous_recording(run):
    signal = microvolts(1, 5, 400)[0]
    signal[0, 100] = 500
    raw(signal, [(100, "go"), (200, "key=left")]).save("a_raw.fif", verbose=False)
    command = ("import", "a_raw.fif", "study.zarr")
    assert "'go' (1), 'key=left' (1)" in run(*command).err
    for wrong in ("go", "go=-200", "-200,800", "go=,800"):
        assert "write EVENT=FROM,TO" in run(*command, f"--epochs={wrong}").err
    assert "twice" in run(*command, "--epochs", "go=0,100", "--epochs", "go=0,200").err
    flags = ("--epochs", "go=-200,800", "--epochs", "key=left=-50,50", "--reject", 150)
    assert run(*command, *flags).status == 0
    study = md.open_study("study.zarr")
    assert list(study.series_length.values) == [101, 11]
    assert list(np.isnan(study.eeg.values).sum(axis=0)) == [101, 0, 0, 0, 0]
