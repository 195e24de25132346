"""What the type that a source states for a channel means, in any format."""

import re
from collections.abc import Collection, Mapping, Sequence

from mssm_dist.errors import InputError, listing

EEG_KIND = "eeg"

_TYPE_COLUMN = re.compile(r"(?i)ch(an(nel)?)?[ _.-]?type")
_UNSTATED = {"", "unknown", "n/a", "none", "[]"}
_ELECTRODE = re.compile(r"(?i)(fp|af|f[ct]|[ct]p|po|[a-iopt])(z|\d+h?)|eeg.*")
_OTHER_SIGNAL = re.compile(r"(?i).*(eog|ecg|ekg|emg).*|status|trig(ger)?|sti ?\d+|gsr\d*|resp")


def channel_kind(stated: object) -> str | None:
    """A stated type in lower case, or None if it says nothing."""
    if not isinstance(stated, str) or (kind := stated.strip().casefold()) in _UNSTATED:
        return None
    return EEG_KIND if kind in ("scalp", "scalp eeg") else kind


def is_type_column(name: str) -> bool:
    """Whether a table's column holds the channels' types, as MNE's `ch_type` does."""
    return bool(_TYPE_COLUMN.fullmatch(name))


def are_untyped(kinds: Mapping[str, str | None]) -> bool:
    """Whether these are electrodes that MNE calls misc only because it was told no types."""
    electrodes = sum(bool(_ELECTRODE.fullmatch(name)) for name in kinds)
    return set(kinds.values()) == {"misc"} and electrodes > len(kinds) / 2


def is_named_like_other_signal(name: str) -> bool:
    return bool(_OTHER_SIGNAL.fullmatch(name))


def left_out_for_type(kind: str | None) -> str:
    return f"Channels of the type {kind or 'misc'} (naming them keeps them)"


def without_other_types(
    names: Sequence[str], stated: Mapping[str, object], named: Collection[str] | None
) -> tuple[list[str], list[str]]:
    """Those of a table's channels that are EEG or are `named`, and notes on the rest."""
    kinds = {name: channel_kind(kind) for name, kind in stated.items()}
    if are_untyped(kinds):
        return list(names), []
    wanted = {name.casefold() for name in named or ()}
    kept, others = [], dict[str | None, list[str]]()
    for name in names:
        if kinds.get(name) in (None, EEG_KIND) or name.casefold() in wanted:
            kept.append(name)
        else:
            others.setdefault(kinds[name], []).append(name)
    if not kept:
        raise InputError(
            f"None of the channels {listing(names)} is EEG: their type is "
            f"{listing(map(str, others))}. Name those that you want in channels (--channels)."
        )
    return kept, [f"{left_out_for_type(k)}: {listing(c, len(c))}." for k, c in others.items()]
