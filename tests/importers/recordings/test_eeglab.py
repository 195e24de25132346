"""What an EEGLAB or ERPLAB dataset says about itself."""

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal
from typer.testing import CliRunner

import mssm_dist as md
from mssm_dist.cli.main import app
from tests.importers.recordings import makers as make
from tests.importers.recordings.makers import rows, structs

SIGNAL = make.microvolts(4, 2)
ZEROS = [11.0, 42.0, 73.0, 104.0]
SECOND = np.array([0.0, 1, 0, 0])


def events(**fields):
    return structs(**{"type": list("abab"), "latency": ZEROS, "epoch": [1, 2, 3, 4]} | fields)


def channels(**fields):
    return structs(**{"labels": ["E1", "E2"]} | fields)


@pytest.fixture
def dataset(tmp_path):
    def write(name="a.set", **fields):
        sizes = {"nbchan": 2, "pnts": 31, "trials": 4, "srate": 100.0, "xmin": -0.1, "xmax": 0.2}
        parts = {"data": SIGNAL.transpose(1, 2, 0), "chanlocs": channels(), "event": events()}
        scipy.io.savemat(tmp_path / name, {"EEG": sizes | parts | fields}, appendmat=False)
        return tmp_path / name

    return write


WITH_BOUNDARY = {
    "type": ["a", "b", "boundary", "a", "b"],
    "latency": [11, 42, 50.5, 73, 104],
    "epoch": [1, 2, 2, 3, 4],
}


@pytest.mark.parametrize(
    "fields",
    [
        {"reject": {"rejmanual": SECOND}},
        {"reject": {"rejmanual": np.zeros(4), "rejthresh": SECOND}},
        {"reject": {"icarejkurt": SECOND}},
        {"reject": {"rejjp": np.empty(0), "rejjpE": [SECOND, np.zeros(4)]}},
        {"event": events(bini=[1] * 4, flag=[0, 5, 256, 0])},
        {"event": events(bini=[1] * 4, enable=[1, -1, 1, 1])},
        {"event": events(bini=[1] * 5, **WITH_BOUNDARY)},
        {
            "event": events(item=[2, 3, 4, 5]),
            "EVENTLIST": {"eventinfo": structs(item=[1, 2, 3, 4, 5], flag=[1, 0, 1, 0, 0])},
        },
        {"EVENTLIST": {"eventinfo": structs(bepoch=[0, 1, 2, 3, 4], flag=[1, 0, 1, 0, 0])}},
    ],
)
def test_an_epoch_marked_for_rejection_is_left_out(load, told, dataset, fields):
    study = load(dataset(**fields))
    assert_array_equal(study.eeg, rows(SIGNAL[[0, 2, 3]]))
    assert list(study.epoch.values) == [1, 3, 4]
    assert list(study.event.values) == ["a", "a", "b"]
    assert "1 of the 4 epochs, marked for rejection" in told()


def test_a_flag_keeps_the_marked_epochs(told, dataset, tmp_path):
    paths = [dataset(reject={"rejmanual": SECOND}), dataset("b.set"), tmp_path / "study.zarr"]
    assert CliRunner().invoke(app, ["import", *map(str, paths), "--keep-rejected"]).exit_code == 0
    assert list(md.open_study(paths[2]).rejected.values) == ["FALSE", "TRUE", *["FALSE"] * 6]
    assert "are kept: see 'rejected'" in told()


@pytest.mark.parametrize(
    ("fields", "note"),
    [
        ({"reject": {"rejmanual": np.ones(6)}}, "they are for 6 epochs"),
        ({"reject": {"gcompreject": [1, 0]}}, "still in the signal: 1 ICA component"),
        ({"event": events(**WITH_BOUNDARY)}, "boundary event in the epochs '2'"),
        ({"event": events(flag=[1, 0, 1, 0])}, "flag "),
        ({"event": events(more=[np.eye(2)] * 4)}, "neither numbers nor text: 'more'"),
        ({"ref": "Cz", "xmax": 9.0}, "reference as 'Cz'"),
        ({"xmin": -0.102}, "moved by 2 ms"),
        ({"chanlocs": channels(labels=["Cz", "Cz"])}, "numbered: 'Cz-0', 'Cz-1'"),
        ({"chanlocs": channels(labels=["Cz", "VEOG"])}, "--channels): 'VEOG'"),
    ],
)
def test_what_is_no_mark_is_reported_and_costs_no_epoch(load, told, dataset, fields, note):
    assert_array_equal(load(dataset(**fields)).eeg, rows(SIGNAL))
    assert note in told()


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"reject": {"rejmanual": np.ones(4)}}, "All epochs.*--keep-rejected"),
        ({"chanlocs": channels(labels=["a", "b", "c"])}, "3 entries in chanlocs"),
    ],
)
def test_a_useless_dataset_is_explained(load, dataset, fields, message):
    with pytest.raises(md.InputError, match=message):
        load(dataset(**fields))


