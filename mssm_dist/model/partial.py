"""One term's own contribution to its linear predictor."""

from math import prod

import numpy as np
import pandas as pd

from mssm_dist.arrays import Floats, Ints
from mssm_dist.design.design import Design
from mssm_dist.design.observations import as_frame
from mssm_dist.errors import InputError
from mssm_dist.fitting.estimate import Estimate
from mssm_dist.formula.whole_columns import as_written
from mssm_dist.model.newdata import has_values, needed_columns, parts_named
from mssm_dist.model.prediction import COLUMNS, Request, with_interval
from mssm_dist.model.ranges import warn_of_ranges
from mssm_dist.terms.rows import LevelCodes, Rows
from mssm_dist.terms.term import Term

_POINTS_BY_DIMENSION = {1: 100, 2: 40, 3: 15}
_MOST_GRID_ROWS = 200_000


class VariableRows(Rows):
    """Its columns are the variables themselves, such as log(x), and not what they are made from."""

    def take(self, rows: Ints | slice) -> "VariableRows":
        return VariableRows(self.frame.iloc[rows])

    def numbers(self, variable: str) -> Floats:
        return self.frame[variable].to_numpy(dtype=float)

    def levels(self, variable: str) -> LevelCodes:
        codes, names = pd.factorize(self.frame[variable])
        return LevelCodes(list(names), codes, ordered=False)


def partial_effect(
    estimate: Estimate, name: str, newdata: object, request: Request
) -> pd.DataFrame:
    design, labels = estimate.design, parts_named(estimate.design, str(name))
    left_out = {label for label, _, _ in design.parts()} - labels
    term = next(term for label, term, _ in design.parts() if label in labels)
    rows: Rows
    if newdata is None:
        table = _grid(design, term, labels)
        complete, rows = np.arange(len(table)), VariableRows(table)
    else:
        table = needed_columns(estimate, as_frame(newdata, "newdata"), left_out, offsets=())
        complete = np.flatnonzero(has_values(design, table))
        rows = Rows(table.iloc[complete])
    values = np.full((len(table), len(COLUMNS)), np.nan)
    if len(complete):
        matrix = design.matrix(rows, left_out)
        columns = with_interval(estimate, request, matrix @ estimate.coef, matrix)
        values[complete] = np.column_stack(columns)
    if newdata is not None:
        warn_of_ranges(estimate, [table], left_out)
    table = table.rename(columns=as_written).rename(columns={name: f"{name}_" for name in COLUMNS})
    return table.assign(**dict(zip(COLUMNS, values.T, strict=True)))


def _grid(design: Design, term: Term, labels: set[str]) -> pd.DataFrame:
    """All levels, by even steps over each range. What merely multiplies a smooth is held at 1."""
    axes: dict[str, list[str] | Floats] = {**term.levels_in(labels)}
    axes |= {name: np.ones(1) for name in term.multipliers}
    n_points = _POINTS_BY_DIMENSION.get(len(term.ranging), 6)
    axes |= {
        name: np.linspace(*design.ranges_of(term.event)[name], n_points) for name in term.ranging
    }
    if (n_rows := prod(map(len, axes.values()))) > _MOST_GRID_ROWS:
        raise InputError(
            f"A grid over all of {term.label} would have {n_rows:,} rows. Pass newdata with the "
            "levels and values that you want."
        )
    if not axes:
        return pd.DataFrame(index=range(1))
    return pd.MultiIndex.from_product(list(axes.values()), names=list(axes)).to_frame(index=False)
