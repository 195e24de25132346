"""Write the import's notes on the files. A note that holds for several files appears once."""

from collections.abc import Sequence
from pathlib import PurePath

import numpy as np

from mssm_dist.errors import listing
from mssm_dist.importers.channel_types import is_named_like_other_signal, left_out_for_type
from mssm_dist.importers.recordings.channels import ChannelSelection, is_eeg
from mssm_dist.importers.recordings.loading import FileSummary, LoadedRecordings
from mssm_dist.importers.recordings.recording import NO_VOLTAGE, Channel
from mssm_dist.importers.units import UNIT_EXAMPLE
from mssm_dist.store.study_format import ImportNotes

# EEG spans tens of microvolts in a trial, and a wrong unit is off by a thousand at least.
_PLAUSIBLE_RANGE = (0.2, 10_000)


def notes_on_files(loaded: LoadedRecordings, chosen: Sequence[str]) -> ImportNotes:
    notes = [file.notes + _on_channels(file, chosen, loaded.selection) for file in loaded.files]
    names = [PurePath(file.name).name for file in loaded.files]
    if len(set(names)) < len(names):
        names = [file.name for file in loaded.files]
    return ImportNotes(
        _merged([note.understood for note in notes], names) + _on_shared_subjects(loaded, names),
        _merged([note.dropped for note in notes], names),
    )


def _on_shared_subjects(loaded: LoadedRecordings, names: Sequence[str]) -> list[str]:
    """Show which files are one person by their own word, since a script may have copied it."""
    return [
        f"The subject {subject!r} has {listing([names[i] for i in files], len(files))}."
        for subject, files in loaded.shared_subjects().items()
    ]


def _merged(by_file: Sequence[Sequence[str]], names: Sequence[str]) -> list[str]:
    files_of: dict[str, list[str]] = {}
    for name, sentences in zip(names, by_file, strict=True):
        for sentence in sentences:
            files_of.setdefault(sentence, []).append(name)
    return [
        sentence if len(some) == len(names) else f"In {listing(some, len(some))}: {sentence}"
        for sentence, some in files_of.items()
    ]


def _on_channels(
    file: FileSummary, chosen: Sequence[str], selection: ChannelSelection
) -> ImportNotes:
    kept = [c for c in file.channels if c.name in chosen and selection.keeps(c)]
    peak_to_peak = dict(zip(file.stored, file.peak_to_peak, strict=True))
    unitless = [c for c in kept if c.unit is None and not selection.unit]
    groups = {
        "Taken as EEG, since no type is stated": [c for c in kept if c.kind is None],
        "Taken as EEG despite their names (to leave them out, list the others in --channels)": [
            c for c in kept if is_named_like_other_signal(c.name) and not selection.is_named(c.name)
        ],
        "Taken as µV, since no unit is stated": unitless,
        "Stored as in the file, being no voltage": [c for c in kept if c.unit == NO_VOLTAGE],
        "Marked as bad, and kept": [c for c in kept if c.bad],
        "Flat in every trial": [c for c in kept if peak_to_peak[c] == 0],
    }
    understood = [f"{text}: {_all(group, kept)}." for text, group in groups.items() if group]
    if unitless:
        understood.append(f"If the signal is not in µV, say so: {UNIT_EXAMPLE}.")
    if lacking := [name for name in chosen if name not in {c.name for c in file.channels}]:
        understood.append(f"Absent, and so missing: {listing(lacking, len(lacking))}.")
    if selection.unit:
        understood.append(f"The files' numbers are taken to be in {selection.unit}.")
    spans = [peak_to_peak[c] for c in kept if peak_to_peak[c] > 0 and c.unit != NO_VOLTAGE]
    if spans and not _PLAUSIBLE_RANGE[0] < (span := np.median(spans)) < _PLAUSIBLE_RANGE[1]:
        understood.append(
            f"Check the unit: a trial spans about {span:.0e} µV, which is unlike EEG. "
            f"State the unit of the file's numbers as in {UNIT_EXAMPLE}."
        )
    left = [c for c in file.channels if c not in kept]
    return ImportNotes(understood, _left_out(left, selection))


def _all(group: Sequence[Channel], among: Sequence[Channel] = ()) -> str:
    if len(group) == len(among) > 1:
        return "all channels"
    return listing([channel.name for channel in group], len(group))


def _left_out(left: Sequence[Channel], selection: ChannelSelection) -> list[str]:
    reasons: dict[str, list[Channel]] = {}
    for channel in left:
        if not is_eeg(channel) and not selection.is_named(channel.name):
            reason = left_out_for_type(channel.kind)
        elif channel.bad and not selection.keep_bad:
            reason = "Channels marked as bad (keep_bad, or --keep-bad, keeps them)"
        else:
            reason = "Channels that were not asked for"
        reasons.setdefault(reason, []).append(channel)
    return [f"{reason}: {_all(group)}." for reason, group in reasons.items()]
