"""Decide, from a table's header, which columns are series keys, the time and the channels."""

import shlex
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeVar

from mssm_dist.errors import InputError, listing, suggestion
from mssm_dist.store.channel_names import channel_range
from mssm_dist.store.study_format import CHANNEL, EEG, RESERVED, SAMPLE
from mssm_dist.terms.series import SERIES

_Item = TypeVar("_Item")

MAX_COLUMNS = 2**14
NO_TIME = ""
"""The time of a table that has none. No column can have this name."""

_RESERVED_ROLES = {
    SERIES: "It can stay only as the one series key",
    SAMPLE: "It can stay only as the time",
    EEG: "It can stay only as a channel, or as the signal of a long table",
    CHANNEL: "It can stay only in a long table, where it names each row's channel",
}


@dataclass(frozen=True)
class LongColumns:
    """A long table's columns of channel names and of values. `signal` is None if not named."""

    channel: str
    signal: str | None


@dataclass(frozen=True)
class Roles:
    """The role of each column. `names` are all columns, after renaming.

    A wide table may have `channels`, and a long table has `long`.
    """

    names: tuple[str, ...]
    series_keys: tuple[str, ...]
    time: str
    channels: tuple[str, ...] = ()
    long: LongColumns | None = None
    factors: tuple[str, ...] = ()

    @property
    def columns(self) -> tuple[str, ...]:
        """The names that are not channels."""
        channels = set(self.channels)
        return tuple(name for name in self.names if name not in channels)


