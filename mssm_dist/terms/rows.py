"""The variables of a formula, evaluated on a table and reduced to their distinct values."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd

from mssm_dist.arrays import Floats, Ints
from mssm_dist.errors import InputError, listing, suggestion
from mssm_dist.formula import Expression, parse_expression
from mssm_dist.formula.factors import FactorCall
from mssm_dist.terms.series import factorize, level_name

expression = cache(parse_expression)

_LARGEST_VALUE = 1e50
_FIRST_LOOK = 2**14
NUMERIC_KINDS = {"integer", "floating", "mixed-integer-float", "decimal"}
_FACTORS = {"string", "boolean", "categorical", "empty"}
_MIXED = {"mixed", "mixed-integer"}


@dataclass(frozen=True)
class Points:
    """Distinct points, shape (n_points, n_variables), and which of them each row has."""

    values: Floats
    codes: Ints

    def take(self, rows: Ints | slice) -> "Points":
        return Points(self.values, self.codes[rows])

    def counts(self) -> Ints:
        return np.bincount(self.codes, minlength=len(self.values))


@dataclass(frozen=True)
class LevelCodes:
    """The levels that occur, in their order, and which of them each row has."""

    names: Sequence[str]
    codes: Ints
    ordered: bool


def _recoded(call: FactorCall, operands: Sequence[LevelCodes]) -> LevelCodes:
    """The call's levels. The rows may be any part of the data, and so may lack some."""
    # In interaction(a, b) the first factor varies fastest, and in a:b the last.
    found = operands[0]
    for other in operands[1:]:
        found = _combined(found, other, call.separator, first_is_slow=call.function == ":")
    ordered = found.ordered if call.ordered is None else call.ordered
    if not call.first:
        return LevelCodes(found.names, found.codes, ordered)
    places = {level_name(level): place for place, level in enumerate(call.first)}
    order = np.argsort([places.get(name, len(call.first)) for name in found.names], kind="stable")
    rank = np.argsort(order).astype(np.int32)
    return LevelCodes([found.names[code] for code in order], rank[found.codes], ordered)


def _combined(a: LevelCodes, b: LevelCodes, separator: str, *, first_is_slow: bool) -> LevelCodes:
    slow, fast = (a, b) if first_is_slow else (b, a)
    cells = slow.codes.astype(np.int64) * len(fast.names) + fast.codes
    _, rows, codes = np.unique(cells, return_index=True, return_inverse=True)
    names = [a.names[a.codes[row]] + separator + b.names[b.codes[row]] for row in rows]
    return LevelCodes(names, codes.astype(np.int32), ordered=False)


def combine_codes(codes: Sequence[Ints], n_rows: int) -> Ints:
    """Number the distinct combinations of several codes, in order of first appearance."""
    combined, size = np.zeros(n_rows, dtype=np.int64), 1
    for code in codes:
        width = int(code.max(initial=0)) + 2
        if size * width >= 2**62:
            combined, distinct = pd.factorize(combined)
            size = len(distinct)
        combined *= width
        combined += code
        size *= width
    return pd.factorize(combined)[0]


def examples(codes: Ints) -> Ints:
    """One row for each code from 0 to the largest."""
    rows = np.zeros(int(codes.max(initial=-1)) + 1, dtype=np.int64)
    rows[codes] = np.arange(len(codes))
    return rows


def decides(codes: Ints, other: Ints) -> bool:
    """Whether equal `codes` always come with equal values of `other`."""
    return bool(np.array_equal(other, other[examples(codes)][codes]))


def require_columns(names: Sequence[str], known: Sequence[object]) -> None:
    known = list(known)
    for name in names:
        if name not in known:
            raise InputError(f"There is no column {name!r}. {suggestion(name, known)}")
        if known.count(name) > 1:
            raise InputError(f"Several columns are named {name!r}. Rename all but one.")


def _all_differ(values: Floats) -> bool:
    """Sorting tells that in a fraction of the time that a hash table of so many values takes."""
    return bool(np.diff(np.sort(values)).all())


def _is_boolean(column: pd.Series) -> bool:
    return pd.api.types.is_bool_dtype(column) or pd.api.types.infer_dtype(column) == "boolean"


def _is_stored_boolean(column: pd.Series) -> bool:
    """A study keeps booleans as a factor."""
    levels = getattr(column.dtype, "categories", ())
    return 0 < len(levels) <= 2 and set(levels) <= {"FALSE", "TRUE"}


