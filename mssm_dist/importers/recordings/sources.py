"""Tell recordings from tables, check their files, and find the subjects in the files' names."""

import os
import re
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import psutil

from mssm_dist.errors import InputError, listing
from mssm_dist.importers.recordings.bids import is_bids_folder, recordings_in
from mssm_dist.importers.recordings.formats import FORMATS, MAIN_SUFFIXES, suffix_of
from mssm_dist.importers.recordings.recording import FILE, SUBJECT
from mssm_dist.importers.tables.formats import first_bytes
from mssm_dist.importers.tables.roles import duplicated
from mssm_dist.store import files
from mssm_dist.store.study_format import ImportNotes

_ONLY_AS_RAW = (".gdf", ".cnt", ".mff")
_BIDS_ENTITIES = {"ses": "session", "task": "task", "acq": "acquisition", "run": "run"}
# MNE splits a large file, and reads the later parts with the first.
_LATER_PART = re.compile(r"(?<=epo|raw|eeg)-\d+(?=\.fif)|(?<=_split-)\d+")
# A reader holds the file's single precision, and two copies in double precision.
_MEMORY_PER_BYTE = 5


@dataclass(frozen=True)
class Source:
    """A path or an MNE object, its name in messages, and trial variables from its file name.

    `label` tells it from the other sources. Its subject is `guessed` if neither a pattern nor a
    BIDS name gave it.
    """

    content: Any
    name: str
    columns: dict[str, str]
    label: str
    guessed: bool


def are_recordings(sources: Sequence[object]) -> bool:
    kinds = {_is_recording(source) for source in sources}
    if len(kinds) > 1:
        raise InputError(
            "Some sources are recordings and some are tables. Import one kind, and add a table of "
            "trial variables with join (--join)."
        )
    return kinds.pop()


def _is_recording(source: object) -> bool:
    if not isinstance(source, str | os.PathLike):
        mne = sys.modules.get("mne")
        return mne is not None and isinstance(source, mne.BaseEpochs | mne.io.BaseRaw | mne.Evoked)
    path = Path(source).expanduser()
    if (suffix := suffix_of(path)) in MAIN_SUFFIXES:
        return suffix != ".dat" or os.path.exists(path.with_suffix(".vhdr"))  # noqa: PTH110
    return suffix in (*FORMATS, *_ONLY_AS_RAW) or is_bids_folder(path)


def find_sources(
    given: Sequence[Any], subject_pattern: str | None, *, are_continuous: bool
) -> list[Source]:
    """Check all files before any is read. Objects are numbered from 1."""
    if not any(isinstance(source, str | os.PathLike) for source in given):
        if subject_pattern is not None:
            raise InputError("subject_pattern needs files. Put 'subject' in the epochs' metadata.")
        numbered = ((str(number), source) for number, source in enumerate(given, 1))
        return [Source(s, f"source {n}", {SUBJECT: n}, n, guessed=True) for n, s in numbered]
    if not all(isinstance(source, str | os.PathLike) for source in given):
        raise InputError("Some sources are files and some are objects. Import one kind.")
    paths = _main_files([path for source in given for path in _files_of(source)])
    for path in () if are_continuous else paths:
        _require_memory(path)
    names = _distinct_names(paths)
    labels = [name.replace("/", "_") for name in names]
    columns = {
        SUBJECT: [_subject(p, n, subject_pattern) for p, n in zip(paths, names, strict=True)]
    }
    for entity, column in _BIDS_ENTITIES.items():
        values = [_bids_entity(path.name, entity) for path in paths]
        if len(set(values)) > 1:
            columns[column] = values
    if len(set(columns[SUBJECT])) < len(paths):
        columns[FILE] = labels
    return [
        Source(
            path,
            str(path),
            {name: values[i] for name, values in columns.items() if values[i]},
            labels[i],
            guessed=subject_pattern is None and columns[SUBJECT][i] == labels[i],
        )
        for i, path in enumerate(paths)
    ]


