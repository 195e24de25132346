"""Input that can be computed with, but is very probably not what was meant."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import mssm_dist as md
from mssm_dist.design.weighting import find_gaps

TO_SECONDS, TO_MS = "milliseconds for seconds, divide", "seconds for milliseconds, multiply"


@pytest.fixture(scope="module")
def trials():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"trial": range(60), "rt": rng.uniform(0.3, 0.9, 60), "seen": 1})
    table = table.assign(
        rt_ms=1000 * table.rt, code=1 + table.trial % 2, z=rng.normal(0, 50, 60), item=[*"abc"] * 20
    )
    rows = table.merge(pd.DataFrame({"time": np.arange(-100.0, 800, 30)}), how="cross")
    return rows.assign(y=5 * np.sin(rows.time / 150) + rng.normal(size=len(rows)))


def messages(call, *args, **kwargs):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", md.ModelWarning)
        call(*args, **kwargs)
    caught = [each for each in caught if each.category is md.ModelWarning]
    assert all(each.filename == __file__ for each in caught)
    return [str(each.message) for each in caught]


@pytest.mark.parametrize(
    ("term", "column", "values", "advice"),
    [
        ("s(rt)", "rt", [470, np.nan], TO_SECONDS),
        ("rt", "rt", [470], TO_SECONDS),
        ("s(log(rt))", "rt", [470], TO_SECONDS),
        ("s(rt_ms)", "rt_ms", [0.47], TO_MS),
        ("rt_ms", "rt_ms", [1], TO_MS),
        ("I(rt_ms - 600)", "rt_ms", [0.47], TO_MS),
        ("s(log(rt_ms))", "rt_ms", [0.47], TO_MS),
        ("s(time)", "time", [0.3], TO_MS),
        ("s(time)", "time", np.linspace(-0.1, 0.8, 10), TO_MS),
        ("s(time)", "time", [3000], "Check the unit"),
        ("s(rt)", "rt", [3], "Check the unit"),
    ],
)
def test_values_in_another_unit_warn_once_by_every_route(trials, term, column, values, advice):
    model, new = md.fit(f"y ~ {term}", trials), pd.DataFrame({column: values})
    usual = trials[[column]].iloc[: len(new)]
    for found in (
        messages(model.predict, new),
        messages(model.difference, usual, new),
        messages(model.difference, new, new * 1.01),
        messages(model.partial_effect, model.term_edf.index[1], new),
    ):
        (message,) = found
        assert column in message
        assert advice in message


def test_the_warning_gives_the_values_and_the_range(trials):
    (message,) = messages(md.fit("y ~ s(time)", trials).predict, pd.DataFrame({"time": [0.1, 0.3]}))
    assert "'time' is given as 0.1 to 0.3" in message
    assert "range of -100 to 770" in message


def test_ordinary_new_data_give_no_warning(trials):
    model = md.fit("y ~ s(time) + s(rt) + s(time, by=z)", trials)
    for time in ([0], [0, 1], [-200, 900], [300.5], [1e-13], [np.nan], []):
        for z in (0, 1, 0.4, -150):
            new = pd.DataFrame({"time": time, "rt": 1.0, "z": z})
            assert messages(model.predict, new) == []
    assert messages(model.predict, trials.assign(rt=470), exclude="s(rt)") == []


def test_plots_warn_once_of_a_held_value(trials):
    model = md.fit("y ~ item + s(time) + s(rt) + z", trials)
    at = {"rt": 470}
    assert len(messages(md.plot.curves, model, "time", by="item", at=at)) == 1
    assert len(messages(md.plot.curves, model, "time", by={"rt": [360, 470]})) == 1
    assert len(messages(md.plot.difference, model, {"item": "a"}, {"item": "b"}, at=at)) == 1
    assert len(messages(md.plot.surface, model, "time", "z", at=at)) == 1


def test_survival_warns_of_its_times_and_its_rows(trials):
    once, row = trials.drop_duplicates("trial"), pd.DataFrame({"z": [0]})
    cox = md.fit("rt ~ z", once, "cox", event="seen")
    assert TO_SECONDS in messages(cox.survival, row, [400, 600])[0]
    assert "'z'" in messages(cox.survival, row + 1e4, [0.5])[0]
    assert messages(cox.survival, row, [0, 0.5, 1]) == []
    rows = md.expand_intervals(once, time="rt_ms", event="seen", width=100)
    piecewise = md.fit("seen ~ rt_ms + z + offset(log_exposure)", rows, "poisson")
    assert TO_MS in messages(piecewise.survival, row, [0.4, 0.6])[0]
    assert messages(piecewise.survival, row, [400, 600]) == []


def test_a_difference_that_the_model_cannot_see_says_why(trials):
    model, a = md.fit("y ~ s(time) + z + (1|item)", trials), trials.iloc[:5]
    for b, options, words in [
        (a.assign(rt=9), {}, "only in 'rt', which the formula lacks"),
        (a.assign(Z=9), {}, "only in 'Z', which the formula lacks"),
        (a.assign(z=9), {"exclude": "z"}, "only in 'z', whose terms are left out"),
        (a.assign(item="b"), {"random": False}, "only in 'item', whose terms are left out"),
    ]:
        (message,) = messages(model.difference, a, b, **options)
        assert words in message
    assert "not seen" in messages(model.difference, a.assign(item="x"), a.assign(item="y"))[0]
    assert messages(model.difference, a, a) == []
    assert messages(model.difference, a, a.assign(rt=9, z=9)) == []


def test_a_column_that_new_data_lack_is_to_be_added(trials):
    model = md.fit("y ~ s(time) + rt + rt_ms:z", trials)
    with pytest.raises(md.InputError, match=r"'rt' in the new data.* add it .* predict at\.$"):
        model.predict(trials.drop(columns="rt"))
    with pytest.raises(md.InputError, match=r"add it .* or rename 'Time'"):
        model.predict(trials.rename(columns={"time": "Time"}))


def test_an_uncentred_by_gets_advice_that_removes_its_false_effect(trials):
    (message,) = messages(md.fit, "y ~ s(time) + s(time, by=rt_ms)", trials)
    assert "not centred" in message
    by = message[message.index("by=I(") : message.index(" to centre")]
    assert md.fit(f"y ~ s(time) + s(time, {by})", trials).summary().smooth.p_value.iloc[1] > 0.01


def test_a_condition_coded_as_numbers_gets_the_advice_of_a_factor(trials):
    (message,) = messages(md.fit, "y ~ s(time, by=code)", trials)
    assert "by=factor(code) and add '+ factor(code)'" in message
    assert messages(md.fit, "y ~ factor(code) + s(time, by=factor(code))", trials) == []
    with pytest.raises(md.InputError, match=r"factor\(code\)"):
        md.fit("y ~ s(code)", trials.assign(code=trials.trial % 4))


def test_indicators_contrasts_and_centred_numbers_are_an_ordinary_by(trials):
    n = trials.trial
    for by in (1 * (n > 2), n % 2 * 2 - 1, n % 2 - 0.5, n % 3 - 1, trials.z, n):
        assert messages(md.fit, "y ~ s(time) + s(time, by=v)", trials.assign(v=by)) == []


@pytest.mark.parametrize(
    "rate", [60, 64, 256 / 3, 120, 128, 250, 256, 300, 400, 512, 600, 600.615, 750, 800, 1000]
)
@pytest.mark.parametrize("unit", [1, 0.001])
@pytest.mark.parametrize("is_shifted", [False, True])
def test_times_rounded_to_milliseconds_count_their_gaps(rate, unit, is_shifted):
    rng = np.random.default_rng(0)
    kept = rng.random((8, 200)) > 0.1
    kept[0, 60:102] = False
    series, sample = np.nonzero(kept)
    shift = rng.uniform(0, 1000, 8) * is_shifted
    time = np.round((sample - 25) * 1000 / rate + shift[series]) * unit
    bounds = np.r_[0, np.cumsum(kept.sum(axis=1))]
    expected = np.diff(sample, prepend=0)
    expected[bounds[:-1]] = 0
    gaps, interval = find_gaps(time, bounds, "time")
    np.testing.assert_array_equal(gaps, expected)
    chunk = find_gaps(time[: bounds[1]], bounds[:2], "time", interval)[0]
    np.testing.assert_array_equal(chunk, expected[: bounds[1]])


@pytest.mark.parametrize("steps", [(7, 8), (3, 4, 5), (2, 2, 3), (4,) * 30 + (6,)])
def test_uneven_whole_milliseconds_are_refused(steps):
    time = np.random.default_rng(0).choice(steps, (8, 100)).cumsum(axis=1).ravel()
    with pytest.raises(md.InputError, match="evenly sampled"):
        find_gaps(1.0 * time, np.arange(9) * 100, "time")


def test_rounded_times_give_the_correlation_of_exact_ones():
    y = lfilter([1], [1, -0.7], np.random.default_rng(0).normal(size=(10, 100))).ravel()
    rows = pd.DataFrame({"y": y, "trial": np.arange(1000) // 100, "n": np.arange(1000) % 100})
    rows = rows.assign(time=np.round(rows.n / 600, 3)).sample(frac=0.9, random_state=0)
    exact, rounded = (
        md.fit("y ~ 1", rows, series="trial", time=time, ar1="estimate") for time in ("n", "time")
    )
    assert rounded.ar1 == pytest.approx(exact.ar1)
    pd.testing.assert_frame_equal(rounded.check().autocorrelation, exact.check().autocorrelation)
