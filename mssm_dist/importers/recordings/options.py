"""The options for importing recordings, and their checks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from mssm_dist.errors import InputError
from mssm_dist.importers.recordings.preprocessing import Window
from mssm_dist.importers.recordings.recording import TIME
from mssm_dist.importers.tables.roles import NO_TIME, TableOptions, listed
from mssm_dist.store.study_format import MILLISECONDS


@dataclass(frozen=True)
class RecordingOptions:
    """The options of `import_study` for recordings.

    `common` holds those that tables have too. Its series and time may be empty.
    """

    common: TableOptions
    units: Mapping[str, str]
    subject_pattern: str | None
    variable: str | None
    keep_bad: bool
    join: Any
    join_on: str | Sequence[str] | None
    drop_unmatched: bool
    baseline: Window | None
    resample: float | None
    crop: Window | None
    cut_at: str | None

    def __post_init__(self) -> None:
        refuse_given({"long": self.common.long}, "is for tables, and the source is a recording")
        if self.join is None:
            given = vars(self.common) | vars(self)
            names = ("missing", "decimal", "encoding", "sheet", "join_on", "drop_unmatched")
            refuse_given({name: given[name] for name in names}, "is about the table given as join")
        if (asked := self.common.time) not in (NO_TIME, self.time):
            raise InputError(
                f"The time of a recording is {self.time!r}, not {asked!r}. "
                f"Leave out time, or add rename={{{TIME!r}: {asked!r}}} (--rename)."
            )
        if self.units.get(self.time, MILLISECONDS) != MILLISECONDS:
            raise InputError(f"{self.time!r} is always in ms. Leave out its unit.")

    @property
    def time(self) -> str:
        return self.common.rename.get(TIME, TIME)

    @property
    def join_keys(self) -> list[str] | None:
        return None if self.join_on is None else listed(self.join_on, "join_on")


def refuse_given(options: Mapping[str, object], reason: str) -> None:
    """Raise InputError if any of these options is set."""
    for name, value in options.items():
        if value is not None and value is not False:
            raise InputError(f"{name} (--{name.replace('_', '-')}) {reason}. Leave it out.")
