"""Pictures, texts and the report of fits with overlap correction."""

import html

import matplotlib.pyplot as plt
import mne
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mssm_dist as md
from mssm_dist.head.methods_text import describe_methods
from mssm_dist.head.results import store_of
from mssm_dist.jobs.submission import checked_record
from mssm_dist.model.model import state_of
from mssm_dist.report.channels import ChannelRenderer
from mssm_dist.report.sample import Sample
from tests.jobs.recordings import imported, recording, table_of, with_gaps

BY_EVENT = {"stim/*": "eeg ~ event + s(time_ms, by=event, k=7)", "press": "eeg ~ s(time_ms, k=6)"}
ONE = "eeg ~ event + s(time_ms, by=event, k=6, id=1)"


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """A press comes before the next stimulus."""
    raws = [with_gaps(recording(1, 30, delays=(5, 21))), recording(2, 30, delays=(5, 21))]
    return imported(raws, tmp_path_factory.mktemp("recordings"))


@pytest.fixture(scope="module")
def fit(study, client):
    def fit(name, formula, channels="Pz", **settings):
        job = md.Job(
            study=study, output=study.parent / name, formula=formula, channels=channels, **settings
        )
        return job.run(client=client)

    return fit


@pytest.fixture(scope="module")
def results(fit):
    return fit("fits.zarr", BY_EVENT, ["Cz", "Pz"], overlap=True, ar1=0.5)


@pytest.fixture(scope="module")
def one(fit):
    return fit("one.zarr", ONE, overlap=True)


@pytest.fixture(scope="module")
def ordinary(fit):
    return fit("ordinary.zarr", ONE)


@pytest.fixture(scope="module")
def rows(study, results):
    """With the sum of all responses, and the signal without the neighbours', from `predict`."""
    table = table_of(study)
    own = results["Pz"].predict(table)["fit"]
    summed = own.groupby(table.place).transform("sum").where(table.Pz.notna())
    return table.assign(summed=summed, alone=table.Pz - summed + own)


def images(figure):
    return [ax.collections[0].get_array().filled(np.nan) for ax in figure.axes[:-1]]


def reaction_times(rows):
    """By the series of the stimuli."""
    events = rows.drop_duplicates("series").sort_values(["subject", "onset_ms"])
    return events.set_index("series").onset_ms.diff().shift(-1)[events.event.to_numpy() != "press"]


def test_the_erp_image_shows_each_trial_at_the_rank_of_its_lag(results, rows):
    figure = md.plot.trials(results["Pz"], "next:press", event="stim/*")
    lags = reaction_times(rows).sort_values(kind="stable")
    for image, name in zip(images(figure), ("Pz", "summed", "alone"), strict=True):
        expected = rows.pivot(index="series", columns="time_ms", values=name).loc[lags.index]
        assert_allclose(image, expected.dropna(axis=1, how="all"), atol=1e-5)
    assert_allclose(figure.axes[2].lines[-1].get_xdata(), lags)
    assert len({id(ax.collections[0].norm) for ax in figure.axes[:3]}) == 1
    assert "Pz, event stim/*" in figure.axes[0].get_title()
    before = md.plot.trials(results["Pz"], "previous:stim/*", event="press")
    assert_allclose(before.axes[0].lines[-1].get_xdata(), np.sort(-lags))


def test_a_lag_ends_at_a_break_and_at_the_next_shown_trial(results, rows):
    stimuli = rows[rows.event != "press"].drop_duplicates("series")
    then = stimuli.groupby("subject")[["event", "onset_ms"]].shift(-1)
    lags = (then.onset_ms - stimuli.onset_ms)[
        (stimuli.event == "stim/a") & (then.event == "stim/b")
    ]
    ax = md.plot.trials(results["Cz"], "next:stim/b", event="stim/a").axes[0]
    assert_allclose(ax.lines[-1].get_xdata(), np.sort(lags))
    assert ax.get_ylabel().startswith(f"{len(lags)} of 30 trials")


def test_an_ordinary_fit_has_two_panels_and_any_values_sort_them(ordinary, rows):
    presses = rows[rows.event == "press"]
    onsets = presses.groupby("series", sort=False).onset_ms.first()
    signal = presses.pivot(index="series", columns="time_ms", values="Pz")
    signal = signal.loc[onsets.sort_values(kind="stable").index].dropna(how="all")
    expected = signal.rolling(3, center=True, min_periods=1).mean()
    for sort_by in ("onset_ms", onsets, list(onsets)):
        observed, _ = images(md.plot.trials(ordinary["Pz"], sort_by, smooth=3, event="press"))
        assert_allclose(observed, expected, atol=1e-5)


