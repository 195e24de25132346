"""Read a table once, and spill its rows to disk so that they can be fetched series by series.

Each batch is sorted by series before it is spilled. The rows of consecutive series are then one
contiguous range in each batch, whatever their order in the source.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from mssm_dist.arrays import Ints
from mssm_dist.errors import InputError
from mssm_dist.importers.tables.columns import ColumnReader, EncodedBatch, TypedColumn, encode
from mssm_dist.importers.tables.numbers import NumberReader
from mssm_dist.importers.tables.roles import NO_TIME, TableOptions
from mssm_dist.importers.tables.spill import SpilledArray, SpillFile
from mssm_dist.importers.tables.table import Batch, Table

CELLS_PER_PARTITION = 2**22
# Sorting and comparing take as much memory as this many more columns.
_WORKING_COLUMNS = 6


@dataclass(frozen=True)
class ScannedTable:
    """A table on disk. Each list has one array per batch.

    `series_ids` numbers each row's series, in the order in which the series first appear.
    """

    table: Table
    columns: dict[str, TypedColumn]
    signal: list[SpilledArray]
    series_ids: list[SpilledArray]
    row_numbers: list[SpilledArray]

    def merged(self, spill: SpillFile) -> "ScannedTable":
        """Merge the batches into fewer, larger ones, unless the series are in order already.

        If series are scattered over the table, each partition needs a read from each batch. With
        small batches, the number of reads would grow with the square of the table's size.
        """
        ends = [(part.read(0, 1)[0], part.read(part.shape[0] - 1)[0]) for part in self.series_ids]
        if (np.diff(np.ravel(ends)) >= 0).all():
            return self
        lists = [self.series_ids, self.row_numbers, self.signal]
        lists += [column.parts for column in self.columns.values()]
        merged: list[list[SpilledArray]] = [[] for _ in lists]
        size = 1 + CELLS_PER_PARTITION // max(1, len(self.table.roles.channels))
        runs = np.cumsum([part.shape[0] for part in self.series_ids]) // size
        for run in np.unique(runs):
            batches = np.flatnonzero(runs == run).tolist()
            whole = Partition([(at, 0, self.series_ids[at].shape[0]) for at in batches])
            order = np.argsort(whole.read(self.series_ids), kind="stable")
            for parts, target in zip(lists, merged, strict=True):
                if parts:
                    target.append(spill.put(whole.read(parts)[order]))
        series_ids, row_numbers, signal, *others = merged
        pairs = zip(self.columns.items(), others, strict=True)
        columns = {name: replace(column, parts=parts) for (name, column), parts in pairs}
        return ScannedTable(self.table, columns, signal, series_ids, row_numbers)

    def partitions(self) -> Iterator["Partition"]:
        """Split the table into runs of whole series that fit in memory."""
        for starts, stops in zip(self._divisions[:-1], self._divisions[1:], strict=True):
            used = np.flatnonzero(stops > starts)
            yield Partition([(int(at), int(starts[at]), int(stops[at])) for at in used])

    @cached_property
    def _divisions(self) -> Ints:
        """The row at which each partition starts in each batch, shape (partitions + 1, batches)."""
        # Each batch is sorted, so its last row has its highest series.
        n_series = 1 + max(int(ids.read(ids.shape[0] - 1)[0]) for ids in self.series_ids)
        counts = np.zeros(n_series, dtype=np.int64)
        for series_ids in self.series_ids:
            np.add.at(counts, series_ids.read(), 1)
        size = 1 + CELLS_PER_PARTITION // (len(self.table.roles.names) + _WORKING_COLUMNS)
        firsts = np.unique((np.cumsum(counts) - counts) // size, return_index=True)[1]
        edges = np.append(firsts, n_series)
        return np.column_stack([np.searchsorted(ids.read(), edges) for ids in self.series_ids])


@dataclass(frozen=True)
class Partition:
    """The rows of consecutive series, as a (batch, start, stop) for each batch that has any."""

    row_ranges: list[tuple[int, int, int]]

    def read(self, parts: Sequence[SpilledArray]) -> NDArray[Any]:
        return np.concatenate([parts[at].read(start, stop) for at, start, stop in self.row_ranges])


def scan(table: Table, options: TableOptions, spill: SpillFile) -> ScannedTable:
    """Read all batches, infer each column's type, and check the series keys and the time."""
    reader = NumberReader(options, points_may_group=table.points_may_group)
    scanner = _Scanner(table, reader, spill)
    with closing(table.batches):
        for batch in table.batches:
            if len(batch.row_numbers):
                scanner.add(batch)
    if not scanner.row_numbers:
        raise InputError("The table is empty: it has column names but no rows.")
    roles, columns = table.roles, {}
    readers = {
        name: ColumnReader(name, parts, table, reader, options.missing_texts, spill)
        for name, parts in scanner.parts.items()
    }
    for name in roles.columns:
        if name == roles.time:
            columns[name] = TypedColumn(scanner.times, None)
        elif column := readers[name].read(scanner.kinds[name]):
            columns[name] = column
    table.notes.understood.extend(reader.decimal_notes())
    required = dict.fromkeys(roles.series_keys, "series key") | {roles.time: "time column"}
    for name, role in (required | ({roles.long.channel: "column"} if roles.long else {})).items():
        if name != NO_TIME:
            _refuse_missing(f"The {role} {name!r}", columns[name], scanner.row_numbers, table)
    for key in roles.series_keys:
        if not table.typed and columns[key].factor is None:
            readers[key].refuse_two_spellings()
    return ScannedTable(table, columns, scanner.signal, scanner.series_ids, scanner.row_numbers)


