"""The file formats of tables, and the choice of a source's reader."""

import os
import sys
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from mssm_dist.errors import InputError
from mssm_dist.importers.tables.datasets import read_dataset
from mssm_dist.importers.tables.delimited import read_text
from mssm_dist.importers.tables.frames import read_frame
from mssm_dist.importers.tables.parquet import read_parquet
from mssm_dist.importers.tables.roles import TableOptions
from mssm_dist.importers.tables.table import Table
from mssm_dist.importers.tables.workbook import read_workbook
from mssm_dist.store import files

# Each format's reader, by the bytes with which its files begin. Any other file is read as text.
FORMATS = {
    b"PAR1": read_parquet,
    b"PK\x03\x04": read_workbook,
}
_XLS = b"\xd0\xcf\x11\xe0"


def open_table(source: object, options: TableOptions) -> Table:
    reader = None
    if isinstance(source, str | os.PathLike):
        if files.is_url(source):
            raise InputError("A table's file cannot be a URL. Download it, or pass a DataFrame.")
        source = Path(source).expanduser()
        reader = _reader(source)
    if options.sheet is not None and reader is not read_workbook:
        raise InputError("Only an xlsx file has sheets. Leave out sheet (--sheet).")
    if options.encoding is not None and reader is not read_text:
        raise InputError("Only a text file has an encoding. Leave out encoding (--encoding).")
    if reader and isinstance(source, Path):
        return reader(source, options)
    if isinstance(source, pd.DataFrame):
        return read_frame(source, options)
    if (xarray := sys.modules.get("xarray")) and isinstance(source, xarray.DataArray):
        source = source.to_dataset(name=source.name or "eeg")
    if xarray and isinstance(source, xarray.Dataset):
        return read_dataset(source, options)
    raise InputError(
        "The source must be the path of a file, a pandas DataFrame, an xarray Dataset or MNE's "
        f"Epochs, not a {type(source).__name__}."
    )


def _reader(path: Path) -> Callable[[Path, TableOptions], Table]:
    start = first_bytes(path)
    if start.startswith(_XLS):
        raise InputError(
            f"{path} is an xls file, or a workbook with a password. Save it as plain xlsx or CSV."
        )
    return next((read for magic, read in FORMATS.items() if start.startswith(magic)), read_text)


def first_bytes(path: Path) -> bytes:
    """The start of a file. Raises InputError if `path` is not a readable file."""
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"Cannot read {path}: it is a folder or a pipe. Name a file.")
        with path.open("rb") as file:
            return file.read(64)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
