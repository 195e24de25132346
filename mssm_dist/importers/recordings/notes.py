"""Say what was understood of the files and what was dropped, each thing once for all of them."""

from collections.abc import Sequence
from pathlib import PurePath

import numpy as np

from mssm_dist.errors import listing
from mssm_dist.importers.recordings.channels import Head, is_eeg
from mssm_dist.importers.recordings.gathering import File, Gathered
from mssm_dist.importers.recordings.recording import NO_VOLTAGE, Channel
from mssm_dist.importers.units import STATE_THE_UNIT
from mssm_dist.store.study_format import ImportNotes

# EEG spans tens of microvolts in a trial, and a wrong unit is off by a thousand at least.
_PLAUSIBLE_RANGE = (0.2, 10_000)


def notes_on_files(gathered: Gathered, chosen: Sequence[str]) -> ImportNotes:
    notes = [file.notes + _on_channels(file, chosen, gathered.head) for file in gathered.files]
    names = [PurePath(file.name).name for file in gathered.files]
    if len(set(names)) < len(names):
        names = [file.name for file in gathered.files]
    return ImportNotes(
        _merged([note.understood for note in notes], names),
        _merged([note.dropped for note in notes], names),
    )


def _merged(by_file: Sequence[Sequence[str]], names: Sequence[str]) -> tuple[str, ...]:
    owners: dict[str, list[str]] = {}
    for name, sentences in zip(names, by_file, strict=True):
        for sentence in sentences:
            owners.setdefault(sentence, []).append(name)
    return tuple(
        sentence if len(some) == len(names) else f"In {listing(some, len(some))}: {sentence}"
        for sentence, some in owners.items()
    )


def _on_channels(file: File, chosen: Sequence[str], head: Head) -> ImportNotes:
    kept = [c for c in file.channels if c.name in chosen and head.keeps(c)]
    spread = dict(zip(file.stored, file.spread, strict=True))
    unitless = [c for c in kept if c.unit is None and not head.unit]
    groups = {
        "Taken as EEG, since no type is stated": [c for c in kept if c.kind is None],
        "Taken as µV, since no unit is stated": unitless,
        "Stored as in the file, being no voltage": [c for c in kept if c.unit == NO_VOLTAGE],
        "Marked as bad, and kept": [c for c in kept if c.bad],
        "Flat in every trial": [c for c in kept if spread[c] == 0],
    }
    said = [f"{text}: {_all(group, kept)}." for text, group in groups.items() if group]
    if unitless:
        said.append(f"If the signal is not in µV, say so: {STATE_THE_UNIT}.")
    if lacking := [name for name in chosen if name not in {c.name for c in file.channels}]:
        said.append(f"Absent, and so missing: {listing(lacking, len(lacking))}.")
    if head.unit:
        said.append(f"The files' numbers are taken to be in {head.unit}.")
    spans = [spread[c] for c in kept if spread[c] > 0 and c.unit != NO_VOLTAGE]
    if spans and not _PLAUSIBLE_RANGE[0] < (span := np.median(spans)) < _PLAUSIBLE_RANGE[1]:
        said.append(
            f"Check the unit: a trial spans about {span:.0e} µV, which is unlike EEG. "
            f"State the unit of the file's numbers as in {STATE_THE_UNIT}."
        )
    return ImportNotes(tuple(said), _left_out([c for c in file.channels if c not in kept], head))


def _all(group: Sequence[Channel], among: Sequence[Channel] = ()) -> str:
    if len(group) == len(among) > 1:
        return "all channels"
    return listing([channel.name for channel in group], len(group))


def _left_out(left: Sequence[Channel], head: Head) -> tuple[str, ...]:
    reasons: dict[str, list[Channel]] = {}
    for channel in left:
        if not is_eeg(channel) and not head.is_named(channel.name):
            reason = f"Channels of the type {channel.kind or 'misc'} (naming them keeps them)"
        elif channel.bad and not head.keep_bad:
            reason = "Channels marked as bad (keep_bad, or --keep-bad, keeps them)"
        else:
            reason = "Channels that were not asked for"
        reasons.setdefault(reason, []).append(channel)
    return tuple(f"{reason}: {_all(group)}." for reason, group in reasons.items())
