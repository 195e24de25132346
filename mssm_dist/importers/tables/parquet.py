"""Read a Parquet file, a batch of rows at a time."""

import re
from collections.abc import Generator, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet

from mssm_dist.errors import InputError
from mssm_dist.importers.tables import table
from mssm_dist.importers.tables.roles import Roles, TableOptions
from mssm_dist.importers.tables.table import Batch, Table
from mssm_dist.store.study_format import ImportNotes

_UNNAMED_INDEX = re.compile(r"__index_level_\d+__")
_BUFFER_BYTES = 2**16
_FEW_ROWS = 10**7
_MAX_ROWS_PER_BYTE = 20


def read_parquet(path: Path, options: TableOptions) -> Table:
    with _opened(path) as file:
        names, n_rows = file.schema_arrow.names, file.metadata.num_rows
    if n_rows > max(_FEW_ROWS, _MAX_ROWS_PER_BYTE * path.stat().st_size):
        raise InputError(
            f"{path} unpacks to {n_rows:,} rows, and the limit is {_MAX_ROWS_PER_BYTE} for each "
            "of its bytes. If it really holds a signal, save it as CSV."
        )
    kept = [name for name in names if not _UNNAMED_INDEX.fullmatch(name)]
    dropped = ["The index of pandas, which has no name."] if kept != names else []
    roles = options.resolve(kept)
    return Table(roles, _batches(path, kept, roles), notes=ImportNotes(dropped=dropped))


@contextmanager
def _opened(path: Path) -> Iterator[pyarrow.parquet.ParquetFile]:
    try:
        # Without a buffer, Arrow reads a whole group of rows at once, which can be the whole file.
        with pyarrow.parquet.ParquetFile(
            path, buffer_size=_BUFFER_BYTES, pre_buffer=False, page_checksum_verification=True
        ) as file:
            yield file
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{path} is a damaged or incomplete Parquet file: {error}") from error


def _batches(path: Path, kept: Sequence[str], roles: Roles) -> Generator[Batch, None, None]:
    start, size = 0, 1 + table.CELLS_PER_BATCH // len(kept)
    with _opened(path) as file:
        for rows in file.iter_batches(size, use_threads=False):
            pairs = zip(roles.names, kept, strict=True)
            columns = {name: _plain(name, rows.column(old)) for name, old in pairs}
            yield Batch(columns, start + np.arange(len(rows)))
            start += len(rows)


def _plain(name: str, column: pa.Array) -> pa.Array:
    """Cast to numbers, text, booleans or a dictionary. Dates become text, as in a text file."""
    kind, types = column.type, pa.types
    if types.is_integer(kind) or types.is_boolean(kind) or types.is_dictionary(kind):
        return column
    if types.is_floating(kind) or types.is_null(kind):
        return column if types.is_float32(kind) else column.cast(pa.float64())
    if types.is_decimal(kind):
        # The direct cast does not round to the nearest float.
        return column.cast(pa.string()).cast(pa.float64())
    text = kind in (pa.string(), pa.large_string(), pa.string_view())
    if text or (types.is_temporal(kind) and not types.is_duration(kind)):
        return column.cast(pa.string())
    raise InputError(
        f"The column {name!r} holds values of the kind {kind}, which a study cannot hold. "
        "Convert it to numbers or to text, or leave it out."
    )
