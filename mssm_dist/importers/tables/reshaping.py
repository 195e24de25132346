"""Put gathered rows in a study's order, and find what is constant within each series."""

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
from mssm_dist.importers.tables.gathering import CELLS_PER_GROUP, Gathered, Group
from mssm_dist.importers.tables.roles import Request, option
from mssm_dist.store.channel_names import find_channel
from mssm_dist.store.study_writer import Block, Outline
from mssm_dist.terms.series import SERIES, label_series, level_name

_MOST_CHANNELS = 4096
_TOTALS = {"total", "totals", "grand total", "sum", "mean", "average"}


@dataclass(frozen=True)
class _Sorted:
    """A group's rows by series, time and channel. Only a long table has several in a sample."""

    gathered: Gathered
    group: Group
    order: Ints
    owners: Ints
    starts_sample: NDArray[np.bool_]

    @classmethod
    def of(cls, gathered: Gathered, group: Group) -> "_Sorted":
        roles = gathered.table.roles
        names = [roles.long.channel, roles.time] if roles.long else [roles.time]
        keys = [group.read(gathered.columns[name].parts) for name in names]
        owners = group.read(gathered.owners)
        order = np.lexsort((*keys, owners))
        owners = owners[order]
        return cls(gathered, group, order, owners, _changes(owners) | _changes(keys[-1][order]))

    def stored(self, name: str) -> NDArray[Any]:
        return self.group.read(self.gathered.columns[name].parts)[self.order]

    def place(self, row: int) -> str:
        place = self.group.read(self.gathered.places)[self.order[row]]
        return self.gathered.table.place(place)


def _changes(values: NDArray[Any]) -> NDArray[np.bool_]:
    """Where a value is the first, or is not the one before it. Missing values are alike."""
    bits = values.view(f"i{values.itemsize}")
    return np.append(True, bits[1:] != bits[:-1])


class _Survey:
    """The series' lengths and first values, and what each column varies with."""

    def __init__(self, gathered: Gathered) -> None:
        self._roles = gathered.table.roles
        self.lengths: list[Ints] = []
        self.firsts: dict[str, list[NDArray[Any]]] = defaultdict(list)
        self.within_series = {self._roles.time}
        self.within_samples: set[str] = set()
        self.within_channels: set[str] = set()
        self._by_channel: dict[str, dict[int, bytes]] = defaultdict(dict)
        for group in gathered.groups():
            self._add(_Sorted.of(gathered, group))

    def _add(self, rows: _Sorted) -> None:
        long, starts_series = self._roles.long, _changes(rows.owners)
        channels = rows.stored(long.channel) if long else np.zeros(len(rows.order), np.int8)
        if (repeats := ~rows.starts_sample & ~_changes(channels)).any():
            raise _repeated(rows, repeats)
        self.lengths.append(np.bincount(rows.owners[rows.starts_sample] - rows.owners[0]))
        by_channel = np.argsort(channels, kind="stable")
        for name in rows.gathered.columns:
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


@dataclass(frozen=True)
class _Pivot:
    """`positions` are those of a long table's channels in the study, or -1 if left out."""

    channel: str
    signal: str
    names: tuple[str, ...]
    positions: Ints


@dataclass(frozen=True)
class Arranged:
    """A table that is ready to be written as a study."""

    outline: Outline
    _gathered: Gathered
    _per_sample: list[str]
    _pivot: _Pivot | None

    def blocks(self) -> Iterator[Block]:
        columns = self._gathered.columns
        size = 1 + CELLS_PER_GROUP // (len(self.outline.channels) + 1)
        for group in self._gathered.groups():
            rows = _Sorted.of(self._gathered, group)
            stored = {name: rows.stored(name)[rows.starts_sample] for name in self._per_sample}
            for at, signal in enumerate(self._signal(rows, size)):
                part = slice(at * size, (at + 1) * size)
                yield Block({n: columns[n].values(stored[n][part]) for n in stored}, signal)

    def _signal(self, rows: _Sorted, size: int) -> Iterator[Floats]:
        """`size` samples at a time: a long table with many gaps is much larger when it is wide."""
        n_samples = int(rows.starts_sample.sum())
        if self._pivot is None:
            parts = self._gathered.signal
            signal = rows.group.read(parts) if parts else np.empty((n_samples, 0))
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


