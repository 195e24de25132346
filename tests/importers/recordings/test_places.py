"""MNE's epochs keep their place in the recording only where it can be trusted."""

import mne
import pytest
from numpy.testing import assert_array_equal

from mssm_dist.store.study_format import Placement
from tests.importers.recordings import makers as make

SIGNAL = make.microvolts(1, 5, 1000)[0]
EVENTS = [(5, "a"), (100, "a"), (120, "b"), (500, "a"), (600, "b")]

pytestmark = pytest.mark.filterwarnings("ignore:.*(Concatenation of Annotations|aliasing)")


def epochs(**options):
    return make.cut(make.raw(SIGNAL, EVENTS, first_samp=1000), **options)


def saved(epochs, path):
    epochs.save(path, verbose="error")
    return path


@pytest.mark.parametrize("in_file", [False, True])
@pytest.mark.parametrize("baseline", [None, (None, 0)])
def test_epochs_know_their_place(load, stored, tmp_path, in_file, baseline):
    source = epochs(baseline=baseline)
    study = load(saved(source, tmp_path / "a-epo.fif") if in_file else source, crop=(-50, None))
    assert_array_equal(stored().places(), [[0] * 4, [1095, 1115, 1495, 1595]])
    assert stored().manifest.placement == Placement("event", baseline is not None, n_lost=1)
    assert "onset_ms" not in study


def test_detrending_counts_as_a_baseline(load, stored):
    load(epochs(detrend=1))
    assert stored().manifest.placement.is_baseline_corrected


def test_each_file_and_each_run_is_a_stretch(load, stored):
    runs = [make.raw(SIGNAL, EVENTS[1:3]) for _ in range(2)]
    load([make.cut(mne.concatenate_raws(runs, verbose=False)), epochs()["b"]])
    assert_array_equal(stored().places()[0], [0, 0, 1, 1, 2, 2])


@pytest.mark.parametrize(
    "spoil",
    [
        lambda e: e.decimate(2),
        lambda e: e.resample(50),
        lambda e: e.filter(None, 20, method="iir"),
        lambda e: mne.EpochsArray(e.get_data(), e.info),
        lambda e: mne.EpochsArray(e.get_data(), e.info, e.events * [10, 1, 1]),
        lambda e: mne.concatenate_epochs([e[:2], e[2:]]),
    ],
    ids=["decimated", "resampled", "filtered", "array", "made up", "concatenated"],
)
@pytest.mark.parametrize("in_file", [False, True])
def test_a_place_in_doubt_is_not_stored(load, stored, tmp_path, spoil, in_file):
    with mne.use_log_level("error"):
        source = spoil(epochs())
    load(saved(source, tmp_path / "a-epo.fif") if in_file else source)
    assert stored().manifest.placement is None


def test_resampling_or_one_file_without_places_leaves_none(load, stored):
    load(epochs(), resample=50)
    assert stored().manifest.placement is None
    load([epochs(), make.epochs()])
    assert stored().manifest.placement is None
