"""Maps of the scalp, at times or over windows."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray
from matplotlib.colors import Colormap
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from mssm_dist.errors import InputError
from mssm_dist.model.newdata import warn_caller
from mssm_dist.model.ranges import Range
from mssm_dist.plot import canvas, labels, marks
from mssm_dist.plot.head_curves import HeadCurves, Limits
from mssm_dist.plot.topography import draw_scalp, flattened, positions_of

Window = Sequence[float]

_N_MAPS, _MOST_MAPS, _MOST_COLUMNS = 5, 36, 6


def scalp(
    values: xarray.Dataset | xarray.DataArray | pd.Series,
    positions: ArrayLike | pd.DataFrame | None = None,
    time: ArrayLike | None = None,
    *,
    at: float | Sequence[float] | None = None,
    window: Window | Sequence[Window] | Mapping[str, Window] | None = None,
    vlim: Limits = None,
    cmap: str | Colormap | None = None,
    label: str | None = None,
    ax: canvas.AxesLike = None,
) -> Figure:
    """Plot maps of the scalp, with the nose up and a row for each contrast.

    A channel without a value is a cross, and regions are left out. A white dot is a channel that a
    test has found significant at that time, or at any time of that window.

    Parameters
    ----------
    values
        What `channel_time` takes, or one number for each channel, or for each channel and contrast
        as in a column of `Effect.measure`.
    positions
        `Results.positions`, or another array with a row for each channel: x to the right, y to the
        front and, unless they are flat already, z up. A DataFrame has those columns, and is indexed
        by channel. An effect knows its own.
    time
        The time of each row, such as ``a["time"]``. An effect and a test know their own.
    at
        The times to map, each at the nearest row. By default up to six round ones.
    window
        In place of `at`, map the mean over these times, with both ends: (300, 500), a list of such
        pairs, or {"N400": (300, 500)}.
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
    >>> values = pd.Series({"Fz": 1.0, "Cz": 2.0, "Pz": -1.0})
    >>> figure = md.plot.scalp(values, [[0, 1], [0, 0], [0, -1]])
    """
    curves, maps = _maps(values, time, at, window)
    places = flattened(positions_of(curves.channels, positions, values))
    is_placed = np.isfinite(places).all(axis=1) & ~curves.is_region
    shown = np.stack([curves.values[:, is_placed][..., k].mean(axis=2) for _, k in maps], axis=1)
    marked = np.stack([curves.significant[:, is_placed][..., k].any(axis=2) for _, k in maps], 1)
    colours, (n_contrasts, n_maps, _) = curves.colours(shown, vlim, cmap), shown.shape
    axes = canvas.panels(ax, n_contrasts * n_maps, *_arrangement(n_contrasts, n_maps))
    for panel, (row, column) in zip(axes, np.ndindex(n_contrasts, n_maps), strict=True):
        draw_scalp(panel, places[is_placed], shown[row, column], marked[row, column], colours)
        # The contrast stands once in its row, over the map in the middle.
        is_named = column == (n_maps - 1) // 2
        name = curves.contrasts[row] * is_named
        canvas.title(panel, name, maps[column][0], width=24 + 8 * min(n_maps, 5), size="medium")
    n_rows = canvas.grid_shape(len(axes), _arrangement(n_contrasts, n_maps)[1])[0]
    canvas.colour_bar(colours, axes, label or curves.label, shrink=0.75 / n_rows**0.5, aspect=14)
    n_unplaced = np.sum(~is_placed & ~curves.is_region)
    unplaced = f"channels with no position: {n_unplaced}" * bool(n_unplaced)
    dots = curves.significance_note("white dots", marked)
    if dots and window is not None:
        dots += ("\n" if len(axes) == 1 else " ") + "in the window"
    if note := "\n".join(filter(None, [dots, unplaced])):
        for panel in axes:
            panel.set_ylim(bottom=(1.3 + 0.2 * note.count("\n")) * panel.get_ylim()[0])
        # It may run on below the other maps, and must not push them apart.
        last = axes[-n_maps] if 1 < n_maps <= _MOST_COLUMNS else axes[0]
        last.text(0, 0, note, transform=last.transAxes, size="small").set_in_layout(False)
    return canvas.figure_of(axes[0])


def inches_for(n_contrasts: int, n_maps: int) -> tuple[float, float]:
    """The size of the whole figure."""
    (width, height), columns = _arrangement(n_contrasts, n_maps)
    n_rows, n_columns = canvas.grid_shape(n_contrasts * n_maps, columns)
    return n_columns * width, n_rows * height


def _arrangement(n_contrasts: int, n_maps: int) -> tuple[tuple[float, float], int]:
    """The size of a map with its share of the colour bar, and the number of maps in a row."""
    columns = min(n_contrasts, 4) if n_maps == 1 else n_maps if n_contrasts > 1 else _MOST_COLUMNS
    across = min(columns, n_contrasts * n_maps)
    side = 1.7 if across > 4 else 2.2 if across > 1 else 2.7
    return (side + 1.1 / across, side + 0.8), columns


def _maps(
    values: Any, time: Any, at: Any, window: Any
) -> tuple[HeadCurves, list[tuple[str, list[int]]]]:
    """The curves, and each map's title with the rows that it averages."""
    dims = set(getattr(values, "dims", ())) - {"channel", "contrast"}
    is_one_map = isinstance(values, xarray.DataArray) and (values.ndim == 1 or not dims)
    if is_one_map or not isinstance(values, xarray.Dataset | xarray.DataArray):
        if not (time is None and at is None and window is None):
            raise InputError("`time`, `at` and `window` go with curves. These values are one map.")
        return HeadCurves.of_numbers(values), [("", [0])]
    curves = HeadCurves.of(values, time, maps_f=True)
    curves.require_channels()
    if window is None:
        unit = curves.time_label[1]
        return curves, [(labels.shown(curves.times[k], unit), [k]) for k in _nearest(curves, at)]
    if at is not None:
        raise InputError("Give either `at`, for single times, or `window`.")
    return curves, [_window(curves, name, ends) for name, ends in _named_windows(window)]


