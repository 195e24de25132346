"""Opening, creating and replacing whole stores, at a path or a URL.

A store is a Zarr 3 group whose attributes give its kind and its format version.
"""

import json
import posixpath
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import zarr

from mssm_dist.errors import InputError
from mssm_dist.store.connection import UnreachableStoreError
from mssm_dist.store.folder import METADATA, NO_ROOM, Folder, LocalFolder
from mssm_dist.store.folder_store import FolderStore
from mssm_dist.store.locations import Location, is_url, locate
from mssm_dist.store.remote_folder import RemoteFolder

Array: TypeAlias = "zarr.Array[Any]"

KIND_KEY = "mssm_dist_kind"
VERSION_KEY = "format_version"
# Holds the kind in place of KIND_KEY while a store is being copied to its URL.
_UNFINISHED_KEY = "mssm_dist_unfinished"

_STATES = {
    "absent": "the path does not exist",
    "empty": "it is an empty folder",
    "occupied": "it is a folder of other files",
    "file": "it is a file",
    "forbidden": "it is a folder that you may not read",
}
# Metadata, chunks, Zarr's unfinished writes, and what file managers leave in any folder.
_DISPOSABLE = re.compile(r"zarr\.json|c|\d+|.*\.partial|\.DS_Store|\._.*|Thumbs\.db|desktop\.ini")


class DamagedStoreError(InputError):
    """A part of a store is missing, corrupt or at odds with the rest."""


@dataclass(frozen=True)
class Format:
    """A kind of store, and the newest version of it that this release reads and writes."""

    kind: str
    version: int


def _folder_at(path: Location) -> Folder:
    place = locate(path)
    return RemoteFolder(place) if is_url(place) else LocalFolder(Path(place))


def folder_of(node: "zarr.Group | Array") -> Folder:
    """The folder of the store that `node` is a part of."""
    assert isinstance(node.store, FolderStore)
    return node.store.folder


def kind_at(path: Location) -> str | None:
    """The kind of the store at `path`, or None if no store of ours is there."""
    return _kind(_metadata(_folder_at(path)))


def _metadata(folder: Folder, key: str = METADATA) -> Any:
    try:
        content = folder.read(key)
        return None if content is None else json.loads(content.tobytes())
    except UnreachableStoreError:
        raise
    except (OSError, ValueError):
        return None


def _kind(metadata: Any, attribute: str = KIND_KEY) -> str | None:
    try:
        kind = metadata["attributes"][attribute]
    except (KeyError, TypeError):
        return None
    return kind if isinstance(kind, str) else None


def open_store(path: Location, expected: Format, *, writable: bool = False) -> zarr.Group:
    """Open a store, having checked its kind and its format version."""
    place = _folder_at(path)
    metadata = _metadata(place)
    kind = _kind(metadata)
    if kind is None:
        raise InputError(
            f"There is no {expected.kind} store at {place}: {_describe_contents(place)}."
        )
    if kind != expected.kind:
        raise InputError(f"{place} is a {kind} store, not a {expected.kind} store.")
    # Consolidated metadata, which another program may have added, goes stale.
    metadata.pop("consolidated_metadata", None)
    store = zarr.storage.StorePath(FolderStore(place, read_only=not writable))
    try:
        group = zarr.Group(zarr.AsyncGroup.from_dict(store, metadata))
    except (ValueError, KeyError, TypeError, AssertionError) as error:
        raise DamagedStoreError(f"{place} is damaged: {METADATA} is corrupt.") from error
    version = group.attrs.get(VERSION_KEY)
    if not isinstance(version, int) or version < 1:
        raise damaged(group, "it has no format version")
    if version > expected.version:
        raise InputError(
            f"{place} has {kind} format {version}, and this release reads formats up to "
            f"{expected.version}. Upgrade mssm-dist to open it."
        )
    return group


def _describe_contents(place: Folder) -> str:
    """What is at a place that holds no store of ours."""
    state = place.state()
    if state != "occupied" or not place.has(METADATA):
        return _STATES[state]
    if kind := _kind(_metadata(place), _UNFINISHED_KEY):
        return f"it is a {kind} store whose writing is under way or was cut short"
    return f"its {METADATA} is unfinished, damaged, or not written by mssm-dist"


def damaged(node: "zarr.Group | Array", problem: str) -> DamagedStoreError:
    """The error for a problem in the store that `node` is a part of."""
    return DamagedStoreError(
        f"{folder_of(node)} is damaged: {problem}. Restore it from a copy, or make it again."
    )


def check_vacant(path: Location, written: Format, *, overwrite: bool) -> None:
    """Refuse a path at which a new store would destroy what it must not."""
    place = _folder_at(path)
    metadata = _metadata(place)
    if metadata is None and place.state() in ("absent", "empty"):
        return
    whole = _kind(metadata)
    kind = whole or _kind(metadata, _UNFINISHED_KEY)
    if kind != written.kind:
        found = f"it is a {kind} store" if kind else _describe_contents(place)
        raise InputError(
            f"{place} already exists, and {found}. Choose another path: "
            f"overwrite replaces only a {written.kind} store."
        )
    if not overwrite:
        raise InputError(
            f"{place} already holds {'a' if whole else 'an unfinished'} {kind} store. Choose "
            "another path, or replace it with overwrite=True (--overwrite on the command line)."
        )
    if foreign := next(_foreign_files(place), None):
        raise InputError(
            f"{place}/{foreign} is no part of the {kind} store around it, and overwrite would "
            "remove it. Move it away, or choose another path."
        )


def _foreign_files(place: Folder) -> Iterator[str]:
    """The files and stores that someone has put inside a store."""
    yield from (name for name in place.children() if _kind(_metadata(place, f"{name}/{METADATA}")))
    keys = place.keys()
    yield from (key for key in keys if not _DISPOSABLE.fullmatch(posixpath.basename(key)))


@contextmanager
def building(path: Location, written: Format, *, overwrite: bool) -> Iterator[zarr.Group]:
    """Yield an empty group beside `path`, and move it there if the block succeeds.

    The kind is written last, so what a killed process leaves behind does not open as a store.
    """
    place = _folder_at(path)
    check_vacant(path, written, overwrite=overwrite)
    draft = place.draft()
    try:
        yield zarr.create_group(FolderStore(draft), zarr_format=3)
        stamp = {KIND_KEY: written.kind, VERSION_KEY: written.version}
        draft.write(METADATA, _group_metadata(_metadata(draft)["attributes"] | stamp))
        check_vacant(path, written, overwrite=overwrite)
    except BaseException as error:
        draft.discard()
        if isinstance(error, OSError) and error.errno in NO_ROOM:
            raise InputError(
                f"Cannot write {place}: {error.strerror}. Make room on the disk, or choose another."
            ) from error
        raise
    place.replace_with(draft, _group_metadata({_UNFINISHED_KEY: written.kind}))


def _group_metadata(attributes: dict[str, Any]) -> bytes:
    metadata = {"attributes": attributes, "zarr_format": 3, "node_type": "group"}
    return json.dumps(metadata, indent=2).encode()
