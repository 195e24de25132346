"""The ERP image: single trials in colour, one above the other (Jung et al. 2001)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike
from scipy import ndimage

from mssm_dist.arguments import require_count
from mssm_dist.arrays import Floats, Ints
from mssm_dist.errors import InputError
from mssm_dist.model.model import FittedState, Model
from mssm_dist.model.quantities import name_and_unit, quantity
from mssm_dist.plot import canvas, labels, marks
from mssm_dist.plot.covariates import plotted_state
from mssm_dist.plot.head_curves import Limits, scale_between
from mssm_dist.plot.observed import without_neighbours
from mssm_dist.plot.trial_order import SortKey, Trials
from mssm_dist.terms.series import SERIES

_INCHES = (3.7, 4.2)
# A screen would drop most lines of a taller image.
_MOST_LINES = 400
_SHARE_IN_SCALE = 0.99
_IN_MS = {"ms": 1.0, "s": 1000.0}


def trials(
    model: Model,
    sort_by: str | ArrayLike | None = None,
    *,
    smooth: int = 1,
    vlim: Limits = None,
    ax: canvas.AxesLike = None,
    event: str | None = None,
) -> Figure:
    """Plot single trials in colour, sorted by a variable such as the reaction time.

    The panels share one scale. They show the observed signal, the fitted one with all random terms,
    and after overlap correction the signal minus the fitted responses to all other events. Samples
    that the fit did not use are grey.

    Parameters
    ----------
    model
        A fitted model that knows its series and time, such as ``results["Cz"]``.
    sort_by
        A column of the study, or a number for each trial in the study's order. "next:rt" is the lag
        to the next event "rt", and "previous:rt" that to the last, unless a break or another of the
        shown trials lies between. Trials without a value are left out. A variable in ms or s is
        drawn as a line. By default the trials keep their order.
    smooth
        The number of neighbouring trials in a moving average. Over 400 trials are always averaged.
    vlim
        The ends of the colour scale, such as (-4, 4), or 4 for the same. By default they take in
        99 % of the observed values.
    ax
        The Matplotlib axes to draw into. By default a new figure is made.
    event
        The event whose trials to show: its name, or a pattern.

    Returns
    -------
    matplotlib.figure.Figure
        The figure that was drawn into.

    Examples
    --------
    >>> figure = md.plot.trials(md.open_results("results.zarr")["Cz"], "w", smooth=5)
    """
    state = plotted_state(model)
    require_count("smooth", smooth)
    known = _trials_of(state)
    chosen, signals = known.event(event), _signals(model, state, known.table)
    is_shown = known.are_of(chosen)
    key = known.sort_key(sort_by, is_shown)
    has_data = np.isin(np.arange(len(is_shown)), known.of_rows[np.isfinite(signals["observed"])])
    kept = np.flatnonzero(is_shown & has_data & np.isfinite(key.values))
    if not len(kept):
        raise InputError("None of these trials has both a signal and a value of sort_by.")
    image = _Image.of(known, kept[np.argsort(key.values[kept], kind="stable")], smooth)
    values = {name: image.of_rows(each) for name, each in signals.items()}
    colours = _colours(values["observed"], vlim)
    axes, time = canvas.panels(ax, len(values), _INCHES), str(state.estimate.spec.time)
    count = f"{len(kept):,}" + f" of {is_shown.sum():,}" * bool(len(kept) < is_shown.sum())
    upward = [f"{count} trials", *[f"sorted by {key.name}"] * bool(key.name)]
    means = f"means of {image.window:,} trials" * (image.window > 1)
    detail = ", ".join(filter(None, [labels.source(state, chosen), means]))
    line = _as_times(key, name_and_unit(time, state.units)[1])
    for panel, (name, shown) in zip(axes, values.items(), strict=True):
        mesh = panel.pcolormesh(marks.edges(image.times), image.edges, shown, **colours)
        panel.set_autoscale_on(False)
        panel.set(xlim=marks.edges(image.times)[[0, -1]], ylim=image.edges[[0, -1]])
        panel.yaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
        panel.axvline(0, color=canvas.INK, linewidth=0.6, linestyle="dotted")
        if line is not None:
            panel.plot(line[image.order], np.arange(len(kept)) + 1, color="black", linewidth=1.2)
        canvas.label_axes(panel, labels.column_label(time, state.units), "")
        canvas.title(panel, name, detail, 48)
    axes[0].set_ylabel("\n".join(map(canvas.literal, upward)))
    canvas.colour_bar(mesh, axes, labels.with_unit(*quantity(state, "response")), extend="both")
    return canvas.figure_of(axes[0])


def _trials_of(state: FittedState) -> Trials:
    spec, table = state.estimate.spec, state.table()
    if not (
        spec.series and SERIES in table and pd.api.types.is_numeric_dtype(table.get(spec.time))
    ):
        raise InputError(
            "This picture needs to know the trials and their numeric time. Name them in the fit, "
            "as in series=['subject', 'trial'], time='time'."
        )
    if not spec.family.has_one_mean:
        raise InputError("This picture needs a model of the mean of one column. Use plot.curves.")
    return Trials(state, table)


def _signals(model: Model, state: FittedState, table: pd.DataFrame) -> dict[str, Floats]:
    """By the panels' titles, with a value for each row."""
    fitted = model.fitted()
    found = {"observed": fitted + model.residuals("response"), "fitted": fitted}
    if state.estimate.spec.overlap:
        found["neighbours' responses removed"] = without_neighbours(state, table)
    return found


