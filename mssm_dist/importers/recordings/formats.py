"""The file formats of recordings, and the choice of a source's reader."""

import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from mssm_dist.errors import InputError
from mssm_dist.extras import from_mne_extra
from mssm_dist.importers.recordings.brainvision import read_brainvision
from mssm_dist.importers.recordings.eeglab import read_eeglab
from mssm_dist.importers.recordings.fieldtrip import read_fieldtrip
from mssm_dist.importers.recordings.mne_epochs import from_epochs, read_fif
from mssm_dist.importers.recordings.recording import Recording, continuous_error
from mssm_dist.store.study_format import ImportNotes

# Warnings on a file's name, and on MATLAB objects in fields that are not read.
_HARMLESS = re.compile("naming conventions|Complex objects")


@dataclass(frozen=True)
class FileFormat:
    """How to read one format of recordings.

    `read` takes the main file's path, and then the option `variable` if that was given and the
    format `has_variables`. `sidecars` are the suffixes of the files that belong to the main file.
    """

    read: Callable[..., Recording]
    sidecars: tuple[str, ...] = ()
    has_variables: bool = False


FORMATS = {
    ".fif": FileFormat(read_fif),
    ".set": FileFormat(read_eeglab, sidecars=(".fdt",)),
    ".mat": FileFormat(read_fieldtrip, has_variables=True),
    ".vhdr": FileFormat(read_brainvision, sidecars=(".vmrk", ".eeg", ".dat", ".seg")),
}
MAIN_SUFFIXES = {sidecar: main for main in FORMATS for sidecar in FORMATS[main].sidecars}


def suffix_of(path: Path) -> str:
    return ".fif" if path.name.lower().endswith(".fif.gz") else path.suffix.lower()


def open_recording(source: Any, name: str, variable: str | None) -> Recording:
    mne = from_mne_extra("mne", f"Reading {name}")
    suffix = suffix_of(source) if isinstance(source, Path) else None
    if variable is not None and not (suffix and FORMATS[suffix].has_variables):
        raise InputError("Only a FieldTrip file has variables. Leave out variable (--variable).")
    if isinstance(source, mne.io.BaseRaw):
        raise continuous_error("A Raw object", "with mne.Epochs")
    if isinstance(source, mne.Evoked):
        raise InputError("An Evoked is an average. Import the epochs behind it.")
    with mne.use_log_level("warning"), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        recording = from_epochs(source) if suffix is None else _read(source, suffix, variable)
    about_data = (w for w in caught if w.category in (RuntimeWarning, UserWarning))
    texts = dict.fromkeys(" ".join(str(warning.message).split()) for warning in about_data)
    passed_on = [f"The reader warns: {text}" for text in texts if not _HARMLESS.search(text)]
    return replace(recording, notes=recording.notes + ImportNotes(passed_on))


def _read(path: Path, suffix: str, variable: str | None) -> Recording:
    try:
        read = FORMATS[suffix].read
        return read(path) if variable is None else read(path, variable)
    except (InputError, MemoryError):
        raise
    except FileNotFoundError as error:
        raise InputError(
            f"{path} needs {error.filename or error}, which is missing. Copy it too."
        ) from error
    # The readers fail on a broken file with errors of every kind.
    except Exception as error:
        raise InputError(
            f"Cannot read {path}: it is damaged, or no {suffix} file with epochs "
            f"({type(error).__name__}: {error}). Copy or export it again."
        ) from error
