"""Users' text and counts, as they are shown."""

from collections.abc import Mapping, Sequence


def one_line(formula: str | Sequence[str] | Mapping[str, str]) -> str:
    """One formula, or several, for display."""
    if isinstance(formula, Mapping):
        formula = "; ".join(f"{key}: {text}" for key, text in formula.items())
    return " ".join((formula if isinstance(formula, str) else ", ".join(formula)).split())


def printable(text: str) -> str:
    """Spell out control characters, such as `\\x1b`, which a terminal would otherwise obey."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def assignments(values: Mapping[str, object]) -> str:
    """As in "w = 3, type = word"."""
    return ", ".join(f"{name} = {value}" for name, value in values.items())
