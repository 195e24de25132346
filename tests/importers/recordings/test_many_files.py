import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mssm_dist as md
from tests.importers.recordings import makers as make
from tests.importers.recordings.makers import rows

SIGNAL = make.microvolts(n_channels=3)
EMPTY = np.full((93, 1), np.nan)


def test_channels_are_matched_by_name_and_missing_where_absent_or_bad(load, told, tmp_path):
    make.fif(tmp_path / "sub-01_epo.fif", SIGNAL, ["Fz", "Cz", "Pz"], bads=["Pz"])
    make.fif(tmp_path / "sub-02_epo.fif", 2 * SIGNAL, ["Pz", "Oz", "CZ"])
    study, first = load(str(tmp_path / "*.fif")), rows(SIGNAL)
    assert list(study.channel.values) == ["Fz", "Cz", "Pz", "Oz"]
    assert list(study.subject.values) == ["01"] * 3 + ["02"] * 3
    assert_allclose(study.eeg[:93], np.hstack([first[:, :2], EMPTY, EMPTY]))
    assert_allclose(study.eeg[93:], np.hstack([EMPTY, 2 * first[:, [2, 0, 1]]]))
    assert "In 'sub-02_epo.fif': Absent, and so missing: 'Fz'." in told()
    assert "In 'sub-01_epo.fif': Channels marked as bad" in told()
    assert_allclose(load(str(tmp_path / "*.fif"), channels="Pz").eeg[:93], EMPTY)
    assert_allclose(load(str(tmp_path / "*.fif"), keep_bad=True).eeg[:93, :3], first)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, ["Fz", "T7"]),
        ({"keep_bad": True}, ["Fz", "Cz", "T7"]),
        ({"channels": ["Fz..T8"]}, ["Fz", "T7"]),
        ({"channels": ["pz", "Cz"]}, ["Pz", "Cz"]),
        ({"channels": "T3", "rename": {"T7": "T3"}}, ["T3"]),
    ],
)
def test_bad_and_other_channels_are_left_out_unless_asked_for(load, options, expected):
    signal = make.microvolts()
    epochs = make.epochs(signal, kinds=["eeg", "eeg", "eog", "eeg", "stim"], bads=["Cz"])
    study = load(epochs, **options)
    assert list(study.channel.values) == expected
    places = [make.NAMES.index(name.replace("T3", "T7")) for name in expected]
    assert_allclose(study.eeg, rows(signal[:, places]))


def test_a_channel_that_is_no_voltage_keeps_its_numbers_and_the_signal_has_no_unit(load):
    study = load(make.epochs(SIGNAL, ["a", "b", "pupil"], ["eeg", "eeg", "misc"]), channels="pupil")
    assert_allclose(study.eeg, rows(SIGNAL[:, 2:]) * 1e-6)
    assert "eeg" not in study.attrs["units"]


@pytest.mark.parametrize(
    ("names", "pattern", "expected"),
    [
        (["S1-epo.fif.gz", "S2.clean.set"], None, {"subject": ["S1", "S2.clean"]}),
        (["ann/eeg/data.mat", "bo/eeg/data.mat"], None, {"subject": ["ann", "bo"]}),
        (["sub-a/x.set", "sub-b/x.set"], None, {"subject": ["a", "b"]}),
        (["a.set", "a.fdt", "b-epo.fif", "b-epo-1.fif"], None, {"subject": ["a", "b"]}),
        (["sub-1_split-01_epo.fif", "sub-1_split-02_epo.fif"], None, {"subject": ["1"]}),
        (["S1_a.set", "S1_b.set"], r"S(\d)", {"subject": ["1", "1"], "file": ["S1_a", "S1_b"]}),
        (
            ["sub-1_task-x_run-1.set", "sub-2_task-x_run-2.set"],
            None,
            {"subject": ["1", "2"], "run": ["1", "2"]},
        ),
    ],
)
def test_subjects_come_from_the_names_of_files(load, tmp_path, names, pattern, expected):
    for name in names:
        write_recording(tmp_path / name)
    study = load([tmp_path / name for name in names], subject_pattern=pattern)
    from_files = {"epoch", "event", "group", "series_length", "time_ms", "eeg", "channel_position"}
    found = {name: list(study[name].values[::3]) for name in set(study) - from_files}
    assert found == expected


def write_recording(path):
    """Three trials. The later parts of a recording are left empty, since nothing may open them."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.name.endswith((".fdt", "-1.fif", "split-02_epo.fif")):
        path.touch()
    elif path.suffix == ".set":
        make.eeglab(path, make.microvolts())
    elif path.suffix == ".mat":
        make.save_mat(path, data=make.fieldtrip(make.microvolts(), [0] * 3))
    else:
        make.fif(path)


def test_runs_of_one_subject_are_told_apart_by_their_file(load, tmp_path):
    study = load([make.fif(tmp_path / f"sub-1_run-{run}_epo.fif") for run in (1, 2)])
    assert list(study.series.values[2:4]) == ["1/sub-1_run-1/2", "1/sub-1_run-2/0"]
    assert list(study.run.values) == ["1"] * 3 + ["2"] * 3


def test_the_metadatas_columns_win_unless_they_are_renamed(load):
    epochs = make.epochs(metadata=pd.DataFrame({"subject": ["a", "a", "b"], "event": [4, 5, 6]}))
    study = load(epochs, rename={"event": "code", "time_ms": "t"}, factors="code", time="t")
    assert list(study.series.values) == ["a/0", "a/1", "b/2"]
    assert list(study.code.values) == ["4", "5", "6"]
    assert list(study.event.values) == ["face", "house", "face"]
    assert study.t.units == "ms"


@pytest.mark.parametrize(
    ("second", "options", "message"),
    [
        ({"rate": 200}, {}, r"100 Hz and .* 200 Hz.*--resample 100"),
        ({}, {"series": "epoch"}, r"Several trials are '0'.*--series subject,epoch"),
        ({}, {"series": "epcoh"}, "Did you mean 'epoch'"),
        ({}, {"channels": "Czz"}, "Did you mean 'Cz'"),
        ({}, {"rename": {"evnt": "x"}}, "Did you mean 'event'"),
        ({}, {"rename": {"Cz": "Pz"}}, "'Pz' twice"),
        ({}, {"time": "time"}, "Leave out time"),
        ({}, {"subject_pattern": "nobody"}, "finds no subject"),
        ({}, {"subject_pattern": "("}, "no regular expression"),
        ({}, {"sheet": "a"}, "about the table given as join"),
        ({}, {"units": {"eeg": "T"}}, "one of 'V'"),
        ({"metadata": pd.DataFrame({"sample": [1, 2, 3]})}, {}, "--rename sample=sample_1"),
    ],
)
def test_what_is_ambiguous_names_its_option(load, tmp_path, second, options, message):
    paths = [make.fif(tmp_path / "a-epo.fif"), make.fif(tmp_path / "b-epo.fif", **second)]
    with pytest.raises(md.InputError, match=message):
        load(paths, **options)


def test_a_file_given_twice_is_refused(load, tmp_path):
    with pytest.raises(md.InputError, match="more than once"):
        load([make.fif(tmp_path / "a-epo.fif")] * 2)
