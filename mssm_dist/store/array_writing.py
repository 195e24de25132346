"""Writing arrays. Every chunk is written and ends in a checksum, so that damage can be seen."""

import json
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import zarr
from numpy.typing import DTypeLike, NDArray
from zarr.codecs import Crc32cCodec

from mssm_dist.store.array_reading import open_array
from mssm_dist.store.chunk_codec import chunk_key, encode, is_text, raw_order, transposition
from mssm_dist.store.folder import METADATA
from mssm_dist.store.groups import Array, folder_of

_BYTES_PER_CHUNK = 2**28


def create_array(
    group: zarr.Group,
    name: str,
    *,
    dims: Sequence[str],
    shape: Sequence[int],
    dtype: DTypeLike,
    chunks: Sequence[int] | None = None,
    attrs: Mapping[str, Any] | None = None,
    column_major: bool = False,
) -> Array:
    """Create an array with checksums, in one chunk by default. Text has the dtype `str`.

    The caller must write all of it, through the returned object: only that writes empty chunks.
    """
    dtype = np.dtype(dtype)
    return group.create_array(
        name,
        shape=tuple(shape),
        dtype=str if is_text(dtype) else dtype.newbyteorder("<"),
        chunks=tuple(max(1, min(pair)) for pair in zip(shape, chunks or shape, strict=True)),
        filters=[transposition(len(shape))] if column_major else None,
        compressors=[Crc32cCodec()],
        fill_value=_fill_value(dtype),
        dimension_names=tuple(dims),
        attributes=dict(attrs or {}),
        config={"write_empty_chunks": True},
    )


def _fill_value(dtype: np.dtype[Any]) -> Any:
    """An unlikely value, since other writers delete a chunk that holds nothing else."""
    if dtype.kind == "i":
        return np.iinfo(dtype).min
    return np.nan if dtype.kind == "f" else None


def write_array(
    group: zarr.Group,
    name: str,
    values: NDArray[Any],
    *,
    dims: Sequence[str],
    chunks: Sequence[int] | None = None,
    attrs: Mapping[str, Any] | None = None,
) -> None:
    """Create an array with checksums, and fill it."""
    array = create_array(
        group, name, dims=dims, shape=values.shape, dtype=values.dtype, chunks=chunks, attrs=attrs
    )
    if _has_row_chunks(array):
        folder_of(array).each(lambda i: _write_row(array, i, values[i : i + 1]), range(len(values)))
    elif values.size:
        array[...] = values


def write_part(group: zarr.Group, name: str, index: int, values: NDArray[Any]) -> None:
    """Replace the chunk at one place along the first axis of an array that exists."""
    array = open_array(group, name)
    if _has_row_chunks(array):
        _write_row(array, index, values)
    else:
        array.with_config({"write_empty_chunks": True})[index : index + 1] = values


def _has_row_chunks(array: Array) -> bool:
    return array.chunks == (1, *array.shape[1:]) and raw_order(array) == "C"


def _write_row(array: Array, index: int, values: NDArray[Any]) -> None:
    key = chunk_key(array, (index, *[0] * (array.ndim - 1)))
    folder_of(array).write(key, encode(values.reshape(array.chunks), array.dtype))


def put_bytes(group: zarr.Group, name: str, content: bytes | memoryview) -> None:
    """Store an array of bytes, with its metadata last. Several processes may put equal content."""
    folder, values = folder_of(group), np.frombuffer(content, np.uint8)
    length = max(1, min(len(values), _BYTES_PER_CHUNK))
    for index, start in enumerate(range(0, len(values), length)):
        chunk = values[start : start + length]
        if len(chunk) < length:
            chunk = np.pad(chunk, (0, length - len(chunk)))
        folder.write(f"{name}/c/{index}", encode(chunk, values.dtype))
    folder.write(f"{name}/{METADATA}", _bytes_metadata(len(values), length))


@lru_cache(maxsize=16)
def _bytes_metadata(size: int, length: int) -> bytes:
    group = zarr.create_group({}, zarr_format=3)
    array = create_array(group, "a", dims=["byte"], shape=[size], dtype=np.uint8, chunks=[length])
    return json.dumps(array.metadata.to_dict(), indent=2).encode()
