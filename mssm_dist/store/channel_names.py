"""Finding the channels that a user names, one by one or as a range."""

from collections.abc import Callable, Sequence

from mssm_dist.errors import InputError, suggestion


def find_channel(name: str, names: Sequence[str], owner: str) -> str:
    """Return `name`, or raise InputError if it is not in `names`.

    `owner` is the subject of the error's sentence, such as "The study".
    """
    if name not in names:
        raise InputError(f"{owner} has no channel {name!r}. {suggestion(name, names)}")
    return name


def channel_range(item: str, names: Sequence[str], find: Callable[[str], str]) -> Sequence[str]:
    """Expand "A..B" to the channels from A to B. Any other item is a single channel.

    A channel whose own name contains ".." is not taken as a range. `find` must return a name that
    is in `names`, or raise the caller's error.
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
