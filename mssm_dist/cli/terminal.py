"""Write results to standard output and notes to standard error, with users' text as mere text."""

import sys
from collections.abc import Mapping, Sequence
from numbers import Integral, Real

import typer
from rich.cells import cell_len

from mssm_dist.text import printable

_GAP = "  "


def _printable_lines(text: str) -> str:
    # A tab stays one column wide, so that a caret on the next line still points at its place.
    return "\n".join(map(printable, text.replace("\t", " ").split("\n")))


def result(text: str = "") -> None:
    print(_printable_lines(text), flush=True)


def note(text: str) -> None:
    print(_printable_lines(text), file=sys.stderr, flush=True)


class Announcer:
    """Prints each `label: fact` to standard error once, however often it is called with it."""

    def __init__(self) -> None:
        self._announced: set[tuple[str, str]] = set()

    def __call__(self, label: str, fact: str | None) -> None:
        if fact and (label, fact) not in self._announced:
            self._announced.add((label, fact))
            note(f"{label}: {fact}")


def table(columns: Mapping[str, Sequence[object]]) -> None:
    """Print aligned columns, one line a row, however narrow the terminal. None shows as `-`."""
    aligned = [_aligned(heading, values) for heading, values in columns.items()]
    heading, *rows = (_GAP.join(cells).rstrip() for cells in zip(*aligned, strict=True))
    typer.secho(heading, bold=True, file=sys.stdout)
    for row in rows:
        result(row)


def _aligned(heading: str, values: Sequence[object]) -> list[str]:
    cells = [_cell(value) for value in (heading, *values)]
    width = max(map(cell_len, cells))
    paddings = [" " * (width - cell_len(cell)) for cell in cells]
    if any(isinstance(value, str) for value in values):
        return [cell + padding for cell, padding in zip(cells, paddings, strict=True)]
    return [padding + cell for cell, padding in zip(cells, paddings, strict=True)]


def _cell(value: object) -> str:
    if value is None:
        return "-"
    if isinstance(value, Real) and not isinstance(value, Integral):
        number = float(value)
        return f"{number:.1f}" if 1e3 <= abs(number) < 1e12 else f"{number:#.5g}"
    return printable(str(value))
