"""Choose a table's reader by what the source holds, and make a study's contents of its rows."""

import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from mssm_dist.errors import InputError
from mssm_dist.importers.tables.arranging import arrange
from mssm_dist.importers.tables.datasets import read_dataset
from mssm_dist.importers.tables.delimited import read_text
from mssm_dist.importers.tables.frames import read_frame
from mssm_dist.importers.tables.gathering import gather
from mssm_dist.importers.tables.parquet import read_parquet
from mssm_dist.importers.tables.roles import NO_TIME, Request
from mssm_dist.importers.tables.spill import spill_beside
from mssm_dist.importers.tables.stacking import stack
from mssm_dist.importers.tables.table import Table
from mssm_dist.importers.tables.workbook import read_workbook
from mssm_dist.store import files
from mssm_dist.store.study_format import ImportNotes
from mssm_dist.store.study_writer import Contents

_READERS = {b"PAR1": read_parquet, b"PK\x03\x04": read_workbook}
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"


@contextmanager
def read_tables(
    sources: Sequence[object], request: Request, study: files.Location
) -> Iterator[Contents]:
    """The contents of the `study` to be, whose blocks can be read until the context ends."""
    if request.time == NO_TIME:
        raise InputError("time must be the name of a column, and cannot be empty.")
    names = [
        os.fspath(source) if isinstance(source, str | os.PathLike) else f"source {number}"
        for number, source in enumerate(sources, 1)
    ]
    units: list[dict[str, str]] = []

    def opened(at: int) -> Table:
        table = _open(sources[at], request)
        units.append(table.units)
        if table.units != units[0]:
            raise InputError(f"{names[at]} states other units than {names[0]}. Give them the same.")
        return table

    with spill_beside(study) as spill:
        table = opened(0) if len(sources) == 1 else stack(names, opened)
        arranged = arrange(gather(table, request, spill).merged(spill), request)
        yield Contents(
            replace(arranged.outline, units=units[0]), arranged.blocks(), table.notes.frozen()
        )


def read_variables(source: object, request: Request) -> tuple[pd.DataFrame, ImportNotes]:
    """A small table without a time, such as one of trial variables, as numbers and factors.

    It is read by the rules of all tables. The request's `series` only help to find the header.
    """
    request = replace(request, time=NO_TIME)
    with spill_beside(None) as spill:
        gathered = gather(_open(source, request), request, spill)
        columns = {
            name: column.values(np.concatenate([part.read() for part in column.parts]))
            for name, column in gathered.columns.items()
        }
    return pd.DataFrame(columns), gathered.table.notes.frozen()


def _open(source: object, request: Request) -> Table:
    reader = None
    if isinstance(source, str | os.PathLike):
        if files.is_url(source):
            raise InputError("A table's file cannot be a URL. Download it, or pass a DataFrame.")
        source = Path(source).expanduser()
        reader = _reader(source)
    if request.sheet is not None and reader is not read_workbook:
        raise InputError("Only an xlsx file has sheets. Leave out sheet (--sheet).")
    if request.encoding is not None and reader is not read_text:
        raise InputError("Only a text file has an encoding. Leave out encoding (--encoding).")
    if reader and isinstance(source, Path):
        return reader(source, request)
    if isinstance(source, pd.DataFrame):
        return read_frame(source, request)
    if (xarray := sys.modules.get("xarray")) and isinstance(source, xarray.DataArray):
        source = source.to_dataset(name=source.name or "eeg")
    if xarray and isinstance(source, xarray.Dataset):
        return read_dataset(source, request)
    raise InputError(
        "The source must be the path of a file, a pandas DataFrame, an xarray Dataset or MNE's "
        f"Epochs, not a {type(source).__name__}."
    )


def _reader(path: Path) -> Callable[[Path, Request], Table]:
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"Cannot read {path}: it is a folder or a pipe. Name a file.")
        with path.open("rb") as file:
            start = file.read(4)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    if start == _OLD_EXCEL:
        raise InputError(
            f"{path} is an xls file, or a workbook with a password. Save it as plain xlsx or CSV."
        )
    return _READERS.get(start, read_text)
