"""What a user may ask of the import of recordings."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from mssm_dist.errors import InputError
from mssm_dist.importers.recordings.timing import Window


@dataclass(frozen=True)
class RecordingOptions:
    """The options of `import_study` that only recordings take."""

    subject_pattern: str | None = None
    variable: str | None = None
    keep_bad: bool = False
    join: Any = None
    join_on: str | Sequence[str] | None = None
    drop_unmatched: bool = False
    baseline: Window | None = None
    resample: float | None = None
    crop: Window | None = None
    cut_at: str | None = None


def refuse_given(options: Mapping[str, object], reason: str) -> None:
    for name, value in options.items():
        if value is not None and value is not False:
            raise InputError(f"{name} (--{name.replace('_', '-')}) {reason}. Leave it out.")
