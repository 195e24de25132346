"""The place of a store at an fsspec URL, where each request is slow and nothing can be renamed."""

import posixpath
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mssm_dist.errors import InputError
from mssm_dist.store.connection import (
    UnreachableStoreError,
    error_code,
    file_system,
    is_throttled,
    unreachable,
)
from mssm_dist.store.folder import METADATA, Item, Result, State, sibling_name

# Google Cloud Storage and Cloudflare R2 take one write a second to any one key.
SECONDS_BETWEEN_WRITES = 1.1
_RETRIES = 5
_REQUESTS_AT_ONCE = 10
_MISSING = (FileNotFoundError, IsADirectoryError, NotADirectoryError)


@dataclass(frozen=True)
class RemoteFolder:
    """A `Folder` that holds only its URL, so that each process uses its own credentials."""

    url: str

    def __str__(self) -> str:
        return self.url

    def state(self) -> State:
        if self.children():
            return "occupied"
        return "file" if self.has("") else "absent"

    def children(self) -> list[str]:
        return self._listed(lambda system, path: system.ls(path, detail=False))

    def keys(self) -> list[str]:
        return self._listed(lambda system, path: system.find(path))

    def has(self, key: str) -> bool:
        return bool(self._request(key, lambda system, path: system.info(path)["type"] == "file"))

    def read(self, key: str, last: int | None = None) -> NDArray[np.uint8] | None:
        content = self._request(key, lambda system, path: _download(system, path, last))
        return None if content is None else np.frombuffer(content, np.uint8)

    def write(self, key: str, content: bytes) -> None:
        self._create(key, lambda system, path: system.pipe_file(path, content))

    def remove(self, key: str) -> None:
        self._request(key, lambda system, path: system.rm_file(path))

    def below(self, prefix: str) -> "RemoteFolder":
        return replace(self, url=f"{self.url}/{prefix}".rstrip("/"))

    def each(self, work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        listed = list(items)
        if len(listed) < 2:
            return [work(item) for item in listed]
        with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
            return list(pool.map(work, listed))

    def draft(self) -> "RemoteFolder":
        if "/" not in self.url.partition("://")[2]:
            raise InputError(f"{self} is a whole bucket. Name a folder in it: {self}/NAME.zarr.")
        return RemoteFolder(sibling_name(self.url, "partial"))

    def replace_with(self, draft: "RemoteFolder", interim: bytes) -> None:
        """Copy on the server, the metadata last. If that is cut short, the whole draft stays."""
        new = draft._content()
        self.write(METADATA, interim)
        self.each(self.remove, self._content())
        self.each(lambda key: self._copy(draft, key), new)
        self._copy(draft, METADATA)
        draft.discard()

    def discard(self) -> None:
        with suppress(UnreachableStoreError):
            self.remove(METADATA)
            self.each(self.remove, self._content())

    def _content(self) -> list[str]:
        return sorted(set(self.keys()) - {METADATA})

    def _copy(self, source: "RemoteFolder", key: str) -> None:
        self._create(key, lambda system, path: system.cp_file(source._path(system, key), path))

    def _listed(self, listing: Callable[[Any, str], list[str]]) -> list[str]:
        def below(system: Any, path: str) -> list[str]:
            # Some tools mark a folder with an empty object whose name ends in a slash.
            names = (name for name in listing(system, path) if not name.endswith("/"))
            return [name[len(path) + 1 :] for name in names if name.startswith(f"{path}/")]

        return self._request("", below) or []

    def _create(self, key: str, put: Callable[[Any, str], object]) -> None:
        def with_folders(system: Any, path: str) -> None:
            try:
                put(system, path)
            except FileNotFoundError as error:
                # On S3, which needs no folders, `makedirs` would create the bucket.
                if error_code(error):
                    raise
                system.makedirs(posixpath.dirname(path), exist_ok=True)
                put(system, path)

        self._request(key, with_folders, may_miss=False)

    def _path(self, system: Any, key: str) -> str:
        return f"{system._strip_protocol(self.url)}/{key}".rstrip("/")

    def _request(
        self, key: str, send: Callable[[Any, str], Result], *, may_miss: bool = True
    ) -> Result | None:
        """The answer to `send(file system, path)`, or None if there is no such file."""
        try:
            system = file_system(self.url)
            return _unthrottled(lambda: send(system, self._path(system, key)))
        except UnreachableStoreError:
            raise
        except Exception as error:
            if may_miss and isinstance(error, _MISSING) and error_code(error) != "NoSuchBucket":
                return None
            failure = unreachable(self.url, error)
        # Raised here, it does not carry the client's exception into logs and to other processes.
        raise failure


def _unthrottled(request: Callable[[], Result]) -> Result:
    for _ in range(_RETRIES):
        try:
            return request()
        except Exception as error:
            if not is_throttled(error):
                raise
        time.sleep(SECONDS_BETWEEN_WRITES)
    return request()


def _download(system: Any, path: str, last: int | None) -> bytes:
    try:
        return system.cat_file(path, start=None if last is None else -last)
    except OSError as error:
        if error_code(error) == "InvalidRange":
            return b""
        raise
