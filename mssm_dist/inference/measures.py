"""Amplitudes and latencies of curves within a window, as in Luck (2014), An Introduction to the
Event-Related Potential Technique, chapter 9. Values between the times are interpolated."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import special

from mssm_dist.arrays import Bools, Floats, Ints

SIGNS = {"positive": 1, "negative": -1}
N_DRAWS = 4096


def peak(curves: Floats, times: Floats) -> Floats:
    """Each row of `curves` is a curve whose component is positive, as in all that follow."""
    return _vertex(curves, times)[1]


def peak_latency(curves: Floats, times: Floats) -> Floats:
    return _vertex(curves, times)[0]


def fractional_area_latency(curves: Floats, times: Floats) -> Floats:
    """The time that halves the area above zero, or NaN if there is none."""
    heights = np.maximum(curves, 0)
    areas = np.cumsum((heights[:, 1:] + heights[:, :-1]) * np.diff(times), axis=1)
    excess = np.column_stack([np.zeros(len(curves)), areas]) - areas[:, -1:] / 2
    before = np.maximum(np.argmax(excess >= 0, axis=1) - 1, 0)
    return np.where(areas[:, -1] > 0, _crossing(excess, times, before), np.nan)


def onset(curves: Floats, times: Floats) -> Floats:
    """The last time before the peak at which the curve has half its height.

    It is the first of `times` if the curve is above that from there on, and NaN without a peak
    above zero.
    """
    height, places = peak(curves, times), np.arange(len(times))
    excess = curves - height[:, None] / 2
    is_below = (excess < 0) & (places < np.argmax(curves, axis=1)[:, None])
    found = _crossing(excess, times, np.max(places * is_below, axis=1))
    return np.where(height > 0, np.where(is_below.any(axis=1), found, times[0]), np.nan)


MEASURES: dict[str, Callable[[Floats, Floats], Floats]] = {
    each.__name__: each for each in (peak, peak_latency, fractional_area_latency, onset)
}


def measure(
    kind: str, curve: Floats, errors: Floats, times: Floats, sign: int, level: float
) -> tuple[float, float, float]:
    """The measure of `curve` and its interval, from the rows of `errors`, which are draws.

    The interval is Efron's (1982) bias-corrected percentile interval for a peak, since noise
    raises a maximum. A draw that has no latency counts as beyond both ends of the window.
    """
    values = MEASURES[kind](sign * np.vstack([curve, curve + errors]), times)
    estimate, draws, tails = values[0], values[1:], np.array([1 - level, 1 + level]) / 2
    if kind == "peak":
        below = np.clip(np.mean(draws < estimate), 0.05, 0.95)
        ends = np.quantile(draws, special.ndtr(special.ndtri(tails) + 2 * special.ndtri(below)))
        return sign * estimate, *np.sort(sign * ends)
    if np.isnan(estimate):
        return np.nan, np.nan, np.nan
    lower = np.quantile(np.nan_to_num(draws, nan=times[0]), tails[0])
    return estimate, lower, np.quantile(np.nan_to_num(draws, nan=times[-1]), tails[1])


def is_at_edge(kind: str, curve: Floats, times: Floats) -> bool:
    """Whether the window cuts the component off: at its peak, or before its onset."""
    is_cut = kind == "onset" and onset(curve[None], times)[0] == times[0]
    return bool(is_cut or np.argmax(curve) in (0, len(curve) - 1))


def draw_errors(root: Floats, df: float) -> Floats:
    """Fixed draws from the multivariate t with the scale matrix RR', in mirrored pairs."""
    axes, sizes, _ = np.linalg.svd(root, full_matrices=False)
    # The principal axes depend neither on the order of the units nor on the basis.
    axes = axes * sizes * np.where(np.sum(axes**3, axis=0) < 0, -1, 1)
    points = _sobol_points(len(sizes) + 1)
    scales = 1.0 if np.isinf(df) else df / special.chdtri(df, points[0])
    errors = (axes @ special.ndtri(points[1:]) * np.sqrt(scales)).T
    return np.vstack([errors, -errors])


@lru_cache(maxsize=4)
def _sobol_points(n_dimensions: int) -> Floats:
    """Every interval rests on the same draws, so the error of random ones would not average out."""
    from scipy.stats import qmc

    return qmc.Sobol(n_dimensions, seed=0).random(N_DRAWS // 2).T.clip(1e-9, 1 - 1e-9)


def _vertex(curves: Floats, times: Floats) -> tuple[Floats, Floats]:
    """The time and height of the parabola's top through the highest point and its neighbours."""
    rows, top = np.arange(len(curves)), np.argmax(curves, axis=1)
    is_inside: Bools = (top > 0) & (top < len(times) - 1)
    middle = np.clip(top, 1, len(times) - 2)
    before, after = (times[middle + step] - times[middle] for step in (-1, 1))
    rise, fall = (curves[rows, middle + step] - curves[rows, middle] for step in (-1, 1))
    bend = (fall / after - rise / before) / (after - before)
    slope = fall / after - bend * after
    shift = np.divide(-slope, 2 * bend, out=np.zeros(len(rows)), where=is_inside & (bend < 0))
    return times[top] + shift, curves[rows, top] + slope * shift / 2


def _crossing(values: Floats, times: Floats, before: Ints) -> Floats:
    """Where each row's line from the place `before` to the next is zero."""
    rows = np.arange(len(values))
    low, high = values[rows, before], values[rows, before + 1]
    share = np.divide(-low, high - low, out=np.zeros(len(rows)), where=high > low)
    return times[before] + share * np.diff(times)[before]
