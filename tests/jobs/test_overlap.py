"""Overlap correction against dense algebra, MNE and the ordinary fit."""

import mne
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mssm_dist as md
from tests.jobs.recordings import (
    NAMES,
    WINDOWS,
    Dense,
    imported,
    recording,
    table_of,
    with_gaps,
)
from tests.mgcv.agreement import TOLERANCES

EXACT = TOLERANCES["exact"]
PLAIN = {"stim/*": "eeg ~ event + s(time_ms, by=event, k=7)", "press": "eeg ~ s(time_ms, k=6)"}
SUBJECTS = {key: text + ' + s(time_ms, subject, bs="fs", m=1, k=3)' for key, text in PLAIN.items()}
TRIALS = {key: text + ' + s(series, bs="re")' for key, text in PLAIN.items()}
ONE = "eeg ~ event + s(time_ms, by=event, k=6, id=1)"


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    raws = [with_gaps(recording(1)), recording(2, n_trials=8), recording(3, n_trials=8)]
    return imported(raws, tmp_path_factory.mktemp("recordings"))


@pytest.fixture
def fit(client, tmp_path):
    def run(study, formula, **settings):
        job = md.Job(
            study=study,
            output=tmp_path / "fits.zarr",
            formula=formula,
            **{"overlap": True} | settings,
        )
        return job.run(client=client, overwrite=True)

    return run


@pytest.fixture
def short_spans(monkeypatch):
    monkeypatch.setattr("mssm_dist.design.timeline._MOST_ROWS", 300)


@pytest.mark.parametrize(
    ("formula", "ar1"), [(PLAIN, None), (SUBJECTS, "estimate"), (TRIALS, 0.4), (ONE, "estimate")]
)
def test_fits_are_the_optimum_of_the_dense_criterion(fit, study, short_spans, formula, ar1):
    results, table = fit(study, formula, ar1=ar1, channels=["Cz", "Pz"]), table_of(study)
    for channel in results:
        model = results[channel]
        dense, rho = Dense.of(model, table, channel), model.ar1 or 0.0
        assert (model.converged, model.n_obs) == (True, len(dense.y))
        white = dense.whitened(rho)
        reml, coef, _, edf = dense.solve(model.smoothing, white)
        assert model.reml == pytest.approx(reml, abs=1e-6)
        assert_allclose(model.coef, coef, atol=1e-6)
        assert model.edf == pytest.approx(edf, abs=1e-6)
    _, coef, covariance, edf = dense.optimum(model.smoothing, rho)
    rows, found = model.predict(table, type="lpmatrix").to_numpy(), model.predict(table)
    se = np.sqrt(np.sum(rows @ covariance * rows, axis=1))
    assert_allclose((found["fit"] - rows @ coef) / se, 0, atol=EXACT.fit)
    assert_allclose(found["se"], se, rtol=EXACT.se)
    assert model.edf == EXACT.around_edf(edf)
    for step in (-0.005, 0.005) if ar1 == "estimate" else ():
        assert dense.solve(model.smoothing, dense.whitened(rho + step))[0] > reml


def test_fitted_values_and_residuals_are_those_of_the_sum(fit, study, tmp_path):
    model, table = fit(study, SUBJECTS, ar1=0.5)["Pz"], table_of(study)
    dense = Dense.of(model, table, "Pz")
    z, y, _ = dense.whitened(0.5)

    def by_row(values):
        return table.place.map(pd.Series(values, dense.places)).where(table.Pz.notna())

    assert_allclose(model.fitted(), by_row(dense.matrix @ model.coef), atol=1e-9)
    assert_allclose(model.residuals(), table.Pz - model.fitted(), atol=1e-9)
    assert_allclose(model.residuals("whitened"), by_row(y - z @ model.coef), atol=1e-9)
    assert {"basis size", "autocorrelation"} <= set(model.check().table["check"])
    assert "press:s(time_ms)" in str(model.summary())
    md.save(model, tmp_path / "model.zarr")
    loaded = md.load(tmp_path / "model.zarr")
    assert loaded.formula == SUBJECTS
    assert_allclose(loaded.residuals(), model.residuals())


