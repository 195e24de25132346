"""Sort a scanned table by series and time, and pivot it to wide form if it is long."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mssm_dist.arrays import Floats, Ints
from mssm_dist.errors import InputError, listing
from mssm_dist.importers.channel_types import is_type_column, without_other_types
from mssm_dist.importers.tables.roles import TableOptions, listed, option
from mssm_dist.importers.tables.scanning import CELLS_PER_PARTITION, Partition, ScannedTable
from mssm_dist.store.channel_names import find_channel
from mssm_dist.store.study_writer import Block, StudyMetadata
from mssm_dist.terms.series import SERIES, label_series, level_name

_MAX_CHANNELS = 4096
_TOTALS = {"total", "totals", "grand total", "sum", "mean", "average"}


@dataclass(frozen=True)
class _SortedRows:
    """A partition's rows, sorted by series, time and channel.

    A wide table has one row per sample, and a long table one per sample and channel.
    `starts_sample` marks the first row of each sample.
    """

    scanned: ScannedTable
    partition: Partition
    order: Ints
    series_ids: Ints
    starts_sample: NDArray[np.bool_]

    @classmethod
    def of(cls, scanned: ScannedTable, partition: Partition) -> "_SortedRows":
        roles = scanned.table.roles
        names = [roles.long.channel, roles.time] if roles.long else [roles.time]
        keys = [partition.read(scanned.columns[name].parts) for name in names]
        series_ids = partition.read(scanned.series_ids)
        order = np.lexsort((*keys, series_ids))
        series_ids = series_ids[order]
        starts_sample = _changes(series_ids) | _changes(keys[-1][order])
        return cls(scanned, partition, order, series_ids, starts_sample)

    def stored(self, name: str) -> NDArray[Any]:
        return self.partition.read(self.scanned.columns[name].parts)[self.order]

    def locate_row(self, row: int) -> str:
        number = self.partition.read(self.scanned.row_numbers)[self.order[row]]
        return self.scanned.table.locate_row(number)


def _changes(values: NDArray[Any]) -> NDArray[np.bool_]:
    """Mark the first value, and each that differs from the one before. NaN equals NaN."""
    bits = values.view(f"i{values.itemsize}")
    return np.append(True, bits[1:] != bits[:-1])


class _ColumnVariation:
    """Finds which columns vary within a series, within a sample and within a channel.

    It also collects each series' length, and each column's first value in each series.
    """

    def __init__(self, scanned: ScannedTable) -> None:
        self._roles = scanned.table.roles
        self.lengths: list[Ints] = []
        self.firsts: dict[str, list[NDArray[Any]]] = defaultdict(list)
        self.within_series = {self._roles.time}
        self.within_samples: set[str] = set()
        self.within_channels: set[str] = set()
        self._by_channel: dict[str, dict[int, bytes]] = defaultdict(dict)
        for partition in scanned.partitions():
            self._add(_SortedRows.of(scanned, partition))

    def _add(self, rows: _SortedRows) -> None:
        long, starts_series = self._roles.long, _changes(rows.series_ids)
        channels = rows.stored(long.channel) if long else np.zeros(len(rows.order), np.int8)
        if (repeats := ~rows.starts_sample & ~_changes(channels)).any():
            raise _repeated(rows, repeats)
        self.lengths.append(np.bincount(rows.series_ids[rows.starts_sample] - rows.series_ids[0]))
        by_channel = np.argsort(channels, kind="stable")
        for name in rows.scanned.columns:
            values = rows.stored(name)
            changes = _changes(values)
            self.firsts[name].append(values[starts_series])
            if (changes & ~starts_series).any():
                self.within_series.add(name)
            if (changes & ~rows.starts_sample).any():
                self.within_samples.add(name)
            if long and name not in self.within_channels:
                self._compare_channels(name, values[by_channel], channels[by_channel])

    def _compare_channels(self, name: str, values: NDArray[Any], channels: Ints) -> None:
        starts, known = _changes(channels), self._by_channel[name]
        if (_changes(values) & ~starts).any() or any(
            known.setdefault(channel, value.tobytes()) != value.tobytes()
            for channel, value in zip(channels[starts].tolist(), values[starts], strict=True)
        ):
            self.within_channels.add(name)

    def of_channels(self, name: str) -> dict[int, NDArray[Any]]:
        """Each channel's one stored value, for a column that does not vary within channels."""
        dtype = self.firsts[name][0].dtype
        return {code: np.frombuffer(value, dtype) for code, value in self._by_channel[name].items()}


