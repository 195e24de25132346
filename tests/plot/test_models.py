import io
import subprocess
import sys

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.path import Path

import mssm_dist as md

A, B = {"kind": "a"}, {"kind": "b"}


@pytest.fixture(scope="module")
def data():
    """Kind b has a bump at 300 ms. Only it has w above 1, and trials beyond 600 ms."""
    random = np.random.default_rng(0)
    trials = pd.DataFrame({"trial": range(60), "kind": ["a", "b"] * 30})
    trials["w"] = random.uniform(0, 1, 60) * np.tile([1, 3], 30)
    trials["subject"] = [f"s{number // 10}" for number in range(60)]
    rows = trials.merge(pd.DataFrame({"time_ms": np.arange(0, 801, 20.0)}), how="cross")
    rows = rows[(rows.kind == "b") | (rows.time_ms <= 600)].reset_index(drop=True)
    noise = np.convolve(random.normal(0, 0.5, len(rows)), 0.6 ** np.arange(9))[: len(rows)]
    bump = 3 * (rows.kind == "b") * np.exp(-(((rows.time_ms - 300) / 70) ** 2))
    return rows.assign(y=bump + rows.w * rows.time_ms / 800 + noise)


@pytest.fixture(scope="module")
def model(data):
    formula = (
        "y ~ kind + s(time_ms, by=kind, k=15) + s(w, k=4) + ti(time_ms, w, by=kind, k=3)"
        ' + s(time_ms, subject, bs="fs", m=1, k=4) + s(series, bs="re")'
    )
    return md.fit(formula, data, series="trial", time="time_ms", ar1="estimate")


def band_of(ax, number=0):
    x, y = ax.collections[number].get_paths()[0].vertices.T
    return pd.Series(y).groupby(x).agg(["min", "max"]).to_numpy()


def texts_in(figure):
    drawing = io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure.savefig(drawing, format="svg")
    return drawing.getvalue()


def is_painted(ax, point):
    paths = [path for path in ax.collections[0].get_paths() if len(path.vertices)]
    return any(sum(Path(p).contains_point(point) for p in path.to_polygons()) % 2 for path in paths)


def test_a_smooth_is_its_partial_effect_as_far_as_each_level_has_data(model):
    (ax,) = md.plot.term(model, "s(time_ms):kind").axes
    for number, (kind, last) in enumerate([("a", 600), ("b", 800)]):
        x, y = ax.lines[number].get_data()
        rows = pd.DataFrame({"time_ms": x, "kind": kind})
        expected = model.partial_effect(f"s(time_ms):kind{kind}", rows)
        assert (x[0], x[-1]) == (0, last)
        np.testing.assert_allclose(y, expected.fit)
        np.testing.assert_allclose(band_of(ax, number), expected[["lower", "upper"]])
    assert ax.get_xlabel() == "time (ms)"


