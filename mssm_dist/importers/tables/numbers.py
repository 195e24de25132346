"""Parse cells as exactly rounded numbers, and detect the file's decimal mark."""

import re
from contextlib import suppress
from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from mssm_dist.arrays import Floats
from mssm_dist.errors import InputError
from mssm_dist.importers.tables.roles import TableOptions, option
from mssm_dist.importers.tables.table import Locate

Mask: TypeAlias = NDArray[np.bool_]

MISSING = frozenset({"", "NA", "<NA>", "#N/A", "N/A", "n/a", "NaN", "#NULL!"})
_MISSING_NUMBER = MISSING | {"na", "n.a.", "null", "NULL", "None", "."}
_NUMBER = r"(?i)^[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity|nan)$"
_MARKS = {".": "point", ",": "comma"}
_EXACT_INTEGERS = 2**53


def matches(texts: pa.Array, pattern: str) -> Mask:
    return np.asarray(pc.match_substring_regex(texts, pattern).fill_null(False))


def _has(texts: pa.Array, character: str) -> bool:
    """Whether the array's buffer has the character. This is quick, but may wrongly say True."""
    data = texts.buffers()[2]
    return data is not None and character.encode() in data.to_pybytes()


def _thousands(marks: str) -> str:
    return rf"^[+\-−]?[1-9]\d{{0,2}}([{marks}]\d{{3}})+"


