"""Decide, from a table's header, which columns are series keys, the time and the channels."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

from mssm_dist.errors import InputError, listing, suggestion
from mssm_dist.store.study_format import CHANNEL, EEG, RESERVED, SAMPLE
from mssm_dist.terms.series import SERIES

_RESERVED_ROLES = {
    SERIES: "It can stay only as the one series key",
    SAMPLE: "It can stay only as the time",
    EEG: "It can stay only as one of the channels",
    CHANNEL: "The table must be wide, with one column for each channel",
}


@dataclass(frozen=True)
class Roles:
    """`names` is the whole header, after renaming."""

    names: tuple[str, ...]
    series_keys: tuple[str, ...]
    time: str
    channels: tuple[str, ...]

    @property
    def columns(self) -> tuple[str, ...]:
        """The names that are not channels."""
        channels = set(self.channels)
        return tuple(name for name in self.names if name not in channels)


@dataclass(frozen=True)
class Request:
    """The roles as the user gave them, in the names that columns have after `rename`."""

    series: str | Sequence[str]
    time: str
    channels: str | Sequence[str] | None
    rename: Mapping[str, str]

    def resolve(self, header: Sequence[str]) -> Roles:
        names = self._renamed(header)
        keys = tuple(self._find(key, names, "series key") for key in _listed(self.series, "series"))
        if isinstance(self.time, list | tuple):
            raise InputError(f"time must be the name of one column, not {self.time!r}.")
        time = self._find(str(self.time), names, "time column")
        asked = [] if self.channels is None else _listed(self.channels, "channels")
        find = partial(self._find, names=names, role="channel")
        channels = tuple(name for item in asked for name in channel_range(item, names, find))
        if twice := _repeated([*keys, time, *channels]):
            raise InputError(
                f"The column {twice[0]!r} is named twice among series, time and channels "
                "(a range of channels holds all columns between its ends). Give it one role."
            )
        roles = Roles(names, keys, time, channels)
        _check_reserved(roles)
        return roles

    def _renamed(self, header: Sequence[str]) -> tuple[str, ...]:
        if twice := _repeated(header):
            raise InputError(
                f"The header has {listing(twice)} more than once. Give each column its own name."
            )
        if not isinstance(self.rename, Mapping):
            raise InputError(f"rename must map old names to new ones, not be {self.rename!r}.")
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
        raise InputError(f"The table has no {role} {name!r}. {remedy}")


def channel_range(item: str, names: Sequence[str], find: Callable[[str], str]) -> Sequence[str]:
    """A channel, or the names from A to B for "A..B". A channel of that very name wins.

    `find` returns a name that is among `names`, and raises the caller's error for any other.
    """
    if item in names or ".." not in item:
        return [find(item)]
    ends = [find(end.strip()) for end in item.split("..", 1)]
    first, last = map(names.index, ends)
    if first > last:
        raise InputError(
            f"The channel {ends[1]!r} comes before {ends[0]!r}. "
            f"Write the range as '{ends[1]}..{ends[0]}'."
        )
    return names[first : last + 1]


def _listed(names: str | Iterable[str], option: str) -> list[str]:
    if isinstance(names, str):
        return [names]
    # The order of a set changes from run to run.
    ordered = isinstance(names, Iterable) and not isinstance(names, set | frozenset)
    if not ordered or not (listed := [str(name) for name in names]):
        raise InputError(f"{option} must be a column's name or a list of them, not {names!r}.")
    return listed


def _repeated(names: Iterable[str]) -> list[str]:
    return [name for name, count in Counter(names).items() if count > 1]


def _check_reserved(roles: Roles) -> None:
    in_role = {SERIES: roles.series_keys == (SERIES,), SAMPLE: roles.time == SAMPLE}
    for name in roles.columns:
        if name in RESERVED and not in_role.get(name):
            raise InputError(
                f"A study uses the name {name!r} itself. {_RESERVED_ROLES[name]}. To keep it as "
                f"another column, use rename={{'{name}': '{name}_1'}} "
                f"(--rename {name}={name}_1 on the command line)."
            )
