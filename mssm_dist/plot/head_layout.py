"""The curves of all channels, each at its place on the scalp."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from mssm_dist.arrays import Floats
from mssm_dist.plot import canvas, labels, marks
from mssm_dist.plot.effect_curves import require_few_contrasts
from mssm_dist.plot.head_curves import HeadCurves
from mssm_dist.plot.topography import draw_head, flattened, positions_of

_ASPECT, _WIDEST, _FILL = 0.75, 0.7, 0.9


def layout(
    head: xarray.Dataset | xarray.DataArray,
    positions: ArrayLike | pd.DataFrame | None = None,
    time: ArrayLike | None = None,
    *,
    ax: canvas.AxesLike = None,
) -> Figure:
    """Plot every channel's curves at its place on the scalp, with the nose up.

    All have the scale that is drawn in the corner, with positive up. A curve is thick where a test
    has found it significant. Regions and channels without a position are left out.

    Parameters
    ----------
    head
        What `channel_time` takes. Each contrast is a curve.
    positions
        `Results.positions`, or others as for `scalp`. An effect knows its own.
    time
        The time of each row, such as ``a["time"]``. An effect and a test know their own.
    ax
        The Matplotlib axes to draw into. By default a new figure is made.

    Returns
    -------
    matplotlib.figure.Figure
        The figure that was drawn into.

    Examples
    --------
    >>> means = md.open_results("results.zarr").means("type", times=range(0, 400, 20))
    >>> figure = md.plot.layout(means.curves(), [[0, 0], [0, -1], [0, 1]])
    """
    curves = HeadCurves.of(head, time)
    curves.require_channels()
    require_few_contrasts(curves)
    places = flattened(positions_of(curves.channels, positions, head))
    placed = np.flatnonzero(np.isfinite(places).all(axis=1) & ~curves.is_region)
    box = _Box.of(places[placed], curves.times, curves.values[:, placed])
    (panel,) = canvas.panels(ax, inches=inches_for(len(placed)))
    draw_head(panel, canvas.BLANK)
    for slot in placed.tolist():
        entries = _draw_channel(panel, curves, slot, box, places[slot])
    reach = max(1.15, np.abs(places[placed]).max() + box.width / 2 + 0.03)
    _draw_scale(panel, curves, box, reach)
    panel.set(xlim=(-reach, reach), ylim=(-reach - box.width / 2, reach), aspect="equal")
    panel.set_axis_off()
    if len(entries) > 1:
        canvas.legend(panel, entries, place="lower right")
    subject = ": ".join(filter(None, [curves.contrasts[0] * (len(entries) == 1), curves.label]))
    n_unplaced = np.sum(~curves.is_region) - len(placed)
    unplaced = f"channels with no position: {n_unplaced}" * bool(n_unplaced)
    detail = "; ".join(filter(None, [curves.significance_note("thick"), unplaced]))
    canvas.title(panel, subject, detail, 80, "medium")
    return canvas.figure_of(panel)


def inches_for(n_channels: int) -> tuple[float, float]:
    side = float(np.clip(1.2 * np.sqrt(n_channels), 6, 11))
    return side, side + 0.6


@dataclass(frozen=True)
class _Box:
    """The room of one channel, and the times and values that fill it."""

    width: float
    times: tuple[float, float]
    values: tuple[float, float]

    @classmethod
    def of(cls, places: Floats, times: Floats, values: Floats) -> "_Box":
        """As wide as most electrodes' neighbours allow. A few close pairs may overlap."""
        apart = (np.abs(places[:, None] - places) / (1, _ASPECT)).max(axis=2)
        nearest = np.where(apart > 0, apart, _WIDEST).min(axis=1)
        known = np.append(values[np.isfinite(values)], 0)
        width = _FILL * min(_WIDEST, float(np.quantile(nearest, 0.2)))
        return cls(width, (times[0], times[-1]), (known.min(), known.max() + (not known.any())))

    def at(self, centre: Floats, times: ArrayLike, values: ArrayLike) -> tuple[Floats, Floats]:
        half = np.array([-0.5, 0.5]) * self.width
        x = np.interp(np.asarray(times, float), self.times, centre[0] + half)
        return x, np.interp(np.asarray(values, float), self.values, centre[1] + _ASPECT * half)


def _draw_cross(ax: Axes, box: _Box, centre: Floats, colour: str) -> None:
    """The axes of one channel, which meet at zero, or else at the nearest time."""
    for line in (box.at(centre, box.times, [0, 0]), box.at(centre, [0, 0], box.values)):
        ax.plot(*line, color=colour, linewidth=0.6, zorder=1.9)


def _draw_channel(
    ax: Axes, curves: HeadCurves, slot: int, box: _Box, centre: Floats
) -> list[tuple[Artist, str]]:
    _draw_cross(ax, box, centre, canvas.RULE)
    entries: list[tuple[Artist, str]] = []
    for row, (dashes, colour) in zip(range(len(curves.contrasts)), marks.styles(), strict=False):
        x, y = box.at(centre, curves.times, curves.values[row, slot])
        (line,) = ax.plot(x, y, color=colour, linestyle=dashes, linewidth=0.8)
        if (significant := curves.significant[row, slot]).any():
            thick = np.where(significant, y, np.nan)
            ax.plot(x, thick, ".-", color=colour, linewidth=2, markersize=2, solid_capstyle="round")
        entries.append((line, curves.contrasts[row]))
    left, top = box.at(centre, 0, box.values[1])
    name = canvas.literal(curves.channels[slot], 12)
    size = 7 if len(curves.channels) > 20 else 9
    ax.annotate(name, (float(left), float(top)), (0, 2), textcoords="offset points", size=size)
    return entries


def _draw_scale(ax: Axes, curves: HeadCurves, box: _Box, reach: float) -> None:
    centre = np.array([-reach + box.width / 2 + 0.1, -reach])
    _draw_cross(ax, box, centre, canvas.INK)
    for value in filter(None, box.values):
        x, y = box.at(centre, 0, value)
        text = labels.shown(float(f"{value:.2g}"))
        ax.text(float(x) - 0.01, float(y), text, size=7, ha="right", va="center")
    first, last = (float(end) for end in box.times)
    x, y = box.at(centre, last, 0)
    span = f"{labels.shown(first)} to {labels.shown(last, curves.time_label[1])}"
    ax.text(float(x) + 0.05, float(y), canvas.literal(span), size=7, va="center")