class NumberReader:
    """Parses 1.5 or 1,5 as the option `decimal` says, or else as the file's numbers show."""

    def __init__(self, options: TableOptions, *, points_may_group: bool) -> None:
        self._decimal = options.decimal
        self._missing = pa.array(sorted({*_MISSING_NUMBER, *options.missing_texts}))
        codes = [text.replace(",", ".") for text in options.missing_texts]
        self._codes = [float(code) for code in codes if re.fullmatch(_NUMBER, code)]
        self._ambiguous = {",", "."} if points_may_group else {","}
        self._examples: dict[str, str] = {}

    def numbers(self, cells: pa.Array, label: str, locate: Locate) -> Floats:
        """Convert cells to floats, with NaN where missing. Only float32 stays float32.

        Raises InputError for text and infinite values. `label` names the column in that error.
        """
        if pa.types.is_dictionary(cells.type):
            cells = cells.dictionary_decode()
        if pa.types.is_floating(cells.type) or pa.types.is_integer(cells.type):
            values = self._without_codes(_converted(cells, label))
        else:
            cells = cells.cast(pa.string())
            values, is_word = self.parse(cells)
            if is_word.any():
                first = int(is_word.argmax())
                word = cells[first].as_py().strip()
                raise InputError(
                    f"{label} must hold numbers, but {locate(first)} has {word[:60]!r}. "
                    + self.remedy(word)
                )
            self._record_marks(cells, values, label, locate)
        if (infinite := np.isinf(values)).any():
            raise InputError(
                f"{label} is infinite in {locate(int(infinite.argmax()))}. Correct the value, "
                f"or count it as missing with {option('missing', str(values[infinite][0]))}."
            )
        # Normalize -0.0 and NaN payloads, so that equal tables give equal bytes.
        return np.where(np.isnan(values), np.nan, values + 0)

    def parse(self, texts: pa.Array) -> tuple[Floats, Mask]:
        """The numbers, and which texts are neither a number nor missing."""
        is_word = np.zeros(len(texts), dtype=bool)
        if self._decimal != "," and not _has(texts, ",") and not _has(texts, " "):
            with suppress(pa.ArrowInvalid):
                return self._cast(texts), is_word
        texts = pc.utf8_trim_whitespace(texts)
        texts = self._with_points(pc.if_else(pc.is_in(texts, self._missing), None, texts))
        with suppress(pa.ArrowInvalid):
            return self._cast(texts), is_word
        texts = pc.replace_substring(texts, "−", "-")
        is_word = np.asarray(texts.is_valid()) & ~matches(texts, _NUMBER)
        return self._cast(pc.if_else(is_word, None, texts)), is_word

    def remedy(self, word: str) -> str:
        if self._decimal is None and re.fullmatch(r"[-+]?\d+([.,'’\s]\d+)+", word):
            return (
                f"If it has a mark between thousands, give {option('decimal', '.')} or "
                f"{option('decimal', ',')}. Otherwise correct it."
            )
        if re.search(r"\d", word) and not word.startswith("#"):
            return "Write numbers as in -1234.5, without units, brackets or other signs."
        return f"Correct it, or count it as missing with {option('missing', word[:60])}."

    def decimal_notes(self) -> list[str]:
        """Call after all numbers are read. Raises InputError if the decimal mark is ambiguous."""
        for mark in self._ambiguous.intersection(self._examples):
            other = "." if mark == "," else ","
            raise InputError(
                f"{self._examples[mark]}, and no number in the table shows whether a "
                f"{_MARKS[mark]} marks decimals or thousands. Give {option('decimal', mark)} "
                f"for decimals, or {option('decimal', other)} for thousands."
            )
        return ["The commas in numbers are decimal marks."] * ("," in self._examples)

    def _cast(self, texts: pa.Array) -> Floats:
        return self._without_codes(texts.cast(pa.float64()).to_numpy(zero_copy_only=False))

    def _without_codes(self, values: Floats) -> Floats:
        if not self._codes:
            return values
        return np.where(np.isin(values, np.array(self._codes, values.dtype)), np.nan, values)

    def _with_points(self, texts: pa.Array) -> pa.Array:
        """Remove thousands separators and write decimal points, as Arrow expects.

        Text that is not a number under the chosen decimal mark remains unreadable.
        """
        if self._decimal is not None:
            marks = "'’ \u00a0\u202f" + ("," if self._decimal == "." else ".")
            grouped = matches(texts, rf"{_thousands(marks)}([{self._decimal}]\d*)?$")
            if grouped.any():
                bare = pc.replace_substring_regex(texts, f"[{marks}]", "")
                texts = pc.if_else(grouped, bare, texts)
        if self._decimal == ",":
            texts = pc.replace_substring(texts, ".", "?")
        if self._decimal == "." or not _has(texts, ","):
            return texts
        return pc.replace_substring(texts, ",", ".")

    def _record_marks(self, texts: pa.Array, values: Floats, label: str, locate: Locate) -> None:
        """Record an example of each mark in use, and whether it could separate thousands."""
        for mark in () if self._decimal else _MARKS:
            settled = mark in self._examples and mark not in self._ambiguous
            if settled or not _has(texts, mark):
                continue
            texts = pc.utf8_trim_whitespace(texts)
            marked = matches(texts, f"[{mark}]") & ~np.isnan(values)
            if marked.any():
                first = int(marked.argmax())
                example = f"{label} has {texts[first].as_py()!r} in {locate(first)}"
                self._examples.setdefault(mark, example)
            if (marked & ~matches(texts, _thousands(mark) + "$")).any():
                self._ambiguous.discard(mark)
        if len(self._examples) > 1:
            raise InputError(
                f"{self._examples['.']}. {self._examples[',']}. If one of these marks thousands, "
                f"give the other as {option('decimal', '.')} or {option('decimal', ',')}. "
                "If one of the columns holds labels, name it in factors (--factors)."
            )


def _converted(cells: pa.Array, label: str) -> Floats:
    values = cells.to_numpy(zero_copy_only=False)
    if pa.types.is_float32(cells.type):
        return values
    values = values.astype(np.float64)
    if pa.types.is_integer(cells.type) and (np.abs(values) >= _EXACT_INTEGERS).any():
        raise InputError(
            f"{label} has integers too large to compute with exactly. Name it in factors "
            "(--factors) if they are identifiers, and convert it to float if they are measurements."
        )
    return values
