"""Draw fitted curves and their bands against the curves that generated the data."""

from itertools import cycle

import matplotlib
import numpy as np
import pandas as pd
import xarray
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from mssm_dist.arrays import Floats
from mssm_dist.plot.canvas import BAND_OPACITY, COLOURS, INK, RULE

_DASHES = (0, (3, 2))
_MOST_COLUMNS = 3


# Names are text: a `$` in one must not start a formula.
@matplotlib.rc_context({"text.parse_math": False, "text.usetex": False})
def curves_against_truth(
    curves: xarray.Dataset, time: pd.Series, condition: pd.Series, title: str
) -> Figure:
    """A panel for each channel, and in it a curve for each condition.

    `curves` has `fit`, `lower`, `upper` and `truth` over (channel, row), in microvolts, with 95 %
    bands. `time`, in milliseconds, and `condition` describe the rows.
    """
    n_channels = curves.sizes["channel"]
    n_columns = min(n_channels, _MOST_COLUMNS)
    n_rows = -(-n_channels // n_columns)
    figure = Figure(figsize=(4 * n_columns, 2.9 * n_rows + 1))
    figure.set_layout_engine("constrained", w_pad=0.12, h_pad=0.1)
    panels = figure.subplots(n_rows, n_columns, sharex=True, sharey=True, squeeze=False)
    colours = dict(zip(condition.unique(), cycle(COLOURS)))
    for position, panel in enumerate(panels.flat[:n_channels]):
        channel = curves.isel(channel=position)
        _frame(panel, str(channel["channel"].item()))
        for level, colour in colours.items():
            rows = np.flatnonzero(condition == level)
            _curve(panel, time.to_numpy()[rows], channel.isel(row=rows), colour)
    for panel in panels.flat[n_channels:]:
        panel.remove()
    for panel in panels[-1]:
        panel.set_xlabel("Time after the stimulus (ms)", color=INK)
    for panel in panels[:, 0]:
        panel.set_ylabel("Potential (µV)", color=INK)
    figure.suptitle(title, color=INK, fontsize=14)
    _legend(figure, colours)
    return figure


def _frame(panel: Axes, name: str) -> None:
    panel.set_title(name, loc="left", color=INK, fontweight="bold")
    panel.axhline(0, color=RULE, linewidth=1, zorder=0)
    panel.margins(x=0)
    panel.spines[["top", "right"]].set_visible(False)
    panel.spines[["left", "bottom"]].set_color(RULE)
    panel.tick_params(color=RULE, labelcolor=INK, labelsize=9)


def _curve(panel: Axes, time: Floats, curve: xarray.Dataset, colour: str) -> None:
    panel.fill_between(
        time, curve["lower"], curve["upper"], color=colour, alpha=BAND_OPACITY, linewidth=0
    )
    panel.plot(time, curve["fit"], color=colour, linewidth=1.8)
    panel.plot(time, curve["truth"], color=INK, linewidth=0.9, linestyle=_DASHES, zorder=3)


def _legend(figure: Figure, colours: dict[object, str]) -> None:
    handles: list[Artist] = [Line2D([], [], color=colour, lw=2.5) for colour in colours.values()]
    handles.append(Patch(color=INK, alpha=BAND_OPACITY, linewidth=0))
    handles.append(Line2D([], [], color=INK, linewidth=0.9, linestyle=_DASHES))
    labels = [*map(str, colours), "95 % pointwise band", "truth"]
    figure.legend(handles, labels, loc="outside lower center", ncols=len(labels), frameon=False)
