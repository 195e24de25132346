import numpy as np
import pandas as pd
import pytest

from mssm_dist import InputError
from mssm_dist.importers.simulate import NOISE_SD, simulate_frame, simulate_study, true_curves
from mssm_dist.store.study import Study


def deviations(frame, channel=0, name="Cz"):
    return frame[name] - true_curves(frame, channel)


@pytest.mark.slow
def test_the_study_and_the_frame_hold_the_same_data(tmp_path):
    options = {"trials": 300, "channels": 3, "subjects": 4, "seed": 5, "ar1": 0.3, "jitter": True}
    reports = []
    simulate_study(tmp_path / "s", **options, progress=lambda *report: reports.append(report))
    study, frame = Study.open(tmp_path / "s"), simulate_frame(**options)
    assert (study.channels, study.series_keys) == (("Cz", "Pz", "Fz"), ("subject", "trial"))
    np.testing.assert_array_equal(study.signal([0, 1, 2]), frame[["Cz", "Pz", "Fz"]], strict=True)
    names = ["subject", "trial", "type", "w", "time"]
    pd.testing.assert_frame_equal(study.frame(names), frame[names].astype({"trial": float}))
    assert reports[-1] == (300, 300)


@pytest.mark.slow
def test_the_default_has_the_shape_of_the_papers_data():
    frame = simulate_frame(channels=1)
    last = frame.groupby("trial").last()
    assert len(last) == 10948
    assert len(frame) == pytest.approx(1_835_270, rel=0.01)
    assert last.time.between(296, 1600).all()
    assert frame.time[1] == 1000 / 256
    assert last.groupby("type", observed=True).w.min().round().nunique() == 3


@pytest.mark.slow
def test_the_data_scatter_around_the_true_curves():
    frame = simulate_frame(trials=6000, channels=2)
    cells = [frame.type, frame.time // 100, frame.w // 2]
    for channel, name in enumerate(["Cz", "Pz"]):
        trials = deviations(frame, channel, name).groupby([*cells, frame.trial], observed=True)
        means = trials.mean().groupby(level=[0, 1, 2], observed=True).agg(["mean", "sem", "size"])
        means = means[means["size"] > 100]
        assert (means["mean"] / means["sem"]).abs().max() < 4
    assert np.abs(true_curves(frame, 0) - true_curves(frame, 1)).max() > 1


@pytest.mark.parametrize("ar1", [0.0, 0.6, -0.4])
def test_the_noise_has_the_variogram_of_its_ar1_process(ar1):
    frame = simulate_frame(trials=1000, channels=1, ar1=ar1)
    by_trial = deviations(frame).groupby(frame.trial)
    for lag in (1, 2):
        assert by_trial.diff(lag).var() == pytest.approx(2 * NOISE_SD**2 * (1 - ar1**lag), rel=0.02)


def test_subjects_deviate_by_more_than_their_trials_explain():
    frame = simulate_frame(trials=2000, channels=1, subjects=10)
    means = deviations(frame).groupby([frame.subject, frame.trial], observed=True).mean()
    subjects = means.groupby(level=0, observed=True)
    assert subjects.mean().std() > 3 * subjects.sem().max()


def test_with_jitter_no_two_trials_share_a_time():
    assert simulate_frame(trials=200, channels=1, jitter=True).time.is_unique


def test_the_seed_decides_the_data():
    first, same, other = (simulate_frame(trials=5, channels=1, seed=seed) for seed in (1, 1, 2))
    assert first.equals(same)
    assert not first.equals(other)


def test_channels_beyond_the_montage_are_numbered():
    channels = simulate_frame(trials=1, channels=70).columns[5:]
    assert (len(channels), channels[-1]) == (70, "E70")


@pytest.mark.parametrize(
    "options", [{"trials": 0}, {"channels": 1.5}, {"seed": -1}, {"ar1": 1}, {"subjects": 20_000}]
)
def test_impossible_settings_are_named(tmp_path, options):
    with pytest.raises(InputError, match=next(iter(options))):
        simulate_study(tmp_path / "s", **options)
    assert not list(tmp_path.iterdir())


def test_an_unknown_type_has_no_true_curve():
    with pytest.raises(InputError, match="'verb'"):
        true_curves(pd.DataFrame({"type": ["word", "verb"], "time": 0.0, "w": 4.0}), 0)
