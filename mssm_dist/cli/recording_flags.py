"""The flags of `import` that only recordings take."""

from typing import Annotated

from typer import Option

from mssm_dist.errors import InputError

SubjectPattern = Annotated[
    str | None, Option(metavar="REGEX", help="The subject within a file's name, such as 'S[0-9]+'.")
]
Variable = Annotated[
    str | None, Option(metavar="NAME", help="The FieldTrip structure, if a file has several.")
]
KeepBad = Annotated[bool, Option("--keep-bad", help="Keep the channels that are marked as bad.")]
KeepRejected = Annotated[
    bool, Option("--keep-rejected", help="Keep the epochs that are marked for rejection.")
]
Join = Annotated[
    str | None, Option(metavar="TABLE", help="Add the trials' variables from a table.")
]
JoinOn = Annotated[
    str | None,
    Option(metavar="COLUMNS", help="The keys of the join; by default all shared columns."),
]
DropUnmatched = Annotated[
    bool, Option("--drop-unmatched", help="Leave out the trials that the joined table lacks.")
]
Baseline = Annotated[
    str | None, Option(metavar="FROM,TO", help="Subtract each trial's mean over these ms: -200,0.")
]
Resample = Annotated[float | None, Option(metavar="HZ", help="A new sampling rate.")]
Crop = Annotated[
    str | None, Option(metavar="FROM,TO", help="Keep these ms: 0,800. An end may be left empty.")
]
CutAt = Annotated[
    str | None, Option(metavar="COLUMN", help="End each trial at this time, such as its response.")
]


def window(flag: str, text: str | None) -> tuple[float | None, float | None] | None:
    if text is None:
        return None
    try:
        low, high = (float(end) if end.strip() else None for end in text.split(","))
    except ValueError:
        raise InputError(f"{flag} {text!r}: write FROM,TO in ms, as in {flag} -200,0.") from None
    return low, high