def arrange(gathered: Gathered, request: Request) -> Arranged:
    roles, survey = gathered.table.roles, _Survey(gathered)
    firsts = {
        name: column.values(np.concatenate(survey.firsts[name]))
        for name, column in gathered.columns.items()
    }
    keys = pd.DataFrame({key: firsts[key] for key in roles.series_keys})
    lengths = np.concatenate(survey.lengths)
    labels = list(label_series(keys, roles.series_keys).categories)
    if len(labels) < len(lengths):
        raise InputError(
            f"A value of {listing(roles.series_keys)} is spelled in two ways, such as TRUE and "
            "true. Spell each in one way."
        )
    if not gathered.table.typed:
        _refuse_totals(gathered, keys, lengths)
    pivot = _pivot(gathered, survey, request, int(lengths.sum())) if roles.long else None
    # A key named `series` is stored as the labels, which hold its values.
    left_out = {SERIES, *survey.within_samples, *([pivot.channel, pivot.signal] if pivot else [])}
    names = [name for name in gathered.columns if name not in left_out]
    per_series = {name: firsts[name] for name in names if name not in survey.within_series}
    channels = pivot.names if pivot else roles.channels
    outline = Outline(roles.series_keys, roles.time, channels, labels, lengths, per_series)
    return Arranged(outline, gathered, [name for name in names if name not in per_series], pivot)


def _pivot(gathered: Gathered, survey: _Survey, request: Request, n_samples: int) -> _Pivot:
    long, notes = gathered.table.roles.long, gathered.table.notes
    assert long is not None
    factor = gathered.columns[long.channel].factor
    assert factor is not None
    present = list(factor.categories)
    varying = [n for n in gathered.columns if n in survey.within_samples and n != long.channel]
    signal = long.signal or _find_signal(gathered, varying, survey)
    find = partial(find_channel, names=present, owner="The table")
    names = tuple(dict.fromkeys(request.pick_channels(present, find) or present))
    if len(names) > _MOST_CHANNELS:
        raise InputError(
            f"The column {long.channel!r} names {len(names):,} channels, and the limit is "
            f"{_MOST_CHANNELS:,}. Is it the column of the channels' names?"
        )
    positions = pd.Index(names).get_indexer(present)
    notes.understood.append(f"The table is long: {long.channel!r} names the channel of {signal!r}.")
    if others := [name for name in varying if name != signal]:
        notes.dropped.append(f"The columns that differ between channels: {listing(others)}.")
    if unasked := [name for name, at in zip(present, positions, strict=True) if at < 0]:
        notes.dropped.append(f"The channels that were not asked for: {listing(unasked)}.")
    if absent := n_samples * len(present) - sum(part.shape[0] for part in gathered.places):
        notes.understood.append(f"Values that have no row, and so are missing: {absent:,}.")
    return _Pivot(long.channel, signal, names, positions)


def _find_signal(gathered: Gathered, varying: list[str], survey: _Survey) -> str:
    """The one column that differs between the channels of a sample, and is no channel's trait."""
    roles, columns = gathered.table.roles, gathered.columns
    assert roles.long is not None
    found = [name for name in varying if name in survey.within_channels]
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


def _refuse_totals(gathered: Gathered, keys: pd.DataFrame, lengths: Ints) -> None:
    """A spreadsheet's last row of sums would pass for a series of one sample."""
    for key, column in keys.items():
        last = column.iloc[-1]
        if str(last).casefold().rstrip(":") in _TOTALS and lengths[column == last].sum() == 1:
            place = gathered.table.place(gathered.places[-1].read()[-1])
            raise InputError(
                f"The last row, {place}, has {key} = {last!r}, and seems to sum up the others. "
                "Remove it."
            )


def _repeated(rows: _Sorted, repeats: NDArray[np.bool_]) -> InputError:
    roles, second = rows.gathered.table.roles, int(repeats.argmax())

    def shown(name: str) -> str:
        return level_name(rows.gathered.columns[name].values(rows.stored(name)[[second]])[0])

    label = "/".join(map(shown, roles.series_keys))
    channel = f" for the channel {shown(roles.long.channel)!r}" if roles.long else ""
    return InputError(
        f"The series {label!r} (by {listing(roles.series_keys)}) has {roles.time} = "
        f"{shown(roles.time)} twice{channel}, in {rows.place(second - 1)} and "
        f"{rows.place(second)}. {_remedy_for_repeats(rows, repeats)}"
    )


def _remedy_for_repeats(rows: _Sorted, repeats: NDArray[np.bool_]) -> str:
    """Offer the column that tells most repeats apart, and of equals the one with fewest values."""
    roles, points, scores = rows.gathered.table.roles, np.cumsum(~repeats), {}
    for name in rows.gathered.columns:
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