@dataclass(frozen=True)
class _Pivot:
    """How a long table becomes wide.

    `positions` has the index in the study of each of the table's channels, or -1 if it is left out.
    """

    channel: str
    signal: str
    names: tuple[str, ...]
    positions: Ints


@dataclass(frozen=True)
class ReshapedTable:
    """A table that is ready to be written as a study."""

    metadata: StudyMetadata
    _scanned: ScannedTable
    _per_sample: list[str]
    _pivot: _Pivot | None

    def blocks(self) -> Iterator[Block]:
        columns = self._scanned.columns
        size = 1 + CELLS_PER_PARTITION // (len(self.metadata.channels) + 1)
        for partition in self._scanned.partitions():
            rows = _SortedRows.of(self._scanned, partition)
            stored = {name: rows.stored(name)[rows.starts_sample] for name in self._per_sample}
            for at, signal in enumerate(self._signal(rows, size)):
                part = slice(at * size, (at + 1) * size)
                yield Block({n: columns[n].values(stored[n][part]) for n in stored}, signal)

    def _signal(self, rows: _SortedRows, size: int) -> Iterator[Floats]:
        """Yield `size` samples at a time, since a long table with gaps grows when pivoted."""
        n_samples = int(rows.starts_sample.sum())
        if self._pivot is None:
            parts = self._scanned.signal
            signal = rows.partition.read(parts) if parts else np.empty((n_samples, 0))
            yield from (signal[rows.order[at : at + size]] for at in range(0, n_samples, size))
            return
        positions = self._pivot.positions[rows.stored(self._pivot.channel)]
        kept = positions >= 0
        samples, positions = (np.cumsum(rows.starts_sample) - 1)[kept], positions[kept]
        values = rows.stored(self._pivot.signal)[kept]
        for at in range(0, n_samples, size):
            shape = min(size, n_samples - at), len(self._pivot.names)
            signal = np.full(shape, np.nan, values.dtype)
            part = slice(*np.searchsorted(samples, [at, at + size]))
            signal[samples[part] - at, positions[part]] = values[part]
            yield signal


def reshape(scanned: ScannedTable, options: TableOptions) -> ReshapedTable:
    """Decide which columns are stored per series and which per sample."""
    roles, variation = scanned.table.roles, _ColumnVariation(scanned)
    firsts = {
        name: column.values(np.concatenate(variation.firsts[name]))
        for name, column in scanned.columns.items()
    }
    keys = pd.DataFrame({key: firsts[key] for key in roles.series_keys})
    lengths = np.concatenate(variation.lengths)
    labels = list(label_series(keys, roles.series_keys).categories)
    if len(labels) < len(lengths):
        raise InputError(
            f"A value of {listing(roles.series_keys)} is spelled in two ways, such as TRUE and "
            "true. Spell each in one way."
        )
    if not scanned.table.typed:
        _refuse_totals(scanned, keys, lengths)
    pivot = _pivot(scanned, variation, options) if roles.long else None
    # A key named `series` is stored as the labels, which hold its values.
    pivoted = [pivot.channel, pivot.signal] if pivot else []
    left_out = {SERIES, *variation.within_samples, *pivoted}
    names = [name for name in scanned.columns if name not in left_out]
    per_series = {name: firsts[name] for name in names if name not in variation.within_series}
    channels = pivot.names if pivot else roles.channels
    metadata = StudyMetadata(roles.series_keys, roles.time, channels, labels, lengths, per_series)
    per_sample = [name for name in names if name not in per_series]
    return ReshapedTable(metadata, scanned, per_sample, pivot)


def _pivot(scanned: ScannedTable, variation: _ColumnVariation, options: TableOptions) -> _Pivot:
    long, notes = scanned.table.roles.long, scanned.table.notes
    assert long is not None
    factor = scanned.columns[long.channel].factor
    assert factor is not None
    present = list(factor.categories)
    varying = [n for n in scanned.columns if n in variation.within_samples and n != long.channel]
    signal = long.signal or _find_signal(scanned, varying, variation)
    find = partial(find_channel, names=present, owner="The table")
    asked = list(dict.fromkeys(options.pick_channels(present, find) or present))
    named = listed(options.channels, "channels") if options.channels else None
    names, of_types = without_other_types(asked, _stated_types(scanned, variation, present), named)
    notes.dropped.extend(of_types)
    if len(names) > _MAX_CHANNELS:
        raise InputError(
            f"The column {long.channel!r} names {len(names):,} channels, and the limit is "
            f"{_MAX_CHANNELS:,}. Is it the column of the channels' names?"
        )
    positions = pd.Index(names).get_indexer(present)
    notes.understood.append(f"The table is long: {long.channel!r} names the channel of {signal!r}.")
    if others := [name for name in varying if name != signal]:
        notes.dropped.append(f"The columns that differ between channels: {listing(others)}.")
    if unasked := [name for name in present if name not in asked]:
        notes.dropped.append(f"The channels that were not asked for: {listing(unasked)}.")
    n_samples = int(np.concatenate(variation.lengths).sum())
    if absent := n_samples * len(present) - sum(part.shape[0] for part in scanned.row_numbers):
        notes.understood.append(f"Values that have no row, and so are missing: {absent:,}.")
    return _Pivot(long.channel, signal, tuple(names), positions)


