"""Read a table once, and keep its rows on disk so that they can be fetched series by series.

Each batch is sorted by series before it is kept. The rows of a range of series are then one
stretch of each batch, in whatever order the table had them.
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
from mssm_dist.importers.tables.columns import Column, ColumnReader, Part, encode
from mssm_dist.importers.tables.numbers import NumberReader
from mssm_dist.importers.tables.roles import NO_TIME, Request, option
from mssm_dist.importers.tables.spill import Spill, Spilled
from mssm_dist.importers.tables.table import Batch, Table

CELLS_PER_GROUP = 2**22
# Sorting and comparing take as much memory as this many more columns.
_WORKING_COLUMNS = 6


@dataclass(frozen=True)
class Gathered:
    """All rows, as lists over the batches. `owners` number the series by first appearance."""

    table: Table
    columns: dict[str, Column]
    signal: list[Spilled]
    owners: list[Spilled]
    places: list[Spilled]
    n_series: int

    def merged(self, spill: Spill) -> "Gathered":
        """The same rows in far fewer batches, sorted one column at a time.

        Where series are scattered, each group has a stretch in each batch. With small batches,
        the number of these reads would grow with the square of the table's size.
        """
        ends = [(part.read(0, 1)[0], part.read(part.shape[0] - 1)[0]) for part in self.owners]
        if (np.diff(np.ravel(ends)) >= 0).all():
            return self
        lists = [self.owners, self.places, self.signal, *(c.parts for c in self.columns.values())]
        merged: list[list[Spilled]] = [[] for _ in lists]
        size = 1 + CELLS_PER_GROUP // max(1, len(self.table.roles.channels))
        runs = np.cumsum([part.shape[0] for part in self.owners]) // size
        for run in np.unique(runs):
            batches = np.flatnonzero(runs == run).tolist()
            whole = Group([(at, 0, self.owners[at].shape[0]) for at in batches])
            order = np.argsort(whole.read(self.owners), kind="stable")
            for parts, target in zip(lists, merged, strict=True):
                if parts:
                    target.append(spill.put(whole.read(parts)[order]))
        owners, places, signal, *others = merged
        pairs = zip(self.columns.items(), others, strict=True)
        columns = {name: replace(column, parts=parts) for (name, column), parts in pairs}
        return replace(self, columns=columns, signal=signal, owners=owners, places=places)

    def groups(self) -> Iterator["Group"]:
        """Consecutive series, as many at a time as memory comfortably holds."""
        for starts, stops in zip(self._cuts[:-1], self._cuts[1:], strict=True):
            used = np.flatnonzero(stops > starts)
            yield Group([(int(at), int(starts[at]), int(stops[at])) for at in used])

    @cached_property
    def _cuts(self) -> Ints:
        """Where each group starts in each batch, shape (groups + 1, batches)."""
        counts = np.zeros(self.n_series, dtype=np.int64)
        for owners in self.owners:
            np.add.at(counts, owners.read(), 1)
        size = 1 + CELLS_PER_GROUP // (len(self.table.roles.names) + _WORKING_COLUMNS)
        firsts = np.unique((np.cumsum(counts) - counts) // size, return_index=True)[1]
        edges = np.append(firsts, self.n_series)
        return np.column_stack([np.searchsorted(owners.read(), edges) for owners in self.owners])


@dataclass(frozen=True)
class Group:
    """The batch, start and stop of each stretch of some series' rows."""

    stretches: list[tuple[int, int, int]]

    def read(self, parts: Sequence[Spilled]) -> NDArray[Any]:
        return np.concatenate([parts[at].read(start, stop) for at, start, stop in self.stretches])


def gather(table: Table, request: Request, spill: Spill) -> Gathered:
    reader = NumberReader(request, points_may_group=table.points_may_group)
    collector = _Collector(table, reader, spill)
    with closing(table.batches):
        for batch in table.batches:
            if len(batch.places):
                collector.add(batch)
    if not collector.places:
        raise InputError("The table is empty: it has column names but no rows.")
    roles, columns = table.roles, {}
    column_reader = ColumnReader(table, reader, request.missing_texts, spill)
    for name in roles.columns:
        if name == roles.time:
            columns[name] = Column(collector.times, None)
        elif column := column_reader.read(name, collector.parts[name], collector.kinds[name]):
            columns[name] = column
    table.notes.understood.extend(reader.conclude())
    required = dict.fromkeys(roles.series_keys, "series key") | {roles.time: "time column"}
    for name, role in (required | ({roles.long.channel: "column"} if roles.long else {})).items():
        if name != NO_TIME:
            _refuse_missing(f"The {role} {name!r}", columns[name], collector.places, table)
    for key in roles.series_keys:
        if not table.typed and columns[key].factor is None:
            _refuse_two_spellings(key, collector.parts[key], column_reader)
    n_series = collector.series.count
    return Gathered(table, columns, collector.signal, collector.owners, collector.places, n_series)


