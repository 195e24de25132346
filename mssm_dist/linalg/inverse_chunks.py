"""The diagonal of (LL')⁻¹ from column chunks of L⁻¹, and where those chunks are computed."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import TypeAlias

import numpy as np

from mssm_dist.arrays import Floats, Sparse, slices

ChunkWork: TypeAlias = Callable[[Sparse, range], Floats]
ChunkMap: TypeAlias = Callable[[ChunkWork, Sparse, Sequence[range]], Iterable[Floats]]
"""Gives `work(lower, columns)` for each range of columns, in their order."""

_FEWEST_COLUMNS = 256
_MOST_CHUNKS = 64


def column_lengths(lower: Sparse, columns: range) -> Floats:
    """The squared lengths of some columns of L⁻¹, of which only a few exist at any time."""
    from mssm_dist.linalg import kernels

    units = np.arange(len(columns) + 1), np.asarray(columns, dtype=np.int64), np.ones(len(columns))
    return kernels.squared_lengths(lower.indptr, lower.indices, lower.data, *units)


def in_turn(work: ChunkWork, lower: Sparse, chunks: Sequence[range]) -> list[Floats]:
    return [work(lower, columns) for columns in chunks]


def in_threads(work: ChunkWork, lower: Sparse, chunks: Sequence[range]) -> list[Floats]:
    n_cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with ThreadPoolExecutor(n_cores) as pool:
        return list(pool.map(partial(work, lower), chunks))


_chunk_map: ContextVar[ChunkMap] = ContextVar("chunk_map", default=in_threads)


@contextmanager
def chunks_mapped_by(chunk_map: ChunkMap) -> Iterator[None]:
    """Within this block and this thread, `chunk_map` computes the chunks of every sparse factor."""
    token = _chunk_map.set(chunk_map)
    try:
        yield
    finally:
        _chunk_map.reset(token)


def inverse_diagonal(lower: Sparse) -> Floats:
    size = lower.shape[0]
    step = max(_FEWEST_COLUMNS, -(-size // _MOST_CHUNKS))
    chunks = [range(size)[run] for run in slices(size, step)]
    return np.concatenate(list(_chunk_map.get()(column_lengths, lower, chunks)))
