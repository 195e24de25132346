"""Cutting rows into chunks of whole series, and the form in which a chunk holds its columns."""

from itertools import pairwise
from typing import Protocol

import numpy as np

from mssm_dist.arrays import Floats, Ints
from mssm_dist.crossproducts.products import Gram, Responses
from mssm_dist.crossproducts.row_chunk import RowChunk
from mssm_dist.crossproducts.series_chunk import SeriesChunk
from mssm_dist.design.error_model import ErrorModel
from mssm_dist.design.layout import Layout, is_wide
from mssm_dist.design.weighting import Weighting
from mssm_dist.terms.rows import Rows

_MOST_ROWS = 2**18
_DENSE_ENTRIES = 2**22


class Chunk(Protocol):
    def gram(self, weighting: Weighting, errors: ErrorModel) -> Gram: ...

    def responses(self, values: Floats, weighting: Weighting, errors: ErrorModel) -> Responses:
        """`values` has one column for each response."""

    def times(self, coef: Floats) -> Floats:
        """Xβ, with a column for each linear predictor."""

    def transposed(self, values: Floats, squares: float) -> Responses:
        """X'v, as the products of one response. v has a column for each linear predictor."""

    def curvature(self, information: Floats) -> Gram:
        """X'WX, given each row's symmetric W among the linear predictors. It may be indefinite."""


def make_chunk(layout: Layout, rows: Rows, bounds: Ints) -> Chunk:
    return RowChunk(layout, rows) if layout.varying is None else SeriesChunk(layout, rows, bounds)


def rows_per_chunk(layout: Layout) -> int:
    if layout.varying is not None:
        return _MOST_ROWS
    terms = layout.design.terms
    width = sum(term.n_nonzero if is_wide(term) else term.n_raw for term in terms)
    return int(np.clip(_DENSE_ENTRIES // width, 2**12, _MOST_ROWS))


def cut(bounds: Ints, most_rows: int) -> list[slice]:
    """Runs of whole series of about equal size, given where each series starts."""
    n_chunks = -(-int(bounds[-1]) // most_rows)
    edges = np.searchsorted(bounds, np.linspace(0, bounds[-1], n_chunks + 1))
    return [slice(start, stop) for start, stop in pairwise(np.unique(edges).tolist())]
