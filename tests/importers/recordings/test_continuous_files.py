"""Continuous files and BIDS folders give the signal and the events that MNE reads."""

import json
import tracemalloc
from pathlib import Path

import mne
import mne_bids
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mssm_dist as md
from tests.importers.recordings import makers as make

CONTINUOUS = Path("/work/shared/data/continuous")
SIGNAL = make.microvolts(1, 5, 400)[0].round()
WINDOW = (-100, 200)


def around(*samples, missing=slice(0)):
    signal = SIGNAL.copy()
    signal[:, missing] = np.nan
    return make.rows([signal[:, sample - 10 : sample + 21] for sample in samples])


@pytest.mark.parametrize("fdt", [False, True])
def test_eeglab_gives_the_events_fields_and_boundaries(load, stored, told, tmp_path, fdt):
    nothing = np.empty(0)
    event = make.structs(
        type=["face", "boundary", 7.0, "face", "BAD_blink"],
        latency=[101.2, 110.5, 201.0, np.nan, 203.0],
        duration=[0.0, 5000.0, nothing, 0.0, 2.0],
        side=["left", nothing, nothing, "right", nothing],
    )
    path = make.eeglab(tmp_path / "a.set", SIGNAL[np.newaxis], fdt=fdt, event=event)
    study = load(path, epochs={"*": WINDOW})
    assert_allclose(study.eeg, around(100, 200, missing=[*range(110, 150), 202, 203]))
    assert list(study.event.values) == ["face", "7"]
    assert_array_equal(stored().places()[0], [0, 1])
    assert_allclose(study.channel_position, make.PLACES, atol=1e-9)
    assert "1 level: left; 1 missing" in told()
    assert "1 of the events, which lack a type or a latency" in told()


def test_brainvision_gives_markers_new_segments_and_bad_intervals(load, stored, tmp_path):
    markers = ["Stimulus,S  1,101", "New Segment,,111", "Stimulus,S  1,201", "Bad Interval,,203"]
    path = make.brainvision(
        tmp_path / "a.vhdr", SIGNAL[np.newaxis], segmented=False, more_markers=markers
    )
    study = load(path, epochs={"Stimulus/S  1": WINDOW})
    assert_allclose(study.eeg, around(100, 200, missing=[*range(110, 150), 202]), rtol=1e-6)
    assert_array_equal(stored().places()[0], [0, 1])
    assert "duration_ms" not in study


def test_brainvision_settings_that_mne_ignores_are_refused(load, tmp_path):
    path = make.brainvision(tmp_path / "a.vhdr", SIGNAL[np.newaxis], segmented=False)
    header = path.read_text("utf-8").replace("BinaryFormat", "UseBigEndianOrder=YES\nBinaryFormat")
    path.write_text(header, "utf-8")
    with pytest.raises(md.InputError, match="UseBigEndianOrder=YES"):
        load(path, epochs={"*": WINDOW})


@pytest.mark.parametrize("kind", ["EDF+C", "EDF+D"])
def test_edf_gives_its_annotations(load, tmp_path, kind):
    path = make.edf(tmp_path / "S1.edf", SIGNAL, {1: "go", 2.5: "go"}, kind=kind)
    study = load(path, epochs={"go": WINDOW})
    assert_allclose(study.eeg, around(100, 250), atol=1e-9)
    assert list(study.subject.values) == ["S1", "S1"]


def test_edf_with_gaps_is_refused(load, tmp_path):
    path = make.edf(tmp_path / "a.edf", SIGNAL, {1: "go"}, kind="EDF+D", times=[0, 1, 7, 8])
    with pytest.raises(md.InputError, match="gaps of 5 s"):
        load(path, epochs={"go": WINDOW})


def test_a_file_that_was_cut_short_is_explained(load, tmp_path):
    path = make.eeglab(tmp_path / "a.set", SIGNAL[np.newaxis], fdt=True)
    path.with_suffix(".fdt").write_bytes(bytes(400))
    with pytest.raises(md.InputError, match="damaged"):
        load(path, epochs={"*": WINDOW})


@pytest.mark.slow
def test_a_long_split_recording_is_never_whole_in_memory(load, tmp_path):
    signal = np.broadcast_to(np.arange(2.0**21) % 1000, (5, 2**21))
    raw = make.raw(signal, [(sample, "a") for sample in range(500, 2**21, 50_000)])
    raw.save(tmp_path / "a_raw.fif", buffer_size_sec=100, split_size="30MB", verbose="error")
    load(make.raw(SIGNAL, [(100, "a")]), epochs={"a": WINDOW})
    tracemalloc.start()
    try:
        study = load(str(tmp_path / "a_raw*.fif"), epochs={"a": WINDOW})
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert_allclose(study.eeg[:, 0], np.tile(np.arange(490, 521), 42), rtol=1e-6)
    assert peak < signal.size * 8 / 3