def test_many_trials_with_times_of_their_own_are_averaged():
    random, trial = np.random.default_rng(0), np.arange(800).repeat(4)
    time = np.tile(np.arange(4.0), 800) + random.uniform(-0.1, 0.1, 3200)
    data = pd.DataFrame({"trial": trial, "time": time, "y": 1.0 * trial})
    model = md.fit("y ~ time", data, series="trial", time="time")
    observed, _ = images(md.plot.trials(model, -np.arange(800)))
    assert_allclose(observed, np.arange(798.5, 0, -2).repeat(4).reshape(400, 4))


@pytest.mark.parametrize(
    ("draw", "options", "message"),
    [
        (md.plot.trials, {}, "Choose one of 'stim/\\*', 'press'"),
        (md.plot.trials, {"event": "press", "sort_by": "rt"}, "no column 'rt'.*'next:rt'"),
        (md.plot.trials, {"event": "press", "sort_by": "time_ms"}, "changes within trials"),
        (md.plot.trials, {"event": "press", "sort_by": [1, 2]}, "each of 60 or 120 trials"),
        (md.plot.trials, {"event": "press", "sort_by": "next:pres"}, "Did you mean 'press'"),
        (md.plot.curves, {}, "Choose one of"),
        (md.plot.curves, {"event": "*"}, "several formulas"),
        (md.plot.curves, {"event": "stim/a", "at": {"event": "stim/b"}}, "not among the events"),
    ],
)
def test_a_picture_refuses_what_it_cannot_tell(results, draw, options, message):
    with pytest.raises(md.InputError, match=message):
        draw(results["Cz"], **options)


@pytest.mark.parametrize(("event", "ends"), [("press", (-200, 200)), ("stim/b", (-100, 600))])
def test_curves_are_of_one_event_within_its_window(results, one, rows, event, ends):
    for model in (one["Pz"], results["Pz"]):
        ax = md.plot.curves(model, observed=True, event=event).axes[0]
        times, heights = ax.lines[0].get_data()
        assert (times[0], times[-1]) == ends
        assert_allclose(
            heights, model.predict(pd.DataFrame({"time_ms": times, "event": event})).fit
        )
        assert ax.get_title().startswith(f"Pz, event {event}, 95")
    average = rows[rows.event == event].groupby("time_ms").alone.mean()
    assert_allclose(ax.lines[1].get_ydata(), average, atol=1e-5)
    assert "removed" in ax.get_legend().get_texts()[0].get_text()


def test_terms_differences_and_residuals(results, rows):
    model = results["Pz"]
    times = md.plot.term(model, "press:s(time_ms)").axes[0].lines[0].get_xdata()
    assert (times[0], times[-1]) == (-200, 200)
    a, b = {"event": "stim/a"}, {"event": "stim/b"}
    times, heights = md.plot.difference(model, a, b, event="stim/*").axes[0].lines[0].get_data()
    sides = (pd.DataFrame({"time_ms": times} | side) for side in (a, b))
    assert_allclose(heights, model.difference(*sides).fit)
    assert len(md.plot.residuals(model, "fitted").axes[0].lines[0].get_xdata()) == model.n_obs


def test_an_event_that_lacks_a_covariate_leaves_the_others_to_draw(client, tmp_path):
    raw = recording(1, 20)
    marks = raw.annotations
    extras = [
        {"w": n / 7} if name != "press" and n else {} for n, name in enumerate(marks.description)
    ]
    raw.set_annotations(mne.Annotations(marks.onset, 0, marks.description, extras=extras))
    formula = BY_EVENT | {"stim/*": "eeg ~ te(time_ms, w, k=3)"}
    study, output = imported([raw], tmp_path), tmp_path / "fits.zarr"
    job = md.Job(study=study, output=output, formula=formula, channels="Cz", overlap=True)
    model = job.run(client=client).model()
    assert md.plot.trials(model, "w", event="stim/*").axes[0].get_ylabel().startswith("19 of 20")
    lags = md.plot.residuals(model, "autocorrelation").axes[0].lines[0].get_ydata()
    left = pd.Series(model.residuals())
    previous = left.groupby(state_of(model).table().series, observed=True).shift()
    assert lags[0] == pytest.approx(left.corr(previous), abs=0.03)
    known = [each["w"] for each in extras if each]
    term = model.term_edf.index[1]
    for figure in (md.plot.surface(model, event="stim/*"), md.plot.term(model, term)):
        assert_allclose(figure.axes[0].axis(), (-100, 600, min(known), max(known)))


