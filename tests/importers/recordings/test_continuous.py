"""Cutting a continuous recording: windows, edges, breaks, bad spans, resampling and errors."""

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import resample_poly

import mssm_dist as md
from mssm_dist.importers.recordings import pieces
from mssm_dist.store.study_format import Placement
from tests.importers.recordings import makers as make

SIGNAL = make.microvolts(1, 5, 1000)[0]
WINDOW = {"a": (-100, 200)}


def cut(signal, starts, length):
    """Windows as a study holds them, with NaN beyond the signal's ends."""
    padded = np.pad(signal, ((0, 0), (1000, 1000)), constant_values=np.nan)
    return make.rows([padded[:, 1000 + start :][:, :length] for start in starts])


@pytest.mark.parametrize("first_samp", [0, 777])
def test_every_event_keeps_its_whole_window(load, stored, first_samp):
    events = [(3, "a"), (500, "a"), (500, "b"), (520, "other"), (995, "a")]
    raw = make.raw(SIGNAL, events, first_samp=first_samp)
    study = load(raw, epochs={"a": (-104, 196), "b": (0, 50)})
    parts = [cut(SIGNAL, [-7, 490], 31), cut(SIGNAL, [500], 6), cut(SIGNAL, [985], 31)]
    assert_allclose(study.eeg, np.concatenate(parts))
    assert list(study.event.values) == ["a", "a", "b", "a"]
    assert_allclose(study.onset_ms, [30, 5000, 5000, 9950])
    assert_allclose(study.time_ms[:31], np.arange(-100, 201, 10))
    assert_array_equal(stored().places(), [[0, 0, 0, 0], [-7, 490, 500, 985]])
    assert stored().manifest.placement == Placement("event")


def test_an_exact_name_wins_over_a_pattern(load, stored, told):
    raw = make.raw(SIGNAL, [(100, "s/face"), (200, "s/house"), (300, "r")])
    study = load(raw, epochs={"s/*": (0, 100), "s/house": (0, 200)}, rename={"event": "kind"})
    assert list(study.kind.values) == ["s/face", "s/house"]
    assert list(study.series_length.values) == [11, 21]
    assert stored().manifest.placement.event_column == "kind"
    assert "does not name: 'r'" in told()


def test_no_epoch_crosses_a_break_or_a_file(load, stored):
    parts = [make.raw(SIGNAL[:, :500], [(495, "a")]), make.raw(SIGNAL[:, 500:], [(0, "a")])]
    joined = mne.concatenate_raws(parts, verbose=False)
    study = load([joined, make.raw(SIGNAL, [(500, "a")])], epochs=WINDOW)
    expected = [(SIGNAL[:, :500], 485), (SIGNAL[:, 500:], -10), (SIGNAL, 490)]
    assert_allclose(study.eeg, np.concatenate([cut(s, [start], 31) for s, start in expected]))
    assert_array_equal(stored().places()[0], [0, 1, 2])


def test_bad_spans_are_missing_in_their_channels(load):
    raw = make.raw(SIGNAL, [(100, "a"), (110, "a")])
    raw.annotations.append([0.8, 1.15], [0.15, 0.1], ["BAD_move", "bad pop"], [(), ("Cz",)])
    expected = SIGNAL.copy()
    expected[:, 80:95] = expected[1, 115:125] = np.nan
    study = load(raw, epochs={"*": (-100, 200)})
    assert_allclose(study.eeg, cut(expected, [90, 100], 31))


@pytest.mark.parametrize("is_cut", [False, True])
def test_reject_blanks_a_channel_and_keeps_the_epoch(load, stored, told, is_cut):
    signal = SIGNAL.copy()
    signal[2, 95] = 200
    raw = make.raw(signal, [(100, "a"), (110, "a")])
    expected = cut(signal, [90, 100], 31)
    expected[:31, 2] = np.nan
    study = load(make.cut(raw), reject=150) if is_cut else load(raw, epochs=WINDOW, reject=150)
    assert_allclose(study.eeg, expected)
    assert stored().manifest.placement.n_lost == 0
    assert "1 of the channels' 10 epochs" in told()


def test_the_events_bring_their_columns(load, told):
    raw = make.raw(SIGNAL, [])
    extras = [{"size": 2.5, "word": "sun", "epoch": 7}, {"hand": "left"}, {"unused": 1}]
    raw.set_annotations(mne.Annotations([1, 2, 3], [0.25, 0, 0], ["a", "b", "c"], extras=extras))
    study = load(raw, epochs={"[ab]": (0, 100)})
    assert_array_equal(study["size"], [2.5, np.nan])
    assert_array_equal(study.duration_ms, [250, 0])
    assert_array_equal(study.event_epoch, [7, np.nan])
    assert "1 level: sun; 1 missing" in told()
    assert "unused" not in study


