"""Measures of curves whose values are known."""

import numpy as np
import pytest

from mssm_dist.inference.measures import MEASURES

TIMES = np.array([0.0, 1, 2, 4, 5, 6, 8, 10])


def test_the_peak_of_a_parabola_is_found_between_uneven_times():
    curve = 7 - (TIMES[None] - 4.3) ** 2
    assert MEASURES["peak"](curve, TIMES) == pytest.approx(7)
    assert MEASURES["peak_latency"](curve, TIMES) == pytest.approx(4.3)


def test_a_triangle_has_half_its_area_at_the_top_and_half_its_height_midway():
    curve = np.array([[-3, 0, 0, 2, 3, 2, 0, -9.0]])
    assert MEASURES["fractional_area_latency"](curve, TIMES) == pytest.approx(5)
    assert MEASURES["onset"](curve, TIMES) == pytest.approx(3.5)
