"""Saving one model with the rows that it was fitted to, and loading it again."""

import uuid
from collections.abc import Mapping
from decimal import Decimal
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from mssm_dist import __version__
from mssm_dist.errors import InputError
from mssm_dist.model.model import FittedState, Model, state_of
from mssm_dist.store import archive, files
from mssm_dist.terms.series import level_name

SAVED_MODEL = files.Format("model", 1)


def save(model: Model, path: files.Location, *, overwrite: bool = False) -> None:
    """Write a model to a Zarr store, with the columns that `fitted` and `residuals` need."""
    if not isinstance(model, Model):
        raise InputError(f"save(model, path) takes a Model first, not a {type(model).__name__}.")
    with files.building(path, SAVED_MODEL, overwrite=overwrite) as group:
        session = uuid.uuid4().hex
        group.create_group(archive.PARTS)
        archive.write_entry(group, "estimate", state_of(model).estimate, session)
        table = state_of(model).table()
        archive.write_entry(group, "table", {name: _plain(table[name]) for name in table}, session)
        group.update_attributes({"formula": model.formula, "package_version": __version__})


def load(path: files.Location) -> Model:
    """Read a model that `save` wrote."""
    reader = archive.Reader(files.open_store(path, SAVED_MODEL))
    columns = reader.read("table")
    table = cache(lambda: pd.DataFrame({name: _column(c) for name, c in columns.items()}))
    return Model(FittedState(reader.read("estimate"), table))


def _plain(column: pd.Series) -> dict[str, Any]:
    """A column as an array, or else as codes and levels."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        return {"values": column.to_numpy()}
    codes, distinct = pd.factorize(column)
    levels = [_plain_value(value) for value in distinct.tolist()]
    return {"codes": codes, "levels": levels, "categorical": column.dtype == "category"}


def _plain_value(value: object) -> object:
    if isinstance(value, Decimal):
        return float(value)
    return value if isinstance(value, int | float | np.number | np.bool_) else level_name(value)


def _column(stored: Mapping[str, Any]) -> Any:
    if "values" in stored:
        return stored["values"]
    if stored["categorical"]:
        return pd.Categorical.from_codes(stored["codes"], list(stored["levels"]))
    return pd.Series(
        np.array([*stored["levels"], None], dtype=object)[stored["codes"]], dtype=object
    )