class _SeriesFactorizer:
    """Numbers the combinations of key values by first appearance, across batches."""

    def __init__(self, n_keys: int) -> None:
        self._cells: list[dict[Hashable, int]] = [{} for _ in range(n_keys)]
        self._combinations: list[dict[Hashable, int]] = [{} for _ in range(n_keys)]

    def of(self, keys: Sequence[tuple[pa.Array, Ints]], n_rows: int) -> Ints:
        series_ids = np.zeros(n_rows, dtype=np.int64)
        for at, (distinct, codes) in enumerate(keys):
            cells = _numbered(distinct.to_pylist(), self._cells[at])[codes]
            codes, pairs = pd.factorize(series_ids << 32 | cells)
            series_ids = _numbered(pairs.tolist(), self._combinations[at])[codes]
        return series_ids


def _numbered(values: Iterable[Hashable], known: dict[Hashable, int]) -> Ints:
    return np.array([known.setdefault(value, len(known)) for value in values], dtype=np.int64)


class _Scanner:
    """Spills batches: the time and the channels as numbers, other columns dictionary-encoded."""

    def __init__(self, table: Table, reader: NumberReader, spill: SpillFile) -> None:
        self._table, self._reader, self._spill = table, reader, spill
        self._series = _SeriesFactorizer(len(table.roles.series_keys))
        self.parts: dict[str, list[EncodedBatch]] = defaultdict(list)
        self.kinds: dict[str, pa.DataType] = {}
        self.series_ids: list[SpilledArray] = []
        self.row_numbers: list[SpilledArray] = []
        self.times: list[SpilledArray] = []
        self.signal: list[SpilledArray] = []

    def add(self, batch: Batch) -> None:
        roles, put = self._table.roles, self._spill.put
        others = {name: batch.columns[name] for name in roles.columns if name != roles.time}
        # Channels keep the order of their first appearance, whatever their type.
        if roles.long and pa.types.is_dictionary(others[roles.long.channel].type):
            others[roles.long.channel] = others[roles.long.channel].dictionary_decode()
        coded = {name: encode(cells, trim=not self._table.typed) for name, cells in others.items()}
        keys = [coded[key] for key in roles.series_keys]
        series_ids = self._series.of(keys, len(batch.row_numbers))
        order = np.argsort(series_ids, kind="stable")
        self.series_ids.append(put(series_ids[order].astype(np.int32)))
        self.row_numbers.append(row_numbers := put(batch.row_numbers[order]))
        for name, (distinct, codes) in coded.items():
            self.kinds[name] = others[name].type
            self.parts[name].append(
                EncodedBatch(self._spill.put_arrow(distinct), put(codes[order]), row_numbers)
            )
        if roles.time != NO_TIME:
            time = self._numbers(batch, roles.time, "time column")
            self.times.append(put(time[order].astype(np.float64)))
        if channels := [self._numbers(batch, name, "channel") for name in roles.channels]:
            self.signal.append(put(np.array(channels).T[order]))

    def _numbers(self, batch: Batch, name: str, role: str) -> NDArray[Any]:
        label, locate, rows = f"The {role} {name!r}", self._table.locate_row, batch.row_numbers
        return self._reader.numbers(batch.columns[name], label, lambda at: locate(rows[at]))


def _refuse_missing(
    label: str, column: TypedColumn, row_numbers: list[SpilledArray], table: Table
) -> None:
    firsts, count = [], 0
    for part, where in zip(column.parts, row_numbers, strict=True):
        if (missing := column.is_missing(part.read())).any():
            firsts.append(where.read()[missing].min())
            count += int(missing.sum())
    if firsts:
        others = f" and in {count - 1:,} more" if count > 1 else ""
        raise InputError(
            f"{label} is missing in {table.locate_row(firsts[0])}{others}. "
            "Fill in the values, or remove those rows."
        )
