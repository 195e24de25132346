"""Import a study: hand its sources to the reader of recordings or of tables, and store it."""

import os
from collections.abc import Generator, Mapping, Sequence
from contextlib import ExitStack
from glob import glob
from typing import TYPE_CHECKING, Any

from mssm_dist.errors import InputError
from mssm_dist.importers.level_order import checked_order, with_level_order
from mssm_dist.importers.positions import read_montage, with_positions
from mssm_dist.importers.recordings.preprocessing import Window
from mssm_dist.importers.recordings.reading import RecordingOptions, read_recordings, refuse_given
from mssm_dist.importers.recordings.sources import are_recordings
from mssm_dist.importers.tables.reading import read_tables
from mssm_dist.importers.tables.roles import NO_TIME, TableOptions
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
    factors: str | Sequence[str] | Mapping[str, Sequence[Any] | None] | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    epochs: Mapping[str, Sequence[float]] | None = None,
    reject: float | None = None,
    subject_pattern: str | None = None,
    variable: str | None = None,
    keep_bad: bool = False,
    keep_rejected: bool = False,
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
    source : path, mne.Epochs, mne.io.Raw, DataFrame, xarray.Dataset, or a list of these
        Recordings, one or a list: `mne.Epochs`, `mne.io.Raw`, a BIDS folder, or files that end in
        .fif, .set (EEGLAB), .mat (FieldTrip), .vhdr (BrainVision), .edf or .bdf. Or tables, wide or
        long: text, Parquet or xlsx files, DataFrames or xarray Datasets. A file name may have `*`
        in it.
    path : str or path
        The folder or URL of the new study.
    series : str or list of str, optional
        The column or columns that together identify a trial. Recordings have their own.
    time : str, optional
        A table's column with the time within the trial. Recordings use `time_ms`.
    channels : str or list of str, optional
        The channels that make up `eeg`. "FP1..CPZ" stands for all from FP1 to CPZ. The default for
        recordings is their good EEG channels, and for a long table its EEG channels. A wide table
        has none by default, and any of its columns can then be the response.
    rename : dict, optional
        New names for columns and channels, by their old ones. The other options use the new names.
    units : dict, optional
        The source's units, such as {"eeg": "V", "rt": "s"}. Voltages in `eeg` are converted to µV.
    montage : str, path or mne.channels.DigMontage, optional
        Channel positions: the name of one of MNE's montages, a file, or an MNE `DigMontage`.
    long : pair of str, optional
        A long table's columns with each row's channel and its value: ("electrode", "voltage").
        A table with a column named `channel` is known to be long without it.
    factors : str, list of str or dict, optional
        Columns that are factors even if they hold numbers. A dict also gives the order of their
        levels, as in {"type": ["word", "pseudo"], "block": None}. Other levels follow these.
    missing : str, float or a list of these, optional
        More spellings of a missing value in a table, such as "timeout" or -999.
    decimal : str, optional
        "." or ",", where a table leaves it in doubt. The other mark may then group thousands.
    encoding : str, optional
        A text file's encoding, such as "cp1250", if it is neither Unicode nor Windows-1252.
    sheet : str, optional
        The name of an xlsx file's sheet, if several could be the table.
    epochs : dict, optional
        For continuous recordings, the window in milliseconds around each kind of event, as in
        {"square": (-200, 800), "response/*": (-500, 300)}. A key is an event's name or a pattern.
        A window has both its ends, at the nearest samples.
    reject : float, optional
        A peak-to-peak limit in µV. A channel of a recording is missing in each epoch in which it
        spans more. The epoch itself stays.
    subject_pattern : str, optional
        A regular expression that finds the subject in a recording's file name, such as "S[0-9]+".
        It overrules the subject that a recording states.
    variable : str, optional
        The name of the FieldTrip structure, if a file holds several: "clean" or "data{2}".
    keep_bad : bool, default False
        Keep the channels that a recording marks as bad.
    keep_rejected : bool, default False
        Keep the epochs that EEGLAB or ERPLAB has marked for rejection. The column `rejected` then
        tells which they are.
    join : path or DataFrame, optional
        A table of trial variables to add to the trials of recordings.
    join_on : str or list of str, optional
        The keys of the join. By default, all columns that the trials and the table share.
    drop_unmatched : bool, default False
        Leave out the trials that have no row in the joined table. Otherwise they are an error.
    baseline : pair of float or None, optional
        Subtract each trial's mean over these times: (from, to) in milliseconds, with None for the
        trial's own start or end. For recordings only, as are `resample` and `crop`.
    resample : float, optional
        A new sampling rate in Hz, applied after the baseline. A continuous recording is resampled
        before it is cut.
    crop : pair of float or None, optional
        The times to keep, given as for `baseline` and applied after resampling.
    cut_at : str, optional
        A column with the time at which each trial of a recording ends, such as its response time.
    overwrite : bool, default False
        Replace a study that is at `path`. Nothing else is ever replaced.

    Returns
    -------
    xarray.Dataset
        The new study, as `open_study` gives it.

    Raises
    ------
    InputError
        If a source cannot be read or is ambiguous. Whatever was at `path` is then unchanged.

    Examples
    --------
    >>> table = pd.DataFrame({"trial": [1, 1, 2, 2], "time_ms": [0, 4, 0, 4]})
    >>> table["Cz"] = [0.5, 1.5, 2.5, 3.5]
    >>> study = md.import_study(table, "study.zarr", series="trial", time="time_ms", channels="Cz")
    >>> study.eeg.shape
    (4, 1)
    """
    files.check_vacant(path, STUDY, overwrite=overwrite)
    sources, units = _sources(source), checked_units(units)
    montage = None if montage is None else read_montage(montage)
    keys, time_column = () if series is None else series, NO_TIME if time is None else time
    orders = checked_order(factors)
    factors = list(factors) if isinstance(factors, Mapping) else factors
    common = TableOptions(
        keys, time_column, channels, rename or {}, long, factors, missing, decimal, encoding, sheet
    )
    for_recordings: dict[str, Any] = {
        "epochs": epochs,
        "reject": reject,
        "subject_pattern": subject_pattern,
        "variable": variable,
        "keep_bad": keep_bad,
        "keep_rejected": keep_rejected,
        "join": join,
        "join_on": join_on,
        "drop_unmatched": drop_unmatched,
        "baseline": baseline,
        "resample": resample,
        "crop": crop,
        "cut_at": cut_at,
    }
    with ExitStack() as stack:
        if are_recordings(sources):
            options = RecordingOptions(common, units, **for_recordings)
            contents = stack.enter_context(read_recordings(sources, options, path))
        else:
            refuse_given(for_recordings, "is for recordings, and the source is a table")
            if series is None or time is None:
                raise InputError(
                    "A table needs series, the columns that identify a trial, and time, the column "
                    "with the time within it (--series and --time on the command line)."
                )
            contents = with_units(stack.enter_context(read_tables(sources, common, path)), units)
        if orders:
            contents = with_level_order(contents, orders)
        if montage is not None:
            contents = with_positions(contents, montage)
        write_study(
            path, contents.metadata, contents.blocks, overwrite=overwrite, notes=contents.notes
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
