"""Where the rows of series meet their functions of time, when weights and coefficients change.

A matrix of `functions` has a row for each distinct time, and Tⱼ is its rows for series j.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from mssm_dist.arrays import Bools, Floats, Ints

# Small enough for a batch to stay in the processor's cache.
_ROWS_IN_BATCH = 1024
# Enough series for BLAS to run at full speed, and few enough to be of like length.
_SERIES_IN_BAND = 48
# A table pays while it is at most this many times as large as the rows.
_MOST_PADDING = 4
_MOST_PAIR_ENTRIES = 2**23


class Cells(Protocol):
    def curves(self, coef: Floats, functions: Floats) -> Floats:
        """Each Tⱼcⱼ, one after another, for the rows cⱼ of `coef`."""

    def sums(self, values: Floats, functions: Floats) -> Floats:
        """Each Tⱼ'vⱼ, as a row."""

    def kernels(self, weights: Floats, left: Floats, right: Floats) -> Floats:
        """Each Tⱼ'WⱼUⱼ, stacked, where T comes from `left` and U from `right`."""


def arrange(codes: Ints, bounds: Ints, n_functions: int) -> Cells:
    """`codes` number the rows' distinct times, and `bounds` says where each series starts."""
    n_times = int(codes.max()) + 1
    if _MOST_PADDING * n_times <= len(codes) and n_times * n_functions**2 <= _MOST_PAIR_ENTRIES:
        table = Table.of(codes, bounds)
        if table.size <= _MOST_PADDING * len(codes):
            return table
    return Batches(codes, bounds)


class _Band(NamedTuple):
    """Some series, the distinct times that they span, and their part of the table."""

    members: Ints
    times: slice
    cells: slice


@dataclass(frozen=True, eq=False)
class Table:
    """For series that share their times: a table of series by times, less its empty corners."""

    bands: list[_Band]
    cells: Ints
    n_series: int

    @classmethod
    def of(cls, codes: Ints, bounds: Ints) -> "Table":
        low = np.minimum.reduceat(codes, bounds[:-1])
        high = np.maximum.reduceat(codes, bounds[:-1]) + 1
        order, origins = np.lexsort((low, high)), np.empty(len(low), dtype=np.int64)
        bands, size = [], 0
        for members in np.array_split(order, -(-len(order) // _SERIES_IN_BAND)):
            first, last = int(low[members].min()), int(high[members].max())
            origins[members] = size + (last - first) * np.arange(len(members)) - first
            start, size = size, size + (last - first) * len(members)
            bands.append(_Band(members, slice(first, last), slice(start, size)))
        return cls(bands, np.repeat(origins, np.diff(bounds)) + codes, len(order))

    @property
    def size(self) -> int:
        return self.bands[-1].cells.stop

    def curves(self, coef: Floats, functions: Floats) -> Floats:
        table = np.empty(self.size)
        for members, times, cells in self.bands:
            np.matmul(coef[members], functions[times].T, out=table[cells].reshape(len(members), -1))
        return table.take(self.cells)

    def sums(self, values: Floats, functions: Floats) -> Floats:
        table = np.bincount(self.cells, values, self.size)
        sums = np.empty((self.n_series, functions.shape[1]))
        for members, times, cells in self.bands:
            sums[members] = table[cells].reshape(len(members), -1) @ functions[times]
        return sums

    def kernels(self, weights: Floats, left: Floats, right: Floats) -> Floats:
        """The sums of all products of two functions, each of which is formed once."""
        pairs = np.arange(left.shape[1] * right.shape[1]).reshape(left.shape[1], -1)
        needed = np.minimum(pairs, pairs.T) if left is right else pairs
        distinct, places = np.unique(needed, return_inverse=True)
        a, b = np.divmod(distinct, right.shape[1])
        return self.sums(weights, (left.T[a] * right.T[b]).T).take(places, axis=1)


class Batch(NamedTuple):
    """Series of like length, padded to one length with repeats of their first row."""

    members: Ints
    rows: Ints
    is_real: Bools


def padded_batches(bounds: Ints, series: Ints) -> Iterator[Batch]:
    lengths = np.diff(bounds)
    series = series[np.argsort(-lengths[series], kind="stable")]
    done = 0
    while done < len(series):
        longest = lengths[series[done]]
        members = series[done : done + max(1, _ROWS_IN_BATCH // longest)]
        real = np.arange(longest) < lengths[members, None]
        yield Batch(members, bounds[members, None] + np.arange(longest) * real, real)
        done += len(members)


@dataclass(frozen=True, eq=False)
class Batches:
    """For series with times of their own."""

    codes: Ints
    bounds: Ints

    def curves(self, coef: Floats, functions: Floats) -> Floats:
        values = np.empty(len(self.codes))
        for members, rows, _ in self._batches:
            padded = functions.take(self.codes[rows], axis=0) @ coef[members, :, None]
            values[rows] = padded[:, :, 0]
        return values

    def sums(self, values: Floats, functions: Floats) -> Floats:
        shape = len(self.bounds) - 1, len(functions)
        return sparse.csr_array((values, self.codes, self.bounds), shape=shape) @ functions

    def kernels(self, weights: Floats, left: Floats, right: Floats) -> Floats:
        kernels = np.empty((len(self.bounds) - 1, left.shape[1], right.shape[1]))
        for members, rows, is_real in self._batches:
            first = left.take(self.codes[rows], axis=0)
            second = first if left is right else right.take(self.codes[rows], axis=0)
            kernels[members] = first.mT @ (second * (weights[rows] * is_real)[:, :, None])
        return kernels

    @cached_property
    def _batches(self) -> list[Batch]:
        return list(padded_batches(self.bounds, np.arange(len(self.bounds) - 1)))
