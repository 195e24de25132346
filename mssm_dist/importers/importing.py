"""Import a study: hand its sources to the reader of recordings or of tables, and store it."""

import os
from collections.abc import Generator, Mapping, Sequence
from contextlib import ExitStack
from glob import glob
from typing import TYPE_CHECKING, Any

from mssm_dist.errors import InputError
from mssm_dist.importers.positions import read_montage, with_positions
from mssm_dist.importers.recordings.options import RecordingOptions, refuse_given
from mssm_dist.importers.recordings.reading import Wishes, read_recordings
from mssm_dist.importers.recordings.sources import are_recordings
from mssm_dist.importers.recordings.timing import Window
from mssm_dist.importers.tables.reading import read_tables
from mssm_dist.importers.tables.roles import NO_TIME, Request
from mssm_dist.importers.units import checked_units, with_units
from mssm_dist.store import files
from mssm_dist.store.study import open_study
from mssm_dist.store.study_format import STUDY
from mssm_dist.store.study_writer import write_study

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
    units: Mapping[str, str] | None = None,
    montage: Any = None,
    long: Sequence[str] | None = None,
    factors: str | Sequence[str] | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    subject_pattern: str | None = None,
    variable: str | None = None,
    keep_bad: bool = False,
    join: Any = None,
    join_on: str | Sequence[str] | None = None,
    drop_unmatched: bool = False,
    baseline: Window | None = None,
    resample: float | None = None,
    crop: Window | None = None,
    cut_at: str | None = None,
    overwrite: bool = False,
) -> "xarray.Dataset":
    """Store recordings or a table as a study at `path`, and open it.

    `describe_study(path)` tells what the import understood, assumed and dropped.

    Parameters
    ----------
    source
        Recordings, one or a list: `mne.Epochs`, or files that end in -epo.fif, .set (EEGLAB), .mat
        (FieldTrip) or .vhdr (BrainVision). Or tables, wide or long: text, Parquet or xlsx files,
        DataFrames or xarray Datasets.
    series
        The column or columns that together identify a trial. Recordings have their own.
    time
        A table's column with the time within the trial. That of recordings is `time_ms`.
    channels
        Those that make up `eeg`; "FP1..CPZ" stands for all from FP1 to CPZ. By default recordings
        give their good EEG channels, and a wide table none: any column can then be the response.
    rename
        New names for columns and channels, by their old ones. The other options use the new names.
    units
        Those of the source's numbers, such as {"eeg": "V", "rt": "s"}. Voltages in `eeg` become µV.
    montage
        Channel positions: the name of one of MNE's montages, a file, or an MNE `DigMontage`.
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
    subject_pattern
        A regular expression that finds the subject in a recording's file name, such as "S[0-9]+".
    variable
        The name of the FieldTrip structure, if a file holds several.
    keep_bad
        Keep the channels that a recording marks as bad.
    join, join_on, drop_unmatched
        A table of the recordings' trial variables, its keys (by default all shared columns), and
        whether trials without a row are left out rather than refused.
    baseline, resample, crop
        For recordings, in this order: the times whose mean is subtracted, a new rate in Hz, and the
        times to keep. Times are (from, to) in milliseconds, with None for the trial's own end.
    cut_at
        A column with the time at which each trial of a recording ends, such as its response time.
    overwrite
        Replace a study that is at `path`. Nothing else is ever replaced.
    """
    files.check_vacant(path, STUDY, overwrite=overwrite)
    sources, units = _sources(source), checked_units(units)
    places = None if montage is None else read_montage(montage)
    request = Request(
        () if series is None else series,
        NO_TIME if time is None else time,
        channels,
        rename or {},
        long,
        factors,
        missing,
        decimal,
        encoding,
        sheet,
    )
    options = RecordingOptions(
        subject_pattern,
        variable,
        keep_bad,
        join,
        join_on,
        drop_unmatched,
        baseline,
        resample,
        crop,
        cut_at,
    )
    with ExitStack() as stack:
        if are_recordings(sources):
            wishes = Wishes(request, options, units)
            contents = stack.enter_context(read_recordings(sources, wishes, path))
        else:
            refuse_given(vars(options), "is for recordings, and the source is a table")
            if series is None or time is None:
                raise InputError(
                    "A table needs series, the columns that identify a trial, and time, the column "
                    "with the time within it (--series and --time on the command line)."
                )
            contents = with_units(stack.enter_context(read_tables(sources, request, path)), units)
        if places is not None:
            contents = with_positions(contents, places)
        write_study(
            path, contents.outline, contents.blocks, overwrite=overwrite, notes=contents.notes
        )
    return open_study(path)


def _sources(source: Any) -> list[Any]:
    """Expand patterns such as `*.set`, since Python and Windows have no shell to do it."""
    sources = []
    for item in source if isinstance(source, list | tuple | Generator | map) else [source]:
        is_pattern = isinstance(item, str) and "*" in item and not files.is_url(item)
        matches = glob(os.path.expanduser(item)) if is_pattern else []  # noqa: PTH111, PTH207
        sources += sorted(matches) or [item]
    if not sources:
        raise InputError("The list of sources is empty. Does your pattern match any file?")
    return sources
