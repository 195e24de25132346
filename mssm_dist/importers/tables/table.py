"""The `Table` that every reader of tables returns: the columns' roles, and batches of rows."""

from collections.abc import Callable, Generator
from dataclasses import dataclass, field
from typing import TypeAlias

import pyarrow as pa

from mssm_dist.arrays import Ints
from mssm_dist.importers.tables.roles import Roles
from mssm_dist.store.study_format import ImportNotes

CELLS_PER_BATCH = 2**20

Locate: TypeAlias = Callable[[int], str]
"""Describes, for a message, the source's row behind a position in an array."""


@dataclass(frozen=True)
class Batch:
    """Consecutive rows. `row_numbers` are their numbers in the source."""

    columns: dict[str, pa.Array]
    row_numbers: Ints


@dataclass(frozen=True)
class Table:
    """A source that has been opened. A column has one Arrow type in all batches."""

    roles: Roles
    batches: Generator[Batch, None, None]
    locate_row: Callable[[int], str] = "row {} (counting from 0)".format
    """Describes a row number for a message, as in "line 7"."""
    typed: bool = True
    """False if all cells are text, which may stand for numbers or missing values."""
    points_may_group: bool = False
    """Whether a point may separate thousands, as in files with semicolons between their cells."""
    notes: ImportNotes = field(default_factory=ImportNotes)
    units: dict[str, str] = field(default_factory=dict)
    """The units that the source states, by the name of a column or `eeg`."""
