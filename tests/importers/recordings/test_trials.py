import numpy as np
import pandas as pd
import pytest
import scipy.signal
from numpy.testing import assert_allclose, assert_array_equal

import mssm_dist as md
from tests.importers.recordings import makers as make
from tests.importers.recordings.makers import rows

SIGNAL = make.microvolts()
TABLE = pd.DataFrame({"epoch": [2, 0, 1], "rt": [105.0, 50, 900], "word": ["c", "a", "b"]})


def test_baseline_and_crop_are_those_of_mne(load):
    epochs = make.epochs(SIGNAL + 5000)
    study = load(epochs, baseline=(None, 0), crop=(50, 150))
    epochs.apply_baseline((None, 0), verbose=False).crop(0.05, 0.15)
    assert_allclose(study.eeg, rows(epochs.get_data(units="uV")), atol=1e-9)
    assert_allclose(study.time_ms, np.tile(1000 * epochs.times, 3))


def test_resampling_by_a_whole_factor_is_that_of_scipy(load):
    signal = make.microvolts(2, 5, 201)
    study = load(make.epochs(signal, rate=500, tmin=-0.1), resample=100)
    expected = scipy.signal.resample_poly(signal, 1, 5, axis=2, padtype="antireflect")
    assert_allclose(study.eeg, rows(expected), atol=1e-3)


def test_resampling_keeps_the_timing_removes_aliases_and_gives_all_files_one_grid(load):
    def slow(seconds):
        return 5000 + 10 * np.sin(2 * np.pi * 7 * seconds)

    sources = []
    for rate, first in ((512, -102), (600.615, -120)):
        seconds = np.arange(first, rate) / rate
        signal = np.tile(slow(seconds) + 10 * np.sin(2 * np.pi * 93 * seconds), (2, 1, 1))
        sources.append(make.epochs(signal, ["Cz"], rate=rate, tmin=first / rate))
    study = load(sources, resample=100, crop=(-50, 850))
    assert_array_equal(study.time_ms, np.tile(np.arange(-50, 851, 10), 4))
    # The filter's ripple is a thousandth, and a shift of 1 ms would be an error of 0.4.
    assert_allclose(study.eeg[:, 0], slow(study.time_ms / 1000), atol=0.03, rtol=0)


@pytest.mark.parametrize(("factor", "units"), [(1, None), (1e-3, {"rt": "s"})])
def test_trials_are_joined_by_key_and_cut_at_their_response(load, told, factor, units):
    table = TABLE.assign(rt=TABLE.rt * factor)
    study = load(make.epochs(SIGNAL), join=table, crop=(0, None), cut_at="rt", units=units)
    assert list(study.word.values) == ["a", "b", "c"]
    assert_array_equal(study.time_ms, 10 * np.r_[0:6, 0:21, 0:11])
    assert_allclose(study.eeg, rows([SIGNAL[0, :, 10:16], SIGNAL[1, :, 10:], SIGNAL[2, :, 10:21]]))
    assert "1 of them end sooner" in told()


def test_trials_without_a_response_or_a_row_are_dropped_and_counted(load, told):
    table = pd.DataFrame({"epoch": [1, 2, 9], "rt": [np.nan, 100, 100]})
    study = load(make.epochs(SIGNAL), join=table, drop_unmatched=True, cut_at="rt")
    assert_allclose(study.eeg, SIGNAL[2, :, :21].T)
    assert list(study.series.values) == ["1/2"]
    for reason in ("which have no row", "whose 'rt' is missing", "which belong to no trial"):
        assert reason in told()


def test_a_file_of_subjects_joins_however_it_spells_them(load, tmp_path):
    paths = [make.fif(tmp_path / f"sub-{name}_epo.fif") for name in ("01", "02")]
    (tmp_path / "a.tsv").write_text("participant_id\tage\nsub-02\t30\nsub-01\t20.5\n")
    (tmp_path / "b.csv").write_text("People\n\nsubject;age\n2;30\n1;20,5\n", "utf-16")
    for table, rename in (("a.tsv", {"participant_id": "subject"}), ("b.csv", {})):
        study = load(paths, join=tmp_path / table, rename=rename)
        assert list(study.age.values) == [20.5] * 3 + [30] * 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"join": TABLE[:2]}, r"lose 1 of 3 trials: epoch = '1'.*--drop-unmatched"),
        ({"join": TABLE.assign(epoch=[7, 8, 9]), "drop_unmatched": True}, "lose 3 of 3"),
        ({"join": pd.concat([TABLE, TABLE])}, r"repeat trials.*--join-on"),
        ({"join": TABLE[["rt", "word"]]}, "shares no column"),
        ({"join": TABLE, "join_on": "trial"}, "trials have no key 'trial'"),
        ({"join": TABLE.assign(event="face"), "join_on": "epoch"}, "both have 'event'"),
        ({"join": TABLE.assign(rt=0.3), "cut_at": "rt"}, "--unit rt=s"),
        ({"join": TABLE, "cut_at": "word"}, "is a factor"),
        ({"join": TABLE, "cut_at": "RT"}, "Did you mean 'rt'"),
        ({"baseline": (-0.1, 0)}, r"milliseconds.*\(-100, 0\)"),
        ({"baseline": (-200, 0)}, "runs from -100 to 200 ms"),
        ({"crop": (100, 50)}, "two rising times"),
        ({"crop": (300, 400)}, "Nothing is left"),
        ({"resample": 0}, "rate in Hz"),
        ({"resample": 1e9}, "far above"),
    ],
)
def test_a_doubtful_join_or_time_is_refused(load, options, message):
    with pytest.raises(md.InputError, match=message):
        load(make.epochs(SIGNAL), **options)


def test_a_table_refuses_the_options_of_recordings(load):
    with pytest.raises(md.InputError, match=r"--cut-at.*for recordings"):
        load(TABLE, series="word", time="epoch", cut_at="rt")
