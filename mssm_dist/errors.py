"""The error and the warning that users meet, and the wording that their messages share."""

from collections.abc import Callable, Iterable
from difflib import get_close_matches
from functools import wraps
from inspect import signature
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
R = TypeVar("R")


class InputError(ValueError):
    """Raised for bad input. The message names the cause and the remedy.

    Examples
    --------
    >>> try:
    ...     md.fit("y ~ 1", pd.DataFrame({"y": [1.0, 2.0]}), weight="w")
    ... except md.InputError as error:
    ...     print(error)
    fit() has no argument 'weight'. Did you mean 'weights'?
    """


class ModelWarning(UserWarning):
    """Warns that a model was fitted, but may not be the one that was meant.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", md.ModelWarning)  # Stop at the first one.
    ...     model = md.fit("y ~ 1", pd.DataFrame({"y": [1.0, 2.0, 4.0]}))
    """


def listing(names: Iterable[object], most: int = 8) -> str:
    """Quote the first few names, and count the rest."""
    quoted = [repr(str(name)) for name in names]
    rest = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def suggestion(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the known name nearest to `name`, or else lists the choices."""
    by_folded = {str(option).casefold(): str(option) for option in known}
    if not by_folded:
        return "There are none to choose from."
    if nearest := get_close_matches(str(name).casefold(), by_folded, n=1, cutoff=0.5):
        return f"Did you mean {by_folded[nearest[0]]!r}?"
    return f"Choose from {listing(by_folded.values())}."


def suggests_arguments(function: Callable[P, R]) -> Callable[P, R]:
    """Make an unknown keyword an InputError that offers the nearest name. Adds a stack frame."""
    known = [name for name in signature(function).parameters if name != "self"]

    @wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> R:
        for name in (name for name in kwargs if name not in known):
            nearest = suggestion(name, known)
            raise InputError(f"{function.__name__}() has no argument {name!r}. {nearest}")
        return function(*args, **kwargs)

    return checked
