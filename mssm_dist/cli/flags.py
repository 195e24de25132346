"""Read the values of flags that are more than one word or number."""

import re
from collections.abc import Iterable, Sequence

from mssm_dist.errors import InputError


def names(flag: str, text: str) -> list[str]:
    """The names in `Cz,Pz`."""
    listed = [name.strip() for name in text.split(",")]
    if not all(listed):
        raise InputError(f"{flag} {text!r} has an empty name. Separate names by single commas.")
    return listed


def channels(text: str | None) -> list[str] | None:
    return None if text is None else names("--channels", text)


def named_lists(flag: str, pairs: Iterable[str], example: str) -> dict[str, list[str]]:
    """The lists by their names, from values such as `parietal=P3,Pz,P4`."""
    lists = {}
    for pair in pairs:
        name, _, members = pair.partition("=")
        if not name.strip() or not members:
            raise InputError(f"{flag} {pair!r}: write a name and a list, as in {flag} {example}.")
        if name.strip() in lists:
            raise InputError(f"{flag} names {name!r} twice. Keep one.")
        lists[name.strip()] = names(flag, members)
    return lists


def factors(columns: str | None, levels: Iterable[str]) -> dict[str, list[str]]:
    """Each factor with the levels that come first, from --factors and --levels."""
    listed = [] if columns is None else names("--factors", columns)
    return {name: [] for name in listed} | named_lists("--levels", levels, "type=word,pseudo")


def renamings(pairs: Iterable[str]) -> dict[str, str]:
    """The new names by their old ones, from values such as `channel=site`."""
    new_names: dict[str, str] = {}
    for pair in pairs:
        old, equals, new = pair.rpartition("=")
        if not equals or not new:
            raise InputError(f"--rename {pair!r}: write OLD=NEW, as in --rename channel=site.")
        if new_names.setdefault(old, new) != new:
            raise InputError(f"--rename gives the column {old!r} two new names. Keep one.")
    return new_names


def units(pairs: Iterable[str]) -> dict[str, str]:
    """The units by their columns, from values such as `rt=s`."""
    stated = {}
    for pair in pairs:
        name, _, unit = pair.rpartition("=")
        if not name or not unit:
            raise InputError(f"--unit {pair!r}: write NAME=UNIT, as in --unit eeg=V.")
        stated[name] = unit
    return stated


def ar1(text: str | None) -> float | str | None:
    """A number, or else a word that the job checks."""
    try:
        return None if text is None else float(text)
    except ValueError:
        return text


def formulas(given: Sequence[str]) -> list[str] | dict[str, str] | None:
    """Each may begin with the key of its events, as in 'rt=eeg ~ s(time_ms)'."""
    keyed = [re.fullmatch(r"([^~]+?)\s*=\s*(eeg\s*~.*)", text, re.DOTALL) for text in given]
    if not any(keyed):
        return list(given) or None
    if len(found := {each[1]: each[2] for each in keyed if each}) < len(given):
        raise InputError("Give each --formula an event of its own, as in 'rt=eeg ~ s(time_ms)'.")
    return found
