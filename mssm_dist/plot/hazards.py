"""The picture of survival curves."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from mssm_dist.design.observations import as_frame
from mssm_dist.errors import InputError
from mssm_dist.model.model import Model, state_of
from mssm_dist.model.survival import curve_times
from mssm_dist.plot import canvas, labels, marks
from mssm_dist.plot.covariates import require_model
from mssm_dist.plot.population import title_of

_MOST_TIMES = 1000


def survival(
    model: Model,
    newdata: pd.DataFrame,
    *,
    time: str | None = None,
    level: float = 0.95,
    ax: canvas.Place = None,
) -> Figure:
    """The population's survival curve with its band, for each row of `newdata`.

    The legend gives the columns in which the rows differ, and the title the others. `time` and
    `level` are those of `Model.survival`.
    """
    require_model(model)
    frame = as_frame(newdata, "newdata").reset_index(drop=True)
    if not 0 < len(frame) <= marks.MOST_CURVES:
        raise InputError(
            f"newdata has {len(frame)} rows. Give one for each curve, {marks.MOST_CURVES} at most."
        )
    clock, times = curve_times(state_of(model).estimate, state_of(model).table, frame, time)
    times = times[np.unique(np.linspace(0, len(times) - 1, _MOST_TIMES).round().astype(int))]
    table = model.survival(frame, times, time=time, random=False, level=level)
    used = {
        name
        for term in state_of(model).estimate.design.terms
        if not term.random
        for name in term.columns
    }
    frame = frame[[name for name in frame if name in used - {clock}]].astype(object)
    varying = [name for name in frame if frame[name].nunique() > 1]
    start = pd.DataFrame({"time": [min(0, times[0])], "fit": 1.0, "lower": 1.0, "upper": 1.0})
    curves = []
    for row, values in table.groupby("row"):
        whole = pd.concat([start, values])
        name = ", ".join(labels.shown(frame.at[row, column]) for column in varying)
        curves.append(marks.Curve(name, whole["time"].to_numpy(), whole))
    (panel,) = canvas.panels(ax)
    entries = marks.draw_curves(panel, curves, steps=state_of(model).estimate.baseline is not None)
    units = state_of(model).units
    if varying:
        canvas.legend(panel, entries, ", ".join(labels.column_label(c, units) for c in varying))
    panel.set_ylim(0, 1.02)
    held = {name: frame.at[0, name] for name in frame if name not in varying}
    title = title_of(model, held, labels.band_label(level, simultaneous=False))
    canvas.dress(panel, labels.column_label(clock, units), "survival probability", title)
    return canvas.figure_of(panel)