class Rows:
    """A table with no missing values. Variables are given as the text of their expressions."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self.frame = frame
        self._points: dict[tuple[str, ...], Points] = {}
        self._levels: dict[str, LevelCodes] = {}
        self._kinds: dict[str, str] = {}

    def __len__(self) -> int:
        return len(self.frame)

    def take(self, rows: Ints | slice) -> "Rows":
        return Rows(self.frame.iloc[rows])

    def is_factor(self, variable: str) -> bool:
        parsed = expression(variable)
        if parsed.column is not None:
            return self._holds_levels(parsed.column)
        return parsed.as_factor or self.take(slice(1))._evaluate(parsed).dtype == bool

    def is_boolean(self, name: str) -> bool:
        return _is_boolean(self.frame[name])

    def numbers(self, variable: str) -> Floats:
        """The finite value of a numeric variable in each row."""
        return self._finite(variable, self._evaluate(expression(variable)))

    def column(self, name: str) -> Floats:
        """The finite values of a numeric column, whatever characters its name has."""
        return self._finite(name, self._values(name))

    def _finite(self, variable: str, values: Floats) -> Floats:
        if values.dtype.kind not in "fiub":
            raise InputError(
                f"{variable!r} must be a number here, but holds text or categories, such as "
                f"{values[0]!r}. Convert the column to numbers."
            )
        if not (finite := np.isfinite(values)).all():
            row = int(np.argmin(finite))
            kind = "infinite" if np.isinf(values[row]) else "undefined"
            raise InputError(
                f"{variable!r} is {kind} in row {self.frame.index[row]}, and not finite in "
                f"{np.sum(~finite)} rows in all. Correct these values, or mark them as missing."
            )
        if len(values) and max(float(values.max()), -float(values.min())) > _LARGEST_VALUE:
            row = int(np.argmax(np.abs(values)))
            raise InputError(
                f"{variable!r} is {values[row]:g} in row {self.frame.index[row]}, which is too "
                "large to compute with. Use other units, or mark such values as missing."
            )
        return values.astype(np.float64, copy=False)

    def points(self, variables: tuple[str, ...]) -> Points:
        if variables not in self._points:
            self._points[variables] = self._find_points(variables)
        return self._points[variables]

    def levels(self, variable: str) -> LevelCodes:
        if variable not in self._levels:
            self._levels[variable] = self._find_levels(expression(variable))
        return self._levels[variable]

    def codes(self, variable: str) -> Ints:
        """Equal codes for equal values, for a variable of either kind."""
        return (
            self.levels(variable) if self.is_factor(variable) else self.points((variable,))
        ).codes

    def _find_points(self, variables: tuple[str, ...]) -> Points:
        if len(variables) == 1:
            values = self.numbers(variables[0])
            if _all_differ(values[:_FIRST_LOOK]) and _all_differ(values):
                return Points(values[:, None].copy(), np.arange(len(values), dtype=np.int32))
            codes, values = pd.factorize(values)
            return Points(values[:, None], codes.astype(np.int32))
        single = [self.points((variable,)) for variable in variables]
        codes = combine_codes([points.codes for points in single], len(self))
        rows = examples(codes)
        return Points(np.hstack([points.values[points.codes[rows]] for points in single]), codes)

    def _find_levels(self, parsed: Expression) -> LevelCodes:
        if parsed.factor_call is not None:
            operands = [self.levels(each.text) for each in parsed.operands]
            return _recoded(parsed.factor_call, operands)
        column = self.frame[parsed.column] if parsed.column else pd.Series(self._evaluate(parsed))
        if isinstance(column.dtype, pd.CategoricalDtype):
            codes = column.cat.codes.to_numpy()
            used = np.bincount(codes, minlength=len(column.cat.categories)) > 0
            names = [level_name(value) for value in column.cat.categories[used].tolist()]
            rank = np.cumsum(used, dtype=np.int32) - 1
            return LevelCodes(names, rank[codes], bool(column.cat.ordered))
        codes, distinct = factorize(column)
        is_numeric = pd.api.types.infer_dtype(distinct) in NUMERIC_KINDS
        keys = distinct.tolist() if is_numeric else [level_name(v) for v in distinct.tolist()]
        rank, in_order = pd.factorize(np.array(keys, dtype=object), sort=True)
        return LevelCodes(
            list(map(level_name, in_order)), rank.astype(np.int32)[codes], ordered=False
        )

    def _holds_levels(self, name: str) -> bool:
        if name not in self._kinds:
            self._kinds[name] = pd.api.types.infer_dtype(self.frame[name])
        kind = self._kinds[name]
        if kind in _MIXED:
            by_type = {type(value): value for value in self.frame[name]}
            raise InputError(
                f"The column {name!r} is neither all numbers nor all text: it holds "
                f"{listing(by_type.values(), most=3)}. Use pd.to_numeric or astype(str)."
            )
        if kind not in NUMERIC_KINDS | _FACTORS:
            raise InputError(
                f"The column {name!r} holds values of the kind {kind}, which a model cannot use. "
                "Convert it to numbers or to text."
            )
        return kind in _FACTORS

    def _values(self, name: str) -> Floats:
        column = self.frame[name]
        if _is_stored_boolean(column):
            return (column == "TRUE").to_numpy(dtype=np.float64)
        if len(column) and self._holds_levels(name) and not _is_boolean(column):
            return column.to_numpy(dtype=object)
        try:
            return column.to_numpy(dtype=np.float64)
        except OverflowError as error:
            raise InputError(
                f"The column {name!r} holds numbers too large to compute with. Use other units."
            ) from error

    def _evaluate(self, parsed: Expression) -> Floats:
        columns = {name: self._values(name) for name in parsed.columns}
        return np.broadcast_to(parsed.evaluate(columns), len(self))