def _require_inside(curves: HeadCurves, wanted: Any, is_valid: bool, message: str) -> None:
    first, last = curves.times[[0, -1]]
    known = Range(curves.time_label[0], first, last, is_time=True)
    if not (is_valid and ((first <= wanted) & (wanted <= last)).all()):
        advice = known.unit_advice(wanted) if is_valid and np.isfinite(wanted).all() else ""
        raise InputError(f"{message} from {first:g} to {last:g}. {advice}".rstrip())
    if doubt := known.doubt(wanted, "curves'"):
        warn_caller(doubt)


def _nearest(curves: HeadCurves, at: Any) -> list[int]:
    if at is None:
        at = marks.round_steps(curves.times[0], curves.times[-1], _N_MAPS)
    wanted = np.ravel(at)
    is_valid = wanted.dtype.kind in "fiu" and 0 < len(wanted) <= _MOST_MAPS
    _require_inside(curves, wanted, is_valid, f"at={at!r}: give up to {_MOST_MAPS} times")
    return list(dict.fromkeys(np.abs(curves.times - wanted[:, None]).argmin(axis=1).tolist()))


def _named_windows(window: Any) -> list[tuple[str, Any]]:
    if isinstance(window, Mapping):
        found = [(str(name), ends) for name, ends in window.items()]
    else:
        are_pairs = pd.api.types.is_list_like(window) and all(map(np.ndim, window))
        found = [("", ends) for ends in (window if are_pairs else [window])]
    if not 0 < len(found) <= _MOST_MAPS:
        raise InputError(f"window has {len(found)} windows. Give 1 to {_MOST_MAPS}.")
    return found


def _window(curves: HeadCurves, name: str, given: Any) -> tuple[str, list[int]]:
    ends, times = np.ravel(given), curves.times
    is_valid = ends.dtype.kind in "fiu" and len(ends) == 2 and bool(ends[0] <= ends[1])
    # An epoch's nominal end may lie up to a step beyond its last sample.
    step = np.diff(times).max(initial=0)
    is_near = is_valid and times[0] - step <= ends[0] and ends[1] <= times[-1] + step
    wanted = np.clip(ends, times[0], times[-1]) if is_near else ends
    _require_inside(curves, wanted, is_valid, f"window={given!r}: give a start and an end")
    rows = np.flatnonzero((ends[0] <= times) & (times <= ends[1])).tolist()
    if not rows:
        raise InputError(f"window={given!r} holds none of the curves' times. Widen it.")
    span = f"{labels.shown(float(ends[0]))} to {labels.shown(float(ends[1]), curves.time_label[1])}"
    return ", ".join(filter(None, [name, span])), rows
