"""Put the levels of a study's factors in the order that the option `factors` gives."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from mssm_dist.errors import InputError, suggestion
from mssm_dist.store.study_writer import Contents, Values
from mssm_dist.terms.series import level_name

LevelOrder = Mapping[str, Sequence[str]]


def checked_order(factors: object) -> LevelOrder:
    """The levels that come first, by column. A plain list of columns names none."""
    orders = {}
    for column, levels in factors.items() if isinstance(factors, Mapping) else ():
        if levels is None:
            continue
        if not isinstance(levels, list | tuple | range | np.ndarray | pd.Index):
            raise InputError(f"factors: give the levels of {column!r} as a list, not {levels!r}.")
        names = [level_name(level) for level in levels]
        if len(set(names)) < len(names):
            raise InputError(f"factors: a level of {column!r} is repeated. Name each once.")
        if names:
            orders[str(column)] = names
    return orders


def with_level_order(contents: Contents, orders: LevelOrder) -> Contents:
    def reordered(columns: Mapping[str, Values]) -> dict[str, Values]:
        return {
            name: _reordered(name, values, orders[name]) if name in orders else values
            for name, values in columns.items()
        }

    metadata = replace(contents.metadata, per_series=reordered(contents.metadata.per_series))
    blocks = (replace(block, per_sample=reordered(block.per_sample)) for block in contents.blocks)
    return Contents(metadata, blocks, contents.notes)


def _reordered(column: str, values: Values, first: Sequence[str]) -> pd.Categorical:
    if not isinstance(values, pd.Categorical):
        raise InputError(f"{column!r} must hold numbers. Take it out of factors.")
    known = values.categories.tolist()
    for level in first:
        if level not in known:
            raise InputError(
                f"factors: {column!r} has no level {level!r}. {suggestion(level, known)}"
            )
    return values.reorder_categories(list(dict.fromkeys([*first, *known])))
