"""Import a study: hand its sources to the reader of recordings or of tables, and store it."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any

from mssm_dist.errors import InputError
from mssm_dist.store import files
from mssm_dist.store.recordings.sources import are_recordings
from mssm_dist.store.roles import Request
from mssm_dist.store.study import open_study
from mssm_dist.store.study_format import STUDY
from mssm_dist.store.study_writer import Contents, write_study
from mssm_dist.store.tables.reading import read_tables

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
    reading = read_tables(sources, Request(series, time, channels, rename or {}))
    with reading as contents:
        write_study(
            path, contents.outline, contents.blocks, overwrite=overwrite, notes=contents.notes
        )
    return open_study(path)
