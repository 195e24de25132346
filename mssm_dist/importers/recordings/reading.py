"""Make a study's contents of recordings: their trials' variables, their channels and signals."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import astuple, dataclass, replace

import numpy as np
import pandas as pd

from mssm_dist.arrays import Ints
from mssm_dist.errors import InputError, suggestion
from mssm_dist.importers.recordings import joining
from mssm_dist.importers.recordings.channels import Head
from mssm_dist.importers.recordings.columns import refuse_reserved, series_labels
from mssm_dist.importers.recordings.gathering import Gathered, Gatherer
from mssm_dist.importers.recordings.notes import notes_on_files
from mssm_dist.importers.recordings.options import RecordingOptions, refuse_given
from mssm_dist.importers.recordings.recording import EPOCH, EVENT, FILE, SLACK, SUBJECT, TIME
from mssm_dist.importers.recordings.sources import find_sources
from mssm_dist.importers.recordings.timing import Timing, times_ms
from mssm_dist.importers.tables.reading import read_variables
from mssm_dist.importers.tables.roles import NO_TIME, Request, listed
from mssm_dist.importers.tables.spill import spill_beside
from mssm_dist.importers.units import require_named, units_by_name
from mssm_dist.store import files
from mssm_dist.store.study_format import EEG, MICROVOLTS, MILLISECONDS, ImportNotes
from mssm_dist.store.study_writer import Block, Contents, Outline, Values

_OF_THE_TABLE = ("missing", "decimal", "encoding", "sheet")


@dataclass(frozen=True)
class Wishes:
    """`request` holds the options shared with tables. Its series and time may be empty."""

    request: Request
    options: RecordingOptions
    units: Mapping[str, str]

    def __post_init__(self) -> None:
        refuse_given({"long": self.request.long}, "is for tables, and the source is a recording")
        if self.options.join is None:
            given = vars(self.request) | vars(self.options)
            names = (*_OF_THE_TABLE, "join_on", "drop_unmatched")
            refuse_given({name: given[name] for name in names}, "is about the table given as join")
        if self.request.time not in (NO_TIME, self.time):
            raise InputError(
                f"The time of a recording is {self.time!r}, not {self.request.time!r}. Leave out "
                f"time, or add rename={{{TIME!r}: {self.request.time!r}}} (--rename)."
            )
        if self.units.get(self.time, MILLISECONDS) != MILLISECONDS:
            raise InputError(f"{self.time!r} is always in ms. Leave out its unit.")

    @property
    def time(self) -> str:
        return self.request.rename.get(TIME, TIME)

    @property
    def join_on(self) -> list[str] | None:
        return None if self.options.join_on is None else listed(self.options.join_on, "join_on")


@contextmanager
def read_recordings(
    given: Sequence[object], wishes: Wishes, study: files.Location
) -> Iterator[Contents]:
    """The contents of the `study` to be, whose blocks can be read until the context ends."""
    request, options = wishes.request, wishes.options
    timing = Timing(options.baseline, options.resample, options.crop)
    asked = None if request.channels is None else listed(request.channels, "channels")
    head = Head(asked, request.rename, options.keep_bad, wishes.units.get(EEG))
    sources = find_sources(given, options.subject_pattern)
    with spill_beside(study) as spill:
        # Reading the table now spares a wait for its errors. Its names are settled later.
        table = _table_to_join(wishes, {})[0]
        gathered = Gatherer(timing, options.variable, spill).gather(sources, head)
        channels = head.chosen()
        trials, joined = _trials(gathered, wishes, list(table))
        lengths, cut = _lengths(gathered, trials, wishes)
        trials, lengths = trials[lengths > 0], lengths[lengths > 0]
        outline = _outline(gathered, channels, trials, lengths, wishes)
        notes = notes_on_files(gathered, channels) + ImportNotes(tuple(timing.sentences()))
        yield Contents(outline, _blocks(gathered, outline, trials.index), notes + joined + cut)


def _table_to_join(wishes: Wishes, rename: Mapping[str, str]) -> tuple[pd.DataFrame, ImportNotes]:
    if wishes.options.join is None:
        return pd.DataFrame(), ImportNotes()
    keys = wishes.join_on or [SUBJECT, EPOCH]
    return read_variables(wishes.options.join, replace(wishes.request, series=keys, rename=rename))


def _trials(
    gathered: Gathered, wishes: Wishes, in_table: Sequence[str]
) -> tuple[pd.DataFrame, ImportNotes]:
    """A row for each trial that stays, indexed by its place among those gathered."""
    request, own = wishes.request, {*gathered.names, EPOCH, EVENT, TIME}
    for old in request.rename:
        if old not in (known := [*sorted(own), *in_table]):
            raise InputError(f"There is nothing called {old!r} to rename. {suggestion(old, known)}")
    frame = pd.concat(gathered.tables, ignore_index=True)
    trials, notes = read_variables(frame, Request(EPOCH, NO_TIME, factors=request.factors))
    rename = {old: new for old, new in request.rename.items() if old not in own}
    table, read = _table_to_join(wishes, rename)
    if wishes.options.join is not None:
        drop = wishes.options.drop_unmatched
        trials, joined = joining.join(trials, table, wishes.join_on, drop_unmatched=drop)
        notes += (
            ImportNotes(
                *(tuple(f"In the joined table: {s}" for s in part) for part in astuple(read))
            )
            + joined
        )
    refuse_reserved(list(trials), wishes.time)
    for option, names in (("factors", request.factors), ("series", request.series)):
        for name in listed(names, option) if names else ():
            if name not in trials:
                raise InputError(f"The trials have no column {name!r}. {suggestion(name, trials)}")
    require_named(wishes.units, [*trials, wishes.time, EEG])
    return trials, notes


def _lengths(gathered: Gathered, trials: pd.DataFrame, wishes: Wishes) -> tuple[Ints, ImportNotes]:
    """How many of its samples each trial keeps."""
    kept = [gathered.trials[index] for index in trials.index]
    whole = np.array([trial.signal.shape[0] for trial in kept])
    lengths, understood, reasons = whole, [], {"which have no sample left": whole == 0}
    if (column := wishes.options.cut_at) is not None:
        ends = joining.cut_times(trials, column, wishes.units) * gathered.rate / 1000
        wanted = np.floor(ends - [trial.start for trial in kept] + SLACK) + 1
        lengths = np.nan_to_num(wanted).clip(0, whole).astype(np.int64)
        unit = wishes.units.get(column, MILLISECONDS)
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
    return lengths, ImportNotes(tuple(understood), tuple(dropped))


def _outline(
    gathered: Gathered, channels: Sequence[str], trials: pd.DataFrame, lengths: Ints, wishes: Wishes
) -> Outline:
    rename, series, head = wishes.request.rename, wishes.request.series, gathered.head
    names = (name if name in trials else rename.get(name, name) for name in (SUBJECT, FILE, EPOCH))
    own = [name for name in names if name in trials and trials[name].notna().all()]
    keys = listed(series, "series") if series else own
    units = {**units_by_name(trials), wishes.time: MILLISECONDS, **wishes.units, EEG: MICROVOLTS}
    if wishes.options.cut_at is not None:
        units.setdefault(wishes.options.cut_at, MILLISECONDS)
    if not head.are_voltages(channels):
        del units[EEG]
    return Outline(
        tuple(keys),
        wishes.time,
        tuple(channels),
        series_labels(trials, keys, own),
        lengths,
        {name: _values(trials[name]) for name in trials},
        head.positions(channels),
        units,
    )


def _values(column: pd.Series) -> Values:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.array.remove_unused_categories()
    return column.to_numpy()


def _blocks(gathered: Gathered, outline: Outline, kept: pd.Index) -> Iterator[Block]:
    places = {name: place for place, name in enumerate(outline.channels)}
    moves = []
    for file in gathered.files:
        used = [i for i, c in enumerate(file.stored) if c.name in places and gathered.head.keeps(c)]
        moves.append((used, [places[file.stored[i].name] for i in used]))
    dtype = np.result_type(*{trial.signal.dtype for trial in gathered.trials})
    for index, length in zip(kept, outline.lengths.tolist(), strict=True):
        trial = gathered.trials[index]
        used, targets = moves[trial.file]
        signal = np.full((length, len(places)), np.nan, dtype=dtype, order="F")
        signal[:, targets] = trial.signal.read(0, length)[:, used]
        yield Block({outline.time: times_ms(trial.start, gathered.rate, length)}, signal)
