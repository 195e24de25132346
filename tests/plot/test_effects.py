"""Pictures of Datasets over channel, contrast and time, as an effect gives them."""

import io

import matplotlib
import numpy as np
import pandas as pd
import pytest
import xarray

import mssm_dist as md
from mssm_dist.plot.topography import flattened
from tests.plot.test_head import positions  # noqa: F401

TIMES = np.arange(0.0, 50, 10)
CONTRASTS = ["b - a", "$c$ - a"]
DIMS = ("channel", "contrast", "time")


@pytest.fixture
def places(positions):  # noqa: F811
    return positions


@pytest.fixture
def tested(places):
    """All positive, and growing with channel, contrast and time. The last channel is a region."""
    fit = np.einsum("c,k,t->ckt", np.arange(1.0, 19), [1, 2], np.arange(1, 6))
    p_values = np.ones(fit.shape)
    p_values[8, 1, 2:4] = 0.01
    values = {"fit": fit, "lower": fit - 1, "upper": fit + 2, "statistic": fit / 2}
    head = xarray.Dataset(
        {name: (DIMS, value) for name, value in (values | {"p_corrected": p_values}).items()},
        {"channel": [*places.index, "back"], "contrast": CONTRASTS, "time": TIMES},
        {"level": 0.95, "method": "tfce", "time_units": "ms"},
    )
    head.fit.attrs = {"long_name": "difference in EEG", "units": "µV"}
    return head.assign_coords(is_region=head.channel == "back")


@pytest.fixture
def joint(tested):
    one = tested[["statistic", "p_corrected"]].isel(contrast=1, drop=True)
    return tested.assign(one).assign_attrs(statistic="F")


def lines_of(ax):
    return ax.get_title().replace("\N{NO-BREAK SPACE}", " ").split("\n")


def test_each_contrast_has_its_own_panel_and_outline_on_one_scale(tested):
    first, second, _ = md.plot.channel_time(tested, vlim=(None, 9), cmap="PiYG").axes
    assert lines_of(first) == ["b - a", "no corrected p ≤ 0.05 (TFCE)"]
    mesh, outline = second.collections
    np.testing.assert_array_equal(mesh.get_array(), tested.fit[:, 1])
    corners = np.vstack(outline.get_segments())
    np.testing.assert_array_equal([corners.min(0), corners.max(0)], [[15, 7.5], [35, 8.5]])
    assert (mesh.get_clim(), mesh.get_cmap().name) == ((-180, 9), "PiYG")
    assert second.get_xlabel() == "time (ms)"


def test_a_joint_test_maps_its_f_and_has_one_bar_under_the_curves(joint):
    ax, _ = md.plot.channel_time(joint).axes
    np.testing.assert_array_equal(ax.collections[0].get_array(), joint.statistic)
    assert lines_of(ax)[0].startswith("F test of b - a; ")
    (ax,) = md.plot.curves(joint.sel(channel="E8")).axes
    assert len(ax.collections) == len(CONTRASTS) + 1
    assert "joint F" in " ".join(lines_of(ax))


def test_a_window_is_the_mean_with_both_ends_and_leaves_regions_out(tested, places):
    few = tested.sel(channel=["E0", "E8", "back"], contrast=CONTRASTS[1])
    early, late, _ = md.plot.scalp(few, places, window={"P1": (0, 10), "N2": (10, 20)}).axes
    assert lines_of(late) == ["N2, 10 to 20 ms"]
    # The means over 10 and 20 ms are 5 and 45, and the scale runs from -45 to 45.
    expected = matplotlib.colormaps["RdBu_r"](np.array([50 / 90, 1]))
    np.testing.assert_allclose(late.collections[0].get_facecolors(), expected)
    assert [len(ax.lines[1].get_xdata()) for ax in (early, late)] == [0, 1]
    assert "no position" not in early.texts[0].get_text()


def test_a_map_fills_the_head_and_stays_near_the_values_that_were_measured(places):
    back = places[places.y < 0.011]
    image = md.plot.scalp(back.y, back).axes[0].images[0]
    assert image.get_extent() == [-1, 1, -1, 1]
    assert (
        image.get_clip_path()
        .get_fully_transformed_path()
        .contains_point(image.axes.transData.transform((0, 0.95)))
    )
    assert image.get_array().max() < back.y.max() + 0.25 * np.ptp(back.y)


def test_a_column_of_measures_gives_a_map_for_each_contrast(tested, places):
    measured = tested.fit.isel(time=0).to_series().drop("back")
    first, second, _ = md.plot.scalp(measured, places).axes
    assert lines_of(first) == ["b - a"]
    np.testing.assert_allclose(2 * first.images[0].get_array(), second.images[0].get_array())


