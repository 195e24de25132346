"""The averages of the data themselves, to be drawn beside a model's curves."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from mssm_dist.arrays import Floats
from mssm_dist.design.observations import observe
from mssm_dist.errors import InputError
from mssm_dist.model.model import FittedState
from mssm_dist.model.recording import RecordingFit
from mssm_dist.plot import canvas, marks
from mssm_dist.plot.conditions import Conditions, Setting, variable_of
from mssm_dist.terms.series import level_name

# With fewer rows for each value, as with jittered times, the averages are over bins.
_FEWEST_ROWS, _MOST_BINS = 3, 100
_LINE = {"linewidth": 0.7, "alpha": 0.8}


def observed_averages(
    conditions: Conditions, x: str, held: Setting, cells: Sequence[Setting], type: str
) -> list[tuple[Floats, Floats]]:
    """For each cell, the values of `x` and the mean response at each, with the prior weights."""
    _require_comparable(conditions, held, cells[0], type)
    spec, table = conditions.state.estimate.spec, conditions.state.table()
    if spec.overlap:
        table = table.assign(**{spec.response.text: without_neighbours(conditions.state, table)})
    data = observe(
        spec, table if conditions.event is None else table[conditions.event.holds(table)]
    )
    rows, weights = data.rows, data.weighting.weights
    weight = np.ones(len(rows)) if weights is None else weights
    along = rows.numbers(variable_of(x))
    sums = pd.DataFrame({"x": along, "y": rows.numbers(spec.response.text), "weight": 1.0})
    sums = sums.mul(weight, axis=0)
    found = []
    for cell in cells:
        inside = np.ones(len(rows), dtype=bool)
        for name, value in {**held, **cell}.items():
            if name in conditions.factors:
                levels = rows.levels(conditions.factors[name].variable)
                inside &= (np.array(levels.names) == level_name(value))[levels.codes]
        totals = sums[inside].groupby(_bins(along[inside])).sum()
        x_means, y_means = totals[["x", "y"]].div(totals["weight"], axis=0).to_numpy().T
        found.append((x_means, y_means))
    return found


def without_neighbours(state: FittedState, table: pd.DataFrame) -> Floats:
    """Each row's signal, minus the fitted responses to all events but its own."""
    recording = RecordingFit(state.estimate, table)
    return recording.own_responses() + recording.residuals()


def _require_comparable(conditions: Conditions, held: Setting, cell: Setting, type: str) -> None:
    spec = conditions.state.estimate.spec
    if not spec.family.has_one_mean or spec.family.has_ordered_classes or spec.parsed.failures:
        raise InputError("observed=True needs a model of the mean of one column. Leave it out.")
    if type == "link" and spec.family.link_name(0) != "identity":
        raise InputError('Averages are on the scale of the response. Add type="response".')
    numbers = [name for name in cell if name not in conditions.factors]
    if numbers := numbers + [name for name in held if name == spec.time]:
        raise InputError(
            f"The curves are at single values of {numbers[0]!r}, which have no observed average. "
            "Draw along the time and by factors, or leave observed out."
        )


def _bins(values: Floats) -> Floats:
    if len(np.unique(values)) * _FEWEST_ROWS <= len(values) or not len(values):
        return values
    count = min(_MOST_BINS, int(np.sqrt(len(values))))
    return np.digitize(values, np.quantile(values, np.arange(1, count) / count)).astype(float)


def draw_averages(
    ax: Axes, averages: Sequence[tuple[Floats, Floats]], *, is_corrected: bool
) -> list[tuple[Artist, str]]:
    """Gives the entry of their legend."""
    for (x, y), (dashes, colour) in zip(averages, marks.styles(), strict=False):
        ax.add_line(Line2D(x, y, color=colour, linestyle=dashes, **_LINE))  # type: ignore[arg-type]
    ax.autoscale_view()
    key = Line2D([], [], color=canvas.INK, **_LINE)  # type: ignore[arg-type]
    name = "observed average" + ", neighbours' responses removed" * is_corrected
    return [(key, name)] if averages else []
