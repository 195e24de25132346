"""What MNE's info and FieldTrip's structures say about the signal."""

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mssm_dist as md
from tests.importers.recordings import makers as make
from tests.importers.recordings.makers import NAMES, cell, rows

SIGNAL = make.microvolts()
RAW = make.fieldtrip(SIGNAL, [0] * 3)
OTHER = make.fieldtrip(-SIGNAL, [0] * 3)
AXES = {"label": cell(NAMES), "time": np.arange(31) / 100}


@pytest.mark.parametrize("saved", [False, True])
def test_a_pending_projector_is_applied_to_a_copy(load, told, tmp_path, saved):
    epochs = make.epochs(SIGNAL).set_eeg_reference(projection=True, verbose=False)
    epochs.save(tmp_path / "a.fif", fmt="double", verbose="error")
    study = load(tmp_path / "a.fif" if saved else epochs)
    assert_allclose(study.eeg, rows(SIGNAL - SIGNAL.mean(axis=1, keepdims=True)), atol=1e-5)
    assert "pending projectors are applied" in told()
    assert "warns" not in told()
    assert_allclose(epochs.get_data() * 1e6, SIGNAL)


def test_what_mne_did_to_the_epochs_is_reported(load, told):
    epochs = make.epochs(SIGNAL).apply_baseline((None, 0), verbose=False)
    epochs.set_annotations(mne.Annotations([1.0], [0.05], ["BAD_blink"]))
    load(epochs.drop([0], "blink", verbose=False))
    assert "baseline from -100 to 0 ms" in told()
    assert "1 of the epochs overlap a BAD annotation" in told()
    assert "dropped 1 epoch, for 'blink'" in told()


def test_a_warning_of_mne_is_passed_on(load, told, tmp_path):
    path = make.fif(tmp_path / "a-epo.fif")
    path.write_bytes(path.read_bytes()[:-8])
    load(path)
    assert "The reader warns: Invalid tag" in told()


def test_epochs_of_one_stated_subject_are_one_subject(load):
    runs = [make.epochs(), make.epochs()]
    for run in runs:
        run.info["subject_info"] = {"his_id": "ann"}
    assert list(load(runs).series.values[[0, 3]]) == ["ann/1/0", "ann/2/0"]


def test_components_are_no_eeg_unless_named(load, tmp_path):
    names = [f"ICA00{i}" for i in range(5)]
    comp = make.fieldtrip(SIGNAL, [0] * 3, names, topo=np.eye(5), unmixing=np.eye(5))
    path = make.save_mat(tmp_path / "a.mat", comp=comp)
    for source, kind in ((make.epochs(SIGNAL, names, "misc"), "misc"), (path, "component")):
        with pytest.raises(md.InputError, match=f"type '{kind}'.*--channels"):
            load(source)
        assert list(load(source, channels="ICA001").channel.values) == ["ICA001"]


@pytest.mark.parametrize("part", ["hdr", "elec"])
def test_fieldtrip_types_count_wherever_they_stand(load, tmp_path, part):
    types = {"chantype": cell(["eeg", "unknown", "EEG", "emg", "ieeg"])}
    path = make.save_mat(tmp_path / "a.mat", data=RAW | {part: types})
    assert list(load(path).channel.values) == NAMES[:3]


@pytest.mark.parametrize(
    ("data", "second", "message"),
    [
        (cell([RAW, OTHER]), "data{2}", "in a cell array"),
        (make.structs(**{k: [RAW[k], OTHER[k]] for k in RAW}), "data(2)", r"'data\(1\)'"),
        ({"faces": RAW, "houses": OTHER}, "data.houses", "'data.faces'"),
    ],
)
def test_a_structure_within_another_variable_can_be_chosen(load, tmp_path, data, second, message):
    path = make.save_mat(tmp_path / "a.mat", data=data)
    with pytest.raises(md.InputError, match=message):
        load(path)
    assert_array_equal(load(path, variable=second).eeg, rows(-SIGNAL))


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"avg": SIGNAL[0]}, "an average.*keeptrials"),
        ({"freq": np.arange(3.0), "powspctrm": SIGNAL}, "spectra"),
        ({"individual": SIGNAL}, "subjects' averages"),
        ({"trial": SIGNAL.swapaxes(1, 2), "dimord": "rpt_chan_time"}, "not trials by 5 channels"),
    ],
)
def test_a_structure_without_trials_is_called_what_it_is(load, tmp_path, fields, message):
    with pytest.raises(md.InputError, match=message):
        load(make.save_mat(tmp_path / "a.mat", data=AXES | fields))


def test_dimord_gives_the_order_of_the_axes(load, tmp_path):
    data = AXES | {"trial": SIGNAL.swapaxes(1, 2), "dimord": "rpt_time_chan"}
    assert_array_equal(load(make.save_mat(tmp_path / "a.mat", data=data)).eeg, rows(SIGNAL))
