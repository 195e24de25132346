"""Concatenate tables that have the same columns, with one of them open at a time."""

import os
from collections.abc import Generator, Sequence
from contextlib import closing
from dataclasses import replace

import pyarrow as pa

from mssm_dist.errors import InputError, listing
from mssm_dist.importers.tables.formats import open_table
from mssm_dist.importers.tables.roles import TableOptions
from mssm_dist.importers.tables.table import Batch, Table

# A row's number is that within its own table, plus this offset for each earlier table.
_ROWS_PER_TABLE = 2**40


def concat(sources: Sequence[object], options: TableOptions) -> Table:
    """One table with the rows of all sources. Its messages name the source of a row."""
    names = [
        os.fspath(source) if isinstance(source, str | os.PathLike) else f"source {number}"
        for number, source in enumerate(sources, 1)
    ]
    opened: list[Table] = []

    def open_next() -> Table:
        try:
            opened.append(open_table(sources[len(opened)], options))
        except InputError as error:
            if (name := names[len(opened)]) in str(error):
                raise
            raise InputError(f"{name}: {error}") from error
        return opened[-1]

    def locate_row(number: int) -> str:
        at, row = divmod(int(number), _ROWS_PER_TABLE)
        return f"{opened[at].locate_row(row)} of {names[at]}"

    def batches() -> Generator[Batch, None, None]:
        kinds: dict[str, object] = {}
        for at, name in enumerate(names):
            table = open_next() if at else first
            with closing(table.batches):
                _check_alike(table, first, name, names[0])
                for batch in table.batches:
                    _check_kinds(batch, kinds, name)
                    yield Batch(batch.columns, batch.row_numbers + at * _ROWS_PER_TABLE)
            for heading, notes in vars(first.notes).items():
                notes += [note for note in getattr(table.notes, heading) if note not in notes]

    first = open_next()
    return replace(first, batches=batches(), locate_row=locate_row)


def _check_alike(table: Table, first: Table, name: str, first_name: str) -> None:
    if table.units != first.units:
        raise InputError(f"{name} states other units than {first_name}. Give them the same.")
    both = f"{name} and {first_name}"
    if (table.typed, table.points_may_group) != (first.typed, first.points_may_group):
        raise InputError(f"{both} are saved in different ways. Save all tables in one way.")
    odd = set(table.roles.names) ^ set(first.roles.names)
    if odd := odd or set(table.roles.channels) ^ set(first.roles.channels):
        raise InputError(
            f"{both} differ in the columns {listing(sorted(odd))}. Give all tables the same "
            "columns in the same order, with empty cells where there are no values."
        )


def _check_kinds(batch: Batch, kinds: dict[str, object], name: str) -> None:
    for column, cells in batch.columns.items():
        kind = cells.type
        if pa.types.is_dictionary(kind):
            kind = f"categorical with ordered={bool(kind.ordered)}"
        elif pa.types.is_integer(kind) or pa.types.is_float64(kind):
            kind = "number"
        if kinds.setdefault(column, kind) != kind:
            raise InputError(
                f"The column {column!r} has the type {kind} in {name}, and {kinds[column]} before "
                "it. Give it one type in all tables."
            )
