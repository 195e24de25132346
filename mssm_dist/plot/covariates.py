"""Where a model's data lie: typical values, extents, and the regions that they cover."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import ndimage

from mssm_dist.arrays import Bools, Floats
from mssm_dist.design.observations import observe
from mssm_dist.errors import InputError
from mssm_dist.model.effects.chosen_event import ChosenEvent
from mssm_dist.model.model import FittedState, Model, state_of
from mssm_dist.terms.rows import Rows, combine_codes, examples

Range = tuple[float, float]


class Covariates:
    """Cached summaries of a fit's covariates. `rows` is None if its study is missing."""

    def __init__(self, rows: Rows | None) -> None:
        self.rows = rows
        self._cache: dict[tuple[object, ...], Any] = {}

    def of_event(self, event: ChosenEvent | None) -> "Covariates":
        """Only its own rows. Those of other events have other windows, and may lack its columns."""
        if event is None:
            return self

        def find(rows: Rows) -> Covariates:
            return Covariates(Rows(rows.frame[event.holds(rows.frame)]))

        return self._cached(("event", event), find) or self

    def quantiles(self, column: str, shares: tuple[float, ...]) -> list[Any] | None:
        """The quantiles of a numeric column, or the most frequent value of any other."""

        def find(rows: Rows) -> list[Any]:
            values = rows.frame[column]
            if values.dtype.kind not in "fiu":
                return values.mode().tolist()[:1]
            return np.quantile(values, shares, method="inverted_cdf").astype(float).tolist()

        return self._cached(("quantiles", column, shares), find)

    def extents(self, variable: str, factors: Sequence[str]) -> dict[Any, Range] | None:
        """The least and the largest value for each combination of levels that occurs."""

        def find(rows: Rows) -> dict[Any, Range]:
            levels = [rows.levels(factor) for factor in factors]
            cells = combine_codes([each.codes for each in levels], len(rows))
            ends = pd.Series(rows.numbers(variable)).groupby(cells).agg(["min", "max"])
            names = [tuple(f.names[f.codes[row]] for f in levels) for row in examples(cells)]
            return dict(zip(names, map(tuple, ends.to_numpy().tolist()), strict=True))

        return self._cached(("extents", variable, *factors), find)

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
        return self._cached(("covered", too_far, *grid, *cell.items()), find)

    def _cached(self, key: tuple[object, ...], find: Callable[[Rows], Any]) -> Any:
        if self.rows is not None and key not in self._cache:
            self._cache[key] = find(self.rows)
        return self._cache.get(key)


def _nearest(values: Floats, axis: Floats) -> Any:
    return np.rint(np.interp(values, axis, np.arange(len(axis)))).astype(int)


class ChannelModel(Model):
    """A model for drawing many pictures: it caches its residuals, and shares `covariates`."""

    def __init__(self, state: FittedState, covariates: Covariates) -> None:
        super().__init__(state)
        self.covariates = covariates
        self._residuals: dict[str, Floats] = {}

    def residuals(self, kind: str = "deviance") -> Floats:
        # A Gaussian model's deviance residuals are its Pearson residuals.
        kind = "pearson" if kind == "deviance" and self._estimate.spec.is_linear else kind
        if kind not in self._residuals:
            self._residuals[kind] = super().residuals(kind)
        return self._residuals[kind]


def plotted_state(model: object) -> FittedState:
    """The state of the model that a picture was given. Raises InputError for anything else."""
    if not isinstance(model, Model):
        raise InputError(
            f"This picture takes one model, not a {type(model).__name__}. From a job's results, "
            "choose a channel, as in results['Cz']."
        )
    return state_of(model)


def covariates_of(model: Model) -> Covariates:
    if isinstance(model, ChannelModel):
        return model.covariates
    state = plotted_state(model)
    try:
        table = state.table()
    except InputError:
        return Covariates(None)
    return Covariates(observe(state.estimate.spec, table).rows)