def test_a_coefficient_for_each_lag_gives_the_curves_of_mne(fit, tmp_path):
    raw = recording(4, n_trials=40)
    raw.annotations.append(raw.annotations.onset[6], 0, "tone")  # Two events on one sample.
    raw.annotations.append([3.02, 9.5, 14.0], 0, "tone")
    windows = {"stim/a": (-100, 600), "stim/b": (0, 400), "press": (-200, 200), "tone": (0, 100)}
    study = imported([raw], tmp_path, epochs=windows)
    results = fit(study, dict.fromkeys(windows, "eeg ~ 0 + factor(time_ms)"))
    events, codes = mne.events_from_annotations(raw, verbose=False)
    merged = np.unique(events[:, 0], return_index=True)[1]
    # MNE refuses two events on one sample, but takes either kind as a covariate.
    covariates = {
        name: 1.0 * np.isin(events[merged, 0], events[events[:, 2] == code, 0])
        for name, code in codes.items()
    }
    assert len(merged) < len(events)
    tmin, tmax = ({name: ends[k] / 1000 for name, ends in windows.items()} for k in (0, 1))
    expected = mne.stats.linear_regression_raw(raw, events[merged], {}, tmin, tmax, covariates)
    for name, evoked in expected.items():
        rows = pd.DataFrame({"event": name, "time_ms": np.round(evoked.times * 1000)})
        assert_allclose(results.predict(rows)["fit"], evoked.data * 1e6, atol=1e-7)


def test_without_any_overlap_the_fit_is_the_ordinary_one(fit, tmp_path):
    raws = [recording(seed, 8, delays=(45, 60), gaps=(85, 99), tail=20) for seed in (5, 6)]
    study = imported(raws, tmp_path, epochs={"stim/*": (0, 600), "press": (-200, 200)})
    formula, table = ONE + ' + s(series, bs="re")', table_of(study)
    ordinary = fit(study, formula, overlap=False)["Cz"]
    expected, explained = ordinary.predict(table), ordinary.deviance_explained
    model = fit(study, formula)["Cz"]
    assert_allclose(model.predict(table), expected, atol=1e-4)
    assert (model.n_obs, model.deviance_explained) == (len(table), pytest.approx(explained))


def test_a_rejected_epoch_still_acts_on_its_neighbours(fit, tmp_path):
    raw = recording(7)
    onset = [each["onset"] for each in raw.annotations if each["description"] != "press"][5]
    raw[0, round(onset * 50) - 4] = 1e-3
    study = imported([raw], tmp_path, reject=200)
    results, table = fit(study, PLAIN), table_of(study)
    assert table.Cz.isna().sum() >= table.Pz.isna().sum() + 36
    dense, model = Dense.of(results["Cz"], table, "Cz"), results["Cz"]
    assert 0 < results["Pz"].n_obs - model.n_obs < table.Cz.isna().sum() - table.Pz.isna().sum()
    assert_allclose(model.coef, dense.solve(model.smoothing, dense.whitened(0))[1], atol=1e-7)


def test_shared_smoothing_is_the_optimum_of_the_summed_criteria(fit, study):
    results, table = fit(study, PLAIN, ar1=0.5, smoothing="shared"), table_of(study)
    smoothing = results["Cz"].smoothing
    assert all(results[name].smoothing.equals(smoothing) for name in NAMES)
    problems = [Dense.of(results[name], table, name) for name in NAMES]
    whites = [each.whitened(0.5) for each in problems]

    def total(values):
        return sum(
            each.solve(values, white)[0] for each, white in zip(problems, whites, strict=True)
        )

    for step in np.r_[np.eye(3), -np.eye(3)]:
        assert total(smoothing * np.exp(0.1 * step)) > total(smoothing)


def test_a_bad_channel_fails_alone_and_a_job_resumes(client, tmp_path):
    raw = recording(8)
    raw[1, :] = 0
    job = md.Job(
        study=imported([raw], tmp_path), output=tmp_path / "fits.zarr", formula=PLAIN, overlap=True
    )
    table = job.run(client=client).table()
    assert table.status.tolist() == ["ok", "failed", "ok"]
    assert "flat" in table.message["Pz"]
    assert job.run(client=client).table().equals(table)
    with pytest.raises(md.InputError, match="another 'formula'"):
        job.model_copy(update={"formula": TRIALS}).run(client=client)


