"""What a store needs of the place where it lies, and that place on a file system."""

import errno
import os
import shutil
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Literal, Protocol, Self, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from mssm_dist.errors import InputError
from mssm_dist.store.sharing import when_free

METADATA = "zarr.json"
NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)

State: TypeAlias = Literal["absent", "empty", "occupied", "file", "forbidden"]
Item = TypeVar("Item")
Result = TypeVar("Result")


class Folder(Protocol):
    """Files under keys such as `eeg/c/0/1`. Nothing is cached, and `str` gives the location."""

    def state(self) -> State: ...

    def children(self) -> list[str]:
        """The names of the files and folders at the top."""

    def keys(self) -> list[str]:
        """All files, at any depth."""

    def has(self, key: str) -> bool: ...

    def read(self, key: str, last: int | None = None) -> NDArray[np.uint8] | None:
        """A file or its `last` bytes, and None if it is missing."""

    def write(self, key: str, content: bytes) -> None:
        """Replace a file, so that a reader gets either the old or the new content."""

    def below(self, prefix: str) -> Self: ...

    def remove(self, key: str) -> None: ...

    def each(self, work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        """Apply `work`, which reads or writes here, to as many items at once as pays."""

    def draft(self) -> Self:
        """A new, empty folder beside this one."""

    def replace_with(self, draft: Self, interim: bytes) -> None:
        """Move `draft` here. Where that takes many steps, the metadata is `interim` meanwhile."""

    def discard(self) -> None:
        """Remove what can be removed, the metadata first, so that no remainder looks whole."""


def sibling_name(name: str, suffix: str) -> str:
    return f"{name}.{uuid.uuid4().hex[:8]}.{suffix}"


@dataclass(frozen=True)
class LocalFolder:
    root: Path

    def __str__(self) -> str:
        return str(self.root)

    def state(self) -> State:
        if not os.path.lexists(self.root):
            return "absent"
        if not self.root.is_dir():
            return "file"
        if not os.access(self.root, os.R_OK | os.X_OK):
            return "forbidden"
        return "occupied" if any(self.root.iterdir()) else "empty"

    def children(self) -> list[str]:
        return [child.name for child in self.root.iterdir()]

    def keys(self) -> list[str]:
        found = (Path(top, name) for top, _, names in os.walk(self.root) for name in names)
        return [file.relative_to(self.root).as_posix() for file in found]

    def has(self, key: str) -> bool:
        return (self.root / key).is_file()

    def read(self, key: str, last: int | None = None) -> NDArray[np.uint8] | None:
        file = self.root / key
        try:
            with when_free(file, lambda: file.open("rb"), reads=True) as stream:
                if last is None:
                    return np.fromfile(stream, np.uint8)
                stream.seek(max(0, stream.seek(0, os.SEEK_END) - last))
                return np.frombuffer(stream.read(), np.uint8)
        except (FileNotFoundError, IsADirectoryError, NotADirectoryError):
            return None
        except PermissionError:
            # That is how Windows refuses to open a folder.
            if os.path.isdir(file):  # noqa: PTH112  Path.is_dir would raise this error too.
                return None
            raise

    def write(self, key: str, content: bytes) -> None:
        file = self.root / key
        file.parent.mkdir(parents=True, exist_ok=True)
        unfinished = file.with_name(sibling_name(file.name, "partial"))
        try:
            unfinished.write_bytes(content)
            when_free(file, partial(unfinished.replace, file))
        except BaseException:
            unfinished.unlink(missing_ok=True)
            raise

    def below(self, prefix: str) -> "LocalFolder":
        return LocalFolder(self.root / prefix)

    def remove(self, key: str) -> None:
        when_free(self.root / key, partial((self.root / key).unlink, missing_ok=True))

    def each(self, work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        return [work(item) for item in items]

    def draft(self) -> "LocalFolder":
        draft = self._sibling("partial")
        with self._writing():
            draft.root.mkdir(parents=True)
        return draft

    def replace_with(self, draft: "LocalFolder", interim: bytes) -> None:
        old = self._sibling("replaced")
        with self._writing():
            try:
                if self.root.exists():
                    self._move_to(old)
                draft._move_to(self)
            except BaseException:
                if old.root.exists() and not self.root.exists():
                    old._move_to(self)
                draft.discard()
                raise
            old.discard()

    def discard(self) -> None:
        self.remove(METADATA)
        with suppress(OSError):
            when_free(self.root, partial(shutil.rmtree, self.root))
        shutil.rmtree(self.root, ignore_errors=True)

    def _move_to(self, other: "LocalFolder") -> None:
        when_free(self.root, partial(self.root.rename, other.root))

    def _sibling(self, suffix: str) -> "LocalFolder":
        return LocalFolder(self.root.with_name(sibling_name(self.root.name, suffix)))

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(f"Cannot write {self}: {error.strerror}.") from error
