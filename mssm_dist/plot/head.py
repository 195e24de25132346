"""The picture of all channels over time."""

from typing import Any

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Colormap
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from mssm_dist.arrays import Bools, Floats
from mssm_dist.plot import canvas, labels, marks
from mssm_dist.plot.head_curves import HeadCurves, Limits

_MOST_NAMES, _MOST_COLUMNS = 70, 3


def channel_time(
    head: xarray.Dataset | xarray.DataArray,
    time: ArrayLike | None = None,
    *,
    vlim: Limits = None,
    cmap: str | Colormap | None = None,
    label: str | None = None,
    ax: canvas.AxesLike = None,
) -> Figure:
    """Plot the `fit` of every channel over time, in colour, with a panel for each contrast.

    A channel without a model is grey. What a test has found significant is outlined. A joint test
    has one panel, with its F.

    Parameters
    ----------
    head
        What `curves` or `test` of an `Effect` gives, or `predict`, `difference` or
        `test_difference` of `Results` for one curve. One variable, such as ``test.statistic``, is
        drawn without outlines.
    time
        The time of each row, such as ``a["time"]``. An effect and a test know their own.
    vlim
        The ends of the colour scale, such as (-4, 4), or 4 for the same. By default the values'
        own, with zero in the middle for a difference or a slope.
    cmap
        A Matplotlib colour map, or its name.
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
    >>> figure = md.plot.channel_time(results.effect("type", times=range(0, 400, 20)).curves())
    """
    curves = HeadCurves.of(head, time, maps_f=True)
    curves.require_channels()
    n_panels, n_channels, _ = curves.values.shape
    colours = curves.colours(curves.values, vlim, cmap)
    axes = canvas.panels(ax, n_panels, _panel_inches(n_channels, n_panels), _MOST_COLUMNS)
    across, down = marks.edges(curves.times), np.arange(n_channels + 1) - 0.5
    scale: dict[str, Any] = {"cmap": colours.get_cmap(), "norm": colours.norm}
    for panel, name, values, significant in zip(
        axes, curves.contrasts, curves.values, curves.significant, strict=True
    ):
        panel.pcolormesh(across, down, values, rasterized=True, **scale)
        _outline(panel, across, down, significant)
        _name_channels(panel, curves)
        canvas.label_axes(panel, labels.with_unit(*curves.time_label), "channel")
        canvas.title(panel, name, curves.significance_note("outlined", significant))
    aspect = max(20, min(n_channels, _MOST_NAMES) // 2)
    canvas.colour_bar(colours, axes, label or curves.label, aspect=aspect)
    return canvas.figure_of(axes[0])


def inches_for(n_channels: int, n_panels: int = 1) -> tuple[float, float]:
    """The size of the whole figure."""
    n_rows, n_columns = canvas.grid_shape(n_panels, _MOST_COLUMNS)
    width, height = _panel_inches(n_channels, n_panels)
    return n_columns * width, n_rows * height


def _panel_inches(n_channels: int, n_panels: int) -> tuple[float, float]:
    return 6.0 if n_panels == 1 else 4.4, 2.4 + 0.08 * min(n_channels, _MOST_NAMES)


def _name_channels(ax: Axes, curves: HeadCurves) -> None:
    """A line sets the regions apart from the electrodes."""
    count = len(curves.channels)
    step = -(-count // _MOST_NAMES)
    names = [canvas.literal(name, 20) for name in curves.channels[::step]]
    ax.set_yticks(range(0, count, step), names, fontsize=None if len(names) < 10 else 6)
    ax.tick_params(axis="y", length=2)
    ax.set_ylim(count - 0.5, -0.5)
    for last in np.flatnonzero(np.diff(curves.is_region)):
        ax.axhline(last + 0.5, color="white", linewidth=2)


def _outline(ax: Axes, across: Floats, down: Floats, inside: Bools) -> None:
    """Along the borders of the cells, where a contour line would cut their corners."""
    padded = np.pad(inside, 1)
    upright = np.argwhere(padded[1:-1, 1:] != padded[1:-1, :-1])
    level = np.argwhere(padded[1:, 1:-1] != padded[:-1, 1:-1])
    segments = [[(across[k], down[j]), (across[k], down[j + 1])] for j, k in upright]
    segments += [[(across[k], down[j]), (across[k + 1], down[j])] for j, k in level]
    lines = LineCollection(segments, color="black", linewidth=0.7, capstyle="projecting", zorder=3)
    ax.add_collection(lines)