@dataclass(frozen=True)
class TableOptions:
    """The options of `import_study` that say how to read a table.

    They refer to columns by their names after `rename`.
    """

    series: str | Sequence[str]
    time: str
    channels: str | Sequence[str] | None = None
    rename: Mapping[str, str] = field(default_factory=dict)
    long: Sequence[str] | None = None
    factors: str | Sequence[str] | None = None
    missing: str | float | Sequence[str | float] | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.rename, Mapping):
            raise InputError(f"rename must map old names to new ones, not be {self.rename!r}.")
        if isinstance(self.time, list | tuple):
            raise InputError(f"time must be the name of one column, not {self.time!r}.")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', not {self.decimal!r}.")
        if self.long is not None and len(listed(self.long, "long")) != 2:
            raise InputError(
                "long must name two columns, that of the channels' names and that of their "
                f"values, not {self.long!r}."
            )

    @property
    def key_names(self) -> set[str]:
        """The source's names for the series keys and the time, which identify the header row."""
        names = {*listed(self.series, "series"), str(self.time)} - {NO_TIME}
        return set(map(self.name_in_source, names))

    def name_in_source(self, name: str) -> str:
        """A column's name before `rename`."""
        return {str(new): str(old) for old, new in self.rename.items()}.get(name, name)

    @property
    def missing_texts(self) -> list[str]:
        if isinstance(self.missing, str) or not isinstance(self.missing, Iterable):
            return [] if self.missing is None else [str(self.missing).strip()]
        return [str(text).strip() for text in self.missing]

    def resolve(self, header: Sequence[str]) -> Roles:
        """Give each column of a header its role, and check the options against it."""
        if self.time == NO_TIME:
            return self._without_roles(header)
        names = self._renamed(header)
        find = partial(self._find, names=names)
        keys = tuple(find(key, role="series key") for key in listed(self.series, "series"))
        time = find(str(self.time), role="time column")
        long = self._long(names)
        channels = () if long else self.pick_channels(names, partial(find, role="channel"))
        asked = listed(self.factors, "factors") if self.factors else []
        factors = tuple(find(name, role="column") for name in asked)
        signal = [long.signal] if long and long.signal else list(channels)
        if twice := duplicated([*keys, time, *signal, *([long.channel] if long else [])]):
            raise InputError(
                f"The column {twice[0]!r} is named twice among series, time, long and channels "
                "(a range of channels holds all columns between its ends). Give it one role."
            )
        if numeric := [name for name in factors if name in (time, *signal)]:
            raise InputError(f"{numeric[0]!r} must hold numbers. Take it out of factors.")
        roles = Roles(names, keys, time, channels, long, factors)
        _check_reserved(roles)
        return roles

    def _without_roles(self, header: Sequence[str]) -> Roles:
        """The roles of a table of trial variables. Options that name other columns are ignored."""
        rename = {old: new for old, new in self.rename.items() if old in header}
        names = replace(self, rename=rename)._renamed(header)
        factors = listed(self.factors, "factors") if self.factors else []
        return Roles(names, (), NO_TIME, factors=tuple(name for name in factors if name in names))

    def pick_channels(self, names: Sequence[str], find: Callable[[str], str]) -> tuple[str, ...]:
        return tuple(name for item in self._channels for name in channel_range(item, names, find))

    @property
    def _channels(self) -> list[str]:
        return [] if self.channels is None else listed(self.channels, "channels")

    def _long(self, names: Sequence[str]) -> LongColumns | None:
        if self.long is not None:
            return LongColumns(*(self._find(str(name), names, "column") for name in self.long))
        wide = any(item.split("..")[0].strip() in names for item in self._channels)
        if wide or CHANNEL not in names:
            return None
        return LongColumns(CHANNEL, EEG if EEG in names else None)

    def _renamed(self, header: Sequence[str]) -> tuple[str, ...]:
        if len(header) > MAX_COLUMNS:
            raise InputError(
                f"The table has {len(header):,} columns, and the limit is {MAX_COLUMNS:,}. "
                "Give each trial and time a row of its own."
            )
        if twice := duplicated(header):
            raise InputError(
                f"The header has {listing(twice)} more than once. Give each column its own name."
            )
        rename = {str(old): str(new) for old, new in self.rename.items()}
        for old in rename:
            if old not in header:
                raise InputError(f"There is no column {old!r} to rename. {suggestion(old, header)}")
        names = tuple(rename.get(name, name) for name in header)
        if twice := duplicated(names):
            raise InputError(f"After renaming, two columns are called {twice[0]!r}.")
        if "" in names:
            raise InputError(f"Column {names.index('') + 1} has no name. Name it, or remove it.")
        return names

    def _find(self, name: str, names: Sequence[str], role: str) -> str:
        if name in names:
            return name
        if name in self.rename:
            remedy = f"It was renamed: call it {self.rename[name]!r}."
        elif "," in name:
            remedy = "Give several names as a list."
        else:
            remedy = suggestion(name, names)
        if role == "channel":
            remedy += f" If the table is long, give {option('long', ['CHANNEL', 'VALUE'])}."
        raise InputError(f"The table has no {role} {name!r}. {remedy}")


def option(name: str, value: str | list[str]) -> str:
    """Format an option for a message, in both its Python and its command-line form."""
    word = shlex.quote(value if isinstance(value, str) else ",".join(value))
    return f"{name}={value!r} (--{name} {word})"


def listed(names: str | Iterable[str], option: str) -> list[str]:
    """An option's value, which is one name or several, as a list."""
    if isinstance(names, str):
        return [names]
    # The order of a set changes from run to run.
    ordered = isinstance(names, Iterable) and not isinstance(names, set | frozenset)
    if not ordered or not (texts := [str(name) for name in names]):
        raise InputError(f"{option} must be a column's name or a list of them, not {names!r}.")
    return texts


def duplicated(names: Iterable[_Item]) -> list[_Item]:
    return [name for name, count in Counter(names).items() if count > 1]


def _check_reserved(roles: Roles) -> None:
    in_role = {
        SERIES: roles.series_keys == (SERIES,),
        SAMPLE: roles.time == SAMPLE,
        CHANNEL: roles.long and roles.long.channel == CHANNEL,
        EEG: roles.long and roles.long.signal == EEG,
    }
    for name in roles.columns:
        if name in RESERVED and not in_role[name]:
            raise InputError(
                f"A study uses the name {name!r} itself. {_RESERVED_ROLES[name]}. To keep it as "
                f"another column, use rename={{'{name}': '{name}_1'}} "
                f"(--rename {name}={name}_1 on the command line)."
            )