def test_new_data_need_only_the_columns_of_their_own_event(fit, study):
    model = fit(study, PLAIN | {"press": "eeg ~ s(time_ms, k=6) + subject"}, channels="Cz")["Cz"]
    rows = pd.DataFrame({"event": ["press", "stim/a"], "time_ms": 100, "subject": ["2", None]})
    rows.loc[0, "subject"] = table_of(study).subject[0]
    both = model.predict(rows)["fit"]
    assert both[1] == model.predict(rows[1:].drop(columns="subject"))["fit"][1]
    assert both[0] == model.predict(rows[:1])["fit"][0]
    with pytest.raises(md.InputError, match="add the column 'event'"):
        model.predict(rows.drop(columns="event"))
    with pytest.raises(md.InputError, match=r"no event 'tone'.*'press'"):
        model.predict(rows.assign(event="tone"))
    with pytest.warns(md.ModelWarning, match="range of -200 to 200"):
        model.predict(rows[:1].assign(time_ms=600))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"delays": (15, 16)}, r"'press' follow the events 'stim/\*' .* about 300 ms"),
        ({"gaps": (25, 26)}, r"'stim/\*' follow each other .* about 500 ms"),
    ],
)
def test_a_constant_lag_gives_a_warning_that_names_the_events(fit, tmp_path, options, message):
    study = imported([recording(9, n_trials=30, **options)], tmp_path)
    with pytest.warns(md.ModelWarning) as caught:
        fit(study, PLAIN, channels="Cz")
    assert pd.Series([str(each.message) for each in caught]).str.contains(message).sum() == 1


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"family": "gamma"}, 'needs the family "gaussian"'),
        ({"overlap": False}, "needs a job with overlap=True"),
        ({"formula": {"stim/*": ONE}}, "'press' has no formula"),
        ({"formula": PLAIN | {"tone": ONE}}, r"no event 'tone'.*'stim/a'"),
        ({"formula": PLAIN | {"*": ONE}}, "Narrow these keys"),
        ({"formula": PLAIN | {"press": "~ s(time_ms)"}}, "with 'eeg ~'"),
        ({"formula": PLAIN | {"press": "eeg ~ event"}}, "For the event 'press': .*only the level"),
        ({"weights": "onset_ms"}, "does not take weights"),
        ({"strategy": "sharded"}, "Leave strategy out"),
    ],
)
def test_what_cannot_be_corrected_is_refused(fit, study, settings, message):
    with pytest.raises(md.InputError, match=message):
        fit(study, **{"formula": PLAIN} | settings)


def test_epochs_that_are_no_pieces_of_one_recording_are_refused(fit, make_job, frame, tmp_path):
    with pytest.raises(md.InputError, match="know their place"):
        make_job(frame, formula="eeg ~ s(time)", overlap=True).run()
    study = imported([recording(1)], tmp_path, baseline=(-100, 0), overwrite=True)
    with pytest.raises(md.InputError, match="baseline-corrected"):
        fit(study, PLAIN)


def test_the_epochs_of_mne_can_be_corrected_unless_they_were_changed_one_by_one(fit, tmp_path):
    raw, window = recording(10, tail=40), (-40, 400)
    expected = fit(imported([raw], tmp_path, epochs=dict.fromkeys(WINDOWS, window)), PLAIN)[
        "Cz"
    ].coef
    events, codes = mne.events_from_annotations(raw, verbose=False)
    epochs = mne.Epochs(raw, events, codes, -0.04, 0.4, None, preload=True, verbose=False)
    md.import_study(epochs, tmp_path / "cut.zarr")
    assert_allclose(fit(tmp_path / "cut.zarr", PLAIN)["Cz"].coef, expected, atol=1e-4)
    epochs.apply_function(lambda x: x - x.mean(axis=-1, keepdims=True), channel_wise=False)
    md.import_study(epochs, tmp_path / "cut.zarr", overwrite=True)
    with pytest.raises(md.InputError, match="Import the continuous recording"):
        fit(tmp_path / "cut.zarr", PLAIN)