class _SeriesNumbers:
    """Numbers the combinations of the keys' cells by their first appearance."""

    def __init__(self, n_keys: int) -> None:
        self._cells: list[dict[Hashable, int]] = [{} for _ in range(n_keys)]
        self._combinations: list[dict[Hashable, int]] = [{} for _ in range(n_keys)]

    @property
    def count(self) -> int:
        return len(self._combinations[-1]) if self._combinations else 1

    def of(self, keys: Sequence[tuple[pa.Array, Ints]], n_rows: int) -> Ints:
        owners = np.zeros(n_rows, dtype=np.int64)
        for at, (distinct, codes) in enumerate(keys):
            cells = _numbered(distinct.to_pylist(), self._cells[at])[codes]
            codes, pairs = pd.factorize(owners << 32 | cells)
            owners = _numbered(pairs.tolist(), self._combinations[at])[codes]
        return owners


def _numbered(values: Iterable[Hashable], known: dict[Hashable, int]) -> Ints:
    return np.array([known.setdefault(value, len(known)) for value in values], dtype=np.int64)


class _Collector:
    """Keeps the time and the channels as numbers, and the other columns as they are spelled."""

    def __init__(self, table: Table, reader: NumberReader, spill: Spill) -> None:
        self._table, self._reader, self._spill = table, reader, spill
        self.series = _SeriesNumbers(len(table.roles.series_keys))
        self.parts: dict[str, list[Part]] = defaultdict(list)
        self.kinds: dict[str, pa.DataType] = {}
        self.owners: list[Spilled] = []
        self.places: list[Spilled] = []
        self.times: list[Spilled] = []
        self.signal: list[Spilled] = []

    def add(self, batch: Batch) -> None:
        roles, put = self._table.roles, self._spill.put
        others = {name: batch.columns[name] for name in roles.columns if name != roles.time}
        # Channels keep the order of their first appearance, whatever their type.
        if roles.long and pa.types.is_dictionary(others[roles.long.channel].type):
            others[roles.long.channel] = others[roles.long.channel].dictionary_decode()
        coded = {name: encode(cells, trim=not self._table.typed) for name, cells in others.items()}
        owners = self.series.of([coded[key] for key in roles.series_keys], len(batch.places))
        order = np.argsort(owners, kind="stable")
        self.owners.append(put(owners[order].astype(np.int32)))
        self.places.append(places := put(batch.places[order]))
        for name, (distinct, codes) in coded.items():
            self.kinds[name] = others[name].type
            self.parts[name].append(
                Part(self._spill.put_arrow(distinct), put(codes[order]), places)
            )
        if roles.time != NO_TIME:
            time = self._numbers(batch, roles.time, "time column")
            self.times.append(put(time[order].astype(np.float64)))
        if channels := [self._numbers(batch, name, "channel") for name in roles.channels]:
            self.signal.append(put(np.array(channels).T[order]))

    def _numbers(self, batch: Batch, name: str, role: str) -> NDArray[Any]:
        locate = self._table.locator(batch.places)
        return self._reader.numbers(batch.columns[name], f"The {role} {name!r}", locate)


def _refuse_missing(subject: str, column: Column, places: list[Spilled], table: Table) -> None:
    firsts, count = [], 0
    for part, where in zip(column.parts, places, strict=True):
        if (missing := column.is_missing(part.read())).any():
            firsts.append(where.read()[missing].min())
            count += int(missing.sum())
    if firsts:
        others = f" and in {count - 1:,} more" if count > 1 else ""
        raise InputError(
            f"{subject} is missing in {table.place(firsts[0])}{others}. "
            "Fill in the values, or remove those rows."
        )


def _refuse_two_spellings(key: str, parts: Sequence[Part], columns: ColumnReader) -> None:
    spelling: dict[float, str] = {}
    for part in parts:
        texts = part.distinct.read_arrow()
        for value, text in zip(columns.reader.parse(texts)[0], texts.to_pylist(), strict=True):
            if spelling.setdefault(value, text) != text:
                raise InputError(
                    f"The series key {key!r} has both {spelling[value]!r} and, in "
                    f"{columns.place_of(text, parts)}, {text!r}, which are one number. Spell them "
                    f"alike if they mean the same, and give {option('factors', [key])} if not."
                )
