import numpy as np
import pandas as pd
import pytest
import xarray

import mssm_dist as md
from mssm_dist.plot.topography import flattened

TIME = pd.Series([0.0, 10, 20, 30], name="time_ms")


@pytest.fixture
def positions():
    """The top of a sphere that does not lie at the origin, and two rings around it."""
    polar, around = np.radians(np.repeat([0, 45, 90], [1, 8, 8])), np.arange(17) * np.pi / 4
    points = np.c_[np.sin(polar) * np.cos(around), np.sin(polar) * np.sin(around), np.cos(polar)]
    names = [f"E{number}" for number in range(17)]
    return pd.DataFrame(0.09 * points + (0, 0.01, 0.04), names, ["x", "y", "z"])


@pytest.fixture
def head(positions):
    """A gradient to the right that grows with time. One channel has no model."""
    fit = np.outer(positions.x, TIME)
    fit[3] = np.nan
    p_values = np.ones(fit.shape)
    p_values[8, 2:] = 0.08
    return xarray.Dataset(
        {
            "fit": (("channel", "row"), fit, {"long_name": "EEG", "units": "µV"}),
            "p_corrected": (("channel", "row"), p_values),
        },
        {"channel": positions.index},
        {"level": 0.9},
    )


def test_the_projection_keeps_angles_from_the_top(positions):
    places = flattened(positions.to_numpy())
    radii = np.linalg.norm(places, axis=1)
    np.testing.assert_allclose(radii / radii.max(), np.repeat([0, 0.5, 1], [1, 8, 8]), atol=1e-6)
    np.testing.assert_allclose(places[10] / radii.max(), [0, 1], atol=1e-6)


def test_the_map_outlines_what_is_significant_at_the_level_of_the_test(head):
    backwards = head.isel(row=slice(None, None, -1))
    ax, bar = md.plot.channel_time(backwards, TIME[::-1]).axes
    mesh, outline = ax.collections
    np.testing.assert_array_equal(mesh.get_array().filled(np.nan), head.fit)
    corners = np.vstack(outline.get_segments())
    np.testing.assert_array_equal([corners.min(0), corners.max(0)], [[15, 7.5], [35, 8.5]])
    assert (ax.get_xlabel(), bar.get_ylabel()) == ("time (ms)", "EEG (µV)")
    assert mesh.norm.vmin == -mesh.norm.vmax


def test_a_scalp_map_has_the_right_on_the_right_whatever_the_order_of_positions(head, positions):
    shuffled = positions.sample(frac=1, random_state=0).rename(index=str.lower)
    early, late, _ = md.plot.scalp(head, shuffled, TIME, at=[11, 30]).axes
    assert [ax.get_title().split() for ax in (early, late)] == [["10", "ms"], ["30", "ms"]]
    image = late.images[0].get_array()
    assert image[40, 5] < -2 < 2 < image[40, -5]
    assert early.images[0].get_clim() == late.images[0].get_clim()
    _, crosses, dots = (line.get_xydata() for line in late.lines[:3])
    np.testing.assert_allclose(
        [*crosses, *dots], flattened(positions.to_numpy())[[3, 8]], atol=1e-9
    )
    assert not len(early.lines[2].get_xydata())


@pytest.mark.parametrize(
    ("name", "first", "is_centred"),
    [("difference in EEG", 1, True), ("EEG", -1, True), ("EEG", 1, False)],
)
def test_a_signed_quantity_is_centred_even_if_the_map_is_all_positive(
    head, positions, name, first, is_centred
):
    head.fit[:] = np.arange(1, 18)[:, None] * [first, 1, 1, 1]
    head.fit.attrs["long_name"] = name
    ax, _ = md.plot.scalp(head, positions, TIME, at=20).axes
    assert ax.images[0].get_clim() == (-17 if is_centred else 1, 17)


def test_few_channels_are_discs_and_unplaced_ones_are_counted(positions):
    ax, _ = md.plot.scalp(pd.Series({"E0": 1.0, "E2": 2.0, "EOG": 9.0}), positions).axes
    assert (len(ax.images), len(ax.collections[0].get_offsets())) == (0, 2)
    assert ax.texts[0].get_text() == "channels with no position: 1"


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda h, p: md.plot.channel_time(h), "a number for each of the 4 rows"),
        (lambda h, p: md.plot.channel_time(h, [0, 1, 0, 1]), "The times repeat"),
        (lambda h, p: md.plot.channel_time(p, TIME), "Pass what predict"),
        (lambda h, p: md.plot.scalp(h, None, TIME), "There are no positions"),
        (lambda h, p: md.plot.scalp(h, p.to_numpy()[1:], TIME), "each of the 17 channels"),
        (lambda h, p: md.plot.scalp(h, p.reset_index(), TIME), "none of the channels"),
        (lambda h, p: md.plot.scalp(h, p, TIME, at=0.3e3), "times from 0 to 30"),
    ],
)
def test_bad_input_is_named(head, positions, draw, message):
    with pytest.raises(md.InputError, match=message):
        draw(head, positions)
