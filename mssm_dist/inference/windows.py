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


def windows(curve: "pd.DataFrame | xarray.Dataset", time: ArrayLike | None = None) -> pd.DataFrame:
    """Find the time windows in which the interval of a curve excludes zero.

    Ask for the curve with `simultaneous=True`: pointwise intervals find windows by chance. Nothing
    here corrects for the number of channels. For the result of `test_difference`, the windows are
    the significant ones.

    Parameters
    ----------
    curve
        What `predict`, `difference` or `test_difference` returns.
    time
        The time of each row of the curve, such as ``a["time"]``. A test has its own.

    Returns
    -------
    pandas.DataFrame
        A row for each window, with its `start`, `end`, `sign`, and the `peak` at `peak_time`. The
        curves of a results store give a `channel` too, and a test gives each window's `cluster` and
        least `p_corrected`.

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
    if "p_corrected" in curve and not isinstance(curve, pd.DataFrame):
        return _significant(curve)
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


def _significant(test: "xarray.Dataset") -> pd.DataFrame:
    """A window is a run of one cluster along one curve. Its peak is where t is largest."""
    test = test if "channel" in test.dims else test.expand_dims("channel")
    test = test.transpose("channel", "row").sortby(["curve", "time"])
    times, curves = test["time"].values, test["curve"].values
    names = ("channel", "cluster", "statistic", "fit", "p_corrected")
    rows = []
    for channel, clusters, t, fit, p in zip(*(test[name].values for name in names), strict=True):
        breaks = np.flatnonzero((np.diff(clusters) != 0) | (np.diff(curves) != 0)) + 1
        for run in np.split(np.arange(len(times)), breaks):
            if len(run) and (cluster := clusters[run[0]]):
                peak = run[np.argmax(np.abs(t[run]))]
                window = *times[run[[0, -1]]], np.sign(t[peak]), times[peak], fit[peak]
                rows.append((cluster, str(channel), curves[peak], *window, p[run].min()))
    columns = {"cluster": int, "channel": str, "curve": int, **_COLUMNS, "p_corrected": float}
    table = pd.DataFrame(rows, columns=[*columns]).astype(columns)
    return table.sort_values("cluster", kind="stable", ignore_index=True)
