"""Pictures as small images for the page, and the record of what could not be made."""

import base64
import io
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from mssm_dist.errors import InputError
from mssm_dist.plot.canvas import INCHES

Plot = Callable[..., Figure]

_DPI, _PAGE_DPI, _COLOURS = 110, 84, 128
_EDGE = 10


@dataclass(frozen=True)
class Picture:
    """`png` is in base64. `width` and `height` are those on the page."""

    caption: str
    png: str
    width: int
    height: int


@dataclass(frozen=True)
class Notice:
    """What is missing from the report or may be faulty, and why."""

    what: str
    reason: str


@dataclass
class Section:
    """Collects pictures. Whatever fails becomes a notice, so that the rest is still reported."""

    pictures: list[Picture] = field(default_factory=list)
    notices: list[Notice] = field(default_factory=list)

    @contextmanager
    def attempt(self, what: str) -> Iterator[None]:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            warnings.simplefilter("always", RuntimeWarning)
            try:
                yield
            except MemoryError:
                raise
            except Exception as error:
                kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
                self.notices.append(Notice(f"Left out: {what}", f"{kind}{error}"))
                return
        if relevant := [w for w in caught if issubclass(w.category, UserWarning | RuntimeWarning)]:
            self.notices.append(Notice(f"Made with a warning: {what}", str(relevant[0].message)))

    def draw(self, caption: str, plot: Plot, inches: tuple[float, float] | None = None) -> None:
        """`plot` takes `ax`. Without `inches` it is one panel, of the usual size."""
        with self.attempt(caption), matplotlib.style.context("default"):
            pixels = _within_margins(plot) if inches is None else None
            if pixels is None:
                pixels = _rendered(plot, Figure(inches or INCHES, _DPI, layout="constrained"))
            pixels = _with_palette(pixels) if inches is None else pixels
            width, height = (round(side * _PAGE_DPI / _DPI) for side in pixels.size)
            self.pictures.append(Picture(caption, _encoded(pixels), width, height))


def _within_margins(plot: Plot) -> Image.Image | None:
    """Fixed margins halve the time of a picture. None if its labels reach the edge."""
    figure = Figure(INCHES, _DPI)
    figure.subplots_adjust(left=0.19, bottom=0.18, right=0.9, top=0.86)
    pixels = _rendered(plot, figure)
    is_inked = np.asarray(pixels.convert("L")) < 255
    # Each strip is wider than the gap between two labels, which could hide one beyond the edge.
    edges = is_inked[:_EDGE], is_inked[-_EDGE:], is_inked[:, :_EDGE], is_inked[:, -_EDGE:]
    return None if any(edge.any() for edge in edges) else pixels


def _rendered(plot: Plot, figure: Figure) -> Image.Image:
    canvas: Any = FigureCanvasAgg(figure)
    plot(ax=figure.add_subplot())
    canvas.draw()
    return Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")


def _with_palette(pixels: Image.Image) -> Image.Image:
    """Reduce to a palette, for a third of the size. Not for maps, which would show bands."""
    reduced = pixels.quantize(_COLOURS, Image.Quantize.FASTOCTREE)
    palette = np.reshape(reduced.getpalette() or [], (-1, 3))
    # The background was averaged with the palest ink.
    palette[palette.sum(axis=1).argmax()] = 255
    reduced.putpalette(palette.ravel().tolist())
    return reduced


def _encoded(pixels: Image.Image) -> str:
    stream = io.BytesIO()
    pixels.save(stream, "png")
    return base64.b64encode(stream.getvalue()).decode()