@pytest.mark.parametrize("has_channel", [True, False])
def test_curves_name_channel_and_contrast_and_mark_the_significant_times(tested, has_channel):
    one = tested.sel(contrast=CONTRASTS[1]).sel(channel="E8", drop=not has_channel)
    (ax,) = md.plot.curves(one).axes
    assert lines_of(ax)[0] == "E8: " * has_channel + r"\$c\$ - a"
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), one.fit)
    band, bar = (each.get_paths()[0].vertices for each in ax.collections)
    assert (band[:, 1].min(), band[:, 1].max()) == (17, 92)
    assert (bar[:, 0].min(), bar[:, 0].max()) == (15, 35)


def test_the_layout_puts_each_channel_at_its_place_on_one_scale(tested, places):
    (ax,) = md.plot.layout(tested.fit.isel(contrast=0), places).axes
    curves = np.array([line.get_xydata() for line in ax.lines if len(line.get_xdata()) == 5])
    where = flattened(places.to_numpy())
    np.testing.assert_allclose(curves[:, 2, 0], where[:, 0], atol=1e-9)
    heights = curves[..., 1] - where[:, 1:]
    assert np.corrcoef(heights.ravel(), tested.fit[:17, 0].values.ravel())[0, 1] > 1 - 1e-9


@pytest.mark.parametrize("name", ["channel_time", "scalp", "layout", "curves"])
def test_a_contrast_with_dollar_signs_stays_text(tested, places, name):
    arguments = {"channel_time": [tested], "curves": [tested.isel(channel=0)]}
    figure = getattr(md.plot, name)(*arguments.get(name, [tested, places]))
    drawing = io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure.savefig(drawing, format="svg")
    assert ">$c$ - a</text>" in drawing.getvalue()


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda t, p: md.plot.curves(t), r"\.sel\(channel='E0'\)"),
        (lambda t, p: md.plot.curves(t.isel(channel=0), level=0.9), "give only `ax`"),
        (lambda t, p: md.plot.channel_time(t.isel(channel=0, drop=True)), "Use plot.curves"),
        (lambda t, p: md.plot.channel_time(t, vlim=(1, -1)), "lower and the upper end"),
        (lambda t, p: md.plot.channel_time(t, cmap="virdis"), "Did you mean 'viridis'"),
        (lambda t, p: md.plot.scalp(t, p, window=(30, 90)), "from 0 to 40"),
        (lambda t, p: md.plot.scalp(t, p, window=(20, 10)), "a start and an end"),
        (lambda t, p: md.plot.scalp(t, p, window=(11, 19)), "none of the curves' times"),
        (lambda t, p: md.plot.scalp(t, p, at=10, window=(0, 10)), "either"),
    ],
)
def test_bad_input_is_named(tested, places, draw, message):
    with pytest.raises(md.InputError, match=message):
        draw(tested, places)


def test_observed_averages_are_those_of_the_rows_with_the_curves_levels():
    random = np.random.default_rng(0)
    trials = pd.DataFrame(
        {"trial": range(40), "a": ["x", "y"] * 20, "b": ["u", "u", "v", "v"] * 10}
    )
    rows = trials.assign(w=random.random(40)).merge(pd.DataFrame({"time": TIMES}), how="cross")
    rows["y"] = random.normal(size=len(rows))
    model = md.fit("y ~ a + b + w + time", rows, series="trial", time="time")
    (ax,) = md.plot.curves(model, by="a", at={"b": "v"}, observed=True).axes
    expected = rows.query("a == 'y' and b == 'v'").groupby("time").y.mean()
    np.testing.assert_allclose(ax.lines[3].get_xydata(), expected.reset_index())
    with pytest.raises(md.InputError, match="single values of 'w'"):
        md.plot.curves(model, by="w", observed=True)


def test_curves_over_units_are_the_unpenalized_means_with_their_errors():
    trials = pd.DataFrame({"trial": range(20), "a": ["x", "y"] * 10})
    rows = trials.merge(pd.DataFrame({"time": TIMES}), how="cross")
    rows["y"] = np.random.default_rng(0).normal(size=len(rows))
    model = md.fit('y ~ a + s(time, by=a, bs="cr", k=5)', rows, series="trial", time="time")
    (ax,) = md.plot.curves(model, by="a", observed=True, over="series").axes
    averages = rows.query("a == 'y'").groupby("time").y.mean()
    np.testing.assert_allclose(ax.lines[1].get_ydata()[[0, -1]], averages.iloc[[0, -1]], atol=1e-6)
    assert "over series" in ax.get_title()