@dataclass(frozen=True, eq=False)
class _Image:
    """The table's `rows` lie in these `cells`, of one trial after another in their `order`."""

    order: Ints
    times: Floats
    rows: Ints
    cells: Ints
    window: int
    stride: int

    @classmethod
    def of(cls, known: Trials, order: Ints, smooth: int) -> "_Image":
        lines = pd.Index(order).get_indexer(pd.Index(known.of_rows))
        moments = known.table[known.state.estimate.spec.time].to_numpy(float, na_value=np.nan)
        rows = np.flatnonzero((lines >= 0) & np.isfinite(moments))
        times, columns = np.unique(moments[rows], return_inverse=True)
        # Trials that have times of their own share even bins.
        if len(times) > 4 * (longest := np.bincount(lines[rows]).max()):
            times = np.linspace(times[0], times[-1], longest)
            columns = np.digitize(moments[rows], marks.edges(times)[1:-1])
        stride = -(-len(order) // _MOST_LINES)
        window = min(max(smooth, stride), len(order))
        return cls(order, times, rows, lines[rows] * len(times) + columns, window, stride)

    @property
    def edges(self) -> Floats:
        return np.r_[np.arange(0, len(self.order), self.stride), len(self.order)] + 0.5

    def of_rows(self, values: Floats) -> Floats:
        """The mean of the known values in each line's window of trials."""
        values, size = values[self.rows], len(self.order) * len(self.times)
        is_known, middles = np.isfinite(values), (self.edges[:-1] + self.edges[1:] - 1) // 2
        sums, counts = (
            ndimage.uniform_filter1d(
                np.bincount(self.cells, each, size).reshape(len(self.order), -1),
                self.window,
                axis=0,
                mode="constant",
            )[middles.astype(int)]
            for each in (np.where(is_known, values, 0), is_known)
        )
        return sums / np.where(counts * self.window > 0.5, counts, np.nan)


def _colours(observed: Floats, vlim: Limits) -> dict[str, Any]:
    """A few artefacts must not bleach all the rest."""
    ends = np.nanquantile(observed, [(1 - _SHARE_IN_SCALE) / 2, (1 + _SHARE_IN_SCALE) / 2])
    name, scale = marks.colour_scale(ends, is_signed=bool(ends[0] < 0 < ends[1]))
    return {
        "cmap": colormaps[name].with_extremes(bad=canvas.RULE),
        "norm": scale if vlim is None else scale_between(vlim, scale),
        "rasterized": True,
    }


def _as_times(key: SortKey, time_unit: str | None) -> Floats | None:
    if key.unit not in _IN_MS or time_unit not in _IN_MS:
        return None
    return key.values * _IN_MS[key.unit] / _IN_MS[time_unit]
