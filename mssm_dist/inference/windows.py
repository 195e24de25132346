"""The stretches of time in which an interval excludes zero."""

from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mssm_dist.arguments import choose
from mssm_dist.arrays import Floats
from mssm_dist.errors import InputError
from mssm_dist.inference.significant import significant_clusters, significant_windows

if TYPE_CHECKING:
    import xarray

_NEEDED = ("fit", "lower", "upper")
_COLUMNS = {"start": float, "end": float, "sign": int, "peak_time": float, "peak": float}


def windows(
    curve: "pd.DataFrame | xarray.Dataset", time: ArrayLike | None = None, *, by: str = "window"
) -> pd.DataFrame:
    """Find the time windows in which the interval of a curve excludes zero.

    Ask for the curve with `simultaneous=True`: pointwise intervals find windows by chance. Nothing
    here corrects for the number of channels. For the result of a test, the windows are the
    significant ones.

    Parameters
    ----------
    curve
        What `predict`, `difference`, `test_difference`, or an effect's `curves` or `test` returns.
    time
        The time of each row of the curve, such as ``a["time"]``. Effects and tests have their own.
    by
        "cluster" gives a test's table with one row for each significant cluster.

    Returns
    -------
    pandas.DataFrame
        A row for each window, with its `start`, `end`, `sign`, and the `peak` at `peak_time`. The
        curves of a results store give a `channel` too, and a test gives each window's `cluster` and
        least `p_corrected`. A cluster has its extent in time and `channels`, its `size` in points,
        its `mass` (the sum of its statistics in size), its least `p_corrected`, and its peak.

    Examples
    --------
    >>> x = np.linspace(0, 6, 200)
    >>> data = pd.DataFrame({"x": x, "y": np.random.default_rng(0).normal(np.sin(x), 0.3)})
    >>> model = md.fit("y ~ s(x)", data)
    >>> grid = pd.DataFrame({"x": np.linspace(1, 5, 50)})
    >>> md.windows(model.predict(grid, simultaneous=True), grid["x"])["sign"].tolist()
    [1, -1]
    """
    if not (hasattr(curve, "keys") and all(name in curve for name in _NEEDED)):
        raise InputError("windows() takes what difference() or predict() returns, and its times.")
    choose("by", by, ("window", "cluster"))
    if not isinstance(curve, pd.DataFrame) and "p_corrected" in curve:
        return significant_clusters(curve) if by == "cluster" else significant_windows(curve)
    if by == "cluster":
        raise InputError('Only a test has clusters. Leave out by="cluster", or pass a test.')
    if not isinstance(curve, pd.DataFrame) and "contrast" in curve.coords:
        return _of_effect(curve)
    values = np.array([np.asarray(curve[name], dtype=float) for name in _NEEDED])
    times = times_of_curve(time, values.shape[-1])
    order = np.argsort(times)
    if values.ndim == 2:
        runs = _runs(times[order], *values[:, order])
        return pd.DataFrame(runs, columns=[*_COLUMNS]).astype(_COLUMNS)
    rows = [
        (str(channel), *run)
        for channel, each in zip(np.asarray(curve["channel"]), values.swapaxes(0, 1), strict=True)
        for run in _runs(times[order], *each[:, order])
    ]
    return pd.DataFrame(rows, columns=["channel", *_COLUMNS]).astype(_COLUMNS)


def times_of_curve(time: ArrayLike | None, n_rows: int) -> Floats:
    times = np.asarray(time)
    if times.shape != (n_rows,) or times.dtype.kind not in "fiu" or np.isnan(times).any():
        raise InputError(
            f"time must hold a number for each of the {n_rows} rows. Pass the time column of the "
            "table that was predicted at."
        )
    if len(np.unique(times)) < n_rows:
        raise InputError("The times repeat, so these are several curves. Give one at a time.")
    return times


def _runs(times: Floats, fit: Floats, lower: Floats, upper: Floats) -> list[tuple[float, ...]]:
    signs = (lower > 0).astype(int) - (upper < 0)
    edges = np.flatnonzero(np.diff(signs, prepend=0, append=0))
    runs: list[tuple[float, ...]] = []
    for start, stop in pairwise(edges):
        if sign := signs[start]:
            peak = start + np.argmax(sign * fit[start:stop])
            runs.append((times[start], times[stop - 1], sign, times[peak], fit[peak]))
    return runs


def _of_effect(curves: "xarray.Dataset") -> pd.DataFrame:
    for name in ("channel", "contrast"):
        is_single = name in curves.coords and name not in curves.dims
        curves = curves.expand_dims(name) if is_single else curves
    curves = curves.transpose("contrast", ..., "time")
    tables = {
        str(label): windows(curves.isel(contrast=number, drop=True), curves["time"].values)
        for number, label in enumerate(curves["contrast"].values)
    }
    return pd.concat(tables, names=["contrast"]).reset_index(level=0).reset_index(drop=True)
