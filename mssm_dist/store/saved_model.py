"""Saving one model with the rows that it was fitted to, and loading it again."""

import uuid
from decimal import Decimal
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from mssm_dist import __version__
from mssm_dist.errors import InputError
from mssm_dist.model.model import FittedState, Model, state_of
from mssm_dist.store import files, schema
from mssm_dist.store.entries import SHARED, Entries
from mssm_dist.store.fit_records import read_fit, write_fit
from mssm_dist.store.format_1 import entries_of
from mssm_dist.terms.series import level_name

SAVED_MODEL = files.Format("model", 2)


def save(model: Model, path: files.Location, *, overwrite: bool = False) -> None:
    """Write a model to a Zarr store, with the columns that `fitted` and `residuals` need.

    Parameters
    ----------
    model
        From `fit`, or one channel of a job's results.
    path
        A folder that does not exist yet, or an fsspec URL.
    overwrite
        Replace a model that is already there. Nothing else is ever replaced.

    Examples
    --------
    >>> model = md.fit("y ~ x", pd.DataFrame({"x": [1, 2, 3, 4], "y": [2, 1, 4, 5]}))
    >>> md.save(model, "model.zarr")
    """
    if not isinstance(model, Model):
        raise InputError(f"save(model, path) takes a Model first, not a {type(model).__name__}.")
    with files.building(path, SAVED_MODEL, overwrite=overwrite) as group:
        entries, state = Entries(group, uuid.uuid4().hex), state_of(model)
        group.create_group(SHARED)
        write_fit(entries, "fit", state.estimate)
        columns = {name: _plain(column) for name, column in state.table().items()}
        entries.write("table", schema.Table(columns=columns))
        group.update_attributes({"formula": model.formula, "package_version": __version__})


def load(path: files.Location) -> Model:
    """Read a model that `save` wrote, in this or an earlier release.

    Parameters
    ----------
    path
        The model's folder or URL.

    Returns
    -------
    Model
        As it was saved. Only the code of a likelihood of your own is missing.

    Examples
    --------
    >>> model = md.fit("y ~ x", pd.DataFrame({"x": [1, 2, 3, 4], "y": [2, 1, 4, 5]}))
    >>> md.save(model, "model.zarr")
    >>> md.load("model.zarr").coef.equals(model.coef)
    True
    """
    entries = entries_of(files.open_store(path, SAVED_MODEL))
    columns = entries.read("table", schema.Table).columns
    table = cache(lambda: pd.DataFrame({name: _column(c) for name, c in columns.items()}))
    return Model(FittedState(read_fit(entries, "fit"), table))


def _plain(column: pd.Series) -> schema.Column:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        return schema.Column(values=column.to_numpy())
    codes, distinct = pd.factorize(column)
    levels = tuple(map(_plain_value, distinct.tolist()))
    return schema.Column(values=codes, levels=levels, categorical=column.dtype == "category")


def _plain_value(value: object) -> object:
    if isinstance(value, Decimal):
        return float(value)
    return value if isinstance(value, int | float | np.number | np.bool_) else level_name(value)


def _column(stored: schema.Column) -> Any:
    if stored.levels is None:
        return stored.values
    if stored.categorical:
        return pd.Categorical.from_codes(stored.values, list(stored.levels))
    return pd.Series(np.array([*stored.levels, None], dtype=object)[stored.values], dtype=object)
