"""What every reader hands on: a table's roles, and its rows a batch at a time."""

from collections.abc import Callable, Generator
from dataclasses import dataclass, field
from typing import TypeAlias

import pyarrow as pa

from mssm_dist.arrays import Ints
from mssm_dist.importers.tables.roles import Roles
from mssm_dist.store.study_format import ImportNotes

CELLS_PER_BATCH = 2**20

Locate: TypeAlias = Callable[[int], str]
"""From a position in an array to its row, as the user can find it."""


@dataclass(frozen=True)
class Batch:
    """Consecutive rows. `places` are their numbers in the source."""

    columns: dict[str, pa.Array]
    places: Ints


@dataclass(frozen=True)
class Notes:
    """What has been assumed and left out so far, a sentence each."""

    understood: list[str] = field(default_factory=list)
    dropped: list[str] = field(default_factory=list)

    def frozen(self) -> ImportNotes:
        return ImportNotes(tuple(self.understood), tuple(self.dropped))


@dataclass(frozen=True)
class Table:
    """A source that has been opened. A column has one Arrow type in all batches."""

    roles: Roles
    batches: Generator[Batch, None, None]
    place: Callable[[int], str] = "row {} (counting from 0)".format
    """From a row's number to the words for it."""
    typed: bool = True
    """Otherwise all cells are text, which may spell numbers or missing values."""
    points_may_group: bool = False
    """Whether the file may come from where 1.234 is over a thousand."""
    notes: Notes = field(default_factory=Notes)
    units: dict[str, str] = field(default_factory=dict)
    """Those that the source states, by the name of a column or `eeg`."""

    def locator(self, places: Ints) -> Locate:
        return lambda position: self.place(places[position])
