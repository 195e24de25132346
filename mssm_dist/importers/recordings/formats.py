"""The file formats of recordings, and the choice of a source's reader."""

import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from mssm_dist.arrays import Floats
from mssm_dist.errors import InputError
from mssm_dist.extras import from_mne_extra
from mssm_dist.importers.recordings.bids import with_sidecars
from mssm_dist.importers.recordings.brainvision import read_brainvision
from mssm_dist.importers.recordings.continuous import ContinuousRecording
from mssm_dist.importers.recordings.edf import read_edf
from mssm_dist.importers.recordings.eeglab import read_eeglab
from mssm_dist.importers.recordings.fieldtrip import read_fieldtrip
from mssm_dist.importers.recordings.mne_epochs import from_epochs, read_fif
from mssm_dist.importers.recordings.mne_raw import from_raw
from mssm_dist.importers.recordings.recording import Recording
from mssm_dist.store.study_format import ImportNotes

# Warnings on a file's name, on MATLAB objects in fields that are not read, and on HED tags.
_HARMLESS = re.compile("naming conventions|Complex objects|HED annotations")


@dataclass(frozen=True)
class FileFormat:
    """How to read one format of recordings.

    `read` takes the main file's path, and then the option `variable` if that was given and the
    format `has_variables`. `sidecars` are the suffixes of the files that belong to the main file.
    """

    read: Callable[..., Recording | ContinuousRecording]
    sidecars: tuple[str, ...] = ()
    has_variables: bool = False


FORMATS = {
    ".fif": FileFormat(read_fif),
    ".set": FileFormat(read_eeglab, sidecars=(".fdt",)),
    ".mat": FileFormat(read_fieldtrip, has_variables=True),
    ".vhdr": FileFormat(read_brainvision, sidecars=(".vmrk", ".eeg", ".dat", ".seg")),
    ".edf": FileFormat(read_edf),
    ".bdf": FileFormat(read_edf),
}
MAIN_SUFFIXES = {sidecar: main for main in FORMATS for sidecar in FORMATS[main].sidecars}


def suffix_of(path: Path) -> str:
    return ".fif" if path.name.lower().endswith(".fif.gz") else path.suffix.lower()


def open_recording(source: Any, name: str, variable: str | None) -> Recording | ContinuousRecording:
    mne = from_mne_extra("mne", f"Reading {name}")
    suffix = suffix_of(source) if isinstance(source, Path) else None
    if variable is not None and not (suffix and FORMATS[suffix].has_variables):
        raise InputError("Only a FieldTrip file has variables. Leave out variable (--variable).")
    if isinstance(source, mne.Evoked):
        raise InputError("An Evoked is an average. Import the epochs behind it.")
    with mne.use_log_level("warning"), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if suffix is not None:
            recording = _read(source, suffix, variable)
        else:
            recording = (from_raw if isinstance(source, mne.io.BaseRaw) else from_epochs)(source)
    about_data = (w for w in caught if w.category in (RuntimeWarning, UserWarning))
    texts = dict.fromkeys(" ".join(str(warning.message).split()) for warning in about_data)
    passed_on = [f"The reader warns: {text}" for text in texts if not _HARMLESS.search(text)]
    return replace(recording, notes=recording.notes + ImportNotes(passed_on))


def _read(path: Path, suffix: str, variable: str | None) -> Recording | ContinuousRecording:
    with _explaining_failure(path, suffix):
        read = FORMATS[suffix].read
        recording = read(path) if variable is None else read(path, variable)
        if isinstance(recording, Recording):
            return recording
    recording = with_sidecars(recording, path)
    read_piece = recording.read

    def read_explained(rows: Sequence[int], start: int, stop: int) -> Floats:
        with _explaining_failure(path, suffix):
            return read_piece(rows, start, stop)

    return replace(recording, read=read_explained)


@contextmanager
def _explaining_failure(path: Path, suffix: str) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except FileNotFoundError as error:
        raise InputError(
            f"{path} needs {error.filename or error}, which is missing. Copy it too."
        ) from error
    # The readers fail on a broken file with errors of every kind.
    except Exception as error:
        raise InputError(
            f"Cannot read {path}: it is damaged, or no {suffix} file with a recording "
            f"({type(error).__name__}: {error}). Copy or export it again."
        ) from error
