"""Decide, from a table's header, which columns are series keys, the time and the channels."""

import shlex
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

from mssm_dist.errors import InputError, listing, suggestion
from mssm_dist.store.channel_names import channel_range
from mssm_dist.store.study_format import CHANNEL, EEG, RESERVED, SAMPLE
from mssm_dist.terms.series import SERIES

MOST_COLUMNS = 2**14
NO_TIME = ""
"""The time of a table that has none. No column can have this name."""

_RESERVED_ROLES = {
    SERIES: "It can stay only as the one series key",
    SAMPLE: "It can stay only as the time",
    EEG: "It can stay only as a channel, or as the signal of a long table",
    CHANNEL: "It can stay only in a long table, where it names each row's channel",
}


@dataclass(frozen=True)
class Long:
    """The columns with each row's channel and its value. `signal` is None until it is found."""

    channel: str
    signal: str | None


@dataclass(frozen=True)
class Roles:
    """`names` is the whole header, after renaming. Only a wide table has `channels`."""

    names: tuple[str, ...]
    series_keys: tuple[str, ...]
    time: str
    channels: tuple[str, ...] = ()
    long: Long | None = None
    factors: tuple[str, ...] = ()

    @property
    def columns(self) -> tuple[str, ...]:
        """The names that are not channels."""
        channels = set(self.channels)
        return tuple(name for name in self.names if name not in channels)


@dataclass(frozen=True)
class Request:
    """The options as the user gave them, in the names that columns have after `rename`."""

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
    def landmarks(self) -> set[str]:
        """The names by which the header is told from a title: those of the keys and the time."""
        old = {str(new): str(old) for old, new in self.rename.items()}
        names = {*listed(self.series, "series"), str(self.time)} - {NO_TIME}
        return {old.get(name, name) for name in names}

    @property
    def missing_texts(self) -> list[str]:
        if isinstance(self.missing, str) or not isinstance(self.missing, Iterable):
            return [] if self.missing is None else [str(self.missing).strip()]
        return [str(text).strip() for text in self.missing]

    def resolve(self, header: Sequence[str]) -> Roles:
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
        if twice := _repeated([*keys, time, *signal, *([long.channel] if long else [])]):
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
        """The options may also name the columns of a recording, which this table lacks."""
        rename = {old: new for old, new in self.rename.items() if old in header}
        names = replace(self, rename=rename)._renamed(header)
        factors = listed(self.factors, "factors") if self.factors else []
        return Roles(names, (), NO_TIME, factors=tuple(name for name in factors if name in names))

    def pick_channels(self, names: Sequence[str], find: Callable[[str], str]) -> tuple[str, ...]:
        return tuple(name for item in self._channels for name in channel_range(item, names, find))

    @property
    def _channels(self) -> list[str]:
        return [] if self.channels is None else listed(self.channels, "channels")

    def _long(self, names: Sequence[str]) -> Long | None:
        if self.long is not None:
            return Long(*(self._find(str(name), names, "column") for name in self.long))
        wide = any(item.split("..")[0].strip() in names for item in self._channels)
        if wide or CHANNEL not in names:
            return None
        return Long(CHANNEL, EEG if EEG in names else None)

    def _renamed(self, header: Sequence[str]) -> tuple[str, ...]:
        if len(header) > MOST_COLUMNS:
            raise InputError(
                f"The table has {len(header):,} columns, and the limit is {MOST_COLUMNS:,}. "
                "Give each trial and time a row of its own."
            )
        if twice := _repeated(header):
            raise InputError(
                f"The header has {listing(twice)} more than once. Give each column its own name."
            )
        rename = {str(old): str(new) for old, new in self.rename.items()}
        for old in rename:
            if old not in header:
                raise InputError(f"There is no column {old!r} to rename. {suggestion(old, header)}")
        names = tuple(rename.get(name, name) for name in header)
        if twice := _repeated(names):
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
    """An option as a message offers it, for Python and for the command line."""
    word = shlex.quote(value if isinstance(value, str) else ",".join(value))
    return f"{name}={value!r} (--{name} {word})"


def listed(names: str | Iterable[str], option: str) -> list[str]:
    if isinstance(names, str):
        return [names]
    # The order of a set changes from run to run.
    ordered = isinstance(names, Iterable) and not isinstance(names, set | frozenset)
    if not ordered or not (texts := [str(name) for name in names]):
        raise InputError(f"{option} must be a column's name or a list of them, not {names!r}.")
    return texts


def _repeated(names: Iterable[str]) -> list[str]:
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