@pytest.mark.parametrize(("up", "down"), [(2, 5), (1, 2), (3, 2), (16, 25)])
def test_the_recording_is_resampled_before_it_is_cut(load, stored, monkeypatch, up, down):
    monkeypatch.setattr(pieces, "_VALUES_PER_PIECE", 1)
    samples = np.arange(150, 850, 37)
    raw = make.raw(SIGNAL, [(sample, "a") for sample in samples])
    rate = 100 * up / down
    study = load(raw, epochs={"a": (0, 1000)}, resample=rate)
    starts = stored().places()[1]
    assert np.abs(starts / rate - samples / 100).max() <= 0.5001 / rate
    whole = resample_poly(SIGNAL, up, down, axis=1)
    assert_allclose(study.eeg, cut(whole, starts, int(rate) + 1), atol=0.03)
    by_sample = (starts[:, np.newaxis] + np.arange(int(rate) + 1)).ravel()
    _, first, inverse = np.unique(by_sample, return_index=True, return_inverse=True)
    assert_array_equal(study.eeg, study.eeg.values[first][inverse])


def test_resampling_carries_nothing_across_a_break(load):
    levels = np.repeat([[10.0, -20.0]], 501, axis=1).repeat(5, axis=0)
    raw = make.raw(levels, [(498, "a"), (501, "EDGE boundary"), (504, "a")])
    study = load(raw, epochs={"a": (-100, 100)}, resample=40)
    nan = np.nan
    assert_allclose(study.eeg[:, 0], [*[10] * 6, nan, nan, nan, nan, nan, nan, *[-20] * 6])


def test_the_other_options_apply(load, stored):
    raw = make.raw(SIGNAL, [(100, "a"), (110, "a"), (300, "b")])
    raw.info["bads"] = ["Fz"]
    windows = {"a": (-100, 200), "b": (-100, 20)}
    study = load(raw, epochs=windows, channels="Fz..Pz", baseline=(-100, 0), crop=(50, None))
    epochs = np.array([SIGNAL[1:3, start : start + 31] for start in (90, 100)])
    assert_allclose(study.eeg, make.rows(epochs[..., 15:] - epochs[..., :11].mean(2)[..., None]))
    assert_array_equal(stored().places()[1], [105, 115])
    assert stored().manifest.placement == Placement("event", is_baseline_corrected=True, n_lost=1)


def test_pending_projectors_are_applied_and_the_raw_is_spared(load):
    raw = make.raw(SIGNAL, [(100, "a")]).set_eeg_reference(projection=True, verbose=False)
    study = load(raw, epochs=WINDOW, channels="Cz")
    assert_allclose(study.eeg, cut((SIGNAL - SIGNAL.mean(axis=0))[[1]], [90], 31))
    assert not raw.proj
    assert_allclose(raw.get_data(), 1e-6 * SIGNAL)


def test_a_trigger_channel_gives_events_if_no_annotation_does(load):
    signal = SIGNAL.copy()
    signal[4] = 0
    signal[4, 100:105], signal[4, 300] = 7e6, 12e6
    raw = make.raw(signal, [(900, "BAD_end")], kinds=[*["eeg"] * 4, "stim"], first_samp=50)
    study = load(raw, epochs={"7": (-100, 200), "12": (-100, 200)})
    assert list(study.event.values) == ["7", "12"]
    assert_allclose(study.eeg, cut(SIGNAL[:4], [90, 290], 31))


def test_one_file_may_lack_a_kind_of_event(load, told):
    raws = [make.raw(SIGNAL, [(100, "a")]), make.raw(SIGNAL, [(100, "a"), (200, "b")])]
    assert list(load(raws, epochs=WINDOW | {"b": (0, 100)}).event.values) == ["a", "a", "b"]
    assert "In 'source 1': No event is 'b'" in told()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, r"--epochs a=-200,800.*'a' \(2\), 'ab' \(1\)"),
        ({"epochs": {"x": (0, 100)}}, r"names 'x'.*'a' \(2\), 'ab' \(1\)"),
        ({"epochs": WINDOW | {"x*": (0, 100)}}, r"names 'x\*'.*'a' \(2\), 'ab' \(1\)"),
        ({"epochs": {"a*": (0, 100), "*b": (0, 100)}}, "'ab' matches the patterns"),
        ({"epochs": {"a": (-0.2, 0.8)}}, r"milliseconds.*\(-200, 800\)"),
        ({"epochs": {"a": (800, -200)}}, "two rising times"),
        ({"epochs": {"a": (None, 800)}}, "two rising times"),
        ({"epochs": {1: (0, 800)}}, "names of events, as text"),
        ({"epochs": (-200, 800)}, "must map"),
        ({"epochs": {}}, "must map"),
        ({"epochs": WINDOW, "reject": 150e-6}, "limit in µV"),
        ({"epochs": WINDOW, "reject": {"eeg": 150}}, "limit in µV"),
    ],
)
def test_a_bad_request_is_explained(load, options, message):
    with pytest.raises(md.InputError, match=message):
        load(make.raw(SIGNAL, [(100, "a"), (200, "ab"), (300, "a")]), **options)


def test_epochs_is_only_for_continuous_recordings(load):
    with pytest.raises(md.InputError, match="already cut"):
        load(make.epochs(), epochs=WINDOW)
    with pytest.raises(md.InputError, match="is for recordings"):
        load(make.epochs().to_data_frame(), epochs=WINDOW, series="epoch", time="time")
    with pytest.raises(md.InputError, match="has no events"):
        load(make.raw(SIGNAL, [(100, "BAD_all")]), epochs=WINDOW)
