"""Decide from all of a column's cells whether it holds numbers or is a factor."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from mssm_dist.arrays import Ints
from mssm_dist.errors import InputError
from mssm_dist.importers.tables.numbers import MISSING, NumberReader, matches
from mssm_dist.importers.tables.roles import option
from mssm_dist.importers.tables.spill import SpilledArray, SpillFile
from mssm_dist.importers.tables.table import Locate, Table
from mssm_dist.store.study_writer import Values
from mssm_dist.terms.series import level_name

_BOOLEANS = {text: text.upper() for text in ("TRUE", "True", "true", "FALSE", "False", "false")}
_INTEGER = r"^[+-]?\d+$"
_IDENTIFIER = r"^(0\d+|\d{16,})$"
# Thousands separators, typographic signs, percentages and currencies.
_FORMATTED_NUMBER = re.compile(
    r"[(']?[-+−–]?[$€£]?\s?[-−]?\d+([,.'’\s]\d{3})*([.,]\d+)?(e[+-]?\d+)?\s?[%$€£)-]?", re.I
)
_PLACEHOLDER = re.compile(r"[-–—.?*]+|#.*")
_MANY_NUMBERS = 10
_MAX_COUNTED = 10_000
_MAX_LEVELS = 1_000_000
_LARGEST_WHOLE = 1e15


@dataclass(frozen=True)
class EncodedBatch:
    """One batch of a dictionary-encoded column: row i has the value `distinct[codes[i]]`."""

    distinct: SpilledArray
    codes: SpilledArray
    row_numbers: SpilledArray


@dataclass(frozen=True)
class TypedColumn:
    """A column's numbers, or its codes if it is a `factor`, with one array per batch.

    `whole` says that all numbers are integers, and are stored as such.
    """

    parts: list[SpilledArray]
    factor: pd.CategoricalDtype | None
    whole: bool = False

    def is_missing(self, stored: NDArray[Any]) -> NDArray[np.bool_]:
        return np.isnan(stored) if self.factor is None else stored < 0

    def values(self, stored: NDArray[Any]) -> Values:
        if self.factor is not None:
            return pd.Categorical.from_codes(stored, dtype=self.factor)
        return stored.astype(np.int64 if self.whole else np.float64)


def encode(cells: pa.Array, *, trim: bool) -> tuple[pa.Array, Ints]:
    """Dictionary-encode cells as distinct values and codes. An existing dictionary is kept."""
    if not pa.types.is_dictionary(cells.type):
        cells = (pc.utf8_trim_whitespace(cells) if trim else cells).dictionary_encode()
    distinct, codes = cells.dictionary, cells.indices
    if codes.null_count:
        codes = codes.cast(pa.int32()).fill_null(len(distinct))
        distinct = pa.concat_arrays([distinct, pa.nulls(1, distinct.type)])
    return distinct, codes.to_numpy().astype(np.min_scalar_type(len(distinct)))


@dataclass
class _CellCounts:
    """Counts the numbers and words in a column of text, whatever the order of its rows."""

    numbers: set[str] = field(default_factory=set)
    words: dict[str, None] = field(default_factory=dict)
    whole: bool = True
    identifiers: bool = False
    only_missing: bool = True

    def add(self, texts: pa.Array, reader: NumberReader, missing: frozenset[str]) -> None:
        values, is_word = reader.parse(texts)
        numbers = texts.filter(~np.isnan(values))
        if len(self.words) < _MAX_COUNTED:
            self.words |= dict.fromkeys(texts.filter(is_word).to_pylist())
        if len(self.numbers) < _MAX_COUNTED:
            self.numbers.update(numbers[:_MAX_COUNTED].to_pylist())
        self.whole = self.whole and bool(matches(numbers, _INTEGER).all())
        self.identifiers = self.identifiers or bool(matches(numbers, _IDENTIFIER).any())
        self.only_missing = self.only_missing and all(
            text in missing or text.casefold() == "nan" for text in texts.to_pylist()
        )

    @property
    def mostly_numbers(self) -> bool:
        """Whether the column looks numeric, but has a few cells that are not plain numbers."""
        plain = [word for word in self.words if not _PLACEHOLDER.fullmatch(word)]
        if all(map(_FORMATTED_NUMBER.fullmatch, plain)) and (self.numbers or plain):
            return bool(self.words)
        measured = len(self.numbers) >= _MANY_NUMBERS or not self.whole
        return measured and min(len(self.numbers), _MAX_COUNTED) > len(self.words) > 0


@dataclass(frozen=True)
class ColumnReader:
    """Converts the batches of one column to numbers or to a factor."""

    name: str
    parts: Sequence[EncodedBatch]
    table: Table
    reader: NumberReader
    missing: Sequence[str]
    spill: SpillFile

    def read(self, kind: pa.DataType) -> TypedColumn | None:
        """Returns None if the column has too many distinct texts to be kept."""
        name, roles, types = self.name, self.table.roles, pa.types
        if roles.long and name == roles.long.signal:
            return self._numbers(f"The signal {name!r}")
        if roles.long and name == roles.long.channel:
            return self._factor(self._levels())
        if types.is_dictionary(kind):
            return self._factor(self._levels(), ordered=kind.ordered)
        if name in roles.factors:
            return self._factor(_in_natural_order(self._levels()))
        numeric = types.is_integer(kind) or types.is_floating(kind)
        if numeric or (not self.table.typed and self._holds_numbers()):
            return self._numbers(f"The column {name!r}")
        levels = self._levels(None if name in roles.series_keys else _MAX_LEVELS + 1)
        if len(levels) > _MAX_LEVELS and name not in roles.series_keys:
            self.table.notes.dropped.append(
                f"The column {name!r}, which has over {_MAX_LEVELS:,} different texts. "
                f"To keep it, give {option('factors', [name])}."
            )
            return None
        if not self.table.typed and all(level in _BOOLEANS for level in levels):
            return self._factor(sorted({_BOOLEANS[level] for level in levels}), _BOOLEANS)
        if alike := _lookalikes(levels):
            self.table.notes.understood.append(
                f"In {name!r}, {alike[0]!r} and {alike[1]!r} look alike, but are two levels."
            )
        return self._factor(sorted(levels))

    @property
    def _missing(self) -> frozenset[str]:
        return (frozenset() if self.table.typed else MISSING).union(self.missing)

    def _holds_numbers(self) -> bool:
        counts, is_key = _CellCounts(), self.name in self.table.roles.series_keys
        for part in self.parts:
            counts.add(part.distinct.read_arrow(), self.reader, self._missing)
        if counts.identifiers and (counts.whole or is_key):
            return False
        if counts.mostly_numbers and not is_key:
            word = next(iter(counts.words))
            row = self._locate_text(word)
            raise InputError(
                f"The column {self.name!r} seems to hold numbers, but {row} has "
                f"{word[:60]!r}. {self.reader.remedy(word)} If the column holds labels, give "
                f"{option('factors', [self.name])}."
            )
        return counts.only_missing or bool(counts.numbers and not counts.words)

    def refuse_two_spellings(self) -> None:
        """Refuse a numeric series key in which two texts, such as 1.1 and 1.10, are one number."""
        spelling: dict[float, str] = {}
        for texts in (part.distinct.read_arrow() for part in self.parts):
            for value, text in zip(self.reader.parse(texts)[0], texts.to_pylist(), strict=True):
                if spelling.setdefault(value, text) != text:
                    raise InputError(
                        f"The series key {self.name!r} has both {spelling[value]!r} and, in "
                        f"{self._locate_text(text)}, {text!r}, which are one number. Spell them "
                        "alike if they mean the same, and give "
                        f"{option('factors', [self.name])} if not."
                    )

    def _locate_text(self, text: str) -> str:
        found = ((part, pc.index(part.distinct.read_arrow(), text).as_py()) for part in self.parts)
        return next(self._locator(part)(code) for part, code in found if code >= 0)

    def _locator(self, part: EncodedBatch) -> Locate:
        """A function from a code to the description of the first row that has it."""
        return lambda code: self.table.locate_row(
            part.row_numbers.read()[np.argmax(part.codes.read() == code)]
        )

    def _numbers(self, label: str) -> TypedColumn:
        whole, stored = True, []
        for part in self.parts:
            values = self.reader.numbers(part.distinct.read_arrow(), label, self._locator(part))
            whole &= bool(((values == np.rint(values)) & (abs(values) < _LARGEST_WHOLE)).all())
            stored.append(self.spill.put(values[part.codes.read()]))
        return TypedColumn(stored, None, whole)

    def _texts(self) -> Iterator[list[str | None]]:
        for part in self.parts:
            cells = part.distinct.read_arrow().to_pylist()
            yield [None if pd.isna(cell) else level_name(cell) for cell in cells]

    def _levels(self, enough: int | None = None) -> list[str]:
        """The distinct texts that are not missing, in order of first appearance."""
        seen: dict[str, None] = {}
        missing = self._missing
        for texts in self._texts():
            seen |= {text: None for text in texts if text is not None and text not in missing}
            if enough and len(seen) >= enough:
                break
        return list(seen)

    def _factor(
        self, levels: list[str], spellings: dict[str, str] | None = None, *, ordered: bool = False
    ) -> TypedColumn:
        ranks: dict[str | None, int] = {level: rank for rank, level in enumerate(levels)}
        ranks |= {text: ranks.get(level, -1) for text, level in (spellings or {}).items()}
        dtype, stored = np.min_scalar_type(-len(levels) - 1), []
        for part, texts in zip(self.parts, self._texts(), strict=True):
            codes = np.array([ranks.get(text, -1) for text in texts], dtype)
            stored.append(self.spill.put(codes[part.codes.read()]))
        return TypedColumn(stored, pd.CategoricalDtype(levels, ordered))


def _in_natural_order(levels: list[str]) -> list[str]:
    """Sort levels by value if all are numerals, as R's factor() does, and otherwise as text."""
    values = pd.to_numeric(pd.Series(levels, dtype=object), errors="coerce")
    if values.isna().any():
        return sorted(levels)
    return [level for _, level in sorted(zip(values, levels, strict=True))]


def _lookalikes(levels: Sequence[str]) -> tuple[str, str] | None:
    """Two levels that differ only in case, spaces, a full stop or the form of their letters."""
    seen: dict[str, str] = {}
    for level in levels:
        plain = "".join(unicodedata.normalize("NFKC", level).casefold().split()).rstrip(".")
        if seen.setdefault(plain, level) != level:
            return seen[plain], level
    return None
