"""Which channels lie side by side, and which rows follow each other in time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial.distance import cdist

from mssm_dist.arrays import Bools, Floats, Ints, Sparse
from mssm_dist.errors import InputError, listing
from mssm_dist.linalg.matrices import dense
from mssm_dist.terms.rows import combine_codes

# In typical steps: between rows in time, and from a channel to the nearest one.
_LONGEST_STEP = 3


def channel_neighbours(
    adjacency: Any, channels: Sequence[str], positions: Floats | None
) -> tuple[Bools, str]:
    """A symmetric matrix, and where it comes from: "adjacency", "positions" or "none"."""
    if adjacency is not None and adjacency is not False:
        return _given(adjacency, channels), "adjacency"
    matrix = np.zeros((len(channels),) * 2, dtype=bool)
    if adjacency is None and positions is not None:
        placed = np.flatnonzero(np.isfinite(positions).all(axis=1))
        if len(placed) > 1:
            matrix[np.ix_(placed, placed)] = _gabriel_graph(positions[placed])
            return matrix, "positions"
    return matrix, "none"


def _gabriel_graph(positions: Floats) -> Bools:
    """Pairs with no third channel inside the sphere that has the two as its poles.

    Unlike a triangulation, this also works for a few channels in a line.
    """
    squares = cdist(positions, positions, "sqeuclidean")
    is_clear = np.array([(row + squares).min(axis=1) >= 0.99 * row for row in squares])
    np.fill_diagonal(squares, np.inf)
    return is_clear & (squares <= _LONGEST_STEP**2 * np.median(squares.min(axis=1)))


def _given(adjacency: Any, channels: Sequence[str]) -> Bools:
    names = None
    if isinstance(adjacency, pd.DataFrame) and set(channels) & set(adjacency.columns):
        is_labelled = set(adjacency.index) == set(adjacency.columns)
        names = list(adjacency.columns)
        adjacency = adjacency.loc[names] if is_labelled else adjacency
    elif isinstance(adjacency, tuple) and len(adjacency) == 2 and np.ndim(adjacency[0]) == 2:
        adjacency, names = adjacency[0], [str(name) for name in adjacency[1]]
    size = len(channels if names is None else names)
    try:
        matrix = np.asarray(dense(adjacency), dtype=float)
    except (TypeError, ValueError):
        matrix = np.empty(0)
    if matrix.shape != (size, size) or not np.isfinite(matrix).all():
        raise InputError(
            f"adjacency must be a {size} × {size} matrix of numbers, not 0 for neighbours, in the "
            "order of results.channels. For another order, pass the pair (matrix, channel names)."
        )
    if not np.array_equal(matrix != 0, matrix.T != 0):
        raise InputError("adjacency is not symmetric. Use adjacency + adjacency.T.")
    if names is None:
        return matrix != 0
    if absent := [name for name in channels if name not in names]:
        raise InputError(f"adjacency has no channel {listing(absent)}. Use the study's spelling.")
    order = [names.index(name) for name in channels]
    return matrix[np.ix_(order, order)] != 0


@dataclass(frozen=True, eq=False)
class Axis:
    """Each row's value of the column `name`, and the number of the unbroken curve it lies on."""

    name: str
    values: Floats
    curves: Ints

    @classmethod
    def of(cls, a: pd.DataFrame, b: pd.DataFrame, time: str) -> "Axis":
        """Along `time`, or else along the only number that varies in `a`."""
        numbers = a.select_dtypes("number")
        varying = [name for name in numbers if numbers[name].nunique() > 1]
        name = varying[0] if len(varying) == 1 else time
        if name not in numbers:
            return cls("row", np.arange(len(a), dtype=float), np.arange(len(a)))
        values = numbers[name].to_numpy(dtype=float, na_value=np.nan)
        curves: Ints = np.zeros(len(a), dtype=np.int64)
        if pd.Series(values).dropna().duplicated().any():
            others = [frame[each] for frame in (a, b) for each in frame if each != name]
            curves = combine_codes([pd.factorize(other)[0] for other in others], len(a))
        order = np.lexsort((values, curves))
        steps, is_same = np.diff(values[order]), np.diff(curves[order]) == 0
        usual = steps[is_same & (steps > 0)]
        follows = is_same & (steps <= _LONGEST_STEP * (np.median(usual) if len(usual) else 0))
        curves[order] = np.r_[0, np.cumsum(~follows)]
        return cls(name, values, curves)

    def adjacency(self) -> Sparse:
        order = np.lexsort((self.values, self.curves))
        steps = np.flatnonzero(np.diff(self.curves[order]) == 0)
        entries = np.ones(len(steps)), (order[steps], order[steps + 1])
        onwards = sparse.csr_array(entries, shape=(len(order),) * 2)
        return onwards + onwards.T


def point_neighbours(channels: Bools, axis: Axis) -> Sparse:
    """Among the points (channel, row): the same channel a step away, or a neighbour at that row."""
    apart = channels & ~np.eye(len(channels), dtype=bool)
    return sparse.csr_array(sparse.kronsum(axis.adjacency(), sparse.csr_array(apart, dtype=float)))
