"""Read a DataFrame, a batch of rows at a time."""

from collections.abc import Generator

import numpy as np
import pandas as pd
import pyarrow as pa

from mssm_dist.errors import InputError
from mssm_dist.importers.tables import table
from mssm_dist.importers.tables.roles import Roles, TableOptions
from mssm_dist.importers.tables.table import Batch, Table
from mssm_dist.terms.rows import NUMERIC_KINDS
from mssm_dist.terms.series import factorize, level_name

_STORABLE = {*NUMERIC_KINDS, "categorical", "string", "boolean", "mixed", "mixed-integer"}


def read_frame(frame: pd.DataFrame, options: TableOptions) -> Table:
    """Open a DataFrame as a table. Named levels of its index count as columns."""
    if frame.columns.empty:
        raise InputError("The table is empty: it has no columns.")
    if frame.columns.nlevels > 1:
        raise InputError("The columns have several levels. Give each column a single name.")
    if named := [name for name in frame.index.names if name is not None and name not in frame]:
        frame = frame.reset_index(level=named)
    roles = options.resolve([str(name) for name in frame.columns])
    return Table(roles, _batches(frame.set_axis(roles.names, axis="columns"), roles))


def _batches(frame: pd.DataFrame, roles: Roles) -> Generator[Batch, None, None]:
    kinds = {name: _kind(frame[name], roles) for name in roles.names}
    size = 1 + table.CELLS_PER_BATCH // len(kinds)
    for start in range(0, len(frame), size):
        part = frame.iloc[start : start + size]
        columns = {name: _as_arrow(part[name], kind) for name, kind in kinds.items()}
        yield Batch(columns, start + np.arange(len(part)))


def is_storable(column: pd.Series) -> bool:
    plain = column.dtype != object or column.map(pd.api.types.is_scalar).all()
    return plain and _inferred(column) in _STORABLE


def _inferred(column: pd.Series) -> str:
    present = column.dropna() if column.dtype == object else column
    return pd.api.types.infer_dtype(present) if len(present) else "floating"


def _kind(column: pd.Series, roles: Roles) -> str:
    kind = _inferred(column)
    if kind in _STORABLE or column.name in roles.factors:
        return kind
    if column.name in (roles.time, *roles.channels):
        raise InputError(
            f"The column {column.name!r} must hold numbers, but its values are of the kind "
            f"{kind}. Convert it to numbers."
        )
    raise InputError(
        f"The column {column.name!r} holds values of the kind {kind}, which a study cannot hold. "
        f"Convert it to numbers, leave it out, or keep it as text with factors=[{column.name!r}]."
    )


def _as_arrow(column: pd.Series, kind: str) -> pa.Array:
    if kind == "categorical":
        codes, levels = column.cat.codes.to_numpy(), column.cat.categories
        return pa.DictionaryArray.from_arrays(
            pa.array(codes, mask=codes < 0), _named(levels), ordered=bool(column.cat.ordered)
        )
    if kind not in NUMERIC_KINDS:
        codes, values = factorize(column)
        return _named(values).take(pa.array(codes, mask=codes < 0))
    if kind == "integer":
        try:
            return pa.array(column.astype("Int64"))
        except (OverflowError, TypeError) as error:
            raise InputError(
                f"The column {column.name!r} has integers too large to hold. Convert it to text."
            ) from error
    single = str(column.dtype).lower() == "float32"
    return pa.array(column.to_numpy(np.float32 if single else np.float64, na_value=np.nan))


def _named(values: pd.Index) -> pa.Array:
    return pa.array([level_name(value) for value in values], pa.string())
