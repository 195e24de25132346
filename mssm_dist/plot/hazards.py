"""The picture of survival curves."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from mssm_dist.design.observations import as_frame
from mssm_dist.errors import InputError
from mssm_dist.model.model import Model
from mssm_dist.model.survival import curve_times
from mssm_dist.plot import canvas, labels, marks
from mssm_dist.plot.covariates import plotted_state
from mssm_dist.plot.population import title_of

_MOST_TIMES = 1000


def survival(
    model: Model,
    newdata: pd.DataFrame,
    *,
    time: str | None = None,
    level: float = 0.95,
    ax: canvas.AxesLike = None,
) -> Figure:
    """Plot the population's survival curve with its band, for each row of `newdata`.

    Parameters
    ----------
    model
        A fitted model, such as ``results["Cz"]``.
    newdata
        A row for each curve. The legend gives the columns in which the rows differ, and the title
        the others.
    time
        A Poisson model's time column. By default it is the one that `newdata` lacks.
    level
        The coverage of the intervals.
    ax
        The Matplotlib axes to draw into. By default a new figure is made.

    Returns
    -------
    matplotlib.figure.Figure
        The figure that was drawn into.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> trials = pd.DataFrame({"rt": rng.gamma(2, size=99), "x": rng.random(99), "seen": 1})
    >>> model = md.fit("rt ~ x", trials, "cox", event="seen")
    >>> figure = md.plot.survival(model, pd.DataFrame({"x": [0.2, 0.8]}))
    """
    state = plotted_state(model)
    frame = as_frame(newdata, "newdata").reset_index(drop=True)
    if not 0 < len(frame) <= marks.MOST_CURVES:
        raise InputError(
            f"newdata has {len(frame)} rows. Give one for each curve, {marks.MOST_CURVES} at most."
        )
    time_column, times = curve_times(state.estimate, state.table, frame, time)
    times = times[np.unique(np.linspace(0, len(times) - 1, _MOST_TIMES).round().astype(int))]
    table = model.survival(frame, times, time=time, random=False, level=level)
    used = {name for t in state.estimate.design.terms if not t.random for name in t.columns}
    frame = frame[[name for name in frame if name in used - {time_column}]].astype(object)
    varying = [name for name in frame if frame[name].nunique() > 1]
    start = pd.DataFrame({"time": [min(0, times[0])], "fit": 1.0, "lower": 1.0, "upper": 1.0})
    curves = []
    for row, values in table.groupby("row"):
        whole = pd.concat([start, values])
        name = ", ".join(labels.shown(frame.at[row, column]) for column in varying)
        curves.append(marks.Curve(name, whole["time"].to_numpy(), whole))
    (panel,) = canvas.panels(ax)
    entries = marks.draw_curves(panel, curves, steps=state.estimate.baseline is not None)
    if varying:
        canvas.legend(
            panel, entries, ", ".join(labels.column_label(c, state.units) for c in varying)
        )
    panel.set_ylim(0, 1.02)
    held = {name: frame.at[0, name] for name in frame if name not in varying}
    title = title_of(state, held, labels.band_label(level, simultaneous=False))
    canvas.label_axes(
        panel, labels.column_label(time_column, state.units), "survival probability", title
    )
    return canvas.figure_of(panel)
