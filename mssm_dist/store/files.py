"""What all our Zarr stores share, and all their access to the file system.

A store is a Zarr 3 group whose attributes give its kind and its format version. Every chunk is
written, and ends in a checksum, so that damage can be told from data.
"""

import hashlib
import itertools
import json
import os
import re
import shutil
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, TypeAlias

import google_crc32c
import numpy as np
import zarr
from numpy.typing import DTypeLike, NDArray
from zarr.codecs import Crc32cCodec, TransposeCodec
from zarr.core.sync import sync

from mssm_dist.errors import InputError

Location: TypeAlias = str | os.PathLike[str]
Array: TypeAlias = "zarr.Array[Any]"
_Order: TypeAlias = Literal["C", "F"]

KIND_KEY = "mssm_dist_kind"
VERSION_KEY = "format_version"

_METADATA = "zarr.json"
_CHECKSUM_BYTES = 4
_BYTES_PER_CHUNK = 2**28
# Metadata, chunks, Zarr's unfinished writes, and what file managers leave in any folder.
_DISPOSABLE = re.compile(r"zarr\.json|c|\d+|.*\.partial|\.DS_Store|\._.*|Thumbs\.db|desktop\.ini")


class DamagedStoreError(InputError):
    """A part of a store is missing, corrupt or at odds with the rest."""


@dataclass(frozen=True)
class Format:
    """A kind of store, and the newest version of it that this release reads and writes."""

    kind: str
    version: int


