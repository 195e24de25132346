"""Turn recordings into the contents of a study: load them, join a table and cut the trials."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import astuple, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mssm_dist.arrays import Ints
from mssm_dist.errors import InputError, suggestion
from mssm_dist.importers.recordings import joining
from mssm_dist.importers.recordings.channels import ChannelSelection
from mssm_dist.importers.recordings.columns import refuse_reserved, series_labels
from mssm_dist.importers.recordings.cutting import Cutting
from mssm_dist.importers.recordings.loading import LoadedRecordings
from mssm_dist.importers.recordings.notes import notes_on_files
from mssm_dist.importers.recordings.preprocessing import Preprocessing, Window, times_ms
from mssm_dist.importers.recordings.recording import EPOCH, EVENT, FILE, SUBJECT, TIME, TOLERANCE
from mssm_dist.importers.recordings.sources import find_sources
from mssm_dist.importers.tables.reading import read_variables
from mssm_dist.importers.tables.roles import NO_TIME, TableOptions, listed
from mssm_dist.importers.tables.spill import spill_beside
from mssm_dist.importers.units import require_named, units_by_name
from mssm_dist.store import files
from mssm_dist.store.study_format import EEG, MICROVOLTS, MILLISECONDS, ImportNotes, Placement
from mssm_dist.store.study_writer import Block, Contents, Places, StudyMetadata, Values


@dataclass(frozen=True)
class RecordingOptions:
    """The options of `import_study` for recordings.

    `common` holds those that tables have too. Its series and time may be empty.
    """

    common: TableOptions
    units: Mapping[str, str]
    epochs: Mapping[str, Sequence[float]] | None
    reject: float | None
    subject_pattern: str | None
    variable: str | None
    keep_bad: bool
    keep_rejected: bool
    join: Any
    join_on: str | Sequence[str] | None
    drop_unmatched: bool
    baseline: Window | None
    resample: float | None
    crop: Window | None
    cut_at: str | None

    def __post_init__(self) -> None:
        refuse_given({"long": self.common.long}, "is for tables, and the source is a recording")
        if self.join is None:
            given = vars(self.common) | vars(self)
            names = ("missing", "decimal", "encoding", "sheet", "join_on", "drop_unmatched")
            refuse_given({name: given[name] for name in names}, "is about the table given as join")
        if (asked := self.common.time) not in (NO_TIME, self.time):
            raise InputError(
                f"The time of a recording is {self.time!r}, not {asked!r}. "
                f"Leave out time, or add rename={{{TIME!r}: {asked!r}}} (--rename)."
            )
        if self.units.get(self.time, MILLISECONDS) != MILLISECONDS:
            raise InputError(f"{self.time!r} is always in ms. Leave out its unit.")

    @property
    def time(self) -> str:
        return self.common.rename.get(TIME, TIME)

    @property
    def join_keys(self) -> list[str] | None:
        return None if self.join_on is None else listed(self.join_on, "join_on")


def refuse_given(options: Mapping[str, object], reason: str) -> None:
    """Raise InputError if any of these options is set."""
    for name, value in options.items():
        if value is not None and value is not False:
            raise InputError(f"{name} (--{name.replace('_', '-')}) {reason}. Leave it out.")


@contextmanager
def read_recordings(
    given: Sequence[object], options: RecordingOptions, study: files.Location
) -> Iterator[Contents]:
    """Yield the contents for a new study at `study`. Read the blocks inside the context."""
    common = options.common
    preprocessing = Preprocessing(options.baseline, options.resample, options.crop, options.reject)
    cutting = Cutting(options.epochs)
    asked = None if common.channels is None else listed(common.channels, "channels")
    selection = ChannelSelection(asked, common.rename, options.keep_bad, options.units.get(EEG))
    sources = find_sources(
        given, options.subject_pattern, are_continuous=options.epochs is not None
    )
    with spill_beside(study) as spill:
        # Read the table first, so that its errors come early. It is read again after renaming.
        table = _table_to_join(options, {})[0]
        loaded = LoadedRecordings(selection, cutting, preprocessing, spill, options.keep_rejected)
        for source in sources:
            loaded.add(source, options.variable)
        cutting.require_all_found()
        loaded.tell_files_apart()
        channels = selection.chosen()
        trials, joined = _trials(loaded, options, list(table))
        lengths, cut = _lengths(loaded, trials, options)
        trials, lengths = trials[lengths > 0], lengths[lengths > 0]
        metadata = _metadata(loaded, trials, lengths, options)
        notes = notes_on_files(loaded, channels) + ImportNotes(preprocessing.sentences())
        yield Contents(metadata, _blocks(loaded, metadata, trials.index), notes + joined + cut)


def _table_to_join(
    options: RecordingOptions, rename: Mapping[str, str]
) -> tuple[pd.DataFrame, ImportNotes]:
    if options.join is None:
        return pd.DataFrame(), ImportNotes()
    keys = options.join_keys or [SUBJECT, EPOCH]
    return read_variables(options.join, replace(options.common, series=keys, rename=rename))


def _trials(
    loaded: LoadedRecordings, options: RecordingOptions, in_table: Sequence[str]
) -> tuple[pd.DataFrame, ImportNotes]:
    """The variables of the trials that remain after the join, indexed as `loaded.trials` is."""
    common, own = options.common, {*loaded.names, EPOCH, EVENT, TIME}
    for old in common.rename:
        if old not in (known := [*sorted(own), *in_table]):
            raise InputError(f"There is nothing called {old!r} to rename. {suggestion(old, known)}")
    frame = pd.concat(loaded.tables, ignore_index=True)
    trials, notes = read_variables(frame, TableOptions(EPOCH, NO_TIME, factors=common.factors))
    rename = {old: new for old, new in common.rename.items() if old not in own}
    table, read = _table_to_join(options, rename)
    if options.join is not None:
        drop = options.drop_unmatched
        trials, joined = joining.join(trials, table, options.join_keys, drop_unmatched=drop)
        prefixed = ([f"In the joined table: {note}" for note in part] for part in astuple(read))
        notes += ImportNotes(*prefixed) + joined
    refuse_reserved(list(trials), options.time)
    for option, names in (("factors", common.factors), ("series", common.series)):
        for name in listed(names, option) if names else ():
            if name not in trials:
                raise InputError(f"The trials have no column {name!r}. {suggestion(name, trials)}")
    require_named(options.units, [*trials, options.time, EEG])
    return trials, notes


def _lengths(
    loaded: LoadedRecordings, trials: pd.DataFrame, options: RecordingOptions
) -> tuple[Ints, ImportNotes]:
    """How many of its samples each trial keeps."""
    kept = [loaded.trials[index] for index in trials.index]
    whole = np.array([trial.signal.shape[0] for trial in kept])
    lengths, understood, reasons = whole, [], {"which have no sample left": whole == 0}
    if (column := options.cut_at) is not None:
        ends = joining.cut_times(trials, column, options.units) * loaded.rate / 1000
        wanted = np.floor(ends - [trial.start for trial in kept] + TOLERANCE) + 1
        lengths = np.nan_to_num(wanted).clip(0, whole).astype(np.int64)
        unit = options.units.get(column, MILLISECONDS)
        late = f" {n:,} of them end sooner." if (n := (wanted > whole).sum()) else ""
        understood.append(f"Each trial is cut at its {column!r}, in {unit}.{late}")
        reasons = {
            "which have no sample left": (lengths == 0) & ~np.isnan(ends),
            f"whose {column!r} is missing": np.isnan(ends),
        }
    dropped = [
        f"{mask.sum():,} of the trials, {why}." for why, mask in reasons.items() if mask.any()
    ]
    if not lengths.any():
        raise InputError(
            f"Nothing is left: the import would drop {' and '.join(dropped)} Check crop and "
            "cut_at against the trials' times, which are in milliseconds."
        )
    return lengths, ImportNotes(understood, dropped)


def _metadata(
    loaded: LoadedRecordings, trials: pd.DataFrame, lengths: Ints, options: RecordingOptions
) -> StudyMetadata:
    channels = loaded.selection.chosen()
    rename, series = options.common.rename, options.common.series
    names = (name if name in trials else rename.get(name, name) for name in (SUBJECT, FILE, EPOCH))
    own = [name for name in names if name in trials and trials[name].notna().all()]
    keys = listed(series, "series") if series else own
    units = {**units_by_name(trials), options.time: MILLISECONDS, **options.units, EEG: MICROVOLTS}
    if options.cut_at is not None:
        units.setdefault(options.cut_at, MILLISECONDS)
    if not loaded.selection.are_voltages(channels):
        del units[EEG]
    return StudyMetadata(
        tuple(keys),
        options.time,
        channels,
        series_labels(trials, keys, own),
        lengths,
        {name: _values(trials[name]) for name in trials},
        loaded.selection.positions(channels),
        units,
        _places(loaded, trials, options),
    )


def _places(
    loaded: LoadedRecordings, trials: pd.DataFrame, options: RecordingOptions
) -> Places | None:
    """Where the trials lie, if every file knows it."""
    known = [file.places for file in loaded.files if file.places is not None]
    if len(known) < len(loaded.files):
        return None
    offsets = np.cumsum([0, *(each.stretches.max() + 1 for each in known[:-1])])
    stretches = np.concatenate([each.stretches + n for each, n in zip(known, offsets, strict=True)])
    firsts = np.floor([trial.start for trial in loaded.trials]).astype(np.int64)
    starts = np.concatenate([each.zeros for each in known]) + firsts
    factors = trials.select_dtypes("category").columns
    placement = Placement(
        loaded.event_column if loaded.event_column in factors else None,
        options.baseline is not None or any(each.is_baseline_corrected for each in known),
        n_lost=sum(each.n_lost for each in known) + len(loaded.trials) - len(trials),
    )
    return Places(placement, stretches[trials.index], starts[trials.index])


def _values(column: pd.Series) -> Values:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.array.remove_unused_categories()
    return column.to_numpy()


def _blocks(loaded: LoadedRecordings, metadata: StudyMetadata, kept: pd.Index) -> Iterator[Block]:
    positions = {name: position for position, name in enumerate(metadata.channels)}
    keeps, moves = loaded.selection.keeps, []
    for file in loaded.files:
        used = [i for i, c in enumerate(file.stored) if c.name in positions and keeps(c)]
        moves.append((used, [positions[file.stored[i].name] for i in used]))
    dtype = np.result_type(*{trial.signal.dtype for trial in loaded.trials})
    for index, length in zip(kept, metadata.lengths.tolist(), strict=True):
        trial = loaded.trials[index]
        used, targets = moves[trial.file]
        signal = np.full((length, len(positions)), np.nan, dtype=dtype, order="F")
        signal[:, targets] = trial.signal.read(0, length)[:, used]
        yield Block({metadata.time: times_ms(trial.start, loaded.rate, length)}, signal)
