"""Recover the samples of an even grid from times that were rounded to whole milliseconds.

Inside this module times are in milliseconds, whether the column holds those or seconds.
"""

from collections.abc import Iterator

import numpy as np

from mssm_dist.arrays import Bools, Floats

_ROWS_OF_FIRST_TRY = 1000
# How often a series must skip a millisecond before that is put down to the rate, and not to gaps.
_FEWEST_SKIPS = 3


def rounded_gaps(
    time: Floats, inside: Bools, interval: float | None = None
) -> tuple[Floats, float] | None:
    """Each row's gap and the sampling interval, or None unless the times are a rounded grid.

    `inside` is False in the first row of each series. Given the `interval`, each series is counted
    on its own, so that any chunk of series gets the gaps that it has in the whole.
    """
    if not inside.any() or (unit := _millisecond(time)) is None:
        return None
    ms = np.round(time / unit)
    if interval is None:
        found = _slowest_grid(ms, inside)
        return None if found is None else (found[0], found[1] * unit)
    gaps = _gaps_on_grid(ms, inside, interval / unit)
    return None if gaps is None else (gaps, interval)


def _millisecond(time: Floats) -> float | None:
    """1 for whole numbers, and 0.001 for three decimals, even if they were kept as float32."""
    for unit in (1.0, 0.001):
        if np.abs(time / unit - np.round(time / unit)).max() < 0.01:
            return unit
    return None


def _slowest_grid(ms: Floats, inside: Bools) -> tuple[Floats, float] | None:
    """Faster grids would hold the same times, but only by taking samples to be missing."""
    steps = np.diff(ms, prepend=np.nan)
    usual = _mode(steps[inside])
    if usual < 1 or (usual > 1 and not (steps[inside] % usual).any()):
        return None
    first = slice(_ROWS_OF_FIRST_TRY)
    for step in _candidates(ms, inside, usual):
        if _gaps_on_grid(ms[first], inside[first], step) is None:
            continue
        gaps = _gaps_on_grid(ms, inside, step)
        if gaps is None or _mode(gaps[inside]) != 1:
            continue
        if usual > 1 or np.sum(steps[inside] > gaps[inside]) >= _FEWEST_SKIPS * np.sum(~inside):
            return gaps, step
    return None


def _mode(values: Floats) -> float:
    distinct, counts = np.unique(values, return_counts=True)
    return float(distinct[np.argmax(counts)])


def _candidates(ms: Floats, inside: Bools, usual: float) -> Iterator[float]:
    """The steps of whole rates in Hz, slowest first, and then that of a least-squares line."""
    steps = np.diff(ms, prepend=np.nan)
    single = inside & (np.abs(steps - usual) <= 1)
    mean = float(steps[single].mean())
    rates = np.arange(1, 1000)
    rates = rates[(usual - 1 < 1000 / rates) & (1000 / rates < min(usual + 1, 1.05 * mean))]
    # Many whole numbers fit a fine grid by chance, so there only an amplifier's rate will do.
    is_plausible = (rates % 50 == 0) | (rates % 32 == 0) | ((rates < 1000 / 1.5) & (usual > 1))
    yield from (1000 / rates[is_plausible]).tolist()
    if usual == 1:
        return
    runs, samples = np.cumsum(~single) - 1, np.arange(len(ms), dtype=float)
    samples -= (np.bincount(runs, samples) / np.bincount(runs))[runs]
    yield float(samples @ ms / (samples @ samples))


def _gaps_on_grid(ms: Floats, inside: Bools, step: float) -> Floats | None:
    """None unless each series lies within half a millisecond of a grid with this step.

    The grid runs through 0 if it can, as that of epochs does. Otherwise it has a phase of its own.
    """
    if step < 1 or abs(step - round(step)) < 1e-6:
        return None  # Rounding leaves the steps of such a grid as they are.
    # A step that is not quite the true one is harmless where samples are far apart.
    reach = 0.5 + np.clip((step - 1.55) / 2, 0.005, 0.125)
    series = np.cumsum(~inside) - 1

    def count(shifted: Floats) -> tuple[Floats, Bools]:
        samples = np.round(shifted / step)
        gaps = np.where(inside, np.diff(samples, prepend=0), 0)
        return gaps, (np.abs(shifted - samples * step) > reach) | (inside & (gaps < 1))

    gaps, is_off = count(ms)
    if is_off.any():
        has_phase = np.bincount(series, is_off) > 0
        gaps, is_off = count(ms - (_phases(ms, inside, step) * has_phase)[series])
    # Without this, a grid of nearly 2 ms would hold any whole numbers.
    is_off |= inside & (gaps <= 2) & (np.abs(np.diff(ms, prepend=0) - gaps * step) > 1 + 1e-6)
    return None if is_off.any() else gaps


def _phases(ms: Floats, inside: Bools, step: float) -> Floats:
    """For each series, the middle of the shortest arc that holds its times modulo the step."""
    series, starts = np.cumsum(~inside) - 1, np.flatnonzero(~inside)
    angles = ms % step
    angles = angles[np.lexsort((angles, series))]
    ends = np.r_[starts[1:], len(ms)] - 1
    following = np.roll(angles, -1)
    following[ends] = angles[starts] + step
    widest = np.lexsort((following - angles, series))[ends]
    return (angles[widest] + following[widest] + step) / 2