def test_events_are_compared_only_where_both_have_a_window(one):
    assert_array_equal(one.effect("event").times[[0, -1]], [-100, 200])
    assert_array_equal(one.effect("event", event="stim/*").times[[0, -1]], [-100, 600])


def test_an_effect_names_its_event_and_its_units(results):
    test = results.effect("event", event="stim/*").test("series", n_resamples=99)
    text = md.describe_test(test)
    assert "(stim/b - stim/a) in the response to the event stim/* was" in text
    assert "15 runs of consecutive events" in text
    places, rest = [[0, 0], [0, -1]], pd.DataFrame({"event": "press", "time_ms": [0, 20]})
    labels = [
        md.plot.channel_time(test).axes[-1].get_ylabel(),
        md.plot.channel_time(test.statistic).axes[-1].get_ylabel(),
        md.plot.scalp(test, places, at=200).axes[-1].get_ylabel(),
        md.plot.layout(test, places).axes[0].get_title(),
        md.plot.curves(test.sel(channel="Cz")).axes[0].get_ylabel(),
    ]
    assert all("event stim/*" in " ".join(label.split()) for label in labels)
    bar = md.plot.channel_time(results.predict(rest), rest.time_ms).axes[-1]
    assert bar.get_ylabel().split()[-2:] == ["event", "press"]


def test_the_methods_count_events_and_samples(results, one, rows):
    samples = rows.groupby("place")[["Pz", "Cz"]].first()
    used, lost = samples.count(), samples.isna().sum()
    text = results.describe_methods()
    assert "60 of the event press, whose window ran from −200 to 200 ms, at 50 Hz" in text
    assert f"used {used.Pz:,} to {used.Cz:,} samples of the recordings" in text
    assert f"left out {lost.Cz} to {lost.Pz} samples" in text
    assert "AR(1) process along the recording" in text
    assert "30 of the event stim/a, whose window ran from −100 to 600" in one.describe_methods()


def test_the_sampled_residuals_are_those_of_the_whole_recording(results, rows, monkeypatch):
    monkeypatch.setattr("mssm_dist.report.sample.MOST_ROWS", 1000)
    sample = Sample.of(store_of(results).study(), state_of(results["Pz"]).estimate.spec)
    model = ChannelRenderer(results, sample).model("Pz", *sample.signals(["Pz"]))
    found, expected = model.residuals("response"), (rows.Pz - rows.summed).to_numpy()[sample.rows]
    is_kept = np.isfinite(found)
    assert 0.7 < is_kept.mean() < np.isfinite(expected).mean()
    assert_allclose(found[is_kept], expected[is_kept], atol=1e-5)
    assert model.check().table["value"].notna().all()


def test_the_report_has_each_event(results, run, tmp_path):
    finished = run("report", results.path, "report.html", "--workers", "1")
    page = html.unescape((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert finished.status == 0
    assert page.count("Left out") == page.count("Left out: the scalp maps")
    assert "<pre>press: eeg ~ s(time_ms, k=6)</pre>" in page
    assert "stim/b − stim/a, not tested, event stim/*" in page
    assert page.count("<figcaption>The population's curves, event press") == 2


def test_the_command_line_finds_the_event_of_an_effect(results, run):
    finished = run("test", results.path, "--effect", "event")
    assert (finished.status, finished.out.splitlines()[0]) == (
        0,
        "The effect of event, event stim/*",
    )
    assert "over runs of consecutive events" in finished.err
    assert "no predictor" in run("test", results.path, "--effect", "event", "--event", "press").err
    assert "press:s(time_ms)" in run("summary", results.path).out


def test_a_job_with_formulas_by_event_can_be_submitted_and_described(results):
    effects = [{"term": "event", "event": "stim/*", "over": "series"}]
    record = checked_record(md.Job(**results.job | {"effects": effects}), overwrite=False)
    assert record["formula"] == BY_EVENT
    assert "event stim/* was tested over runs of" in describe_methods(results, record["effects"])


def test_only_corrected_fits_are_compared_with_corrected_ones(results, one, ordinary):
    assert md.compare(results["Pz"], one["Pz"])["caic"].idxmin() == 0
    with pytest.raises(md.InputError, match="Correct both, or neither"):
        md.compare(one, ordinary)


def test_predictors_are_refused(study, client, tmp_path):
    job = md.Job(study=study, output=tmp_path / "fits.zarr", predictors="event", overlap=True)
    for start in (job.submit, lambda given: job.run(client=given)):
        with pytest.raises(md.InputError, match="Give each kind of event a formula"):
            start(client)
