"""Pictures of a model's residuals."""

from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mssm_dist.arguments import choose
from mssm_dist.arrays import Floats
from mssm_dist.design.specification import Specification
from mssm_dist.errors import InputError
from mssm_dist.model.checks import autocorrelation
from mssm_dist.model.model import Model, state_of
from mssm_dist.model.quantities import quantity
from mssm_dist.plot import canvas, labels, marks
from mssm_dist.plot.covariates import plotted_state
from mssm_dist.terms.series import SAMPLE

_MOST_POINTS, _N_BINS = 5000, 20


def residuals(
    model: Model, show: str | Sequence[str] | None = None, *, ax: canvas.AxesLike = None
) -> Figure:
    """Plot checks of the residuals, a panel for each. They need the model's data.

    After overlap correction they are those of the sum of all responses, with each sample once.

    Parameters
    ----------
    model
        A fitted model, such as ``results["Cz"]``.
    show
        Which panels, and by default all that the model has: "quantiles" against the normal
        distribution's, "fitted" against the fitted values, and "autocorrelation" within series,
        before and after AR(1).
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
    >>> len(md.plot.residuals(model).axes)
    2
    """
    spec = plotted_state(model).estimate.spec
    if not model.family.residual_kinds:
        raise InputError("A likelihood of your own has no residuals. Compute them from fitted().")
    names = panels_for(spec) if show is None else [show] if isinstance(show, str) else list(show)
    for name in names or [None]:  # type: ignore[list-item]
        choose("show", name, tuple(_PANELS))
    # All that can be refused is computed first, so that no half-drawn figure stays behind.
    drawings = [_PANELS[name](model) for name in names]
    axes = canvas.panels(ax, len(names))
    for draw, panel in zip(drawings, axes, strict=True):
        draw(panel)
    return canvas.figure_of(axes[0])


def panels_for(spec: Specification) -> list[str]:
    """The names of the residual panels that such a model has."""
    family = spec.family
    has_lags = spec.series and spec.time and family.checked_residuals in family.residual_kinds
    return ["quantiles", "fitted", *["autocorrelation"] * bool(has_lags)]


def _residuals(model: Model) -> tuple[Floats, str]:
    spec = state_of(model).estimate.spec
    unit = quantity(state_of(model))[1] if spec.is_linear and spec.weights is None else None
    kind = "whitened " if model.ar1 else "" if spec.is_linear else "deviance "
    values = model.residuals("whitened" if model.ar1 else "deviance")
    if spec.overlap:
        samples = state_of(model).table()[SAMPLE].where(np.isfinite(values))
        values = np.where(samples.duplicated(), np.nan, values)
    return values, labels.with_unit(f"{kind}residual", unit)


def _quantiles(model: Model) -> Callable[[Axes], None]:
    values, label = _residuals(model)

    def draw(ax: Axes) -> None:
        marks.draw_quantiles(ax, values[np.isfinite(values)])
        canvas.label_axes(ax, "normal quantile", label)

    return draw


def _fitted(model: Model) -> Callable[[Axes], None]:
    (values, label), fitted = _residuals(model), model.fitted()
    name, unit = quantity(state_of(model), "link" if model.family.has_baseline else "response")
    if model.family.has_ordered_classes:
        fitted, name = fitted @ np.arange(1, fitted.shape[1] + 1), "mean class"
    elif fitted.ndim > 1:
        fitted, name = fitted.max(axis=1), "chance of the likeliest class"
    elif model.family.has_baseline:
        fitted = np.log(fitted)
    overlaps = state_of(model).estimate.spec.overlap
    name, noun = (f"{name}, all events summed", "samples") if overlaps else (name, "rows")
    known = np.flatnonzero(np.isfinite(values) & np.isfinite(fitted))
    order = known[np.argsort(fitted[known], kind="stable")]
    bins = np.array_split(order, max(1, min(_N_BINS, len(order) // _N_BINS)))
    drawn = np.random.default_rng(0).permutation(known)[:_MOST_POINTS]

    def draw(ax: Axes) -> None:
        opacity = float(np.clip(15 / np.sqrt(len(drawn)), 0.2, 0.8))
        (dots,) = ax.plot(fitted[drawn], values[drawn], "o", color=canvas.COLOURS[0])
        dots.set(markersize=2.5, markeredgewidth=0, alpha=opacity, rasterized=True)
        means = np.array([(fitted[rows].mean(), values[rows].mean()) for rows in bins])
        ax.plot(*means.T, color=canvas.COLOURS[1], linewidth=1.4)
        canvas.zero_line(ax)
        share = f"{len(drawn):,} of {len(known):,} {noun}, " * (len(drawn) < len(known))
        title = f"{share}with means in {len(bins)} bins"
        canvas.label_axes(ax, labels.with_unit(f"fitted {name}", unit), label, title)

    return draw


def _autocorrelation(model: Model) -> Callable[[Axes], None]:
    estimate, table = state_of(model).estimate, state_of(model).table()
    if estimate.spec.overlap:
        # A complete row is unused too, if it lies in the window of an event that lacks a covariate.
        table = table.assign(eeg=table["eeg"].where(np.isfinite(model.residuals())))
    lags = autocorrelation(estimate, table, model.residuals)
    if not lags.notna().any(axis=None):
        raise InputError(
            "There is no autocorrelation without series of several rows. Fit with `series` and a "
            "numeric `time`, or choose other panels with `show`."
        )
    label = state_of(model).estimate.errors.label
    names = {"raw": f"before {label}", "whitened": f"after {label}, ρ = {model.ar1 or 0:.2f}"}

    def draw(ax: Axes) -> None:
        entries: list[tuple[Artist, str]] = []
        for place, (kind, values) in enumerate(lags.items()):
            x = lags.index.to_numpy() + 0.3 * (place - (lags.shape[1] - 1) / 2)
            colour = canvas.COLOURS[place]
            ax.vlines(x, 0, values.to_numpy(), color=colour, linewidth=1.2)
            (dots,) = ax.plot(x, values.to_numpy(), "os"[place], color=colour, markersize=3)
            entries.append((dots, names[kind]))
        if len(entries) > 1:
            canvas.legend(ax, entries)
        ax.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
        ax.set_ylim(min(-0.2, ax.get_ylim()[0]), 1)
        canvas.zero_line(ax)
        canvas.label_axes(ax, "lag (samples)", "autocorrelation of residuals")

    return draw


_PANELS = {"quantiles": _quantiles, "fitted": _fitted, "autocorrelation": _autocorrelation}
