"""Turn the columns of a DataFrame into the numbers and factors that a study holds."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mssm_dist.arrays import Floats, Ints
from mssm_dist.errors import InputError
from mssm_dist.store.roles import Request, Roles
from mssm_dist.store.study_writer import Values
from mssm_dist.terms.series import level_name

_NUMBERS = {"integer", "floating", "mixed-integer-float", "decimal"}
_FACTORS = {"string", "boolean", "mixed", "mixed-integer"}
_EXACT_INTEGERS = 2**53


@dataclass(frozen=True)
class Table:
    """A source's columns, in the order of its rows. `lines` is where a file has those rows."""

    frame: pd.DataFrame
    roles: Roles
    lines: Ints | None = None

    @classmethod
    def from_frame(cls, frame: pd.DataFrame, request: Request) -> "Table":
        """The named levels of the index count as columns."""
        if frame.columns.nlevels > 1:
            raise InputError("The columns have several levels. Give each column a single name.")
        named = [name for name in frame.index.names if name is not None and name not in frame]
        if named:
            frame = frame.reset_index(level=named)
        roles = request.resolve([str(name) for name in frame.columns])
        return cls(frame.set_axis(roles.names, axis="columns"), roles)

    def place(self, row: int | np.integer[Any]) -> str:
        """A row as the user can find it."""
        return f"row {row} (counting from 0)" if self.lines is None else f"line {self.lines[row]}"

    def values(self, name: str) -> Values:
        """A column as a factor, as int64 if it is made of integers, or else as float64."""
        column = self.frame[name]
        if isinstance(column.dtype, pd.CategoricalDtype):
            return _categorical(column.array)
        kind = _kind(column)
        if kind in _FACTORS:
            return _factor(column)
        if kind not in _NUMBERS:
            raise InputError(
                f"The column {name!r} holds values of the kind {kind}, which a study cannot hold. "
                "Convert it to numbers or to text, or leave it out."
            )
        numbers = self.numbers(name, "column").astype(np.float64, copy=False)
        if kind != "integer":
            return numbers
        if (np.abs(numbers) >= _EXACT_INTEGERS).any():
            raise InputError(
                f"The column {name!r} has integers too large to compute with exactly. Convert it "
                "to text if they are identifiers, and to float if they are measurements."
            )
        return numbers if np.isnan(numbers).any() else numbers.astype(np.int64)

    def numbers(self, name: str, role: str) -> Floats:
        """A column that must hold numbers: float32 if it is so already, and else float64."""
        column = self.frame[name]
        if _kind(column) not in _NUMBERS:
            raise self._not_numbers(column, f"The {role} {name!r}")
        single = str(column.dtype).lower() == "float32"
        numbers = column.to_numpy(np.float32 if single else np.float64, na_value=np.nan)
        if len(infinite := np.flatnonzero(np.isinf(numbers))):
            raise InputError(
                f"The {role} {name!r} is infinite in {self.place(infinite[0])}. "
                "Correct the value, or mark it as missing."
            )
        return numbers

    def _not_numbers(self, column: pd.Series, subject: str) -> InputError:
        values = column.astype(object)
        for row in np.flatnonzero(values.notna() & pd.to_numeric(values, errors="coerce").isna()):
            if not isinstance(values.iloc[row], Real):
                return InputError(
                    f"{subject} must hold numbers, but {self.place(row)} has "
                    f"{values.iloc[row]!r}. Correct the value, or mark it as missing."
                )
        return InputError(
            f"{subject} must hold numbers, but its values are of the kind {_kind(column)}. "
            "Convert it to numbers."
        )


def _kind(column: pd.Series) -> str:
    if column.dtype != object:
        return pd.api.types.infer_dtype(column)
    present = column.dropna()
    return pd.api.types.infer_dtype(present) if len(present) else "floating"


def _categorical(column: pd.Categorical) -> pd.Categorical:
    """The same levels in the same order, named as text."""
    names = np.array([level_name(level) for level in column.categories], dtype=object)
    rank, levels = pd.factorize(names)
    return pd.Categorical.from_codes(np.append(rank, -1)[column.codes], levels, column.ordered)


def _factor(column: pd.Series) -> pd.Categorical:
    """A factor with sorted levels."""
    try:
        codes, distinct = pd.factorize(column)
    except TypeError as error:
        raise InputError(
            f"The column {column.name!r} must hold one number or text in each row, "
            "not lists or arrays. Give each sample a row of its own."
        ) from error
    names = np.array([level_name(value) for value in distinct], dtype=object)
    rank, levels = pd.factorize(names, sort=True)
    return pd.Categorical.from_codes(np.append(rank, -1)[codes], levels)