def _stated_types(
    scanned: ScannedTable, variation: _ColumnVariation, channels: list[str]
) -> dict[str, object]:
    for name in filter(is_type_column, scanned.columns):
        if name not in variation.within_channels:
            column, stored = scanned.columns[name], variation.of_channels(name)
            return {channels[code]: column.values(value)[0] for code, value in stored.items()}
        scanned.table.notes.understood.append(
            f"{name!r} is not used, as it differs within a channel. Channels that are not EEG are "
            "imported too, unless you choose in channels (--channels)."
        )
    return {}


def _find_signal(scanned: ScannedTable, varying: list[str], variation: _ColumnVariation) -> str:
    """Find the signal of a long table: the one numeric column that varies in both ways.

    It differs between the channels of a sample, and also between the rows of a channel.
    """
    roles, columns = scanned.table.roles, scanned.columns
    assert roles.long is not None
    found = [name for name in varying if name in variation.within_channels]
    if len(found) == 1 and columns[found[0]].factor is None:
        return found[0]
    others = [name for name in columns if name not in (*roles.series_keys, roles.time)]
    choices = found or [name for name in others if name != roles.long.channel] or ["VALUE"]
    raise InputError(
        f"The table has a column {roles.long.channel!r}, and so is taken as long, but it is not "
        f"clear which of {listing(choices)} is the signal. Name it, as with "
        f"{option('long', [roles.long.channel, choices[-1]])}. If the table is not long, rename "
        f"that column (--rename {roles.long.channel}=NAME)."
    )


def _refuse_totals(scanned: ScannedTable, keys: pd.DataFrame, lengths: Ints) -> None:
    """Refuse a spreadsheet's last row of sums, which would become a series of one sample."""
    for key, column in keys.items():
        last = column.iloc[-1]
        if str(last).casefold().rstrip(":") in _TOTALS and lengths[column == last].sum() == 1:
            row = scanned.table.locate_row(scanned.row_numbers[-1].read()[-1])
            raise InputError(
                f"The last row, {row}, has {key} = {last!r}, and seems to sum up the others. "
                "Remove it."
            )


def _repeated(rows: _SortedRows, repeats: NDArray[np.bool_]) -> InputError:
    roles, second = rows.scanned.table.roles, int(repeats.argmax())

    def shown(name: str) -> str:
        return level_name(rows.scanned.columns[name].values(rows.stored(name)[[second]])[0])

    label = "/".join(map(shown, roles.series_keys))
    channel = f" for the channel {shown(roles.long.channel)!r}" if roles.long else ""
    return InputError(
        f"The series {label!r} (by {listing(roles.series_keys)}) has {roles.time} = "
        f"{shown(roles.time)} twice{channel}, in {rows.locate_row(second - 1)} and "
        f"{rows.locate_row(second)}. {_remedy_for_repeats(rows, repeats)}"
    )


def _remedy_for_repeats(rows: _SortedRows, repeats: NDArray[np.bool_]) -> str:
    """Suggest a further series key: the column that separates most of the repeated rows.

    Among equally good columns, the one with the fewest distinct values is chosen.
    """
    roles, points, scores = rows.scanned.table.roles, np.cumsum(~repeats), {}
    for name in rows.scanned.columns:
        codes, distinct = pd.factorize(rows.stored(name))
        left = pd.DataFrame({"point": points, "key": codes}).duplicated().sum()
        # A measurement also tells rows apart, but would leave series of single samples.
        if left < repeats.sum() and len(distinct) <= len(codes) / 2:
            scores[name] = (left, len(distinct))
    if not scores:
        return "Remove the repeated rows, or add a column that numbers the trials to series."
    best = min(scores, key=scores.__getitem__)
    remedy = (
        f"Is {best!r} missing from the keys? Try {option('series', [*roles.series_keys, best])}."
    )
    if roles.long or roles.channels:
        return remedy
    value = next(name for name in reversed(roles.names) if name != best)
    return (
        f"{remedy} If it names the channels of a long table, try {option('long', [best, value])}."
    )
