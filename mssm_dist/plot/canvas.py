"""The axes that a picture goes into, their look, and text that stays text."""

from collections.abc import Sequence
from textwrap import fill
from typing import Any, TypeAlias

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from numpy.typing import NDArray

from mssm_dist.errors import InputError

AxesLike: TypeAlias = Axes | Sequence[Axes] | NDArray[Any] | None

# Okabe and Ito's colours, which stay apart under colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
INK, RULE, BLANK = "#2b2b2b", "#b5b5b5", "#d9d9d9"
DIVERGING, SEQUENTIAL = "RdBu_r", "viridis"
BAND_OPACITY = 0.2
INCHES = (4.4, 3.2)
NO_BREAK_SPACE = "\N{NO-BREAK SPACE}"

_MOST_COLUMNS = 3
_LONGEST_LINE, _LONGEST_TEXT = 44, 130


def grid_shape(count: int, columns: int) -> tuple[int, int]:
    n_rows = -(-count // columns)
    return n_rows, -(-count // n_rows)


def panels(
    ax: AxesLike, count: int = 1, inches: tuple[float, float] = INCHES, columns: int = _MOST_COLUMNS
) -> list[Axes]:
    """`count` axes: those that were given, the parts of one, or those of a new figure."""
    shape = grid_shape(count, columns)
    if ax is None:
        from matplotlib import pyplot

        size = inches[0] * shape[1], inches[1] * shape[0]
        figure = pyplot.figure(figsize=size, layout="constrained")
        return [figure.add_subplot(*shape, place + 1) for place in range(count)]
    given = list(np.ravel(np.asarray(ax, dtype=object)))
    if not all(isinstance(each, Axes) for each in given):
        raise InputError(f"ax must be matplotlib's Axes, not a {type(ax).__name__}.")
    if len(given) == count:
        return given
    if len(given) != 1 or (slot := given[0].get_subplotspec()) is None:
        raise InputError(f"This picture has {count} panels. Give as many axes, or leave ax out.")
    holder, grid = given[0].figure, slot.subgridspec(*shape)
    given[0].remove()
    return [holder.add_subplot(grid[place]) for place in range(count)]


def figure_of(ax: Axes) -> Figure:
    """The whole figure, also of an axes in a subfigure."""
    return ax.figure.figure


def literal(text: object, width: int = _LONGEST_LINE) -> str:
    """Wrapped and cut to a size that fits, with no `$` that would start a formula."""
    shown = "".join(
        char if char.isprintable() or char == NO_BREAK_SPACE else " " for char in str(text)
    )
    shown = shown if len(shown) <= _LONGEST_TEXT else shown[: _LONGEST_TEXT - 1] + "…"
    shown = fill(shown, width, break_on_hyphens=False)
    return shown.replace("$", r"\$") if matplotlib.rcParams["text.parse_math"] else shown


def label_axes(ax: Axes, x: str, y: str, title: str = "") -> None:
    ax.set_xlabel(literal(x))
    ax.set_ylabel(literal(y, 36))
    if title:
        ax.set_title(literal(title, 52), fontsize="small")
    ax.spines[["top", "right"]].set_visible(False)


def title(ax: Axes, subject: str, detail: str, width: int = 52, size: str = "small") -> None:
    """What the panel shows, and on a line below it how."""
    lines = [literal(text, width) for text in (subject, detail) if text]
    ax.set_title("\n".join(lines), fontsize=size)


def zero_line(ax: Axes) -> None:
    ax.axhline(0, color=RULE, linewidth=0.8, zorder=0)


def legend(
    ax: Axes, entries: Sequence[tuple[Artist, str]], title: str = "", place: str = "best"
) -> None:
    beside: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
    # The labels are set afterwards, since a legend skips those that begin with an underscore.
    box = ax.legend(
        [handle for handle, _ in entries],
        ["-"] * len(entries),
        title=literal(title) or None,
        fontsize="small",
        title_fontsize="small",
        ncols=1 + (len(entries) - 1) // 12,
        edgecolor="none",
        framealpha=0.7,
        labelspacing=0.25,
        handlelength=1.6,
        alignment="left",
        **beside if len(entries) > len(COLOURS) else {"loc": place},
    )
    for text, (_, label) in zip(box.get_texts(), entries, strict=True):
        text.set_text(literal(label, 30))


def colour_bar(image: ScalarMappable, axes: Sequence[Axes], label: str, **options: Any) -> None:
    bar = axes[0].figure.colorbar(image, ax=list(axes), pad=0.02, **options)
    bar.set_label(literal(label, 32))
    bar.ax.spines[:].set_linewidth(0.5)
