"""Clusters, their scores, the neighbours that they form over, and the signs that are flipped."""

import numpy as np
import pandas as pd
import pytest
from scipy import ndimage, sparse

import mssm_dist as md
from mssm_dist.inference.by_unit.clusters import Graph
from mssm_dist.inference.by_unit.methods import METHODS
from mssm_dist.inference.by_unit.neighbours import Axis, channel_neighbours, point_neighbours
from mssm_dist.inference.by_unit.sign_flips import sign_patterns

IN_A_ROW = np.abs(np.subtract.outer(range(6), range(6))) == 1
VALUES = ndimage.uniform_filter1d(np.random.default_rng(0).normal(0, 3, (6, 20)), 3)


def image_graph():
    a = pd.DataFrame({"time": np.arange(20)})
    return Graph.of(point_neighbours(IN_A_ROW, Axis.of(a, a, "time")))


def summed_over_clusters(amounts, height):
    total = np.zeros(VALUES.shape)
    for side in (height < VALUES, -height > VALUES):
        labels = ndimage.label(side)[0]
        total += side * np.bincount(labels.ravel(), amounts.ravel())[labels]
    return total.ravel()


def test_masses_are_those_of_an_images_components():
    expected = summed_over_clusters(np.abs(VALUES), 1.0)
    np.testing.assert_allclose(image_graph().masses(VALUES.ravel(), 1.0), expected)


def test_the_excess_mass_is_the_integral_of_a_single_peaks_extent_above_the_threshold():
    peak = np.outer(np.arange(6) == 2, np.maximum(6 - np.abs(np.arange(20) - 9), 0)).ravel()
    found = METHODS["excess_mass"].score(image_graph(), -1.0 * peak, 2.0)
    extents = [np.sum(peak > height) for height in range(2, 6)]
    np.testing.assert_allclose(found, sum(extents) * (peak > 2))


def test_tfce_is_the_integral_over_all_thresholds():
    heights = np.r_[0, np.sort(np.abs(VALUES), axis=None)]
    sizes = np.array([summed_over_clusters(np.ones(VALUES.shape), h) for h in heights[:-1]])
    expected = np.diff(heights**3 / 3) @ np.sqrt(sizes)
    np.testing.assert_allclose(image_graph().enhanced(VALUES.ravel()), expected)


def test_few_units_give_every_pattern_once():
    signs = sign_patterns(np.array([True, False, True, True, True]), 100, 0)
    with_mirrors = np.vstack([signs, -signs])
    assert len(np.unique(with_mirrors, axis=0)) == len(with_mirrors) == 2**4 - 2
    assert (np.abs(signs.sum(axis=1)) < 4).all()
    assert not signs[:, 1].any()


def test_rows_form_curves_in_any_order_and_break_at_gaps():
    a = pd.DataFrame({"time": [0, 1, 2, 20, 21] * 2, "w": [1] * 5 + [2] * 5})
    order = np.random.default_rng(0).permutation(10)
    axis = Axis.of(a.iloc[order], a.iloc[order], "time")
    pairs = {tuple(sorted(order[[i, j]])) for i, j in np.argwhere(axis.adjacency().toarray())}
    assert pairs == {(0, 1), (1, 2), (3, 4), (5, 6), (6, 7), (8, 9)}


def test_a_curve_may_run_along_another_number():
    a = pd.DataFrame({"time": 400, "w": [1.0, 2.0, 3.0]})
    axis = Axis.of(a, a, "time")
    assert (axis.name, axis.curves.tolist()) == ("w", [0, 0, 0])


def test_channels_in_a_line_neighbour_the_next_and_unplaced_ones_none():
    positions = np.r_[np.outer(range(5), [0.03, 0, 0]), [[np.nan] * 3]]
    matrix, source = channel_neighbours(None, list("abcdef"), positions)
    assert source == "positions"
    assert np.array_equal(matrix, np.pad(IN_A_ROW[:5, :5], (0, 1)))


def test_an_adjacency_with_names_is_put_in_the_channels_order():
    names, expected = list("abcdef"), IN_A_ROW[np.ix_([2, 0, 1], [2, 0, 1])]
    for given in ((sparse.csr_matrix(IN_A_ROW), names), pd.DataFrame(IN_A_ROW, names, names)):
        assert np.array_equal(channel_neighbours(given, list("cab"), None)[0], expected)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (np.eye(3), "2 × 2"),
        ("biosemi64", "2 × 2"),
        ([[0, 1], [0, 0]], "not symmetric"),
        ((np.eye(2), ["a", "B"]), "no channel 'b'"),
    ],
)
def test_a_bad_adjacency_is_refused(given, message):
    with pytest.raises(md.InputError, match=message):
        channel_neighbours(given, ["a", "b"], None)