def test_the_stated_subject_wins_over_a_guess_only(load, told, dataset):
    paths = [dataset(f"{s}_{c}.set", subject=f"P{s}") for s in "12" for c in ("face", "house")]
    study = load(paths)
    assert list(study.subject.values) == ["P1"] * 8 + ["P2"] * 8
    assert study.series.values[4] == "P1/1_house/1"
    assert "'P1' has '1_face.set', '1_house.set'" in told()
    assert len(set(load(paths, subject_pattern=r"(.*)\.set").subject.values)) == 4
    assert set(load(dataset("sub-07_eeg.set", subject="P1")).subject.values) == {"07"}
    assert "The file states another" in told()


@pytest.mark.parametrize("derived", [False, True])
def test_an_event_in_two_bins_keeps_both(load, told, dataset, derived):
    bins = [np.array([1.0, 3.0]), 2.0, 1.0, 2.0]
    table = structs(eventtype=list("abab"), eventlatency=[0.0] * 4, eventbini=bins)
    fields = {"event": np.empty(0), "epoch": table} if derived else {"event": events(bini=bins)}
    assert list(load(dataset(**fields)).bini.values) == ["1,3", "2", "1", "2"]
    assert "'bini' has several values" in told()


@pytest.mark.parametrize(
    "table",
    [
        np.empty(0),
        structs(eventtype=["old"] * 4, eventlatency=[0.0] * 4),
        structs(eventtype=list("abab"), eventlatency=[0.0] * 4, eventrt=[0.0] * 4),
        structs(eventtype=["old"] * 6, eventlatency=[0.0] * 6),
    ],
)
def test_events_come_from_their_source_and_not_from_a_stale_table(load, told, dataset, table):
    study = load(dataset(event=events(rt=[1, 2, 3, 4]), epoch=table))
    assert list(study.event.values) == list("abab")
    assert list(study.rt.values) == [1, 2, 3, 4]
    assert "come from EEG.event" in told()


def test_an_event_one_sample_late_is_the_next_one(load, dataset):
    study = load(dataset(event=structs(type=list("arbab"), latency=[11, 12, 42, 73, 104])))
    assert list(study.event.values) == list("abab")
    assert_array_equal(study.next_event_ms, [10, np.nan, np.nan, np.nan])


@pytest.mark.parametrize("fields", [{"type": ["", "HEOG"]}, {"status": ["good", "bad"]}])
def test_a_channel_of_any_other_type_or_a_bad_one_is_left_out(load, dataset, fields):
    path = dataset(chanlocs=channels(**fields))
    assert list(load(path).channel.values) == ["E1"]
    assert_array_equal(load(path, channels="E2").eeg, rows(SIGNAL[:, 1:]))


@pytest.mark.parametrize(
    "fields",
    [
        {"chanlocs": channels(theta=[0, 90], radius=[0.5, 0.5])},
        {"chanlocs": channels(X=[0, 100], Y=[100, 0], Z=[0, 0]), "chaninfo": {"nosedir": "+Y"}},
    ],
)
def test_positions_at_the_nose_and_the_right_ear(load, dataset, fields):
    positions = load(dataset(**fields)).channel_position
    assert_allclose(positions, [[0, 0.1, 0], [0.1, 0, 0]], atol=1e-12)


def test_a_renamed_signal_file_is_found_and_a_doubtful_one_is_reported(load, told, dataset):
    path = dataset(data="old.fdt")
    rows(SIGNAL).astype("<f4").tofile(path.with_suffix(".fdt"))
    assert_array_equal(load(path).eeg, rows(SIGNAL))
    rows(-SIGNAL).astype("<f4").tofile(path.with_name("old.fdt"))
    assert_array_equal(load(path).eeg, rows(-SIGNAL))
    assert "a.fdt is not read" in told()
