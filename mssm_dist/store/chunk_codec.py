"""Encoding and decoding chunks in our own layouts, several times as fast as Zarr's pipeline."""

from typing import Any, Literal, TypeAlias

import google_crc32c
import numpy as np
from numcodecs import VLenUTF8
from numpy.typing import NDArray
from zarr.codecs import TransposeCodec

from mssm_dist.store.groups import Array

Order: TypeAlias = Literal["C", "F"]

CHECKSUM_BYTES = 4
_CHECKSUM = {"name": "crc32c"}
_NUMBERS = [{"name": "bytes", "configuration": {"endian": "little"}}, _CHECKSUM]
_TEXT = [{"name": "vlen-utf8", "configuration": {}}, _CHECKSUM]


def is_text(dtype: np.dtype[Any]) -> bool:
    return dtype.kind in "OTU"


def transposition(ndim: int) -> TransposeCodec:
    return TransposeCodec(order=range(ndim)[::-1])


def chunk_shape(array: Array) -> tuple[int, ...]:
    return array.shards or array.chunks


def chunk_key(array: Array, index: tuple[int, ...]) -> str:
    return f"{array.path}/{array.metadata.encode_chunk_key(index)}"


def _codecs(array: Array) -> list[Any]:
    metadata: Any = array.metadata
    return [codec.to_dict() for codec in metadata.codecs]


def has_checksums(array: Array) -> bool:
    return _codecs(array)[-1] == _CHECKSUM


def raw_order(array: Array) -> Order | None:
    """The memory order of chunks that are bare values and a checksum. None for all others."""
    codecs = _codecs(array)
    if codecs in (_NUMBERS, _TEXT):
        return "C"
    return "F" if codecs == [transposition(array.ndim).to_dict(), *_NUMBERS] else None


def encode(values: NDArray[Any], dtype: np.dtype[Any]) -> bytes:
    """A whole chunk in the order "C"."""
    if is_text(dtype):
        body = bytes(VLenUTF8().encode(values.astype(object).ravel()))
    else:
        body = values.astype(dtype.newbyteorder("<"), copy=False).tobytes()
    return body + google_crc32c.value(body).to_bytes(CHECKSUM_BYTES, "little")


def decode(stored: NDArray[np.uint8], dtype: np.dtype[Any]) -> NDArray[Any]:
    """The values of a chunk, in one dimension."""
    body, checksum = stored[:-CHECKSUM_BYTES], stored[-CHECKSUM_BYTES:]
    if google_crc32c.value(body) != int.from_bytes(checksum.tobytes(), "little"):
        raise ValueError("The checksum does not match.")
    return VLenUTF8().decode(body) if is_text(dtype) else body.view(dtype.newbyteorder("<"))
