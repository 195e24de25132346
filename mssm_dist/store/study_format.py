"""The schema of a study store, which its writer and its readers share.

Stored studies must open in every later release. An addition that older readers can ignore (an
attribute, an array that `Manifest.columns` does not list) keeps the version; all else raises it.
"""

import re
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

from mssm_dist.store.files import Format
from mssm_dist.terms import series
from mssm_dist.terms.series import SERIES

STUDY = Format("study", 1)

SAMPLE = series.SAMPLE
CHANNEL = "channel"
EEG = "eeg"
RESERVED = (SERIES, SAMPLE, CHANNEL, EEG)

# A factor is an integer array with these attributes. Its codes index the levels; -1 is missing.
LEVELS = "levels"
ORDERED = "ordered"


@dataclass(frozen=True)
class Variable:
    """An array that has the same name and meaning in every study."""

    name: str
    dims: tuple[str, ...]
    dtype_kinds: str
    meaning: str


LABELS = Variable(SERIES, (SERIES,), "OTU", "the series' key values, joined by '/'")
LENGTHS = Variable("series_length", (SERIES,), "iu", "the number of samples in each series")
CHANNELS = Variable(CHANNEL, (CHANNEL,), "OTU", "the names of the channels")
SIGNAL = Variable(EEG, (SAMPLE, CHANNEL), "f", "the signal, NaN where missing")
POSITIONS = Variable(
    "channel_position",
    (CHANNEL, "head_axis"),
    "f",
    "metres to the right, to the front and up in MNE's head coordinates, NaN where unknown",
)
STRETCHES = Variable(
    "series_stretch", (SERIES,), "iu", "the unbroken stretch of a recording that a series lies in"
)
STARTS = Variable(
    "series_start", (SERIES,), "iu", "the number, in its stretch, of a series' first sample"
)

MICROVOLTS = "µV"
MILLISECONDS = "ms"
NOTES = "import_notes"


@dataclass(frozen=True)
class ImportNotes:
    """Sentences that tell the user what an import did.

    `understood` says how the source was read, and what was assumed or changed. `dropped` lists what
    was left out of the study. The notes do not count towards the study's fingerprint.
    """

    understood: list[str] = field(default_factory=list)
    dropped: list[str] = field(default_factory=list)

    def __add__(self, other: "ImportNotes") -> "ImportNotes":
        return ImportNotes(self.understood + other.understood, self.dropped + other.dropped)

    @classmethod
    def from_attrs(cls, attrs: Mapping[str, Any]) -> "ImportNotes":
        stored = attrs.get(NOTES, {})
        return cls(stored.get("understood", []), stored.get("dropped", []))


@dataclass(frozen=True)
class Column:
    """A user's column, and the array that holds it along `series` or along `sample`."""

    name: str
    array: str
    dim: str


@dataclass(frozen=True)
class Placement:
    """Says that the series are epochs that know their place, which `STRETCHES` and `STARTS` give.

    The rows of such a series are consecutive samples of its stretch. Those before the stretch's
    beginning or after its end are missing. `event_column` names the factor of the events' names.
    `n_lost` counts events whose epochs were dropped before or at the import.
    """

    event_column: str | None = None
    is_baseline_corrected: bool = False
    n_lost: int = 0


@dataclass(frozen=True)
class Manifest:
    """The root attributes. A study without a signal has neither `eeg` nor `channel`."""

    series_keys: tuple[str, ...]
    time_column: str
    columns: tuple[Column, ...]
    has_signal: bool
    has_positions: bool = False
    units: Mapping[str, str] = field(default_factory=dict, hash=False)
    placement: Placement | None = None

    def to_attrs(self) -> dict[str, Any]:
        return {key: value for key, value in asdict(self).items() if value is not None}

    @classmethod
    def from_attrs(cls, attrs: Mapping[str, Any]) -> "Manifest":
        return cls(
            series_keys=tuple(attrs["series_keys"]),
            time_column=attrs["time_column"],
            columns=tuple(Column(c["name"], c["array"], c["dim"]) for c in attrs["columns"]),
            has_signal=attrs["has_signal"],
            has_positions=attrs.get("has_positions", False),
            units=dict(attrs.get("units", {})),
            placement=Placement(**attrs["placement"]) if "placement" in attrs else None,
        )


_UNPORTABLE = re.compile(r'[\x00-\x1f/\\:*?"<>|]|^\.|^__|[. ]$')
_DEVICES = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE)
_LONGEST_NAME = 60


def array_names(columns: Iterable[str]) -> dict[str, str]:
    """Choose a Zarr array name for each column that is valid on every file system.

    A column keeps its own name where possible.
    """
    names = list(columns)
    own = (LABELS, LENGTHS, CHANNELS, SIGNAL, POSITIONS, STRETCHES, STARTS)
    taken = {"zarr.json", *(variable.name for variable in own)}
    arrays = {}
    for name in names:
        portable = not _UNPORTABLE.search(name) and not _DEVICES.fullmatch(name)
        if portable and len(name) <= _LONGEST_NAME and name.casefold() not in taken:
            arrays[name] = name
            taken.add(name.casefold())
    for position, name in enumerate(names):
        if name not in arrays:
            array = f"column{position}_" + re.sub(r"\W", "_", name[:_LONGEST_NAME])
            while array.casefold() in taken:
                array += "_"
            arrays[name] = array
            taken.add(array.casefold())
    return arrays
