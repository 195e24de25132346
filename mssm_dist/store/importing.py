"""Import a study: hand its sources to the reader of recordings or of tables, and store it."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any

from mssm_dist.errors import InputError
from mssm_dist.store import files
from mssm_dist.store.recordings.sources import are_recordings
from mssm_dist.store.study import open_study
from mssm_dist.store.study_format import STUDY
from mssm_dist.store.study_writer import Contents, write_study
from mssm_dist.store.tables.reading import read_tables
from mssm_dist.store.tables.roles import Request

if TYPE_CHECKING:
    import xarray


def import_study(
    source: Any,
    path: files.Location,
    *,
    series: str | Sequence[str] | None = None,
    time: str | None = None,
    channels: str | Sequence[str] | None = None,
    rename: Mapping[str, str] | None = None,
    long: Sequence[str] | None = None,
    factors: str | Sequence[str] | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    overwrite: bool = False,
) -> "xarray.Dataset":
    """Store a wide table as a study at `path`, and open it.

    Parameters
    ----------
    source
        A DataFrame or a CSV file, which may be gzipped. It has a row for each trial and time,
        in any order, and a column for each channel.
    series
        The column or columns that together identify a trial.
    time
        The column with the time within the trial.
    channels
        The columns that make up `eeg`. "FP1..CPZ" stands for all columns from FP1 to CPZ.
        Without channels the study has no `eeg`, and any column can be a model's response.
    rename
        New names for columns, by their old ones. The other options use the new names.
    long
        A long table's columns with each row's channel and its value: ("electrode", "voltage").
        A table with a column named `channel` is known to be long without it.
    factors
        Columns of a table that are factors even if they hold numbers.
    missing
        More spellings of a missing value in a table, such as "timeout" or -999.
    decimal
        "." or ",", where a table leaves it in doubt. The other mark may then group thousands.
    encoding
        That of a text file, such as "cp1250", if it is neither Unicode nor Windows-1252.
    sheet
        The name of an xlsx file's sheet, if several could be the table.
    overwrite
        Replace a study that is at `path`. Nothing else is ever replaced.
    """
    files.check_vacant(path, STUDY, overwrite=overwrite)
    sources = list(source) if isinstance(source, list | tuple) else [source]
    if not sources:
        raise InputError("The list of sources is empty. Does your pattern match any file?")
    reading: AbstractContextManager[Contents]
    if are_recordings(sources):
        raise InputError("Recordings cannot be imported. Save them as a table.")
    if series is None or time is None:
        raise InputError(
            "A table needs series, the columns that identify a trial, and time, the column "
            "with the time within it (--series and --time on the command line)."
        )
    request = Request(
        series, time, channels, rename or {}, long, factors, missing, decimal, encoding, sheet
    )
    reading = read_tables(sources, request, path)
    with reading as contents:
        write_study(
            path, contents.outline, contents.blocks, overwrite=overwrite, notes=contents.notes
        )
    return open_study(path)
