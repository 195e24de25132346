import subprocess
import sys
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import psutil
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mssm_dist as md
from tests.importers.recordings import makers as make
from tests.importers.recordings.makers import NAMES, PLACES, cell, rows

SIGNAL = make.microvolts()
TIMES = np.tile(np.arange(-100, 201, 10), 3)
SAMPLES = Path("/work/shared/data/formats")


@pytest.mark.parametrize("saved", [False, True])
def test_epochs_give_microvolts_events_metadata_and_positions(load, told, tmp_path, saved):
    metadata = pd.DataFrame({"word": ["null", "007", None], "rt": [300.5, 410, 520]})
    epochs = make.epochs(SIGNAL, metadata=metadata.assign(lists=[[1], [2], [3]]))
    epochs.set_montage(make.STANDARD).drop([1], verbose=False)
    epochs.save(tmp_path / "S1-epo.fif", fmt="double", verbose=False)
    study = load(tmp_path / "S1-epo.fif" if saved else epochs)
    assert_allclose(study.eeg, rows(SIGNAL[[0, 2]]), rtol=1e-12)
    assert_array_equal(study.time_ms, TIMES[:62])
    assert list(study.series.values) == (["S1/0", "S1/2"] if saved else ["1/0", "1/2"])
    assert list(study.event.values) == ["face", "face"]
    assert list(study.rt.values) == [300.5, 520]
    assert study.word.values[0] == "null"
    assert pd.isna(study.word.values[1])
    assert_allclose(study.channel_position, [c["loc"][:3] for c in epochs.info["chs"]], atol=1e-8)
    assert study.attrs["units"] == {"eeg": "µV", "time_ms": "ms"}
    assert "Dropped\n  The column 'lists'" in told()


def test_lazy_epochs_lose_their_rejected_trials_and_are_left_as_they_were(load):
    signal = make.microvolts(1, 5, 400)[0] * 1e-6
    signal[0, 205] = 1
    raw = mne.io.RawArray(signal, mne.create_info(NAMES, 100, "eeg"), verbose=False)
    events = [[100, 0, 1], [200, 0, 1], [300, 0, 1]]
    epochs = mne.Epochs(raw, events, None, 0, 0.1, None, reject={"eeg": 0.5}, verbose=False)
    study = load(epochs)
    assert list(study.epoch.values) == [0, 2]
    assert_allclose(study.eeg, 1e6 * rows([signal[:, 100:111], signal[:, 300:311]]))
    assert len(epochs.events) == 3
    with pytest.raises(md.InputError, match="continuous"):
        load(raw)


@pytest.mark.parametrize("fdt", [False, True])
def test_eeglab_gives_the_event_at_time_zero_with_its_fields(load, told, tmp_path, fdt):
    epoch = make.structs(
        eventtype=[cell(["cue", "face", "press"]), 7.0, cell(["house", "press"])],
        eventlatency=[cell([-80.0, 0.0, 150.0]), 0.0, cell([0.0, 90.0])],
        eventrt=[cell([np.empty(0), 150.0, 1.0]), np.empty(0), cell([90.0, 1.0])],
    )
    types = ["EEG", "EEG", "EEG", "EOG", "EEG"]
    study = load(make.eeglab(tmp_path / "a.set", SIGNAL, fdt=fdt, types=types, epoch=epoch))
    assert_array_equal(study.eeg, rows(SIGNAL[:, [0, 1, 2, 4]]))
    assert study.eeg.dtype == np.float32
    assert_array_equal(study.time_ms, TIMES)
    assert list(study.event.values) == ["face", "7", "house"]
    assert_array_equal(study.rt, [150, np.nan, 90])
    assert_array_equal(study.next_event_ms, [150, np.nan, 90])
    assert list(study.next_event.values[[0, 2]]) == ["press", "press"]
    assert set(study.group.values) == {"patients"}
    assert_allclose(study.channel_position, PLACES[[0, 1, 2, 4]], atol=1e-12)
    assert "type eog (naming them keeps them): 'T7'" in told()


