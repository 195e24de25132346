"""Pictures as small images for the page, and the record of what could not be made."""

import base64
import io
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import matplotlib.style
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from mssm_dist.errors import InputError
from mssm_dist.plot.canvas import INCHES

_DPI, _COLOURS = 110, 128
_CSS_PIXELS_PER_INCH = 84


@dataclass(frozen=True)
class Picture:
    """`png` is in base64. `width` and `height` are those on the page."""

    caption: str
    png: str
    width: int
    height: int


@dataclass(frozen=True)
class Gap:
    """What is missing from the report or may be faulty, and why."""

    what: str
    reason: str


@dataclass
class Section:
    """Collects pictures. Whatever fails becomes a gap, so that the rest is still reported."""

    pictures: list[Picture] = field(default_factory=list)
    gaps: list[Gap] = field(default_factory=list)

    @contextmanager
    def attempt(self, what: str) -> Iterator[None]:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            warnings.simplefilter("always", RuntimeWarning)
            try:
                yield
            except Exception as error:
                kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
                self.gaps.append(Gap(f"Left out: {what}", f"{kind}{error}"))
                return
        if doubts := [w for w in caught if issubclass(w.category, UserWarning | RuntimeWarning)]:
            self.gaps.append(Gap(f"Made with a warning: {what}", str(doubts[0].message)))

    def draw(
        self, caption: str, plot: Callable[..., Figure], inches: tuple[float, float] = INCHES
    ) -> None:
        """`plot` takes `ax`."""
        with self.attempt(caption), matplotlib.style.context("default"):
            figure = Figure(figsize=inches, dpi=_DPI, layout="constrained")
            canvas = FigureCanvasAgg(figure)
            plot(ax=figure.add_subplot())
            canvas.draw()  # type: ignore[no-untyped-call]
            pixels = Image.fromarray(np.asarray(canvas.buffer_rgba()))  # type: ignore[no-untyped-call]
            width, height = (round(side * _CSS_PIXELS_PER_INCH) for side in inches)
            self.pictures.append(Picture(caption, _encoded(pixels), width, height))


def _encoded(pixels: Image.Image) -> str:
    """With a palette, which takes a third of the space."""
    stream = io.BytesIO()
    pixels.convert("RGB").quantize(_COLOURS, Image.Quantize.FASTOCTREE).save(stream, "png")
    return base64.b64encode(stream.getvalue()).decode()
