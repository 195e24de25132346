import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mssm_dist as md
from mssm_dist.importers.simulate import NOISE_SD, channel_names
from mssm_dist.importers.simulate_continuous import CONDITIONS, RATE, WINDOWS, ContinuousStudy
from mssm_dist.store.study import Study


def as_raw(simulated, subject):
    info = mne.create_info(list(channel_names(simulated.channels)), RATE, "eeg")
    raw = mne.io.RawArray(1e-6 * simulated.signal(subject).astype(float), info, verbose=False)
    events = simulated.events_of(subject)
    return raw.set_annotations(mne.Annotations(events["sample"] / RATE, 0, list(events.event)))


def test_the_study_is_what_an_import_of_its_recordings_gives(tmp_path):
    simulated = ContinuousStudy(subjects=2, trials=5, channels=3, ar1=0.5)
    simulated.write(tmp_path / "a.zarr")
    raws = [as_raw(simulated, subject) for subject in range(2)]
    imported = md.import_study(raws, tmp_path / "b.zarr", epochs=WINDOWS)
    written = md.open_study(tmp_path / "a.zarr")
    for name in ("eeg", "time_ms", "onset_ms", "epoch", "series_length"):
        assert_array_equal(written[name], imported[name])
    ours, theirs = (Study.open(tmp_path / name) for name in ("a.zarr", "b.zarr"))
    assert_array_equal(ours.places(), theirs.places())
    assert ours.manifest.placement == theirs.manifest.placement
    assert np.isfinite(ours.positions).all()


@pytest.mark.slow
def test_regression_on_the_recording_finds_the_true_curves():
    simulated = ContinuousStudy(subjects=1, trials=4000, channels=1, effect=3, subject_sd=0)
    events = simulated.events
    codes = np.where(events.event == "response", 2, events.condition.cat.codes) + 1
    kinds = {"easy": "stimulus", "hard": "stimulus", "response": "response"}
    tmin, tmax = ({n: WINDOWS[e][end] / 1000 for n, e in kinds.items()} for end in (0, 1))
    found = mne.stats.linear_regression_raw(
        as_raw(simulated, 0),
        np.column_stack([events["sample"], 0 * codes, codes]),
        {name: code for code, name in enumerate(kinds, 1)},
        tmin,
        tmax,
    )
    for name, event in kinds.items():
        truth = simulated.true_curve(event, name if name in CONDITIONS else "easy")
        assert np.sqrt(np.mean((1e6 * found[name].data - truth) ** 2)) < 0.25
    effect = simulated.true_curve("stimulus", "hard") - simulated.true_curve("stimulus", "easy")
    assert effect[0, simulated.times("stimulus") == 350] == pytest.approx(3)


def test_a_delay_moves_only_the_responses():
    simulated = ContinuousStudy(subjects=2, trials=2000, channels=2, effect=0, delay=150)
    events = simulated.events
    assert_array_equal(np.diff(events.onset_ms)[::2], events.rt_ms[::2])
    means = events.groupby("condition", observed=True).rt_ms.mean()
    assert means["hard"] - means["easy"] == pytest.approx(150, abs=10)
    assert_array_equal(*(simulated.true_curve("stimulus", each) for each in CONDITIONS))


def test_the_noise_is_autoregressive_along_the_recording():
    simulated = ContinuousStudy(subjects=1, trials=2, channels=400, ar1=0.7)
    before_any_event = simulated.signal(0)[:, :100]
    assert_allclose(before_any_event.std(axis=0)[[0, -1]], NOISE_SD, rtol=0.1)
    lagged = np.corrcoef(before_any_event[:, 1:].ravel(), before_any_event[:, :-1].ravel())
    assert lagged[0, 1] == pytest.approx(0.7, abs=0.02)
