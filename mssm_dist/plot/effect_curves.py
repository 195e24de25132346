"""The curves of an effect at one channel, with their bands and their significant times."""

import numpy as np
import pandas as pd
import xarray
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mssm_dist.errors import InputError
from mssm_dist.plot import canvas, labels, marks
from mssm_dist.plot.head_curves import HeadCurves

# As shares of the axes' height.
_BAR, _BAR_STEP = 0.02, 0.032


def draw_effect(head: xarray.Dataset, ax: canvas.AxesLike) -> Figure:
    curves = HeadCurves.of(head)
    if len(curves.channels) > 1:
        raise InputError(
            f"These are the curves of {len(curves.channels)} channels. Choose one, as in "
            f".sel(channel={curves.channels[0]!r}), or draw them all with plot.layout."
        )
    require_few_contrasts(curves)
    lower, upper = curves.band or (curves.values, curves.values)
    columns = {"fit": curves.values, "lower": lower, "upper": upper}
    found = [
        marks.Curve(name, curves.times, pd.DataFrame({c: v[k, 0] for c, v in columns.items()}))
        for k, name in enumerate(curves.contrasts)
    ]
    (panel,) = canvas.panels(ax)
    entries = marks.draw_curves(panel, found)
    canvas.zero_line(panel)
    _draw_bars(panel, curves)
    if len(entries) > 1:
        canvas.legend(panel, entries)
    canvas.label_axes(panel, labels.with_unit(*curves.time_label), curves.label)
    subject = [curves.channels[0], curves.contrasts[0] * (len(entries) == 1)]
    detail = [curves.band_label, curves.significance_note("bars")]
    canvas.title(panel, ": ".join(filter(None, subject)), "; ".join(filter(None, detail)), 60)
    return canvas.figure_of(panel)


def require_few_contrasts(curves: HeadCurves) -> None:
    if len(curves.contrasts) > marks.MOST_CURVES:
        raise InputError(
            f"There are {len(curves.contrasts)} curves, and {marks.MOST_CURVES} can be told apart. "
            "Choose some with .sel(contrast=[...])."
        )


def _draw_bars(ax: Axes, curves: HeadCurves) -> None:
    """Below the curves, in their colours. A joint test has one bar, which belongs to none."""
    colours = [canvas.INK] if curves.is_joint else [colour for _, colour in _styles(curves)]
    bars = [
        (c, row) for c, row in zip(colours, curves.significant[:, 0], strict=False) if row.any()
    ]
    if not bars:
        return
    low, high = ax.get_ylim()
    ax.set_ylim(high - (high - low) / (1 - _BAR_STEP * len(bars)), high)
    edges = np.clip(marks.edges(curves.times), *curves.times[[0, -1]])
    for place, (colour, row) in enumerate(bars):
        starts, stops = edges[np.flatnonzero(np.diff(row, prepend=0, append=0))].reshape(-1, 2).T
        spans, bottom = np.c_[starts, stops - starts].tolist(), 0.012 + _BAR_STEP * place
        ax.broken_barh(
            spans, (bottom, _BAR), transform=ax.get_xaxis_transform(), color=colour, linewidth=0
        )


def _styles(curves: HeadCurves) -> list[tuple[str, str]]:
    return [style for style, _ in zip(marks.styles(), curves.contrasts, strict=False)]
