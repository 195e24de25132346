"""The statistics of a channel that lacks whole series, from those of all series."""

from dataclasses import replace
from typing import cast

import numpy as np

from mssm_dist.arrays import Bools, Ints
from mssm_dist.crossproducts.products import Gram, Responses
from mssm_dist.crossproducts.statistics import Statistics
from mssm_dist.design.layout import Grouping, Layout
from mssm_dist.design.plan import Plan
from mssm_dist.linalg.coupling import SharedCoupling
from mssm_dist.linalg.levels import LevelMatrices
from mssm_dist.linalg.product_matrix import ProductMatrix
from mssm_dist.linalg.tiling import Tiling

# Among this many series, the bases hardly depend on which are there.
_MANY_SERIES = 2000


def of_series(plan: Plan, whole: Statistics, series: Ints) -> tuple[Plan, Statistics] | None:
    """`whole` is of a response that was 0 in all other series. The bases stay those of all rows.

    None if that would change the fit. Random levels that are left without rows are dropped.
    """
    layout, first = plan.layout, whole.grams[0]
    smoothed = {name for term in plan.design.terms if term.smooth for name in term.ranging}
    has_same_bases = first.matrix.tiling.n_grids == 1 and smoothed <= (layout.varying or set())
    if not has_same_bases and len(series) < _MANY_SERIES:
        return None
    # Side conditions fall on the levels with the fewest rows.
    if any(term.random and term.constraint is not None for term in plan.design.terms):
        return None
    tiling, grids = first.matrix.tiling.of_series(series)
    has_rows = np.zeros(plan.design.n_coef, dtype=bool)
    is_filled = np.bincount(tiling.constants.indices, minlength=tiling.constants.shape[1]) > 0
    has_rows[layout.assembled_columns] = is_filled[tiling.coordinates[1]] @ abs(
        first.matrix.transform
    )
    if first.levels is not None:
        has_rows[first.levels.columns[series]] = True
    reduced, kept = _without_empty_levels(layout, has_rows)
    if kept.sum() != reduced.design.n_coef:
        return None
    border = np.flatnonzero(kept[layout.assembled_columns])
    columns = None if first.levels is None else (np.cumsum(kept) - 1)[first.levels.columns[series]]
    grams = [_gram(gram, tiling, grids, border, columns) for gram in whole.grams]
    responses = [
        Responses(
            each.vectors[:, border], each.squares, None if each.z is None else each.z[:, series]
        )
        for each in whole.responses
    ]
    n_rows = grams[0].n_rows
    plan = replace(
        plan, layout=reduced, n_rows=n_rows, n_dropped=plan.n_dropped + plan.n_rows - n_rows
    )
    return plan, Statistics(grams, responses)


def _without_empty_levels(layout: Layout, has_rows: Bools) -> tuple[Layout, Bools]:
    """The layout, and which coefficients it keeps."""
    design, kept = layout.design, np.ones(len(has_rows), dtype=bool)
    for variable in {name for term in design.terms if term.penalties for name in term.grouped_by}:
        columns = Grouping(layout.design, (variable,)).columns
        if not (is_present := has_rows[columns].any(axis=1)).all():
            kept[columns[~is_present]] = False
            design = design.with_levels(variable, np.flatnonzero(is_present))
    grouping = layout.grouping and replace(layout.grouping, design=design)
    return replace(layout, design=design, grouping=grouping), kept


def _gram(gram: Gram, tiling: Tiling, grids: Ints, border: Ints, columns: Ints | None) -> Gram:
    assert gram.by_grid is not None
    n_rows, log_jacobian = np.bincount(tiling.grid) @ gram.by_grid[grids]
    matrix = ProductMatrix(gram.matrix.kernels[grids], tiling, gram.matrix.transform[:, border])
    levels = None
    if gram.levels is not None and columns is not None:
        cross = cast(SharedCoupling, gram.levels.coupling).cross[grids]
        coupling = SharedCoupling(cross, tiling, matrix.transform)
        levels = LevelMatrices(columns, gram.levels.blocks[grids], coupling)
    return Gram(matrix, round(n_rows), float(log_jacobian), levels)
