"""Where a model's data lie: typical values, extents, and the regions that they cover."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import ndimage

from mssm_dist.arrays import Bools, Floats
from mssm_dist.design.observations import observe
from mssm_dist.errors import InputError
from mssm_dist.model.model import FittedState, Model, state_of
from mssm_dist.terms.rows import Rows, combine_codes, examples

ResponseRange = tuple[float, float]


class Covariates:
    """The rows of a fit, or None if its study is gone. Answers are kept, for other channels."""

    def __init__(self, rows: Rows | None) -> None:
        self.rows = rows
        self._answers: dict[tuple[object, ...], Any] = {}

    def quantiles(self, column: str, shares: tuple[float, ...]) -> list[Any] | None:
        """Of a column that holds no numbers, the most frequent value."""

        def find(rows: Rows) -> list[Any]:
            values = rows.frame[column]
            if values.dtype.kind not in "fiu":
                return values.mode().tolist()[:1]
            return np.quantile(values, shares, method="inverted_cdf").astype(float).tolist()

        return self._kept(("quantiles", column, shares), find)

    def extents(self, variable: str, factors: Sequence[str]) -> dict[Any, ResponseRange] | None:
        """The least and the largest value for each combination of levels that occurs."""

        def find(rows: Rows) -> dict[Any, ResponseRange]:
            levels = [rows.levels(factor) for factor in factors]
            cells = combine_codes([each.codes for each in levels], len(rows))
            ends = pd.Series(rows.numbers(variable)).groupby(cells).agg(["min", "max"])
            names = [tuple(f.names[f.codes[row]] for f in levels) for row in examples(cells)]
            return dict(zip(names, map(tuple, ends.to_numpy().tolist()), strict=True))

        return self._kept(("extents", variable, *factors), find)

    def covered(
        self, axes: Mapping[str, Floats], cell: Mapping[str, str], too_far: float
    ) -> Bools | None:
        """Which points of an even grid lie near a row of the `cell`, with the grid 1 by 1."""

        def find(rows: Rows) -> Bools:
            inside = np.ones(len(rows), dtype=bool)
            for factor, level in cell.items():
                found = rows.levels(factor)
                inside &= np.array([name == level for name in found.names])[found.codes]
            is_empty = np.ones([len(axis) for axis in axes.values()], dtype=bool)
            nearest = [_nearest(rows.numbers(name)[inside], axis) for name, axis in axes.items()]
            is_empty[tuple(nearest)] = False
            steps = [1 / (len(axis) - 1) for axis in axes.values()]
            return inside.any() & (ndimage.distance_transform_edt(is_empty, steps) <= too_far)

        grid = [(name, axis.tobytes()) for name, axis in axes.items()]
        return self._kept(("covered", too_far, *grid, *cell.items()), find)

    def _kept(self, question: tuple[object, ...], find: Callable[[Rows], Any]) -> Any:
        if self.rows is not None and question not in self._answers:
            self._answers[question] = find(self.rows)
        return self._answers.get(question)


def _nearest(values: Floats, axis: Floats) -> Any:
    return np.rint(np.interp(values, axis, np.arange(len(axis)))).astype(int)


class Sibling(Model):
    """A model that shares its `covariates` with the other channels of a head."""

    def __init__(self, state: FittedState, covariates: Covariates) -> None:
        super().__init__(state)
        self.covariates = covariates


def require_model(model: object) -> None:
    if not isinstance(model, Model):
        raise InputError(
            f"This picture takes one model, not a {type(model).__name__}. From a job's results, "
            "choose a channel, as in results['Cz']."
        )


def covariates_of(model: Model) -> Covariates:
    require_model(model)
    if isinstance(model, Sibling):
        return model.covariates
    try:
        table = state_of(model).table()
    except InputError:
        return Covariates(None)
    return Covariates(observe(state_of(model).estimate.spec, table).rows)
