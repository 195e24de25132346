"""Read a comma-separated file, plain or gzipped, into a table.

pandas' reader would pad short rows, rename repeated headers and turn `007` into 7, all silently.
"""

import csv
import gzip
import io
import itertools
import zlib
from collections import defaultdict
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mssm_dist.arrays import Ints
from mssm_dist.errors import InputError
from mssm_dist.store.csv_cells import TextColumn, parse_numbers
from mssm_dist.store.roles import Request, Roles
from mssm_dist.store.table import Table

_Row: TypeAlias = tuple[int, list[str]]
"""The line on which a row starts, and its cells."""

_CELLS_PER_BLOCK = 2**16
_GZIP_START = b"\x1f\x8b"
_TOTALS = {"total", "totals", "grand total", "sum", "mean", "average"}
_REMEDY = "Save the table as comma-separated UTF-8 text, with the column names in its first line."


def read_csv(path: Path, request: Request) -> Table:
    """Read a whole file. Empty rows, spaces around cells and R's row names are left out."""
    with closing(_rows(path)) as rows:
        header = _header(path, rows)
        named = [position for position, name in enumerate(header) if name]
        collector = _Collector(request.resolve([header[position] for position in named]))
        while block := list(itertools.islice(rows, 1 + _CELLS_PER_BLOCK // len(header))):
            lines = np.array([line for line, _ in block])
            collector.add(_cells(path, header, block)[:, named], lines)
    return collector.table()


def _rows(path: Path) -> Generator[_Row, None, None]:
    line = 1
    try:
        with path.open("rb") as raw:
            data = gzip.GzipFile(fileobj=raw) if raw.peek(2).startswith(_GZIP_START) else raw
            with io.TextIOWrapper(data, encoding="utf-8-sig", newline="") as text:
                reader = csv.reader(text, strict=True, skipinitialspace=True)
                for cells in reader:
                    if any(cell.strip() for cell in cells):
                        yield line, cells
                    line = reader.line_num + 1
    except UnicodeDecodeError as error:
        raise InputError(f"{path} is not UTF-8 text. {_REMEDY}") from error
    except csv.Error as error:
        raise InputError(
            f"{path}, line {line}, is not valid CSV ({error}). Check its quotes. {_REMEDY}"
        ) from error
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{path} is a damaged or incomplete gzip file: {error}.") from error
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error


def _header(path: Path, rows: Iterator[_Row]) -> list[str]:
    line, cells = next(rows, (0, []))
    if not cells:
        raise InputError(f"{path} is empty.")
    header, text = [cell.strip() for cell in cells], ",".join(cells)
    if "\0" in text:
        raise InputError(f"{path} is not UTF-8 text. {_REMEDY}")
    other_separators = max(text.count(";"), text.strip().count("\t") - text.count(",\t"))
    if sum(map(bool, header)) < 2 or other_separators >= len(header):
        raise InputError(
            f"{path}, line {line}, is not a list of column names with commas between them: "
            f"{text[:60]!r}. {_REMEDY}"
        )
    return header


def _cells(path: Path, header: Sequence[str], block: Sequence[_Row]) -> NDArray[Any]:
    for line, row in block:
        if len(row) != len(header):
            raise InputError(
                f"{path}, line {line}, has {len(row)} cells where the header has {len(header)}. "
                "Is the file cut short, or does a cell hold a comma without quotes around it?"
            )
    cells = np.array([row for _, row in block], dtype=object)
    # An unnamed first column holds the row names of R or the index of pandas.
    for position in range(1, len(header)):
        if not header[position] and "".join(cells[:, position]).strip():
            raise InputError(
                f"{path}: column {position + 1} has values but no name. Name it, or remove it."
            )
    return cells


class _Collector:
    """Gathers blocks of cells: the time and the channels as numbers, and the rest as codes."""

    def __init__(self, roles: Roles) -> None:
        self._roles = roles
        self._numeric = {roles.time: f"The time column {roles.time!r}"}
        self._numeric |= {name: f"The channel {name!r}" for name in roles.channels}
        self._positions = {name: position for position, name in enumerate(roles.names)}
        self._texts: dict[str, dict[str, int]] = {
            name: {} for name in roles.names if name not in self._numeric
        }
        self._parts: dict[str, list[NDArray[Any]]] = defaultdict(list)
        self._lines: list[Ints] = []

    def add(self, cells: NDArray[Any], lines: Ints) -> None:
        self._lines.append(lines)
        numeric = cells[:, [self._positions[name] for name in self._numeric]]
        numbers = parse_numbers(numeric, lines, list(self._numeric.values()))
        for name, values in zip(self._numeric, numbers.T, strict=True):
            self._parts[name].append(values.copy())
        for name, known in self._texts.items():
            texts = cells[:, self._positions[name]]
            codes = [known.setdefault(text.strip(), len(known)) for text in texts]
            self._parts[name].append(np.array(codes))

    def table(self) -> Table:
        if not self._lines:
            return Table(pd.DataFrame(columns=self._roles.names), self._roles)
        lines, columns = np.concatenate(self._lines), {}
        for name in self._roles.names:
            values = np.concatenate(self._parts.pop(name))
            if name in self._texts:
                column = TextColumn(name, list(self._texts[name]), values, lines)
                values = column.parse(is_key=name in self._roles.series_keys)
            columns[name] = values
        table = Table(pd.DataFrame(columns, copy=False), self._roles, lines)
        _refuse_totals(table)
        return table


def _refuse_totals(table: Table) -> None:
    """A spreadsheet's last row of sums would pass for a series of one sample."""
    for key in table.roles.series_keys:
        column = table.frame[key]
        last = column.iloc[-1]
        if str(last).casefold().rstrip(":") in _TOTALS and (column == last).sum() == 1:
            raise InputError(
                f"The last row, {table.place(-1)}, has {key} = {last!r}, and seems to sum up "
                "the others. Remove it."
            )