def locate(path: Location) -> str:
    """The absolute form of `path`, which names the same place in every process."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise InputError(f"Expected the path of a store, such as 'study.zarr', not {path!r}.")
    if re.match(r"\w{2,}://", os.fspath(path)):
        raise InputError("A store must be a folder on a file system, and cannot be a URL.")
    return str(Path(path).expanduser().resolve())


def beside(place: str, relative: str) -> str:
    """The place that a relative path names, as seen from `place`."""
    return locate(Path(place, relative))


def kind_at(path: Location) -> str | None:
    """The kind of the store at `path`, or None if no store of ours is there."""
    try:
        kind = json.loads(Path(locate(path), _METADATA).read_bytes())["attributes"][KIND_KEY]
    except (OSError, ValueError, KeyError, TypeError):
        return None
    return kind if isinstance(kind, str) else None


def open_store(path: Location, expected: Format, *, writable: bool = False) -> zarr.Group:
    """Open a store, having checked its kind and its format version."""
    place = locate(path)
    kind = kind_at(place)
    if kind is None:
        raise InputError(f"There is no {expected.kind} store at {place}: {_contents(Path(place))}.")
    if kind != expected.kind:
        raise InputError(f"{place} is a {kind} store, not a {expected.kind} store.")
    try:
        group = zarr.open_group(Path(place), mode="r+" if writable else "r", use_consolidated=False)
    except (ValueError, KeyError, TypeError) as error:
        raise DamagedStoreError(f"{place} is damaged: {_METADATA} is corrupt.") from error
    version = group.attrs.get(VERSION_KEY)
    if not isinstance(version, int) or version < 1:
        raise damaged(group, "it has no format version")
    if version > expected.version:
        raise InputError(
            f"{place} has {kind} format {version}, and this release reads formats up to "
            f"{expected.version}. Upgrade mssm-dist to open it."
        )
    return group


def _contents(place: Path) -> str:
    """What is at a place that holds no store of ours."""
    if not os.path.lexists(place):
        return "the path does not exist"
    if not place.is_dir():
        return "it is a file"
    if not os.access(place, os.R_OK | os.X_OK):
        return "it is a folder that you may not read"
    if (place / _METADATA).exists():
        return f"its {_METADATA} is unfinished, damaged, or not written by mssm-dist"
    return "it is a folder of other files" if any(place.iterdir()) else "it is an empty folder"


def damaged(node: "zarr.Group | Array", problem: str) -> DamagedStoreError:
    """The error for a problem in the store that `node` is a part of."""
    return DamagedStoreError(
        f"{_root(node)} is damaged: {problem}. Restore it from a copy, or make it again."
    )


def _root(node: "zarr.Group | Array") -> Path:
    assert isinstance(node.store, zarr.storage.LocalStore)
    return node.store.root


def check_vacant(path: Location, written: Format, *, overwrite: bool) -> None:
    """Refuse a path at which a new store would destroy what it must not."""
    place = Path(locate(path))
    with _writing_to(place):
        if not place.exists() or (place.is_dir() and not any(place.iterdir())):
            return
    kind = kind_at(place)
    if kind != written.kind:
        found = f"it is a {kind} store" if kind else _contents(place)
        raise InputError(
            f"{place} already exists, and {found}. Choose another path: "
            f"overwrite replaces only a {written.kind} store."
        )
    if not overwrite:
        raise InputError(
            f"{place} already holds a {kind} store. Choose another path, or replace it with "
            "overwrite=True (--overwrite on the command line)."
        )
    if stranger := next(_strangers(place), None):
        raise InputError(
            f"{stranger} is no part of the {kind} store around it, and overwrite would remove it. "
            "Move it away, or choose another path."
        )


def _strangers(place: Path) -> Iterator[Path]:
    """The files and stores that someone has put inside a store."""
    yield from (child for child in place.iterdir() if child.is_dir() and kind_at(child))
    for folder, _, names in os.walk(place):
        yield from (Path(folder, name) for name in names if not _DISPOSABLE.fullmatch(name))


@contextmanager
def building(path: Location, written: Format, *, overwrite: bool) -> Iterator[zarr.Group]:
    """Yield an empty group beside `path`, and move it there if the block succeeds.

    The kind is written last, so what a killed process leaves behind does not open as a store.
    """
    place = Path(locate(path))
    check_vacant(place, written, overwrite=overwrite)
    draft = _sibling(place, "partial")
    with _writing_to(place):
        draft.mkdir(parents=True)
    try:
        yield zarr.create_group(draft, zarr_format=3)
        stamp = {KIND_KEY: written.kind, VERSION_KEY: written.version}
        zarr.open_group(draft, mode="r+").update_attributes(stamp)
        check_vacant(place, written, overwrite=overwrite)
        with _writing_to(place):
            _move_into_place(draft, place)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _sibling(place: Path, suffix: str) -> Path:
    return place.with_name(f"{place.name}.{uuid.uuid4().hex[:8]}.{suffix}")


@contextmanager
def _writing_to(place: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot write {place}: {error.strerror}.") from error


def _move_into_place(draft: Path, place: Path) -> None:
    old = _sibling(place, "replaced")
    try:
        if place.exists():
            place.rename(old)
        draft.rename(place)
    except BaseException:
        if old.exists() and not place.exists():
            old.rename(place)
        raise
    # Without its metadata, a store whose removal is cut short does not look whole.
    (old / _METADATA).unlink(missing_ok=True)
    shutil.rmtree(old, ignore_errors=True)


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
        dtype=str if dtype.kind in "OTU" else dtype.newbyteorder("<"),
        chunks=tuple(max(1, min(pair)) for pair in zip(shape, chunks or shape, strict=True)),
        filters=[_transposition(len(shape))] if column_major else None,
        compressors=[Crc32cCodec()],
        fill_value=_fill_value(dtype),
        dimension_names=tuple(dims),
        attributes=dict(attrs or {}),
        config={"write_empty_chunks": True},
    )


def _transposition(ndim: int) -> TransposeCodec:
    return TransposeCodec(order=range(ndim)[::-1])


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
    if values.size:
        array[...] = values


def write_part(group: zarr.Group, name: str, index: int, values: NDArray[Any]) -> None:
    """Replace the chunk at one place along the first axis of an array that exists."""
    open_array(group, name).with_config({"write_empty_chunks": True})[index : index + 1] = values


def put_bytes(group: zarr.Group, name: str, content: bytes) -> None:
    """Store an array of bytes, with its metadata last. Several processes may put equal content."""
    draft: dict[str, Any] = {}
    values = np.frombuffer(content, np.uint8)
    in_memory = zarr.create_group(draft, zarr_format=3)
    write_array(in_memory, "bytes", values, dims=["byte"], chunks=[_BYTES_PER_CHUNK])
    for key in sorted(key for key in draft if key.startswith("bytes/")):
        sync(group.store.set(name + key.removeprefix("bytes"), draft[key]))


def open_array(group: zarr.Group, name: str) -> Array:
    """An array that the store must have."""
    try:
        array = group[name]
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
    dtype = object if array.dtype.kind in "OTU" else array.dtype
    order = _raw_order(array)
    values = np.empty([len(span) for span in spans], dtype=dtype, order=order or "C")
    for pieces in itertools.product(*map(_pieces, spans, _chunk_shape(array))):
        chunk = _read_chunk(array, tuple(piece.chunk for piece in pieces), order)
        source = tuple(piece.source for piece in pieces)
        values[tuple(piece.target for piece in pieces)] = chunk[source]
    return values


@dataclass(frozen=True)
class _Piece:
    """Along one axis: where a part of a window lies in its chunk, and where in the window."""

    chunk: int
    source: slice
    target: slice


def _pieces(span: range, length: int) -> Iterator[_Piece]:
    start = span.start
    while start < span.stop:
        chunk, offset = divmod(start, length)
        count = min(length - offset, span.stop - start)
        done = start - span.start
        yield _Piece(chunk, slice(offset, offset + count), slice(done, done + count))
        start += count


def _chunk_shape(array: Array) -> tuple[int, ...]:
    return array.shards or array.chunks


def _codecs(array: Array) -> list[Any]:
    metadata: Any = array.metadata
    return [codec.to_dict() for codec in metadata.codecs]


def _raw_order(array: Array) -> _Order | None:
    """The memory order of chunks that are bare numbers and a checksum. None for all others."""
    raw = [{"name": "bytes", "configuration": {"endian": "little"}}, {"name": "crc32c"}]
    if _codecs(array) == raw:
        return "C"
    return "F" if _codecs(array) == [_transposition(array.ndim).to_dict(), *raw] else None


def _chunk_key(array: Array, index: tuple[int, ...]) -> str:
    return f"{array.path}/{array.metadata.encode_chunk_key(index)}"


def _read_chunk(array: Array, index: tuple[int, ...], order: _Order | None) -> NDArray[Any]:
    key, shape = _chunk_key(array, index), _chunk_shape(array)
    file = _root(array) / key
    if not file.is_file():
        raise damaged(array, f"the chunk {key} is missing")
    try:
        if order:
            return _decode(np.fromfile(file, dtype=np.uint8), array.dtype).reshape(
                shape, order=order
            )
        region = tuple(slice(i * n, (i + 1) * n) for i, n in zip(index, shape, strict=True))
        return np.asarray(array[region])
    except (ValueError, RuntimeError) as error:
        raise damaged(array, f"the chunk {key} is corrupt") from error


def _decode(stored: NDArray[np.uint8], dtype: np.dtype[Any]) -> NDArray[Any]:
    """Undo the codecs `bytes` and `crc32c`, several times as fast as Zarr's pipeline."""
    body, checksum = stored[:-_CHECKSUM_BYTES], stored[-_CHECKSUM_BYTES:]
    if google_crc32c.value(body) != int.from_bytes(checksum.tobytes(), "little"):
        raise ValueError("The checksum does not match.")
    return body.view(dtype.newbyteorder("<"))