def test_curves_are_predictions_at_the_values_that_the_title_gives(model, data):
    (ax,) = md.plot.curves(model, by="kind", level=0.8).axes
    w = np.sort(data.w)[(len(data) - 1) // 2]
    x, y = ax.lines[1].get_data()
    rows = pd.DataFrame({"time_ms": x, "kind": "b", "w": w})
    expected = model.predict(rows, random=False, level=0.8)
    np.testing.assert_allclose(y, expected.fit)
    np.testing.assert_allclose(band_of(ax, 1), expected[["lower", "upper"]])
    assert ax.get_title().split() == f"80 % pointwise band, at w = {w:.4g}".split()
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["a", "b"]


def test_a_difference_shades_the_true_bump_with_a_simultaneous_band(model):
    (ax,) = md.plot.difference(model, B, A, at={"w": 0.5}).axes
    x = ax.lines[0].get_xdata()
    rows = pd.DataFrame({"time_ms": x, "w": 0.5})
    expected = model.difference(rows.assign(**B), rows.assign(**A), random=False, simultaneous=True)
    np.testing.assert_allclose(band_of(ax), expected[["lower", "upper"]])
    (window,) = ax.patches
    start, end = window.get_window_extent().transformed(ax.transData.inverted()).intervalx
    assert 150 < start < 250 < 350 < end < 450
    assert x[-1] == 600


def test_a_surface_is_blank_where_its_level_has_no_data(model):
    first, second, _ = md.plot.term(model, "ti(time_ms,w):kind").axes
    whole = md.plot.surface(model, at=A).axes[0]
    for ax in (first, whole):
        assert is_painted(ax, (301, 0.51))
        assert not is_painted(ax, (301, 2.01))
        assert not is_painted(ax, (751, 0.51))
    assert is_painted(second, (751, 2.01))


def test_random_smooths_are_those_of_the_levels(model):
    (ax,) = md.plot.term(model, "s(time_ms,subject)").axes
    curves = ax.collections[0].get_segments()
    rows = pd.DataFrame({"time_ms": curves[2][:, 0], "subject": "s2"})
    assert len(curves) == 6
    np.testing.assert_allclose(
        curves[2][:, 1], model.partial_effect("s(time_ms,subject)", rows).fit
    )


def test_a_factor_shows_its_coefficient_and_many_random_effects_their_quantiles(model):
    dots = md.plot.term(model, "kind").axes[0].lines[0]
    np.testing.assert_allclose(dots.get_xdata(), [0, model.coef["kindb"]])
    dots = md.plot.term(model, "s(series)").axes[0].lines[1]
    np.testing.assert_allclose(dots.get_ydata(), np.sort(model.coef.filter(like="s(series)")))


def test_the_autocorrelation_is_shown_before_and_after_whitening(model):
    quantiles, _, lags = md.plot.residuals(model).axes
    before, after = (line.get_ydata() for line in lags.lines[:2])
    np.testing.assert_allclose(np.c_[before, after], model.check().autocorrelation)
    assert before[0] > 0.45 > 0.1 > abs(after[0])
    assert quantiles.lines[1].get_ydata()[-1] == model.residuals("whitened").max()


@pytest.mark.parametrize("family", ["cox", "poisson"])
def test_survival_curves_start_at_one_and_follow_the_model(family):
    random = np.random.default_rng(0)
    trials = pd.DataFrame({"w": random.uniform(-1, 1, 200), "seen": 1})
    trials["rt_ms"] = 500 * random.weibull(3, 200) * np.exp(-0.3 * trials.w)
    if family == "cox":
        model = md.fit("rt_ms ~ w", trials, family="cox", event="seen")
    else:
        rows = md.expand_intervals(trials, time="rt_ms", event="seen", width=50)
        model = md.fit("seen ~ s(rt_ms, k=5) + w + offset(log_exposure)", rows, family="poisson")
    cases = pd.DataFrame({"w": [-0.5, 0.5]})
    (ax,) = md.plot.survival(model, cases).axes
    x, y = ax.lines[1].get_data()
    assert (x[0], y[0], ax.get_xlabel()) == (0, 1, "rt (ms)")
    np.testing.assert_allclose(y[1:], model.survival(cases[1:], x[1:]).fit)


@pytest.mark.parametrize(
    ("formula", "options", "asked", "label"),
    [
        ("rt_ms ~ w", {"family": "gamma", "link": "log"}, {}, "log rt"),
        ("rt_ms ~ w", {"family": "gamma", "link": "log"}, {"type": "response"}, "rt (ms)"),
        ("log(rt_ms) ~ w", {}, {}, "log(rt_ms)"),
        ("kind ~ w", {"family": "binomial"}, {}, "logit P(kind = b)"),
        ("seen ~ w", {"family": "poisson"}, {"type": "response"}, "expected seen"),
        ("rt_ms ~ w", {"family": "cox", "event": "seen"}, {}, "log relative hazard"),
        (["rt_ms ~ 1", "~ w"], {"family": "gaussian_ls"}, {"parameter": 1}, "log SD of rt"),
    ],
)
def test_an_axis_has_a_unit_only_on_the_scale_of_the_response(data, formula, options, asked, label):
    table = data[::10].assign(rt_ms=lambda t: 500 + 20 * t.y, seen=lambda t: t.trial % 3 // 2)
    model = md.fit(formula, table, **options)
    assert md.plot.curves(model, **asked).axes[0].get_ylabel() == label


def test_a_picture_goes_into_the_axes_that_it_is_given(model):
    settings, figure = dict(matplotlib.rcParams), Figure()
    left, right = figure.subfigures(1, 2)
    assert md.plot.curves(model, ax=left.add_subplot()) is figure
    assert md.plot.residuals(model, ax=right.add_subplot()) is figure
    assert (len(left.axes), len(right.axes), plt.get_fignums()) == (1, 3, [])
    assert dict(matplotlib.rcParams) == settings


def test_names_stay_text_in_pictures_and_in_notebooks(data):
    odd = {"a": r"$\bad$", "b": "_<b>"}
    table = data.assign(kind=data.kind.map(odd)).rename(columns={"w": "$w$<i>"})
    model = md.fit("y ~ kind + s(`$w$<i>`, by=kind, k=4)", table)
    drawing = texts_in(md.plot.curves(model, by="kind"))
    for text in (r"$\bad$", "_&lt;b&gt;", "$w$&lt;i&gt;"):
        assert f">{text}</text>" in drawing
    assert r">$\bad$</text>" in texts_in(md.plot.term(model, "kind"))
    shown = model._repr_html_()
    assert "kind_&lt;b&gt;" in shown
    assert "<i>" not in shown


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda m: md.plot.term(m, "s(time)"), "no term 's.time.'. Did you mean"),
        (lambda m: md.plot.curves(m, "kind"), "x='kind' is no numeric column"),
        (lambda m: md.plot.curves(m, by="subject"), "'subject' is in no fixed term"),
        (lambda m: md.plot.curves(m, at={"kind": "c"}), "has not seen the level 'c'"),
        (lambda m: md.plot.curves(m, at={"w": [1, 2]}), "give 'w' one value"),
        (lambda m: md.plot.curves(m, by="w", at={"w": 1}), "'w' varies in this picture"),
        (lambda m: md.plot.curves(m, parameter=1), "parameter=1"),
        (lambda m: md.plot.difference(m, A, {"w": 1}), "the same columns"),
        (lambda m: md.plot.surface(m, too_far=-1), "too_far=-1"),
        (lambda m: md.plot.residuals(m, "qq"), "show='qq'"),
        (lambda m: md.plot.residuals(m, ax=Figure().subplots(2)), "has 3 panels"),
        (lambda m: md.plot.survival(m, pd.DataFrame([A])), "need a model of the hazard"),
        (lambda m: md.plot.curves("Cz"), "takes one model, not a str"),
    ],
)
def test_bad_input_is_named_and_leaves_no_figure(model, draw, message):
    with pytest.raises(md.InputError, match=message):
        draw(model)
    assert plt.get_fignums() == []


@pytest.mark.slow
def test_matplotlib_loads_only_with_the_plots():
    script = (
        "import sys, mssm_dist as md; assert 'matplotlib' not in sys.modules; md.plot.term;"
        "assert 'matplotlib' in sys.modules and 'mne' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
