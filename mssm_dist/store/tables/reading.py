"""Read a wide table: find its series, and put its rows in order."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mssm_dist.arrays import Floats, Ints
from mssm_dist.errors import InputError, listing
from mssm_dist.store import files
from mssm_dist.store.csv_file import read_csv
from mssm_dist.store.roles import Request
from mssm_dist.store.study_format import ImportNotes
from mssm_dist.store.study_writer import SIGNAL_CHUNKS, Block, Contents, Outline, Values
from mssm_dist.store.table import Table
from mssm_dist.terms.series import SERIES, label_series, level_name


@contextmanager
def read_tables(sources: Sequence[object], request: Request) -> Iterator[Contents]:
    """The contents of a study, whose blocks can be read until the context ends."""
    if len(sources) > 1:
        raise InputError("Only one table can be imported. Put the tables' rows into one.")
    table = _read(sources[0], request)
    roles = table.roles
    signal = [table.numbers(name, "channel") for name in roles.channels]
    columns = _columns(table)
    order = _arrange(table, columns)
    # A key named `series` is stored as the labels, which hold its values.
    columns.pop(SERIES, None)
    per_series = {
        name: values.take(order.first_rows)
        for name, values in columns.items()
        if name != roles.time and order.is_constant(values)
    }
    per_sample = {name: values for name, values in columns.items() if name not in per_series}
    outline = Outline(
        roles.series_keys, roles.time, roles.channels, order.labels, order.lengths, per_series
    )
    yield Contents(outline, _blocks(order.rows, per_sample, signal), ImportNotes())


def _read(source: object, request: Request) -> Table:
    if isinstance(source, pd.DataFrame):
        if source.columns.empty:
            raise InputError("The table is empty: it has no columns.")
        table = Table.from_frame(source, request)
    elif isinstance(source, str | os.PathLike):
        if files.is_url(source):
            raise InputError("A CSV file cannot be a URL. Download it, or pass a DataFrame.")
        table = read_csv(Path(source).expanduser(), request)
    else:
        raise InputError(
            "The source must be a pandas DataFrame or the path of a CSV file, "
            f"not a {type(source).__name__}."
        )
    if table.frame.empty:
        raise InputError("The table is empty: it has column names but no rows.")
    return table


def _columns(table: Table) -> dict[str, Values]:
    roles = table.roles
    columns = {
        name: table.numbers(name, "time column").astype(np.float64)
        if name == roles.time
        else table.values(name)
        for name in roles.columns
    }
    for name in (*roles.series_keys, roles.time):
        if len(missing := np.flatnonzero(pd.isna(columns[name]))):
            role = "time column" if name == roles.time else "series key"
            others = f" and in {len(missing) - 1} more" if len(missing) > 1 else ""
            raise InputError(
                f"The {role} {name!r} is missing in {table.place(missing[0])}{others}. "
                "Fill in the values, or remove those rows."
            )
    return columns


@dataclass(frozen=True)
class _Order:
    """`owner` is the series of each source row, and `rows` the source row of each sample."""

    labels: list[str]
    owner: Ints
    rows: Ints
    lengths: Ints

    @property
    def first_rows(self) -> Ints:
        return self.rows[np.cumsum(self.lengths) - self.lengths]

    def is_constant(self, values: Values) -> bool:
        """Whether a column has one value, which may be the missing one, in every series."""
        plain = _comparable(values)
        return np.array_equal(plain, plain[self.first_rows][self.owner], equal_nan=True)


def _comparable(values: Values) -> NDArray[Any]:
    return values.codes if isinstance(values, pd.Categorical) else values


def _arrange(table: Table, columns: Mapping[str, Values]) -> _Order:
    keys, time = table.roles.series_keys, columns[table.roles.time]
    series = label_series(pd.DataFrame({key: columns[key] for key in keys}), keys)
    owner = series.codes.astype(np.int64)
    rows = np.lexsort((time, owner))
    repeats = np.flatnonzero((np.diff(owner[rows]) == 0) & (np.diff(time[rows]) == 0))
    if len(repeats):
        first, second = rows[repeats[0]], rows[repeats[0] + 1]
        raise InputError(
            f"The series {series[first]!r} (by {listing(keys)}) has {table.roles.time} = "
            f"{level_name(time[first])} twice, in {table.place(first)} and {table.place(second)}. "
            + _remedy_for_repeats(table, columns, owner)
        )
    return _Order(list(series.categories), owner, rows, np.bincount(owner))


def _remedy_for_repeats(table: Table, columns: Mapping[str, Values], owner: Ints) -> str:
    """Offer the column that tells most repeats apart, and of equals the one with fewest values."""
    roles = table.roles
    points = pd.DataFrame({"series": owner, "time": columns[roles.time]})
    repeats = points.duplicated().sum()
    scores = {}
    for name, values in columns.items():
        codes, distinct = pd.factorize(values)
        left = points.assign(key=codes).duplicated().sum()
        # A measurement also tells rows apart, but would leave series of single samples.
        if left < repeats and len(distinct) <= len(codes) / 2:
            scores[name] = (left, len(distinct))
    if not scores:
        return "Remove the repeated rows, or add a column that numbers the trials to series."
    best = min(scores, key=scores.__getitem__)
    return f"Is {best!r} missing from the keys? Try series={[*roles.series_keys, best]}."


def _blocks(
    rows: Ints, per_sample: Mapping[str, Values], signal: Sequence[Floats]
) -> Iterator[Block]:
    dtype = np.result_type(np.float32, *{channel.dtype for channel in signal})
    for start in range(0, len(rows), SIGNAL_CHUNKS[0]):
        part = rows[start : start + SIGNAL_CHUNKS[0]]
        block = np.empty((len(part), len(signal)), dtype=dtype, order="F")
        for position, channel in enumerate(signal):
            block[:, position] = channel[part]
        yield Block({name: values.take(part) for name, values in per_sample.items()}, block)