def digest(group: zarr.Group, names: Iterable[str]) -> str:
    """A digest of a group's attributes and of the named arrays, wherever the store lies.

    A chunk that ends in a checksum counts by that alone, so little is read.
    """
    total = hashlib.sha256(json.dumps(group.attrs.asdict(), sort_keys=True).encode())
    for name in names:
        array = open_array(group, name)
        shape = _chunk_shape(array)
        described = [name, array.shape, shape, array.attrs.asdict()]
        stated = json.loads((_root(array) / array.path / _METADATA).read_bytes())["data_type"]
        total.update(json.dumps([*described, stated], sort_keys=True).encode())
        summed = _codecs(array)[-1]["name"] == "crc32c"
        grid = [range(-(-size // length)) for size, length in zip(array.shape, shape, strict=True)]
        for index in itertools.product(*grid):
            total.update(_chunk_digest(_root(array) / _chunk_key(array, index), summed=summed))
    return total.hexdigest()


def _chunk_digest(file: Path, *, summed: bool) -> bytes:
    try:
        with file.open("rb") as stream:
            if summed:
                stream.seek(max(0, stream.seek(0, os.SEEK_END) - _CHECKSUM_BYTES))
            return hashlib.sha256(stream.read()).digest()
    except FileNotFoundError:
        return b"missing"
