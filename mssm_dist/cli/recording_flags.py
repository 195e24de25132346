"""The flags of `import` that only recordings take."""

from collections.abc import Sequence
from typing import Annotated

from typer import Option

from mssm_dist.errors import InputError

Epochs = Annotated[
    list[str] | None,
    Option(
        metavar="EVENT=FROM,TO",
        help="Cut a continuous recording at these events, in ms: square=-200,800. May be repeated.",
    ),
]
Reject = Annotated[
    float | None,
    Option(metavar="MICROVOLTS", help="A channel is missing in each epoch where it spans more."),
]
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


def windows(pairs: Sequence[str] | None) -> dict[str, tuple[float, float]] | None:
    """The windows by their events, from values such as `square=-200,800`."""
    by_event: dict[str, tuple[float, float]] = {}
    for pair in pairs or ():
        event, _, ends = pair.rpartition("=")
        advice = f"--epochs {pair!r}: write EVENT=FROM,TO in ms, as in --epochs square=-200,800."
        try:
            low, high = map(float, ends.split(","))
        except ValueError:
            raise InputError(advice) from None
        if not event:
            raise InputError(advice)
        if event in by_event:
            raise InputError(f"--epochs names {event!r} twice. Keep one.")
        by_event[event] = low, high
    return by_event or None


def window(flag: str, text: str | None) -> tuple[float | None, float | None] | None:
    if text is None:
        return None
    try:
        low, high = (float(end) if end.strip() else None for end in text.split(","))
    except ValueError:
        raise InputError(f"{flag} {text!r}: write FROM,TO in ms, as in {flag} -200,0.") from None
    return low, high
