"""The marks that several pictures share: curves with bands, and surfaces."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import cycle, product
from numbers import Real

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator
from scipy import special

from mssm_dist.arrays import Floats
from mssm_dist.errors import InputError
from mssm_dist.plot import canvas

N_POINTS, N_SURFACE_POINTS = 200, 60
TOO_FAR = 0.1
NOT_BLANKED = "not blanked: the data are missing"

_DASHES = ("solid", "dashed", "dotted", "dashdot")
MOST_CURVES = len(_DASHES) * len(canvas.COLOURS)
_MOST_QUANTILES = 1000


@dataclass(frozen=True, eq=False)
class Curve:
    """`values` has `fit`, `lower` and `upper` at each of `x`."""

    name: str
    x: Floats
    values: pd.DataFrame


def styles() -> Iterator[tuple[str, str]]:
    """The dashes and the colour of one curve after another."""
    return cycle(product(_DASHES, canvas.COLOURS))


def draw_curves(
    ax: Axes, curves: Sequence[Curve], *, steps: bool = False
) -> list[tuple[Artist, str]]:
    """Gives the entries of their legend."""
    entries: list[tuple[Artist, str]] = []
    for curve, (dashes, colour) in zip(curves, styles(), strict=False):
        fit, lower, upper = (curve.values[name].to_numpy() for name in ("fit", "lower", "upper"))
        band = ax.fill_between(curve.x, lower, upper, color=colour, step="post" if steps else None)
        band.set(alpha=canvas.BAND_OPACITY, linewidth=0)
        (line,) = ax.plot(curve.x, fit, color=colour, linestyle=dashes, linewidth=1.6)
        line.set_drawstyle("steps-post" if steps else "default")
        entries.append((line, curve.name))
    ax.margins(x=0)
    return entries


def edges(times: Floats) -> Floats:
    """The borders of the stretches that the times stand for."""
    if len(times) == 1:
        return times + np.array([-0.5, 0.5])
    middles = (times[1:] + times[:-1]) / 2
    return np.r_[2 * times[0] - middles[0], middles, 2 * times[-1] - middles[-1]]


def round_steps(low: float, high: float, most: int) -> Floats:
    """The multiples of a round step in this range, with at most `most` steps between them."""
    steps = np.asarray(MaxNLocator(most + 1, steps=[1, 2, 2.5, 5, 10]).tick_values(low, high))
    inside = steps[(low <= steps) & (steps <= high)]
    return inside[-most - 1 :] if len(inside) else np.array([low])


def colour_scale(values: Floats, *, is_signed: bool) -> tuple[str, Normalize]:
    """Signed values get white at zero, and as much red as blue."""
    known = values[np.isfinite(values)]
    low, high = (float(known.min()), float(known.max())) if known.size else (0.0, 0.0)
    if is_signed:
        reach = max(-low, high) or 1.0
        return canvas.DIVERGING, Normalize(-reach, reach)
    margin = 0 if high > low else abs(high) / 100 or 1.0
    return canvas.SEQUENTIAL, Normalize(low - margin, high + margin)


def draw_surfaces(
    axes: Sequence[Axes], grid: Sequence[Floats], values: Floats, label: str, *, is_signed: bool
) -> None:
    """`values` has the shape (panel, x, y), and NaN where it stays blank."""
    colours, scale = colour_scale(values, is_signed=is_signed)
    assert scale.vmin is not None
    assert scale.vmax is not None
    levels = MaxNLocator(14, steps=[1, 2, 2.5, 5, 10]).tick_values(scale.vmin, scale.vmax)
    for ax, surface in zip(axes, values, strict=True):
        heights = np.ma.masked_invalid(surface.T)
        ax.set_facecolor(canvas.BLANK)
        image = ax.contourf(*grid, heights, levels=levels, cmap=colours)
        if heights.count():
            ax.contour(*grid, heights, levels, colors="#0008", linewidths=0.3, linestyles="solid")
    canvas.colour_bar(image, axes, label)


def draw_quantiles(ax: Axes, values: Floats) -> None:
    """Against the normal distribution's, with the line through the quartiles."""
    ordered, count = np.sort(values), len(values)
    normal = special.ndtri((np.arange(count) + 0.5) / count)
    # Even steps along the axis keep every point of the tails, and thin out the middle.
    kept = np.unique(np.searchsorted(normal, np.linspace(normal[0], normal[-1], _MOST_QUANTILES)))
    low, high = np.quantile(ordered, [0.25, 0.75])
    ends = normal[[0, -1]]
    ax.plot(ends, (low + high + ends * (high - low) / special.ndtri(0.75)) / 2, color=canvas.RULE)
    ax.plot(normal[kept], ordered[kept], "o", color=canvas.COLOURS[0], markersize=2.5)


def require_distance(too_far: object) -> None:
    if not isinstance(too_far, Real) or not float(too_far) >= 0:
        raise InputError(f"too_far={too_far!r}: use a share of the axes, such as 0.1.")
