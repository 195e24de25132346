"""Make one table of the trials' variables, from file names, events and metadata."""

from collections.abc import Mapping, Sequence

import pandas as pd

from mssm_dist.errors import InputError, listing
from mssm_dist.importers.recordings.recording import EPOCH, EVENT, Recording
from mssm_dist.importers.recordings.sources import Source
from mssm_dist.importers.tables.frames import is_storable
from mssm_dist.importers.tables.roles import option
from mssm_dist.store.study_format import RESERVED, ImportNotes
from mssm_dist.terms.series import label_series


def trial_columns(
    source: Source, recording: Recording, rename: Mapping[str, str]
) -> tuple[pd.DataFrame, ImportNotes]:
    """One recording's trial variables: its metadata, and the subject, epoch and event.

    If a metadata column has the name of an added one, it replaces that unless it is renamed.
    """
    metadata = recording.metadata.reset_index(drop=True).rename(columns=str)
    added: dict[str, object] = {**source.columns, EPOCH: list(recording.epochs)}
    if recording.events is not None and any(recording.events):
        added[EVENT] = list(recording.events)
    added = {name if name in metadata else rename.get(name, name): v for name, v in added.items()}
    metadata = metadata.rename(columns=rename)
    if twice := list(metadata.columns[metadata.columns.duplicated()]):
        raise InputError(f"{source.name} has the column {listing(twice)} twice. Rename one.")
    kept = {name: metadata[name] for name in metadata if is_storable(metadata[name])}
    odd = [name for name in metadata if name not in kept]
    dropped = [f"The column {name!r}, which holds neither numbers nor text." for name in odd]
    understood = [
        f"{name!r} is the metadata's own. Rename it to have the import's {name!r} too."
        for name in added
        if name in kept
    ]
    frame = pd.DataFrame(added | kept, index=range(len(recording.epochs)))
    return frame, ImportNotes(understood, dropped)


def refuse_reserved(names: Sequence[str], time: str) -> None:
    for name in names:
        if name in (*RESERVED, time):
            raise InputError(
                f"A study uses the name {name!r} itself. To keep that column, use "
                f"rename={{'{name}': '{name}_1'}} (--rename {name}={name}_1)."
            )


def series_labels(trials: pd.DataFrame, keys: Sequence[str], own: Sequence[str]) -> list[str]:
    """Label each trial by its `keys`. `own` are the default keys, which an error suggests."""
    if empty := [key for key in keys if trials[key].isna().any()]:
        raise InputError(
            f"The series key {empty[0]!r} is missing in {trials[empty[0]].isna().sum():,} trials. "
            "Fill it in, or choose other keys with series (--series)."
        )
    labels = pd.Series(label_series(trials, keys))
    if (repeats := labels[labels.duplicated()]).size:
        wider = ([name, *keys] for name in own if name not in keys)
        enough = next(
            (names for names in (*wider, own) if not trials.duplicated(names).any()), None
        )
        raise InputError(
            f"Several trials are {repeats.iloc[0]!r} by {listing(keys)}. "
            + (
                f"Try {option('series', list(enough))}."
                if enough
                else "Name columns that tell all trials apart in series (--series), or rename "
                "the metadata's column of that name."
            )
        )
    return list(labels)
