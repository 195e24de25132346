"""Read the text in a CSV file's cells as numbers or as words, and refuse what could be either."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mssm_dist.arrays import Floats, Ints
from mssm_dist.errors import InputError

_MISSING = {"", "NA", "<NA>", "#N/A"}
_MISSING_NUMBER = _MISSING | {
    "NaN",
    "nan",
    "NAN",
    "-nan",
    "N/A",
    "n/a",
    "na",
    "null",
    "NULL",
    "None",
}
_TRUTH = {"TRUE": True, "True": True, "true": True, "FALSE": False, "False": False, "false": False}

_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)", re.ASCII | re.IGNORECASE)
_INTEGER = re.compile(r"[+-]?\d{1,15}", re.ASCII)
_IDENTIFIER = re.compile(r"0\d+|\d{16,}", re.ASCII)
# Decimal commas, thousands separators, typographic signs, percentages and currencies.
_DRESSED_NUMBER = re.compile(
    r"[(']?[-+−–]?[$€£]?\s?[-−]?\d+([,.'’\s]\d{3})*([.,]\d+)?(e[+-]?\d+)?\s?[%$€£)-]?", re.I
)
_PLACEHOLDER = re.compile(r"[-–—.?*]+|#.*")
_MANY_NUMBERS = 10


def parse_numbers(cells: NDArray[Any], lines: Ints, subjects: Sequence[str]) -> Floats:
    """Cells of shape (rows, columns) that must be numbers. `subjects` name the columns."""
    numbers = np.empty(cells.shape, order="F")
    for position, (column, subject) in enumerate(zip(cells.T, subjects, strict=True)):
        try:
            # Python's float() also reads 1_000, which in a table is not a number.
            if "_" in "".join(column):
                raise ValueError
            numbers[:, position] = column
        except ValueError:
            numbers[:, position] = [
                _parse_number(text.strip(), line, subject)
                for text, line in zip(column, lines, strict=True)
            ]
    return numbers


def _parse_number(text: str, line: int, subject: str) -> float:
    if _NUMBER.fullmatch(text):
        return float(text)
    if text in _MISSING_NUMBER:
        return np.nan
    raise InputError(
        f"{subject} must hold numbers, but line {line} has {text!r}. "
        "Write numbers as in -1234.5, and missing values as NA or as an empty cell."
    )


@dataclass(frozen=True)
class TextColumn:
    """A column of unknown kind: its distinct `texts`, and the one that each row has."""

    name: str
    texts: Sequence[str]
    codes: Ints
    lines: Ints

    def parse(self, *, is_key: bool) -> NDArray[Any]:
        """Each row's value: numbers if all are, booleans if all are, and otherwise text."""
        present = [text for text in self.texts if text not in _MISSING_NUMBER]
        numbers = [text for text in present if _NUMBER.fullmatch(text)]
        words = [text for text in present if not _NUMBER.fullmatch(text)]
        whole = all(_INTEGER.fullmatch(text) or text.isdigit() for text in numbers)
        identifiers = (whole or is_key) and any(map(_IDENTIFIER.fullmatch, numbers))
        only_missing = all(text in _MISSING or text.casefold() == "nan" for text in self.texts)
        if only_missing or (numbers and not words and not identifiers):
            return self._as_numbers(is_key=is_key)[self.codes]
        if not is_key and not identifiers:
            self._refuse_spoiled_numbers(numbers, words)
        return self._as_text()[self.codes]

    def _as_numbers(self, *, is_key: bool) -> NDArray[Any]:
        values = [float(text) if _NUMBER.fullmatch(text) else np.nan for text in self.texts]
        spelling: dict[float, str] = {}
        for value, text in zip(values, self.texts, strict=True):
            if is_key and not np.isnan(value) and spelling.setdefault(value, text) != text:
                raise InputError(
                    f"The series key {self.name!r} has both {spelling[value]!r} and, in "
                    f"{self._place(text)}, {text!r}, which are one number. Spell them alike if "
                    "they mean the same, and put a letter before them if not."
                )
        return np.array(values, np.int64 if all(map(_INTEGER.fullmatch, self.texts)) else float)

    def _as_text(self) -> NDArray[Any]:
        if all(text in _TRUTH or text in _MISSING for text in self.texts):
            return np.array([_TRUTH.get(text) for text in self.texts], dtype=object)
        return np.array([None if text in _MISSING else text for text in self.texts], dtype=object)

    def _refuse_spoiled_numbers(self, numbers: list[str], words: list[str]) -> None:
        """Refuse a covariate that a few odd cells would silently turn into a factor."""
        plain = [word for word in words if not _PLACEHOLDER.fullmatch(word)]
        dressed = [word for word in plain if _DRESSED_NUMBER.fullmatch(word)]
        measured = len(numbers) >= _MANY_NUMBERS or not all(map(_INTEGER.fullmatch, numbers))
        no_real_word = len(dressed) == len(plain) and (numbers or dressed)
        if words and (no_real_word or (measured and len(numbers) > len(words))):
            raise InputError(
                f"The column {self.name!r} seems to hold numbers, but {self._place(words[0])} has "
                f"{words[0]!r}. Write numbers as in -1234.5, and missing values as NA or as an "
                "empty cell. If it is meant as text, import it from a DataFrame."
            )

    def _place(self, text: str) -> str:
        return f"line {self.lines[np.argmax(self.codes == self.texts.index(text))]}"
