"""The stretches of time in which an interval excludes zero."""

from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mssm_dist.arrays import Floats
from mssm_dist.errors import InputError

if TYPE_CHECKING:
    import xarray

_NEEDED = ("fit", "lower", "upper")
_COLUMNS = {"start": float, "end": float, "sign": int, "peak_time": float, "peak": float}


def windows(curve: "pd.DataFrame | xarray.Dataset", time: ArrayLike) -> pd.DataFrame:
    """Where a curve from `difference` or `predict` lies above or below zero with all its interval.

    Gives a row for each window, with its `start`, `end`, `sign`, and the `peak` at `peak_time`.
    The curves of a results store give a `channel` too. Ask for `simultaneous=True`: pointwise
    intervals find windows by chance. Nothing here corrects for the number of channels.

    Parameters
    ----------
    time
        The time of each row of the curve, such as ``a["time"]``.
    """
    if not (hasattr(curve, "keys") and all(name in curve for name in _NEEDED)):
        raise InputError("windows() takes what difference() or predict() returns, and its times.")
    values = np.array([np.asarray(curve[name], dtype=float) for name in _NEEDED])
    times = np.asarray(time)
    if times.shape != values.shape[-1:] or times.dtype.kind not in "fiu" or np.isnan(times).any():
        raise InputError(
            f"time must hold a number for each of the curve's {values.shape[-1]} rows. Pass the "
            "time column of the table that it was predicted at."
        )
    if len(np.unique(times)) < len(times):
        raise InputError("The times repeat, so these are several curves. Give one at a time.")
    order = np.argsort(times)
    if values.ndim == 2:
        return pd.DataFrame(_runs(times[order], *values[:, order]), columns=[*_COLUMNS]).astype(
            _COLUMNS
        )
    rows = [
        (str(channel), *run)
        for channel, each in zip(np.asarray(curve["channel"]), values.swapaxes(0, 1), strict=True)
        for run in _runs(times[order], *each[:, order])
    ]
    return pd.DataFrame(rows, columns=["channel", *_COLUMNS]).astype(_COLUMNS)


def _runs(times: Floats, fit: Floats, lower: Floats, upper: Floats) -> list[tuple[float, ...]]:
    signs = (lower > 0).astype(int) - (upper < 0)
    edges = np.flatnonzero(np.diff(signs, prepend=0, append=0))
    runs: list[tuple[float, ...]] = []
    for start, stop in pairwise(edges):
        if sign := signs[start]:
            peak = start + np.argmax(sign * fit[start:stop])
            runs.append((times[start], times[stop - 1], sign, times[peak], fit[peak]))
    return runs
