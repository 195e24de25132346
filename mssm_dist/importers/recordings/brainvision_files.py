"""Parse the header, marker and data files of BrainVision's data exchange format.

MNE's reader ignores the byte order and the offsets, and reads only some layouts of text.
"""

import codecs
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mssm_dist.arrays import Floats
from mssm_dist.errors import InputError, listing

_NUMBER_TYPES = {"INT_16": "i2", "UINT_16": "u2", "INT_32": "i4", "IEEE_FLOAT_32": "f4"}


@dataclass(frozen=True)
class Header:
    """A header or marker file. The names of its sections and keys are in lower case."""

    path: Path
    sections: dict[str, dict[str, str]]

    @classmethod
    def read(cls, path: Path) -> "Header":
        sections: dict[str, dict[str, str]] = {}
        entries: dict[str, str] = {}
        for line in map(str.strip, re.split(r"[\r\n]", _decoded(path.read_bytes()))):
            if line.startswith("["):
                entries = sections.setdefault(line.strip("[]").lower(), {})
            elif "=" in line and not line.startswith(";"):
                key, _, value = line.partition("=")
                entries[key.strip().lower()] = value.strip()
        return cls(path, sections)

    def text(self, key: str) -> str:
        parts = (self.sections.get(f"{name} infos", {}) for name in ("common", "binary", "ascii"))
        return next((part[key.lower()] for part in parts if key.lower() in part), "")

    def count(self, key: str) -> int:
        return int(self.text(key) or 0)

    def choice(self, key: str, *choices: str) -> str:
        """A setting that has one of some values. The first is the format's default."""
        if (value := self.text(key).upper() or choices[0]) not in choices:
            raise InputError(
                f"{self.path} has {key}={value}, and only {listing(choices)} can be read. "
                "Export it again with one of these."
            )
        return value

    def rows(self, section: str, width: int) -> dict[str, list[str]]:
        """The first `width` fields of each entry. A comma within a field is written as \\1."""
        entries = self.sections.get(section, {}).items()
        split = {key: (line + "," * width).split(",")[:width] for key, line in entries}
        return {key: [f.strip().replace("\\1", ",") for f in row] for key, row in split.items()}

    def sidecar(self, key: str) -> Path:
        """The file that a setting names. $b stands for the header's own name."""
        return self.path.parent / PureWindowsPath(self.text(key).replace("$b", self.path.stem)).name


def _decoded(content: bytes) -> str:
    """Decode as UTF-8 if that is valid, since programs often state the wrong code page or none."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16")
    stated = re.findall(r"(?im)^Codepage\s*=\s*(\S+)", content.decode("latin-1"))
    for encoding in ("utf-8-sig", *stated, "cp1252"):
        with suppress(UnicodeDecodeError, LookupError):
            return content.decode(encoding)
    return content.decode("latin-1")


def read_markers(path: Path | None) -> pd.DataFrame:
    """Each marker's type, name, first sample from 0, and size in samples."""
    entries = Header.read(path).rows("marker infos", 4) if path else {}
    rows = [
        (kind, name, int(at) - 1, max(int(size or 1), 1))
        for kind, name, at, size in entries.values()
    ]
    markers = pd.DataFrame(rows, columns=["type", "name", "at", "size"])
    return markers.astype({"at": int, "size": int}).sort_values("at", kind="stable")


def read_numbers(header: Header, path: Path) -> Floats:
    """The numbers in the data file, of shape (n_channels, n_samples)."""
    by_channel = header.choice("DataOrientation", "MULTIPLEXED", "VECTORIZED") == "VECTORIZED"
    read = _from_text if header.choice("DataFormat", "ASCII", "BINARY") == "ASCII" else _from_binary
    numbers = read(header, path, by_channel)
    n_channels, n_samples = numbers.shape
    if (
        n_channels != header.count("NumberOfChannels")
        or n_samples != (header.count("DataPoints") or n_samples)
        or n_samples % (header.count("SegmentDataPoints") or 1)
        or not n_samples
    ):
        raise _wrong_size(header)
    return numbers


def _wrong_size(header: Header) -> InputError:
    return InputError(
        f"The signal of {header.path} does not have the channels and samples that its header "
        "states. Was the file cut short? Copy or export it again."
    )


def _from_text(header: Header, path: Path, by_channel: bool) -> Floats:
    text = _decoded(path.read_bytes())
    text = text.replace(",", "." if header.text("DecimalSymbol") == "," else " ").replace(";", " ")
    lines = [line.split() for line in text.splitlines()[header.count("SkipLines") :]]
    lines, skipped = [line for line in lines if line], header.count("SkipColumns")
    # A channel's name in a skipped column may hold spaces, so count from the line's end.
    width = min(map(len, lines), default=skipped) - skipped
    if skipped and by_channel:
        width = min(width, header.count("DataPoints") or width)
    elif any(len(line) != skipped + width for line in lines):
        raise _wrong_size(header)
    numbers = np.array([np.array(line[-width:], float) for line in lines], ndmin=2)
    return numbers if by_channel else numbers.T


def _from_binary(header: Header, path: Path, by_channel: bool) -> Floats:
    dtype = np.dtype("<" + _NUMBER_TYPES[header.choice("BinaryFormat", *_NUMBER_TYPES)])
    n_channels, content = header.count("NumberOfChannels"), np.fromfile(path, np.uint8)
    content = content[header.count("DataOffset") : len(content) - header.count("TrailerSize")]
    if (gap := header.count("SegmentHeaderSize")) and (
        by_channel or not header.count("SegmentDataPoints")
    ):
        raise InputError(
            f"{header.path} has a SegmentHeaderSize, which can be read only for multiplexed "
            "segments of equal length. Export it again as MULTIPLEXED."
        )
    try:
        if gap:
            size = header.count("SegmentDataPoints") * n_channels * dtype.itemsize
            content = content.reshape(-1, gap + size)[:, gap:].ravel()
        if by_channel:
            content = content.reshape(n_channels, -1)[:, header.count("ChannelOffset") :].ravel()
        numbers = content.view(dtype).reshape((n_channels, -1), order="C" if by_channel else "F")
    except ValueError:
        raise _wrong_size(header) from None
    if header.choice("UseBigEndianOrder", "NO", "YES") == "YES":
        numbers = _big_endian(numbers)
    return numbers.astype(float)


def _big_endian(numbers: NDArray[Any]) -> NDArray[Any]:
    """Swap the bytes. Programs differ on whether the setting holds for floats.

    In the wrong order, floats have exponents from all over their range, which tells the two apart.
    """
    if numbers.dtype.kind != "f":
        return numbers.byteswap()
    with np.errstate(invalid="ignore"):
        return min(numbers.byteswap(), numbers, key=lambda x: np.abs(np.frexp(x)[1]).mean())