def with_stated_subject(source: Source, stated: str | None) -> tuple[Source, ImportNotes]:
    """Replace a guessed subject by the one that the recording states."""
    own = source.columns[SUBJECT]
    if stated is None or own in (stated, stated.removeprefix("sub-")):
        return source, ImportNotes()
    if not source.guessed:
        return source, ImportNotes(
            ["'subject' comes from the file's name. The file states another."]
        )
    note = "'subject' is the one that the recording states."
    if isinstance(source.content, Path):
        note += " To take it from the file's name, use subject_pattern (--subject-pattern)."
    return replace(source, columns=source.columns | {SUBJECT: stated}), ImportNotes([note])


def _files_of(source: str | os.PathLike[str]) -> list[Path]:
    """A file, or the recordings of a BIDS folder, once each is known to be readable."""
    if files.is_url(source):
        raise InputError("A recording cannot be a URL. Download it.")
    path = Path(source).expanduser()
    if suffix_of(path) in _ONLY_AS_RAW:
        raise InputError(f"Open {path} with mne.io.read_raw, and import the Raw object.")
    paths = recordings_in(path) if is_bids_folder(path) else [path]
    for each in paths:
        first_bytes(each)
    return paths


def _require_memory(path: Path) -> None:
    """A file of epochs is read whole."""
    parts = [path.with_suffix(s) for s, main in MAIN_SUFFIXES.items() if main == suffix_of(path)]
    size = sum(part.stat().st_size for part in (path, *parts) if part.is_file())
    if size > (limit := psutil.virtual_memory().total / _MEMORY_PER_BYTE):
        raise InputError(
            f"{path} has {size / 1e9:.1f} GB, and the limit for one recording is a fifth of this "
            f"machine's memory, {limit / 1e9:.1f} GB. Save its trials as several files. If it "
            "is continuous, there is no limit: name its events in epochs (--epochs)."
        )


def _main_files(paths: list[Path]) -> list[Path]:
    """Drop sidecars and the later parts of split files, which a pattern such as `S01.*` finds."""
    if twice := duplicated(map(Path.resolve, paths)):
        raise InputError(f"{listing(twice)} is given more than once. Name each file once.")
    for path in paths:
        if _main_file(path) not in paths:
            raise InputError(f"{path} is a part of a recording. Import {_main_file(path)}.")
    return [path for path in paths if _main_file(path) == path]


def _main_file(path: Path) -> Path:
    if suffix_of(path) in MAIN_SUFFIXES:
        return path.with_suffix(MAIN_SUFFIXES[suffix_of(path)])
    first = path.with_name(_LATER_PART.sub(lambda part: "01" * part[0].isdigit(), path.name))
    return first if suffix_of(path) == ".fif" and first.exists() else path


def _distinct_names(paths: list[Path]) -> list[str]:
    """The files' names without their endings, or else the parts in which their paths differ."""
    stems = [
        re.sub(r"(?i)([-_]epo)?\.(fif\.gz|\w+)$", "", path.name) or path.name for path in paths
    ]
    if len(set(stems)) == len(paths):
        return stems
    places = [
        (*path.absolute().parent.parts, stem) for path, stem in zip(paths, stems, strict=True)
    ]
    shared = set(places[0]).intersection(*places)
    names = ["/".join(part for part in place if part not in shared) for place in places]
    return (
        names if all(names) and len(set(names)) == len(paths) else list(map(Path.as_posix, paths))
    )


def _bids_entity(text: str, key: str) -> str:
    found = re.findall(rf"(?:^|[_/]){key}-([A-Za-z0-9]+)", text)
    return found[-1] if found else ""


def _subject(path: Path, name: str, pattern: str | None) -> str:
    if pattern is None:
        return _bids_entity(f"{name}/{path.name}", "sub") or name.replace("/", "_")
    try:
        found = re.search(pattern, path.name) or re.search(pattern, path.as_posix())
    except (re.error, TypeError) as error:
        raise InputError(
            f"subject_pattern {pattern!r} is no regular expression: {error}."
        ) from None
    if not found or not (subject := found[min(found.re.groups, 1)]):
        raise InputError(
            f"subject_pattern {pattern!r} finds no subject in {path}. For S01_faces.set, "
            "the pattern S[0-9]+ gives S01."
        )
    return subject