def bids(root):
    """Two subjects, of which the first has a bad channel and the second has a break."""
    root.mkdir()
    (root / "dataset_description.json").write_text('{"Name": "a", "BIDSVersion": "1.9.0"}')
    people = "participant_id\tage\tside\nsub-01\t30\tleft\nsub-02\tn/a\tright\n"
    (root / "participants.tsv").write_text(people, "utf-8-sig")
    for subject, status, own in (("01", "bad", []), ("02", "good", [(210, "EDGE boundary")])):
        folder = root / f"sub-{subject}" / "eeg"
        folder.mkdir(parents=True)
        stem = f"{folder}/sub-{subject}_task-faces"
        make.raw(SIGNAL, [(50, "stale"), *own]).save(f"{stem}_eeg.fif", verbose=False)
        Path(f"{stem}_eeg.json").write_text(json.dumps({"PowerLineFrequency": 50}))
        channels = [f"{name}\tEEG\tV\t{status if name == 'Fz' else 'good'}" for name in make.NAMES]
        Path(f"{stem}_channels.tsv").write_text("\n".join(["name\ttype\tunits\tstatus", *channels]))
        Path(f"{stem}_events.tsv").write_text(
            "onset\tduration\ttrial_type\tvalue\tsize\tside\n"
            "1.0\t0\tstimulus\t1\t2.5\tup\n2.0\t0\tstimulus\t2\tn/a\tn/a\n"
        )
    return root


@pytest.mark.parametrize("pattern", ["", "/sub-*/eeg/*_eeg.fif"])
def test_a_bids_folder_gives_events_participants_and_bad_channels(load, told, tmp_path, pattern):
    root = bids(tmp_path / "bids")
    before = set(root.rglob("*"))
    study = load(f"{root}{pattern}", epochs={"stimulus/*": WINDOW})
    expected = np.concatenate([around(100, 200), around(100, 200, missing=slice(210, None))])
    expected[:62, 0] = np.nan
    assert_allclose(study.eeg, expected, rtol=1e-6)
    assert list(study.subject.values) == ["01", "01", "02", "02"]
    assert list(study.event.values) == ["stimulus/1", "stimulus/2"] * 2
    assert_array_equal(study["size"], [2.5, np.nan] * 2)
    assert_array_equal(study.age, [30, 30, np.nan, np.nan])
    assert list(study.participant_side.values) == ["left", "left", "right", "right"]
    assert "1 level: up; 2 missing" in told()
    assert set(root.rglob("*")) == before


def test_a_faulty_bids_folder_is_explained(load, tmp_path):
    root = bids(tmp_path / "bids")
    next(root.rglob("*_events.tsv")).write_text("when\twhat\n1\ta\n")
    with pytest.raises(md.InputError, match="Cannot read the BIDS files"):
        load(root, epochs={"*": WINDOW})
    for file in root.rglob("*.fif"):
        file.unlink()
    with pytest.raises(md.InputError, match="has no EEG recordings"):
        load(root, epochs={"*": WINDOW})


def _by_mne(path):
    if path.is_dir():
        raw = mne_bids.read_raw_bids(mne_bids.BIDSPath("01", "eeg", "rest", root=path))
    else:
        raw = mne.io.read_raw(path)
    if path.suffix == ".bdf":
        events = mne.find_events(raw)
        return raw, events[:, 0], [str(code) for code in events[:, 2]]
    codes = {name: code for code, name in enumerate(set(raw.annotations.description))}
    events, _ = mne.events_from_annotations(raw, codes)
    return raw, events[:, 0] - raw.first_samp, [list(codes)[code] for code in events[:, 2]]


MUSE = [f"muse_p300/sub-0{subject}_run-{run}_raw.fif" for subject in "1235" for run in "12"]


@pytest.mark.skipif(not CONTINUOUS.exists(), reason="needs the shared samples")
@pytest.mark.parametrize("name", ["eeglab_data.set", "eeglab_test.bdf", "tiny_bids", *MUSE])
@pytest.mark.slow
def test_files_from_other_programs_have_what_mne_reads(load, name):
    with mne.use_log_level("error"):
        raw, samples, names = _by_mne(CONTINUOUS / name)
        signal = 1e6 * raw.pick("eeg", "bads").get_data()
    signal = np.pad(signal, ((0, 0), (5000, 5000)), constant_values=np.nan)
    study = load(CONTINUOUS / name, epochs={"*": (-200, 800)})
    lags = np.arange(round(-0.2 * raw.info["sfreq"]), round(0.8 * raw.info["sfreq"]) + 1)
    assert list(study.event.values) == names
    assert list(study.channel.values) == raw.ch_names
    expected = signal[:, 5000 + (samples[:, np.newaxis] + lags).ravel()].T
    assert_allclose(study.eeg, expected, rtol=1e-12)


@pytest.mark.skipif(not CONTINUOUS.exists(), reason="needs the shared samples")
def test_a_file_from_another_program_without_events_is_refused(load):
    with pytest.raises(md.InputError, match="has no events"):
        load(CONTINUOUS / "eeglab_test.edf", epochs={"*": WINDOW})
