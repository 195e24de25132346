"""Reading arrays, with every chunk checked, and their digest."""

import hashlib
import itertools
import json
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray

from mssm_dist.store.chunk_codec import (
    CHECKSUM_BYTES,
    Order,
    chunk_key,
    chunk_shape,
    decode,
    has_checksums,
    is_text,
    raw_order,
)
from mssm_dist.store.connection import UnreachableStoreError
from mssm_dist.store.folder import METADATA
from mssm_dist.store.groups import Array, damaged, folder_of


def open_array(group: zarr.Group, name: str) -> Array:
    """An array that the store must have."""
    try:
        array = group[name]
    except UnreachableStoreError:
        raise
    except (KeyError, ValueError, TypeError) as error:
        raise damaged(group, f"the array {name!r} is missing or unreadable") from error
    if not isinstance(array, zarr.Array):
        raise damaged(group, f"{name!r} is not an array")
    return array


def read(array: Array, *window: slice) -> NDArray[Any]:
    """Read an array, or consecutive entries of its leading axes. Text comes as `str` objects.

    Zarr itself would return fill values for a missing chunk, and not name a corrupt one.
    """
    padded = (*window, *[slice(None)] * (array.ndim - len(window)))
    spans = [range(size)[part] for size, part in zip(array.shape, padded, strict=True)]
    if any(span.step != 1 for span in spans):
        raise ValueError("Only consecutive entries can be read.")
    dtype = object if is_text(array.dtype) else array.dtype
    order = raw_order(array)
    values = np.empty([len(span) for span in spans], dtype=dtype, order=order or "C")

    def fill(overlaps: tuple[_Overlap, ...]) -> None:
        chunk = _read_chunk(array, tuple(overlap.chunk for overlap in overlaps), order)
        source = tuple(overlap.source for overlap in overlaps)
        values[tuple(overlap.target for overlap in overlaps)] = chunk[source]

    folder_of(array).each(fill, itertools.product(*map(_overlaps, spans, chunk_shape(array))))
    return values


@dataclass(frozen=True)
class _Overlap:
    """Along one axis: where a part of a window lies in its chunk, and where in the window."""

    chunk: int
    source: slice
    target: slice


def _overlaps(span: range, length: int) -> Iterator[_Overlap]:
    start = span.start
    while start < span.stop:
        chunk, offset = divmod(start, length)
        count = min(length - offset, span.stop - start)
        done = start - span.start
        yield _Overlap(chunk, slice(offset, offset + count), slice(done, done + count))
        start += count


def _read_chunk(array: Array, index: tuple[int, ...], order: Order | None) -> NDArray[Any]:
    folder, key, shape = folder_of(array), chunk_key(array, index), chunk_shape(array)
    try:
        if order and (stored := folder.read(key)) is not None:
            return decode(stored, array.dtype).reshape(shape, order=order)
        if not order and folder.has(key):
            region = tuple(slice(i * n, (i + 1) * n) for i, n in zip(index, shape, strict=True))
            return np.asarray(array[region])
    except UnreachableStoreError:
        raise
    except (ValueError, RuntimeError) as error:
        raise damaged(array, f"the chunk {key} is corrupt") from error
    raise damaged(array, f"the chunk {key} is missing")


def digest(group: zarr.Group, names: Iterable[str], ignored: Sequence[str] = ()) -> str:
    """A digest of the named arrays and the attributes not `ignored`, wherever the store lies.

    A chunk that ends in a checksum counts by that alone, so little is read.
    """
    attrs = {key: value for key, value in group.attrs.items() if key not in ignored}
    total = hashlib.sha256(json.dumps(attrs, sort_keys=True).encode())
    for name in names:
        array = open_array(group, name)
        described = [name, array.shape, chunk_shape(array), array.attrs.asdict()]
        total.update(json.dumps([*described, _stated_type(array)], sort_keys=True).encode())
        total.update(b"".join(_chunk_digests(array)))
    return total.hexdigest()


def _stated_type(array: Array) -> Any:
    """The data type as the store spells it, which no release of Zarr can change."""
    stored = folder_of(array).read(f"{array.path}/{METADATA}")
    if stored is None:
        raise damaged(array, f"the array {array.path!r} is missing or unreadable")
    return json.loads(stored.tobytes())["data_type"]


def _chunk_digests(array: Array) -> list[bytes]:
    folder, last = folder_of(array), CHECKSUM_BYTES if has_checksums(array) else None

    def chunk_digest(index: tuple[int, ...]) -> bytes:
        stored = folder.read(chunk_key(array, index), last)
        return b"missing" if stored is None else hashlib.sha256(stored.data).digest()

    sizes = zip(array.shape, chunk_shape(array), strict=True)
    grid = [range(-(-size // length)) for size, length in sizes]
    return folder.each(chunk_digest, itertools.product(*grid))
