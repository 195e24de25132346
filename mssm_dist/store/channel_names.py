"""Finding the channels that a user names, one by one or as a range."""

from collections.abc import Callable, Sequence

from mssm_dist.errors import InputError, suggestion


def find_channel(name: str, names: Sequence[str], owner: str) -> str:
    """`owner` begins the error's sentence, as "The study" does."""
    if name not in names:
        raise InputError(f"{owner} has no channel {name!r}. {suggestion(name, names)}")
    return name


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
