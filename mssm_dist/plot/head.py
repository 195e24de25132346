"""Pictures of all channels at once."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from mssm_dist.arrays import Bools, Floats
from mssm_dist.errors import InputError, listing
from mssm_dist.inference.windows import times_of_curve
from mssm_dist.model.newdata import warn_caller
from mssm_dist.model.quantities import DIFFERENCE_IN, name_and_unit
from mssm_dist.model.ranges import Range
from mssm_dist.plot import canvas, labels, marks
from mssm_dist.plot.topography import draw_scalp, flattened

_MOST_NAMES, _N_MAPS, _MOST_MAPS = 70, 5, 36


def channel_time(
    head: xarray.Dataset,
    time: ArrayLike | None = None,
    *,
    label: str | None = None,
    ax: canvas.AxesLike = None,
) -> Figure:
    """Plot the `fit` of every channel over time, in colour.

    A channel without a model is grey. What `test_difference` has found significant is outlined.

    Parameters
    ----------
    head
        What `predict`, `difference` or `test_difference` of `Results` gives for one curve.
    time
        The time of each row, such as ``a["time"]``. The result of a test knows its own.
    label
        The label of the colour bar. By default the name and unit of the values.
    ax
        The Matplotlib axes to draw into. By default a new figure is made.

    Returns
    -------
    matplotlib.figure.Figure
        The figure that was drawn into.

    Examples
    --------
    >>> results = md.open_results("results.zarr")
    >>> a = pd.DataFrame({"time": np.arange(0, 400, 20), "type": "word"})
    >>> figure = md.plot.channel_time(results.predict(a, random=False), a["time"])
    """
    curves = _HeadCurves.of(head, time)
    n_channels = len(curves.channels)
    (panel,) = canvas.panels(ax, inches=inches_for(n_channels))
    colours = curves.colours(curves.values)
    across, down = _edges(curves.times), np.arange(n_channels + 1) - 0.5
    scale: dict[str, Any] = {"cmap": colours.get_cmap(), "norm": colours.norm}
    panel.pcolormesh(across, down, curves.values, rasterized=True, **scale)
    _outline(panel, across, down, curves.significant)
    step = -(-n_channels // _MOST_NAMES)
    names = [canvas.literal(name, 20) for name in curves.channels[::step]]
    size = None if len(names) < 10 else 6
    panel.set_yticks(range(0, n_channels, step), names, fontsize=size)
    panel.tick_params(axis="y", length=2)
    panel.set_ylim(down[-1], down[0])
    canvas.colour_bar(colours, [panel], label or curves.label, aspect=max(20, len(names) // 2))
    canvas.label_axes(
        panel, labels.with_unit(*curves.time_label), "channel", curves.significance_note("outlined")
    )
    return canvas.figure_of(panel)


def inches_for(n_channels: int) -> tuple[float, float]:
    return 6.0, 2.2 + 0.08 * min(n_channels, _MOST_NAMES)


def scalp(
    values: xarray.Dataset | xarray.DataArray | pd.Series,
    positions: ArrayLike | pd.DataFrame,
    time: ArrayLike | None = None,
    *,
    at: float | Sequence[float] | None = None,
    label: str | None = None,
    ax: canvas.AxesLike = None,
) -> Figure:
    """Plot maps of the scalp, with the nose up.

    A channel without a value is a cross. What `test_difference` has found significant is a white
    dot.

    Parameters
    ----------
    values
        One number for each channel, or what `channel_time` takes.
    positions
        `Results.positions`, or another array with a row for each channel: x to the right, y to the
        front and, unless they are flat already, z up. A DataFrame has those columns, and is indexed
        by channel.
    time
        The time of each row, such as ``a["time"]``. The result of a test knows its own.
    at
        The times to map, each at the nearest row. By default up to six round ones.
    label
        The label of the colour bar. By default the name and unit of the values.
    ax
        The Matplotlib axes to draw into. By default a new figure is made.

    Returns
    -------
    matplotlib.figure.Figure
        The figure that was drawn into.

    Examples
    --------
    >>> values = pd.Series({"Fz": 1.0, "Cz": 2.0, "Pz": -1.0})
    >>> figure = md.plot.scalp(values, [[0, 1], [0, 0], [0, -1]])
    """
    if isinstance(values, xarray.Dataset):
        curves = _HeadCurves.of(values, time)
        columns = curves.nearest(at)
        titles = [labels.shown(float(curves.times[k]), curves.time_label[1]) for k in columns]
    elif time is None and at is None:
        curves, columns, titles = _HeadCurves.single(values), [0], [""]
    else:
        raise InputError("`time` and `at` go with a whole Dataset. These values are one map.")
    places = flattened(_positions_of(curves.channels, positions))
    is_placed = np.isfinite(places).all(axis=1)
    shown = curves.values[is_placed][:, columns]
    inches = (1.7, 2.1) if len(columns) > 2 else (3.4 / len(columns) ** 0.5, 2.7)
    axes, colours = canvas.panels(ax, len(columns), inches, columns=6), curves.colours(shown)
    for panel, column, heights, title in zip(axes, columns, shown.T, titles, strict=True):
        marked = curves.significant[is_placed, column]
        draw_scalp(panel, places[is_placed], heights, marked, colours)
        panel.set_title(canvas.literal(title), fontsize="medium")
    canvas.colour_bar(colours, axes, label or curves.label, shrink=0.75, aspect=14)
    unplaced = f"channels with no position: {np.sum(~is_placed)}" * (not is_placed.all())
    if note := "; ".join(filter(None, [curves.significance_note("white dots"), unplaced])):
        for panel in axes:
            panel.set_ylim(bottom=1.25 * panel.get_ylim()[0])
        # It may run on below the other maps, and must not push them apart.
        axes[0].text(0, 0, note, transform=axes[0].transAxes, size="small").set_in_layout(False)
    return canvas.figure_of(axes[0])


@dataclass(frozen=True, eq=False)
class _HeadCurves:
    """`values` and `significant` are over (channel, time), with the times ascending."""

    channels: list[str]
    values: Floats
    label: str
    times: Floats
    significant: Bools
    time_label: tuple[str, str | None] = ("time", None)
    criterion: str = ""

    @classmethod
    def of(cls, head: Any, time: Any) -> "_HeadCurves":
        if not (
            isinstance(head, xarray.Dataset)
            and "fit" in head
            and "channel" in head["fit"].dims
            and head["fit"].ndim == 2
        ):
            raise InputError("Pass what predict, difference or test_difference of Results gives.")
        if time is None and "time" in head.coords:
            time = head["time"].rename(head["time"].attrs.get("long_name", "time"))
        fit = head["fit"].transpose("channel", ...)
        times = times_of_curve(time, fit.shape[-1])
        order, name = np.argsort(times), str(getattr(time, "name", None) or "time")
        unit = head.attrs.get("time_units") if name == head.attrs.get("time_column") else None
        significant, criterion = np.zeros(fit.shape, dtype=bool), ""
        if "p_corrected" in head:
            alpha = round(1 - head.attrs.get("level", 0.95), 12)
            significant = head["p_corrected"].transpose(*fit.dims).to_numpy() <= alpha
            criterion = labels.with_unit(f"corrected p ≤ {alpha:g}", head.attrs.get("method"))
        return cls(
            [str(channel) for channel in head["channel"].to_numpy()],
            fit.to_numpy()[:, order],
            _label_of(fit),
            times[order].astype(float),
            significant[:, order],
            name_and_unit(name, {name: unit} if unit else {}),
            criterion,
        )

    @classmethod
    def single(cls, values: Any) -> "_HeadCurves":
        if isinstance(values, xarray.DataArray) and values.ndim == 1:
            label, values = _label_of(values), values.to_series()
        elif isinstance(values, pd.Series):
            label = str(values.name or "")
        else:
            raise InputError("values must be a Series with one number for each channel, by name.")
        if values.dtype.kind not in "fiub":
            raise InputError(f"A scalp map takes numbers, and these values are {values.dtype}.")
        numbers = values.to_numpy(float, na_value=np.nan)[:, None]
        unmarked = np.zeros(numbers.shape, dtype=bool)
        return cls(list(map(str, values.index)), numbers, label, np.zeros(1), unmarked)

    def nearest(self, at: Any) -> list[int]:
        first, last = self.times[[0, -1]]
        if at is None:
            at = marks.round_steps(first, last, _N_MAPS)
        wanted = np.ravel(at)
        is_valid = wanted.dtype.kind in "fiu" and 0 < len(wanted) <= _MOST_MAPS
        known = Range(self.time_label[0], first, last, is_time=True)
        if not (is_valid and ((first <= wanted) & (wanted <= last)).all()):
            advice = known.unit_advice(wanted) if is_valid and np.isfinite(wanted).all() else ""
            message = f"at={at!r}: give up to {_MOST_MAPS} times from {first:g} to {last:g}."
            raise InputError(f"{message} {advice}".rstrip())
        if doubt := known.doubt(wanted, "curves'"):
            warn_caller(doubt)
        return list(dict.fromkeys(np.abs(self.times - wanted[:, None]).argmin(axis=1).tolist()))

    def colours(self, shown: Floats) -> ScalarMappable:
        is_signed = self.label.startswith(DIFFERENCE_IN) or bool((self.values < 0).any())
        name, scale = marks.colour_scale(shown, is_signed=is_signed)
        return ScalarMappable(scale, colormaps[name].with_extremes(bad=canvas.BLANK))

    def significance_note(self, mark: str) -> str:
        if not self.criterion:
            return ""
        found = self.significant.any()
        return f"{mark}: {self.criterion}" if found else f"no {self.criterion}"


def _label_of(values: xarray.DataArray) -> str:
    name = values.attrs.get("long_name", values.name or "")
    return labels.with_unit(str(name), values.attrs.get("units"))


def _edges(times: Floats) -> Floats:
    if len(times) == 1:
        return times + np.array([-0.5, 0.5])
    middles = (times[1:] + times[:-1]) / 2
    return np.r_[2 * times[0] - middles[0], middles, 2 * times[-1] - middles[-1]]


def _outline(ax: Axes, across: Floats, down: Floats, inside: Bools) -> None:
    """Along the borders of the cells, where a contour line would cut their corners."""
    padded = np.pad(inside, 1)
    upright = np.argwhere(padded[1:-1, 1:] != padded[1:-1, :-1])
    level = np.argwhere(padded[1:, 1:-1] != padded[:-1, 1:-1])
    segments = [[(across[k], down[j]), (across[k], down[j + 1])] for j, k in upright]
    segments += [[(across[k], down[j]), (across[k + 1], down[j])] for j, k in level]
    lines = LineCollection(segments, color="black", linewidth=0.7, capstyle="projecting", zorder=3)
    ax.add_collection(lines)


def _positions_of(channels: Sequence[str], positions: Any) -> Floats:
    if positions is None:
        raise InputError(
            "There are no positions. Import the study with them, or pass a DataFrame of x, y and z."
        )
    if isinstance(positions, pd.DataFrame):
        if not {"x", "y"} <= set(positions.columns):
            raise InputError(f"positions needs x and y, but has {listing(positions.columns)}.")
        by_name = positions.filter(["x", "y", "z"]).rename(index=lambda name: str(name).casefold())
        by_name = by_name[~by_name.index.duplicated()]
        positions = by_name.reindex([channel.casefold() for channel in channels])
    found = np.asarray(positions)
    if found.dtype.kind not in "fiu" or found.shape not in [(len(channels), n) for n in (2, 3)]:
        raise InputError(
            f"positions must have 2 or 3 numbers for each of the {len(channels)} channels, and has "
            f"the shape {found.shape}. For some of the channels, pass a DataFrame indexed by name."
        )
    if not np.isfinite(found).all(axis=1).any():
        raise InputError(f"positions has none of the channels {listing(channels)}.")
    return found.astype(float)
