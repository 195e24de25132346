"""The picture of one term: curves, surfaces, random smooths, or a value for each level."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from mssm_dist.arrays import Floats, Sparse
from mssm_dist.errors import InputError
from mssm_dist.model.effects.chosen_event import events_with_formulas
from mssm_dist.model.model import FittedState, Model, state_of
from mssm_dist.model.newdata import parts_named
from mssm_dist.model.partial import VariableRows
from mssm_dist.model.prediction import COLUMNS, Request, with_interval
from mssm_dist.model.quantities import quantity
from mssm_dist.plot import canvas, labels, marks
from mssm_dist.plot.covariates import Covariates, Range, covariates_of
from mssm_dist.terms.rows import expression
from mssm_dist.terms.term import Term

Cell = tuple[str, ...]

_MOST_THIN_CURVES, _THIN_POINTS = 100, 60
_MOST_NAMED, _MOST_BANDS, _MOST_SURFACES = 30, 8, 12


def term(
    model: Model,
    label: str,
    *,
    level: float = 0.95,
    simultaneous: bool = False,
    too_far: float = marks.TOO_FAR,
    ax: canvas.AxesLike = None,
) -> Figure:
    """Plot one term's contribution to its linear predictor, where there are data.

    A smooth is a curve with its band, or a surface. Random smooths, and smooths of over 8 levels,
    are thin curves, 100 at most. A factor has an interval for each level, and many random effects a
    quantile plot.

    Parameters
    ----------
    model
        A fitted model, such as ``results["Cz"]``.
    label
        As in `Model.term_edf`. "s(time):type" takes all levels, and "s(time):typeword" one.
    level
        The coverage of the intervals.
    simultaneous
        True draws bands that each cover one whole curve at once.
    too_far
        A surface is blank (grey) beyond this distance from the data, with each axis 1 long.
    ax
        The Matplotlib axes to draw into. By default a new figure is made.

    Returns
    -------
    matplotlib.figure.Figure
        The figure that was drawn into.

    Examples
    --------
    >>> x = np.linspace(0, 6, 200)
    >>> data = pd.DataFrame({"x": x, "y": np.random.default_rng(0).normal(np.sin(x), 0.3)})
    >>> model = md.fit("y ~ s(x)", data)
    >>> figure = md.plot.term(model, "s(x)")
    """
    covariates, state = covariates_of(model), state_of(model)
    request = Request("link", (), True, level, 0, simultaneous)
    effect = _Effect(state, parts_named(state.estimate.design, str(label)), covariates, request)
    own = (each for each in events_with_formulas(state.estimate) if each.key == effect.term.event)
    effect = replace(effect, covariates=covariates.of_event(next(own, None)))
    if len(effect.term.ranging) > 1:
        marks.require_distance(too_far)
        return canvas.figure_of(_surfaces(effect, too_far, ax)[0])
    (panel,) = canvas.panels(ax)
    if not effect.term.ranging:
        many = effect.term.random and effect.term.n_coef > _MOST_NAMED
        (_random_effects if many else _intervals)(effect, panel)
    elif effect.term.random or len(effect.extents) > _MOST_BANDS:
        _thin_curves(effect, panel)
    else:
        _curves(effect, panel)
    return canvas.figure_of(panel)


def panels_of(term: Term) -> list[str]:
    """Labels that draw the whole term, with one panel each."""
    return list(term.labels) if len(term.ranging) > 1 else [term.label]


@dataclass(frozen=True, eq=False)
class _Effect:
    """The `parts` of one term. A cell is a level of each of its factors."""

    state: FittedState
    parts: set[str]
    covariates: Covariates
    request: Request

    @cached_property
    def term(self) -> Term:
        design = self.state.estimate.design
        return next(term for label, term, _ in design.parts() if label in self.parts)

    @property
    def name(self) -> str:
        return next(iter(self.parts)) if len(self.parts) == 1 else self.term.label

    @property
    def factors(self) -> list[str]:
        return [factor.variable for factor in self.term.factors]

    @property
    def factor_names(self) -> str:
        return ", ".join(expression(factor).operand.label for factor in self.factors)

    @cached_property
    def held(self) -> dict[str, float]:
        """What multiplies a smooth is 1, and a third variable is in the middle of its range."""
        middles = {name: float(np.mean(self.range_of(name))) for name in self.term.ranging[2:]}
        return dict.fromkeys(self.term.multipliers, 1.0) | middles

    @cached_property
    def cells(self) -> list[Cell]:
        return list(product(*self.term.levels_in(self.parts).values()))

    @cached_property
    def extents(self) -> dict[Cell, Range]:
        """Of the first variable, in each cell that has data."""
        known = self.covariates.extents(self.term.ranging[0], self.factors)
        if known is None:
            return dict.fromkeys(self.cells, self.range_of(self.term.ranging[0]))
        return {cell: known[cell] for cell in self.cells if cell in known}

    def range_of(self, variable: str) -> Range:
        return self.state.estimate.design.ranges_of(self.term.event)[variable]

    def matrix(self, cells: Sequence[Cell], values: dict[str, Floats]) -> Sparse:
        """Each of `values` has equally many numbers for one cell after another."""
        size = next((len(each) // len(cells) for each in values.values()), 1)
        levels = {
            n: np.repeat([cell[k] for cell in cells], size) for k, n in enumerate(self.factors)
        }
        table = pd.DataFrame(self.held | levels | values, index=range(size * len(cells)))
        design = self.state.estimate.design
        return design.matrix(
            VariableRows(table), {each for each, _, _ in design.parts()} - self.parts
        )

    def fit(self, cells: Sequence[Cell], values: dict[str, Floats]) -> Floats:
        return self.matrix(cells, values) @ self.state.estimate.coef

    def fit_with_interval(self, cells: Sequence[Cell], values: dict[str, Floats]) -> pd.DataFrame:
        estimate, matrix = self.state.estimate, self.matrix(cells, values)
        columns = with_interval(estimate, self.request, matrix @ estimate.coef, matrix)
        return pd.DataFrame(dict(zip(COLUMNS, columns, strict=True)))

    @property
    def label(self) -> str:
        name, unit = quantity(self.state, "link", self.term.parameter)
        return labels.with_unit(f"effect on {name}", unit)

    def axis(self, position: int) -> str:
        return labels.variable_label(self.term.ranging[position], self.state.units)

    def title(self, *remarks: str) -> str:
        held = labels.setting(self.held, self.state.units)
        parts = self.state.channel, self.name, held and f"at {held}", *remarks
        return ", ".join(filter(None, parts))


def _curves(effect: _Effect, ax: Axes) -> None:
    curves = []
    for cell, extent in effect.extents.items():
        x = np.linspace(*extent, marks.N_POINTS)
        values = effect.fit_with_interval([cell], {effect.term.ranging[0]: x})
        curves.append(marks.Curve(", ".join(cell), x, values))
    entries = marks.draw_curves(ax, curves)
    if len(curves) > 1:
        canvas.legend(ax, entries, effect.factor_names)
    band = labels.band_label(effect.request.level, simultaneous=effect.request.simultaneous)
    canvas.zero_line(ax)
    canvas.label_axes(ax, effect.axis(0), effect.label, effect.title(band))


def _thin_curves(effect: _Effect, ax: Axes) -> None:
    cells = list(effect.extents)
    chosen = np.sort(np.random.default_rng(0).permutation(len(cells))[:_MOST_THIN_CURVES])
    drawn = [cells[place] for place in chosen]
    x = np.array([np.linspace(*effect.extents[cell], _THIN_POINTS) for cell in drawn])
    heights = effect.fit(drawn, {effect.term.ranging[0]: x.ravel()}).reshape(x.shape)
    opacity = float(np.clip(3 / np.sqrt(len(drawn)), 0.3, 0.9))
    lines = list(np.dstack([x, heights]))
    ax.add_collection(LineCollection(lines, color=canvas.COLOURS[0], lw=0.8, alpha=opacity))
    ax.margins(x=0)
    ax.autoscale_view()
    share = f"{len(drawn)} of {len(cells):,}" if len(drawn) < len(cells) else f"{len(cells)}"
    canvas.zero_line(ax)
    canvas.label_axes(ax, effect.axis(0), effect.label, effect.title(f"{share} levels"))


def _intervals(effect: _Effect, ax: Axes) -> None:
    values, places = effect.fit_with_interval(effect.cells, {}), np.arange(len(effect.cells))
    ax.hlines(places, values["lower"], values["upper"], color=canvas.COLOURS[0])
    ax.plot(values["fit"].to_numpy(), places, "o", color=canvas.COLOURS[0], markersize=4)
    ax.axvline(0, color=canvas.RULE, linewidth=0.8, zorder=0)
    step = -(-len(places) // _MOST_NAMED)
    names = [canvas.literal(", ".join(cell)) for cell in effect.cells[::step]]
    ax.set_yticks(places[::step], names, fontsize="x-small" if len(names) > 15 else None)
    ax.set_ylim(len(places) - 0.5, -0.5)
    kind = " simultaneous" * effect.request.simultaneous
    title = effect.title(f"{100 * effect.request.level:g} %{kind} intervals")
    canvas.label_axes(ax, effect.label, effect.factor_names, title)


def _random_effects(effect: _Effect, ax: Axes) -> None:
    estimate = effect.state.estimate
    runs = [run for label, _, run in estimate.design.parts() if label in effect.parts]
    values = np.concatenate([estimate.coef[run] for run in runs])
    # A combination of levels that has no rows is exactly zero.
    values = values[values != 0] if values.any() else values
    marks.draw_quantiles(ax, values)
    canvas.label_axes(ax, "normal quantile", effect.label, effect.title(f"{len(values):,} levels"))


def _surfaces(effect: _Effect, too_far: float, ax: canvas.AxesLike) -> list[Axes]:
    cells = list(effect.extents)[:_MOST_SURFACES] if effect.term.random else list(effect.extents)
    if len(cells) > _MOST_SURFACES:
        raise InputError(
            f"{effect.name} has {len(cells)} surfaces, and a picture takes {_MOST_SURFACES}. Name "
            f"one level, as in {effect.term.parts[0]!r}, or use plot.surface with `at`."
        )
    grid = {
        name: np.linspace(*effect.range_of(name), marks.N_SURFACE_POINTS)
        for name in effect.term.ranging[:2]
    }
    points = np.meshgrid(*grid.values(), indexing="ij")
    flat: dict[str, Floats] = {name: each.ravel() for name, each in zip(grid, points, strict=True)}
    heights = np.array([effect.fit([cell], flat).reshape(points[0].shape) for cell in cells])
    axes = canvas.panels(ax, len(cells))
    for panel, cell, surface in zip(axes, cells, heights, strict=True):
        where = dict(zip(effect.factors, cell, strict=True))
        if (covered := effect.covariates.covered(grid, where, too_far)) is not None:
            surface[~covered] = np.nan
        remarks = [*cell * (len(cells) > 1), *[marks.NOT_BLANKED] * (covered is None)]
        canvas.label_axes(panel, effect.axis(0), effect.axis(1), effect.title(*remarks))
    marks.draw_surfaces(axes, list(grid.values()), heights, effect.label, is_signed=True)
    return axes
