"""Read EDF and BDF files through MNE, which takes their records to follow without gaps."""

from dataclasses import replace
from pathlib import Path

from mssm_dist.errors import InputError
from mssm_dist.extras import from_mne_extra
from mssm_dist.importers.recordings.continuous import ContinuousRecording
from mssm_dist.importers.recordings.mne_raw import from_raw, without_stated_types


def read_edf(path: Path) -> ContinuousRecording:
    mne = from_mne_extra("mne", f"Reading {path.name}")
    recording = from_raw(mne.io.read_raw(path))
    if (gaps := _seconds_in_gaps(path)) * recording.rate > 0.5:
        raise InputError(
            f"{path} is discontinuous, with gaps of {gaps:g} s in all, so MNE would misplace the "
            "events after them. Export each part as a file of its own."
        )
    # The patient's code is free text, and often the same in all files.
    return replace(without_stated_types(recording), subject=None)


def _seconds_in_gaps(path: Path) -> float:
    """In EDF+D, each record's first annotation is its time. Kemp and Olivan (2003)."""
    with path.open("rb") as file:
        header = file.read(256)
        if header[192:197] not in (b"EDF+D", b"BDF+D"):
            return 0.0
        n_signals, width = int(header[252:256]), 3 if header[192:195] == b"BDF" else 2
        fields = file.read(256 * n_signals)
        labels = [fields[16 * i : 16 * (i + 1)] for i in range(n_signals)]
        sizes = [width * int(fields[216 * n_signals + 8 * i :][:8]) for i in range(n_signals)]
        signal = next(i for i, label in enumerate(labels) if b"DF Annotations" in label)
        start = file.tell()
        last = (path.stat().st_size - start) // sum(sizes) - 1
        times = []
        for record in (0, last):
            file.seek(start + record * sum(sizes) + sum(sizes[:signal]))
            times.append(float(file.read(sizes[signal]).partition(b"\x14")[0]))
    return times[1] - times[0] - last * float(header[244:252])
