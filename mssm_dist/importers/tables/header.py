"""Find the header among the first rows of a text file or a sheet, and name the cells below it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from mssm_dist.arrays import Ints
from mssm_dist.errors import InputError
from mssm_dist.importers.tables.roles import Roles, TableOptions
from mssm_dist.importers.tables.table import Batch
from mssm_dist.store.study_format import ImportNotes

FIRST_ROWS = 200
_ROW_NAMES = "The row names: the first column, which has no name."
_NUMERAL = re.compile(r"[-+]?\d[\d.,]*")


def find_header(rows: Sequence[Sequence[str]], options: TableOptions) -> tuple[int, int]:
    """The index of the header among `rows`, and how many series keys and times it names.

    The header is the first row with the most of these names. If no row has any, it is the row with
    the most filled cells, so that an error can suggest names from it.
    """
    wanted = options.key_names
    found = [len(wanted.intersection(cell.strip() for cell in row)) for row in rows]
    return int(np.argmax(found if any(found) else [_n_filled(row) for row in rows])), max(found)


def _n_filled(row: Sequence[str]) -> int:
    return sum(bool(cell.strip()) for cell in row)


def describe_title(source: str, above: Sequence[Sequence[str]], header: "Header") -> list[str]:
    """A note on the text above the header. Raises InputError if that looks like data."""
    for row in above:
        if len(row) == len(header.cells) and _NUMERAL.fullmatch(row[header.required].strip()):
            raise InputError(
                f"{source} has a row of values above the names of its columns: "
                f"{' '.join(row)[:60]!r}. Move the names to the top, or remove that row."
            )
    titles = [" ".join(" ".join(row).split()) for row in above if _n_filled(row)]
    more = f" and {len(titles) - 1} more" if len(titles) > 1 else ""
    return [f"The text above the header: {titles[0][:60]!r}{more}."] if titles else []


@dataclass(frozen=True)
class Header:
    """The header row. `positions` gives the index in `cells` of each named column."""

    source: str
    cells: tuple[str, ...]
    roles: Roles
    positions: dict[str, int]
    notes: ImportNotes

    @classmethod
    def read(
        cls, source: str, row: Sequence[str], options: TableOptions, notes: ImportNotes
    ) -> "Header":
        cells = tuple(cell.strip() for cell in row)
        named = [position for position, name in enumerate(cells) if name]
        roles = options.resolve([cells[position] for position in named])
        return cls(source, cells, roles, dict(zip(roles.names, named, strict=True)), notes)

    @property
    def required(self) -> int:
        """The position of a cell that each row must fill: the time, if there is one."""
        return self.positions[self.roles.time or self.roles.names[0]]

    def batch_of_rows(self, rows: Sequence[Sequence[str]], row_numbers: Ints) -> Batch:
        columns = [pa.array(cells, pa.string()) for cells in zip(*rows, strict=True)]
        return self.batch(columns, row_numbers)

    def batch(self, columns: Sequence[pa.Array], row_numbers: Ints) -> Batch:
        """Leave out empty rows, and columns without a name."""
        if _blank(columns[self.required]).any():
            filled = ~np.logical_and.reduce([_blank(column) for column in columns])
            columns = [column.filter(filled) for column in columns]
            row_numbers = row_numbers[filled]
        for position, name in enumerate(self.cells):
            if name or _blank(columns[position]).all():
                continue
            if position:
                raise InputError(
                    f"{self.source}: column {position + 1} has values but no name. "
                    "Name it, or remove it."
                )
            if _ROW_NAMES not in self.notes.dropped:
                self.notes.dropped.append(_ROW_NAMES)
        return Batch({name: columns[at] for name, at in self.positions.items()}, row_numbers)


def _blank(cells: pa.Array) -> NDArray[np.bool_]:
    return np.asarray(pc.equal(pc.utf8_trim_whitespace(cells), ""))