@pytest.mark.parametrize("version", ["7", "7.3"])
def test_fieldtrip_trials_may_differ_in_length_and_start(load, told, tmp_path, version):
    trials = [SIGNAL[0], SIGNAL[1, :, :20], SIGNAL[2, :, :5]]
    elec = {"label": cell(NAMES), "chanpos": 100 * make.X_TO_THE_NOSE, "chanunit": cell(["V"] * 5)}
    info = np.array([[1, 0.5], [2, 0.6], [1, 0.7]])
    data = make.fieldtrip(trials, [-10, -5, 0], elec=elec, trialinfo=info)
    study = load(make.save_mat(tmp_path / "a.mat", version, clean=data, other=np.ones(3)))
    assert_array_equal(study.eeg, rows(trials))
    assert_array_equal(study.time_ms, 10 * np.r_[-10:21, -5:15, 0:5])
    assert list(study.event.values) == ["1", "2", "1"]
    assert_array_equal(study.trialinfo2, info[:, 1])
    assert_allclose(study.channel_position, PLACES, atol=1e-12)
    assert "Taken as EEG" in told()
    assert "Taken as µV" in told()


def test_fieldtrip_states_types_and_units_in_its_header(load, tmp_path):
    kinds, units = ["eeg", "eeg", "eeg", "eog", "trigger"], ["V", "mV", "uV", "uV", "unknown"]
    header = {"label": cell(NAMES), "chantype": cell(kinds), "chanunit": cell(units)}
    study = load(make.save_mat(tmp_path / "a.mat", d=make.fieldtrip(SIGNAL, [0] * 3, hdr=header)))
    assert_allclose(study.eeg, rows(SIGNAL[:, :3]) * [1e6, 1e3, 1])


def test_fieldtrip_with_one_channel_or_with_kept_trials(load, tmp_path):
    one = make.fieldtrip(SIGNAL[:, :1], [-10] * 3, ["Cz"])
    kept = {"label": cell(NAMES), "trial": SIGNAL, "time": TIMES[:31] / 1000}
    path = make.save_mat(tmp_path / "a.mat", one=one, kept=kept | {"dimord": "rpt_chan_time"})
    assert_array_equal(load(path, variable="one").eeg, rows(SIGNAL[:, :1]))
    assert_array_equal(load(path, variable="kept").eeg, rows(SIGNAL))
    with pytest.raises(md.InputError, match=r"several FieldTrip structures.*--variable"):
        load(path)


def test_numbers_in_volts_are_noticed_and_an_option_converts_them(load, told, tmp_path):
    path = make.save_mat(tmp_path / "a.mat", data=make.fieldtrip(SIGNAL * 1e-6, [0] * 3))
    load(path)
    assert "Check the unit" in told()
    assert_allclose(load(path, units={"eeg": "volts"}).eeg, rows(SIGNAL))
    assert "Check the unit" not in told()


@pytest.mark.parametrize("text", [False, True])
def test_brainvision_segments_become_trials(load, tmp_path, text):
    markers = ["Response,R  1,20", "Bad Interval,,40"]
    study = load(make.brainvision(tmp_path / "a.vhdr", SIGNAL, text=text, more_markers=markers))
    assert_allclose(study.eeg, rows(SIGNAL), rtol=2e-7)
    assert_array_equal(study.time_ms, TIMES)
    assert list(study.event.values) == ["S  0", "S  1", "S  2"]
    assert_array_equal(study.next_event_ms, [90, np.nan, np.nan])
    assert list(study.bad_interval.values) == ["FALSE", "TRUE", "FALSE"]


def _raw_fif(folder):
    raw = mne.io.RawArray(SIGNAL[0], mne.create_info(NAMES, 100, "eeg"), verbose=False)
    raw.save(folder / "a_raw.fif", verbose=False)
    return folder / "a_raw.fif"


def _without(path, ending):
    path.with_suffix(ending).unlink()
    return path