def test_errors_among_subjects_are_the_dense_sandwich(fit, short_spans, tmp_path):
    raws = [with_gaps(recording(seed, n_trials=12)) for seed in range(5)]
    study = imported(raws, tmp_path)
    results, table = fit(study, PLAIN, ar1="estimate", channels="Pz"), table_of(study)
    model, times = results["Pz"], [100, 240]
    curves = results.effect("event", event="stim/*", times=times).curves(over="subject")
    dense = Dense.of(model, table, "Pz")
    z, y, _ = dense.whitened(model.ar1)
    a, b = (pd.DataFrame({"event": name, "time_ms": times}) for name in ("stim/a", "stim/b"))
    contrast = (model.predict(b, type="lpmatrix") - model.predict(a, type="lpmatrix")).to_numpy()
    inverse = np.linalg.inv(z.T @ z)
    coef, variance = inverse @ z.T @ y, 0
    for unit in range(5):
        own = dense.places // 10**6 == unit
        loadings = z[own] @ inverse @ contrast.T
        absorbed = np.sum((z[own].T @ loadings) * (inverse @ z[own].T @ loadings), axis=0)
        leverage = absorbed / np.sum(loadings**2, axis=0)
        variance += ((y - z @ coef)[own] @ loadings) ** 2 / (1 - leverage)
    assert_allclose(curves["fit"].squeeze(), contrast @ coef, rtol=1e-5)
    assert_allclose(curves["se"].squeeze(), np.sqrt(variance), rtol=1e-4)
    one = model.effect("event", event="stim/*", times=times).curves(over="subject")
    assert_allclose(one["se"].squeeze(), np.sqrt(variance), rtol=1e-4)


def test_within_one_subject_runs_of_events_are_the_units(fit, tmp_path):
    results = fit(imported([recording(11, n_trials=60)], tmp_path), TRIALS, ar1=0.5)
    test = results.effect("event", event="stim/*").test(over="series", n_resamples=500)
    assert test.attrs["n_units"] == 15
    assert test["p_corrected"].sel(time=240).max() < 0.05
    press = results.means(event="press").curves()
    rows = pd.DataFrame({"event": "press", "time_ms": press["time"]})
    assert press["time"].values[[0, -1]].tolist() == [-200, 200]
    assert_allclose(press["fit"].squeeze(), results.predict(rows, random=False)["fit"], atol=1e-9)
    with pytest.raises(md.InputError, match="as in event="):
        results.effect("event")
    with pytest.raises(md.InputError, match="overlapping events are not independent"):
        results.effect("event", event="stim/*").test(over="epoch")


def test_without_any_overlap_crossed_items_give_the_ordinary_errors(fit, tmp_path):
    for seed in range(6):
        raw = recording(seed, 16, delays=(45, 60), gaps=(85, 99), tail=40)
        events, codes = mne.events_from_annotations(raw, verbose=False)
        items = np.arange(32) // 2
        for onset, item in zip(events[:, 0], items, strict=True):
            raw[:, onset : onset + 21] = raw[:, onset : onset + 21][0] + 2e-6 * np.sin(item)
        metadata = pd.DataFrame({"item": [f"i{item}" for item in items]})
        epochs = mne.Epochs(raw, events, codes, 0, 0.4, None, metadata=metadata, verbose=False)
        epochs.save(tmp_path / f"sub-{seed}-epo.fif", verbose=False)
    study = tmp_path / "study.zarr"
    md.import_study(str(tmp_path / "*-epo.fif"), study)
    formula = ONE + ' + s(subject, bs="re") + s(item, bs="re")'
    ordinary, corrected = (
        fit(study, formula, overlap=overlap, channels="Cz").means("event").curves(over="subject")
        for overlap in (False, True)
    )
    assert_allclose(corrected["fit"], ordinary["fit"], atol=1e-4)
    assert_allclose(corrected["se"], ordinary["se"], rtol=1e-3)
    by_event = fit(study, {"stim/*": formula, "press": PLAIN["press"]}, channels="Cz")
    test = by_event.effect("event", event="stim/*").test(over="subject")
    assert test.attrs["crossed"] == "stim/*:item"


def test_an_event_that_lacks_a_covariate_takes_its_window_out_of_the_fit(fit, tmp_path):
    raw = recording(12, delays=(5, 21), tail=40)
    events, codes = mne.events_from_annotations(raw, verbose=False)
    w = np.where(np.arange(len(events)) == 8, np.nan, np.cos(np.arange(len(events))))
    options = {"baseline": None, "metadata": pd.DataFrame({"w": w}), "verbose": False}
    md.import_study(mne.Epochs(raw, events, codes, 0, 0.6, **options), tmp_path / "cut.zarr")
    model = fit(tmp_path / "cut.zarr", ONE + " + w", ar1=0.5, channels="Cz")["Cz"]
    assert model.n_obs == len(np.unique(events[:, :1] + np.arange(31))) - 31
    checks = model.check().table.set_index("check")
    assert abs(checks.value["autocorrelation"]) < 0.2
    assert checks.detail["basis size"].str.contains("leftover").all()
