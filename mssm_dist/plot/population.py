"""Pictures of what a model predicts for the population, without its random terms."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from mssm_dist.arrays import Floats
from mssm_dist.errors import InputError
from mssm_dist.inference.windows import windows
from mssm_dist.model.effects.chosen_event import ChosenEvent, choose_event
from mssm_dist.model.model import FittedState, Model, state_of
from mssm_dist.model.prediction import Request, predict, warn_of_rows
from mssm_dist.model.quantities import DIFFERENCE_IN, quantity
from mssm_dist.plot import canvas, labels, marks
from mssm_dist.plot.conditions import Conditions, Setting, variable_of
from mssm_dist.plot.covariates import covariates_of
from mssm_dist.plot.effect_curves import draw_effect
from mssm_dist.plot.observed import draw_averages, observed_averages

By = str | Sequence[str] | Mapping[str, Sequence[Any]] | None

_WINDOW: dict[str, Any] = {"facecolor": canvas.COLOURS[4], "alpha": 0.3, "linewidth": 0}


def curves(
    model: Model | xarray.Dataset,
    x: str | None = None,
    *,
    by: By = None,
    at: Setting | None = None,
    type: str = "link",
    parameter: int = 0,
    level: float = 0.95,
    simultaneous: bool = False,
    observed: bool = False,
    ax: canvas.AxesLike = None,
    event: str | None = None,
    over: str | None = None,
) -> Figure:
    """Plot the population's curve with its band for each condition, where it has data.

    Parameters
    ----------
    model
        A fitted model, such as ``results["Cz"]``. Or what `curves` or `test` of an `Effect` gives,
        at one channel, as in ``test.sel(channel="Cz")``. That gives a curve for each contrast, with
        bars at the significant times, and takes no other argument than `ax`.
    x
        The numeric column on the horizontal axis. By default the time, or else that of the first
        smooth.
    by
        The columns that tell conditions apart. A factor gives its levels, and a number its 10th,
        50th and 90th percentile. ``{"w": [2, 4]}`` chooses the values.
    at
        Values for other columns. The rest are held at their median or first level. The title gives
        them all.
    type
        "link" for the linear predictor, or "response" for the mean, with an interval that stays
        inside its range.
    parameter
        The linear predictor, counted from 0 in the order of the formulas. On the response scale of
        "multinomial" and "ordinal" it chooses the class whose probability is given: -1 the first,
        0 the second, and so on.
    level
        The coverage of the intervals.
    simultaneous
        True draws bands that each cover one whole curve at once.
    observed
        True adds each condition's observed average as a thin line. It is over all rows that have
        the curve's levels of the factors, whatever their other numeric columns. After overlap
        correction, the fitted responses to the neighbouring events are taken out of it.
    ax
        The Matplotlib axes to draw into. By default a new figure is made.
    event
        After overlap correction, the event whose response is meant: its name, or a pattern.
    over
        The independent units, such as "subject". The curves and bands are then those of
        `Effect.curves`, whose differences a test reports. They run along the time.

    Returns
    -------
    matplotlib.figure.Figure
        The figure that was drawn into.

    Examples
    --------
    >>> results = md.open_results("results.zarr")
    >>> figure = md.plot.curves(results["Cz"], "time", by="type")
    >>> effect = results.effect("type", times=range(0, 400, 20))
    >>> figure = md.plot.curves(effect.curves().sel(channel="Cz"))
    """
    if isinstance(model, xarray.Dataset):
        given = (x, by, at, type, parameter, level, simultaneous, observed, event, over)
        if given != (None, None, None, "link", 0, 0.95, False, False, None, None):
            raise InputError(
                "An effect's curves are drawn as they are, so give only `ax`. The other "
                "arguments go with a model, such as results['Cz']."
            )
        return draw_effect(model, ax)
    conditions, state = conditions_for(model, type, parameter, event), state_of(model)
    x = conditions.along("x", x)
    cells = conditions.cells(by, [x])
    if len(cells) > marks.MOST_CURVES:
        raise InputError(
            f"by gives {len(cells)} curves, and {marks.MOST_CURVES} can be told apart. Choose "
            "some, as in by={'type': ['word', 'random']}."
        )
    varying = [x, *cells[0]]
    held = conditions.held(conditions.checked("at", at, varying), varying)
    request = Request(type, (), False, level, parameter, simultaneous)
    found, frames = [], []
    for cell in cells:
        steps = conditions.steps(x, marks.N_POINTS, [held | cell])
        frames.append(conditions.rows_at(held | cell, {x: steps}))
        if over is None:
            values = predict(state.estimate, {"newdata": frames[-1]}, request)
        else:
            values = _among_units(model, conditions, held | cell, {x: steps}, request, over)
        found.append(marks.Curve(", ".join(map(labels.shown, cell.values())), steps, values))
    warn_of_rows(state.estimate, frames, request)
    averages = observed_averages(conditions, x, held, cells, type) if observed else []
    (panel,) = canvas.panels(ax)
    entries, units = marks.draw_curves(panel, found) * bool(cells[0]), state.units
    entries += draw_averages(panel, averages, is_corrected=state.estimate.spec.overlap)
    if entries:
        canvas.legend(panel, entries, ", ".join(labels.column_label(c, units) for c in cells[0]))
    if np.prod(panel.get_ylim()) < 0:
        canvas.zero_line(panel)
    band = labels.band_label(level, simultaneous=simultaneous) + f" over {over}" * bool(over)
    title = title_of(state, held, band, conditions.event)
    label = labels.with_unit(*quantity(state, type, parameter))
    canvas.label_axes(panel, labels.column_label(x, units), label, title)
    return canvas.figure_of(panel)


def _among_units(
    model: Model,
    conditions: Conditions,
    setting: Setting,
    steps: Mapping[str, Floats],
    request: Request,
    over: str,
) -> pd.DataFrame:
    spec, event = conditions.state.estimate.spec, conditions.event
    is_linear = request.type == "link" or spec.family.link_name(0) == "identity"
    if spec.time not in steps or not is_linear:
        raise InputError(
            "With `over`, curves run along the model's `time`, on the scale of the link. Leave out "
            "x and type, or else over."
        )
    at = {name: value for name, value in setting.items() if not (event and name == event.column)}
    means = model.means(at=at, times=steps[str(spec.time)], event=event.label if event else None)
    return means.curves(over, request.level, request.simultaneous).to_dataframe()


def difference(
    model: Model,
    a: Setting,
    b: Setting,
    x: str | None = None,
    *,
    at: Setting | None = None,
    type: str = "link",
    parameter: int = 0,
    level: float = 0.95,
    simultaneous: bool = True,
    ax: canvas.AxesLike = None,
    event: str | None = None,
) -> Figure:
    """Plot the population's curve in condition `a` minus that in `b`, where both have data.

    The windows in which the band excludes zero are shaded. Nothing corrects them for the number of
    channels.

    Parameters
    ----------
    model
        A fitted model, such as ``results["Cz"]``.
    a
        The values of the first condition, such as ``{"type": "word"}``.
    b
        Other values for the same columns.
    x
        The numeric column on the horizontal axis. By default the time, or else that of the first
        smooth.
    at
        Values for other columns. The rest are held at their median or first level. The title gives
        them all.
    type
        "link" for the linear predictor, or "response" for the mean, with an interval that stays
        inside its range.
    parameter
        The linear predictor, counted from 0 in the order of the formulas. On the response scale of
        "multinomial" and "ordinal" it chooses the class whose probability is given: -1 the first,
        0 the second, and so on.
    level
        The coverage of the intervals.
    simultaneous
        True draws bands that each cover one whole curve at once.
    ax
        The Matplotlib axes to draw into. By default a new figure is made.
    event
        After overlap correction, the event whose response is meant: its name, or a pattern.

    Returns
    -------
    matplotlib.figure.Figure
        The figure that was drawn into.

    Examples
    --------
    >>> results = md.open_results("results.zarr")
    >>> figure = md.plot.difference(results["Cz"], {"type": "word"}, {"type": "random"})
    """
    conditions, state = conditions_for(model, type, parameter, event), state_of(model)
    x = conditions.along("x", x)
    a, b = conditions.checked("a", a, [x]), conditions.checked("b", b, [x])
    if set(a) != set(b) or a == b:
        raise InputError("a and b must give the same columns different values.")
    held = conditions.held(conditions.checked("at", at, [x, *a]), [x, *a])
    steps = conditions.steps(x, marks.N_POINTS, [held | a, held | b])
    sides = conditions.rows_at(held | a, {x: steps}), conditions.rows_at(held | b, {x: steps})
    values = model.difference(*sides, type, (), False, parameter, level, simultaneous)
    (panel,) = canvas.panels(ax)
    marks.draw_curves(panel, [marks.Curve("", steps, values)])
    band = Patch(color=canvas.COLOURS[0], alpha=canvas.BAND_OPACITY, linewidth=0)
    entries = [(band, labels.band_label(level, simultaneous=simultaneous))]
    # Each point stands for half a step on either side, so that a window of one point shows.
    half, found = (steps[1] - steps[0]) / 2, windows(values, steps)
    for start, end in zip(found["start"], found["end"], strict=True):
        panel.axvspan(max(start - half, steps[0]), min(end + half, steps[-1]), zorder=0, **_WINDOW)
    entries += [(Patch(**_WINDOW), "band excludes 0")] * bool(len(found))
    canvas.zero_line(panel)
    canvas.legend(panel, entries)
    name, unit = quantity(state, type, parameter)
    label = labels.with_unit(DIFFERENCE_IN + name, unit)
    title = title_of(state, held, contrast(a, b), conditions.event)
    canvas.label_axes(panel, labels.column_label(x, state.units), label, title)
    return canvas.figure_of(panel)


def surface(
    model: Model,
    x: str | None = None,
    y: str | None = None,
    *,
    at: Setting | None = None,
    type: str = "link",
    parameter: int = 0,
    too_far: float = marks.TOO_FAR,
    ax: canvas.AxesLike = None,
    event: str | None = None,
) -> Figure:
    """Plot the population's prediction over two numeric columns, where there are data.

    Unlike `term`, this adds up all fixed terms.

    Parameters
    ----------
    model
        A fitted model, such as ``results["Cz"]``.
    x
        The numeric column on the horizontal axis. By default the time, or else that of the first
        smooth.
    y
        The numeric column on the vertical axis. By default the next one.
    at
        Values for other columns. The rest are held at their median or first level. The title gives
        them all.
    type
        "link" for the linear predictor, or "response" for the mean, with an interval that stays
        inside its range.
    parameter
        The linear predictor, counted from 0 in the order of the formulas. On the response scale of
        "multinomial" and "ordinal" it chooses the class whose probability is given: -1 the first,
        0 the second, and so on.
    too_far
        A surface is blank (grey) beyond this distance from the data, with each axis 1 long.
    ax
        The Matplotlib axes to draw into. By default a new figure is made.
    event
        After overlap correction, the event whose response is meant: its name, or a pattern.

    Returns
    -------
    matplotlib.figure.Figure
        The figure that was drawn into.

    Examples
    --------
    >>> data = pd.DataFrame(np.random.default_rng(0).random((200, 3)), columns=["x", "z", "y"])
    >>> figure = md.plot.surface(md.fit("y ~ x * z", data), "x", "z")
    """
    conditions, state = conditions_for(model, type, parameter, event), state_of(model)
    marks.require_distance(too_far)
    x = conditions.along("x", x, besides=y)
    y = conditions.along("y", y, besides=x)
    held = conditions.held(conditions.checked("at", at, [x, y]), [x, y])
    grid = [conditions.steps(name, marks.N_SURFACE_POINTS) for name in (x, y)]
    across, up = np.meshgrid(*grid, indexing="ij")
    rows = conditions.rows_at(held, {x: across.ravel(), y: up.ravel()})
    heights = model.predict(rows, type, (), False, parameter)["fit"].to_numpy().reshape(up.shape)
    axes = {variable_of(x): grid[0], variable_of(y): grid[1]}
    covered = conditions.covariates.covered(axes, conditions.cell_of([x, y], held), too_far)
    heights = heights if covered is None else np.where(covered, heights, np.nan)
    (panel,) = canvas.panels(ax)
    label = labels.with_unit(*quantity(state, type, parameter))
    is_signed = bool((heights < 0).any() and (heights > 0).any())
    marks.draw_surfaces([panel], grid, heights[None], label, is_signed=is_signed)
    names = [labels.column_label(name, state.units) for name in (x, y)]
    title = title_of(state, held, marks.NOT_BLANKED * (covered is None), conditions.event)
    canvas.label_axes(panel, names[0], names[1], title)
    return canvas.figure_of(panel)


def conditions_for(model: Model, type: str, parameter: int, event: str | None = None) -> Conditions:
    covariates, state = covariates_of(model), state_of(model)
    chosen = choose_event(
        state.estimate, event, None if covariates.rows is None else covariates.rows.frame
    )
    needs_all = type == "response" and model.family.couples_predictors
    # `predict` has the message for a parameter that does not exist.
    is_known = parameter in range(model.family.n_parameters)
    number = parameter if is_known and not needs_all else None
    return Conditions(state, covariates.of_event(chosen), number, chosen)


def contrast(a: Setting, b: Setting) -> str:
    return " − ".join(", ".join(labels.shown(side[name]) for name in a) for side in (a, b))


def title_of(
    state: FittedState, held: Setting, subject: str, event: ChosenEvent | None = None
) -> str:
    if event is not None and held.get(event.column) == event.label:
        held = {name: value for name, value in held.items() if name != event.column}
    where = held and f"at {labels.setting(held, state.units)}"
    return ", ".join(filter(None, [labels.source(state, event), subject, where or ""]))