def _cut_short(path, ending):
    part = path.with_suffix(ending)
    part.write_bytes(part.read_bytes()[:-800])
    return path


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (_raw_fif, "continuous and has no events"),
        (lambda at: make.eeglab(at / "a.set", SIGNAL[:1]), "continuous and has no events"),
        (lambda at: make.save_mat(at / "a.mat", d=make.fieldtrip(SIGNAL[:1], [0])), "continuous"),
        (lambda at: make.brainvision(at / "a.vhdr", SIGNAL, segmented=False), "continuous"),
        (lambda at: at / "a.gdf", "mne.io.read_raw"),
        (lambda at: _without(make.eeglab(at / "a.set", SIGNAL, fdt=True), ".fdt"), "a.fdt is not"),
        (lambda at: _without(make.brainvision(at / "a.vhdr", SIGNAL), ".dat"), "a.dat.*missing"),
        (lambda at: _without(make.brainvision(at / "a.vhdr", SIGNAL), ".vmrk"), "vmrk"),
        (lambda at: _cut_short(make.brainvision(at / "a.vhdr", SIGNAL), ".dat"), "cut short"),
        (lambda at: _cut_short(make.eeglab(at / "a.set", SIGNAL, fdt=True), ".fdt"), "damaged"),
        (lambda at: _cut_short(make.fif(at / "a-epo.fif"), ".fif"), "damaged"),
        (
            lambda at: make.eeglab(at / "a.set", SIGNAL, fdt=True).with_suffix(".fdt"),
            "Import .*set",
        ),
        (lambda at: make.save_mat(at / "a.mat", x=np.ones(3)), "no FieldTrip structure.*'x'"),
        (lambda at: make.epochs(SIGNAL * np.inf), "infinite in epoch 0"),
        (lambda at: at / "absent.set", "No such file"),
        (lambda at: [at / "a.set", at / "a.csv"], "--join"),
        (lambda at: make.epochs().average(), "is an average"),
    ],
)
def test_a_bad_source_is_explained_and_spares_the_old_study(load, tmp_path, source, message):
    (tmp_path / "in").mkdir()
    load(make.epochs(SIGNAL[:2, :1], ["Cz"]))
    with pytest.raises(md.InputError, match=message):
        load(source(tmp_path / "in"))
    assert md.open_study(tmp_path / "study.zarr").eeg.shape == (62, 1)
    assert {path.name for path in tmp_path.iterdir()} == {"in", "study.zarr"}


def test_a_recording_too_large_for_the_memory_is_refused_unread(load, tmp_path):
    # A sparse file, which takes no room on the disk.
    with (tmp_path / "a.fdt").open("wb") as file:
        file.truncate(psutil.virtual_memory().total // 5 + 1)
    (tmp_path / "a.set").touch()
    with pytest.raises(md.InputError, match="limit for one recording"):
        load(tmp_path / "a.set")
    (tmp_path / "a.fdt").unlink()


@pytest.mark.slow
def test_mne_is_loaded_only_when_needed_and_its_absence_is_explained(tmp_path):
    (tmp_path / "a.set").touch()
    code = (
        "import sys, mssm_dist as md; md.import_study, md.Results\n"
        "assert not {'mne', 'h5py', 'pymatreader'} & set(sys.modules)\n"
        "sys.modules['mne'] = None; md.import_study('a.set', 'study.zarr')"
    )
    run = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True)
    assert "InputError" in run.stderr
    assert "pip install 'mssm-dist[mne]'" in run.stderr


def _fieldtrip_by_mne(path):
    return mne.read_epochs_fieldtrip(path, None, "prepro").get_data()


def _brainvision_by_mne(path):
    return np.array(np.split(mne.io.read_raw_brainvision(path).get_data("eeg", units="uV"), 12, 1))


def _eeglab_by_mne(path):
    return mne.read_epochs_eeglab(path).get_data(units="uV")


@pytest.mark.skipif(not SAMPLES.exists(), reason="needs the shared samples")
@pytest.mark.parametrize(
    ("name", "shape", "read"),
    [
        ("hypyp_preproc_S1-epo.fif", (33, 31, 501), lambda p: mne.read_epochs(p).get_data() * 1e6),
        ("bv_export_bv_txt_bin_multi_epoched.set", (12, 34, 102), _eeglab_by_mne),
        ("bv_export_bv_txt_bin_multi_epoched_one.set", (4, 34, 614), _eeglab_by_mne),
        ("eeglab_hdf5.set", (5, 64, 512), _eeglab_by_mne),
        ("fieldtrip_matrix.mat", (4, 34, 358), _fieldtrip_by_mne),
        ("bv_segexport_bin.vhdr", (12, 30, 256), _brainvision_by_mne),
    ],
)
@pytest.mark.slow
def test_files_from_other_programs_have_the_values_that_mne_reads(load, name, shape, read):
    with mne.use_log_level("error"):
        expected = read(SAMPLES / name)
    assert expected.shape == shape
    study = load(SAMPLES / name)
    assert_array_equal(study.series_length, [shape[2]] * shape[0])
    assert_allclose(study.eeg, rows(expected), rtol=1e-12)
