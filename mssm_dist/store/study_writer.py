"""Write a study in bounded memory, from one block of its rows after another."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import zarr
from numpy.typing import NDArray

from mssm_dist.arrays import Floats, Ints
from mssm_dist.store import files
from mssm_dist.store.study_format import (
    CHANNELS,
    LABELS,
    LENGTHS,
    LEVELS,
    NOTES,
    ORDERED,
    POSITIONS,
    SAMPLE,
    SIGNAL,
    STARTS,
    STRETCHES,
    STUDY,
    Column,
    ImportNotes,
    Manifest,
    Placement,
    Variable,
    array_names,
)
from mssm_dist.terms.series import SERIES

Values: TypeAlias = NDArray[Any] | pd.Categorical
"""A column: int64 or float64 numbers, or a factor whose levels are text."""

# One float32 chunk is 1 MiB: few enough files to read a whole head at the speed of memory, while
# one channel costs an eighth of 64. Noise hardly compresses, so no chunk is compressed.
# Channels lie one after another within a chunk, which makes joining chunks four times as fast.
SIGNAL_CHUNKS = (2**15, 8)
COLUMN_CHUNKS = (2**17,)


@dataclass(frozen=True)
class Places:
    """Where the series lie in their recordings, as `Placement` describes."""

    placement: Placement
    stretches: Ints
    starts: Ints


@dataclass(frozen=True)
class StudyMetadata:
    """Everything in a study that does not vary by sample."""

    series_keys: tuple[str, ...]
    time: str
    channels: tuple[str, ...]
    labels: Sequence[str]
    lengths: Ints
    per_series: Mapping[str, Values]
    positions: Floats | None = None
    """Shape (n_channels, 3)."""
    units: Mapping[str, str] = field(default_factory=dict)
    """By the name of a column or `eeg`, where known."""
    places: Places | None = None


@dataclass(frozen=True)
class Block:
    """Consecutive rows of a study. All blocks have the same columns, dtypes and levels."""

    per_sample: Mapping[str, Values]
    signal: Floats
    """Shape (rows, n_channels)."""


@dataclass(frozen=True)
class Contents:
    """An importer's output, ready for `write_study`."""

    metadata: StudyMetadata
    blocks: Iterable[Block]
    notes: ImportNotes


def write_study(
    path: files.Location,
    metadata: StudyMetadata,
    blocks: Iterable[Block],
    *,
    overwrite: bool,
    notes: ImportNotes | None = None,
) -> None:
    """Write a study whose rows come series by series, each series in the order of time."""
    with files.building(path, STUDY, overwrite=overwrite) as group:
        blocks = iter(blocks)
        first = next(blocks)
        tables = {SERIES: metadata.per_series, SAMPLE: first.per_sample}
        arrays = array_names([*metadata.per_series, *first.per_sample])
        columns = tuple(Column(name, arrays[name], dim) for dim in tables for name in tables[dim])
        manifest = Manifest(
            metadata.series_keys,
            metadata.time,
            columns,
            has_signal=bool(metadata.channels),
            has_positions=metadata.positions is not None,
            units=dict(metadata.units),
            placement=None if metadata.places is None else metadata.places.placement,
        )
        group.update_attributes(manifest.to_attrs() | ({NOTES: asdict(notes)} if notes else {}))
        _write_metadata(group, metadata, arrays)
        _write_rows(group, metadata, arrays, first, blocks)


def _write_metadata(group: zarr.Group, metadata: StudyMetadata, arrays: Mapping[str, str]) -> None:
    _write_variable(group, LABELS, np.array(metadata.labels, dtype=object))
    _write_variable(group, LENGTHS, metadata.lengths.astype(np.int64))
    if metadata.channels:
        _write_variable(group, CHANNELS, np.array(metadata.channels, dtype=object))
    if metadata.positions is not None:
        write_positions(group, metadata.positions)
    if metadata.places is not None:
        _write_variable(group, STRETCHES, metadata.places.stretches.astype(np.int64))
        _write_variable(group, STARTS, metadata.places.starts.astype(np.int64))
    for name, values in metadata.per_series.items():
        _create_column(group, arrays[name], SERIES, len(values), values)[:] = _stored(values)


def write_positions(group: zarr.Group, positions: Floats) -> None:
    attrs = {"description": POSITIONS.meaning, "units": "m"}
    files.write_array(group, POSITIONS.name, positions, dims=POSITIONS.dims, attrs=attrs)


def _write_variable(group: zarr.Group, variable: Variable, values: NDArray[Any]) -> None:
    attrs = {"description": variable.meaning}
    files.write_array(
        group, variable.name, values, dims=variable.dims, chunks=COLUMN_CHUNKS, attrs=attrs
    )


def _write_rows(
    group: zarr.Group,
    metadata: StudyMetadata,
    arrays: Mapping[str, str],
    first: Block,
    others: Iterable[Block],
) -> None:
    n_samples = int(metadata.lengths.sum())
    writers = {
        name: _ChunkWriter(_create_column(group, arrays[name], SAMPLE, n_samples, values))
        for name, values in first.per_sample.items()
    }
    if metadata.channels:
        writers[SIGNAL.name] = _ChunkWriter(_create_signal(group, n_samples, first.signal))
    for block in itertools.chain([first], others):
        parts = {**block.per_sample, SIGNAL.name: block.signal}
        for name, writer in writers.items():
            writer.append(_stored(parts[name]))
    for writer in writers.values():
        writer.finish()


def _create_column(group: zarr.Group, name: str, dim: str, size: int, like: Values) -> files.Array:
    attrs = {}
    if isinstance(like, pd.Categorical):
        attrs = {LEVELS: list(like.categories), ORDERED: bool(like.ordered)}
    dtype = _stored(like[:0]).dtype
    return files.create_array(
        group, name, dims=(dim,), shape=(size,), dtype=dtype, chunks=COLUMN_CHUNKS, attrs=attrs
    )


def _create_signal(group: zarr.Group, n_samples: int, like: Floats) -> files.Array:
    return files.create_array(
        group,
        SIGNAL.name,
        dims=SIGNAL.dims,
        shape=(n_samples, like.shape[1]),
        dtype=like.dtype,
        chunks=SIGNAL_CHUNKS,
        attrs={"description": SIGNAL.meaning},
        column_major=True,
    )


def _stored(values: Values) -> NDArray[Any]:
    return values.codes.astype(np.int32) if isinstance(values, pd.Categorical) else values


class _ChunkWriter:
    """Fills an array from its first row on, and writes each chunk once."""

    def __init__(self, array: files.Array) -> None:
        self._array = array
        self._buffer = np.empty((array.chunks[0], *array.shape[1:]), array.dtype, order="F")
        self._n_buffered = 0
        self._n_written = 0

    def append(self, rows: NDArray[Any]) -> None:
        while len(rows):
            count = min(len(rows), len(self._buffer) - self._n_buffered)
            self._buffer[self._n_buffered : self._n_buffered + count] = rows[:count]
            self._n_buffered += count
            rows = rows[count:]
            if self._n_buffered == len(self._buffer):
                self._flush()

    def finish(self) -> None:
        given, expected = self._n_written + self._n_buffered, self._array.shape[0]
        if given != expected:
            raise ValueError(f"{self._array.path!r} got {given} rows in place of {expected}.")
        self._flush()

    def _flush(self) -> None:
        stop = self._n_written + self._n_buffered
        self._array[self._n_written : stop] = self._buffer[: self._n_buffered]
        self._n_written, self._n_buffered = stop, 0
