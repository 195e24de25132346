"""The small files by which jobs claim an output: `fits.zarr.<token>.claim`.

They lie beside the store, since a claim must hold before the store exists and while it is replaced.
"""

import re
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mssm_dist.errors import InputError
from mssm_dist.store.folder import LocalFolder
from mssm_dist.store.locations import Location, is_url, locate
from mssm_dist.store.remote_folder import SECONDS_BETWEEN_WRITES, RemoteFolder


class ClaimFiles:
    """The claims on one output.

    They need neither renames nor locks, only that a listing shows all finished writes.
    """

    def __init__(self, output: Location) -> None:
        self.output = locate(output)
        self._folder, self._name = _parent_and_name(self.output)
        self._pattern = re.compile(re.escape(self._name) + r"\.([0-9a-f]{32})\.claim")
        self._tokens: set[str] = set()
        self._next_change: dict[str, float] = {}

    def write(self, token: str, content: bytes) -> None:
        self._tokens.add(token)
        with self._paced(token):
            self._folder.write(self._key(token), content)

    def remove(self, token: str) -> None:
        with self._paced(token):
            self._folder.remove(self._key(token))

    def read_all(self) -> dict[str, bytes]:
        """The contents by token. That of a file that cannot be read is empty."""
        # A listing can miss a file that is being replaced, so known ones are also tried by name.
        matches = map(self._pattern.fullmatch, self._folder.children())
        self._tokens.update(match[1] for match in matches if match)
        contents = {token: self._read(token) for token in self._tokens}
        return {token: content for token, content in contents.items() if content is not None}

    @contextmanager
    def _paced(self, token: str) -> Iterator[None]:
        """Change a claim no sooner than an object store allows."""
        time.sleep(max(0.0, self._next_change.get(token, 0.0) - time.monotonic()))
        try:
            yield
        finally:
            if is_url(self.output):
                self._next_change[token] = time.monotonic() + SECONDS_BETWEEN_WRITES

    def _read(self, token: str) -> bytes | None:
        try:
            content = self._folder.read(self._key(token))
        except OSError:
            return b""
        return None if content is None else content.tobytes()

    def _key(self, token: str) -> str:
        return f"{self._name}.{token}.claim"


def _parent_and_name(place: str) -> tuple[LocalFolder | RemoteFolder, str]:
    if not is_url(place):
        return LocalFolder(Path(place).parent), Path(place).name
    if "/" not in place.partition("://")[2]:
        raise InputError(f"{place} is a whole bucket. Name a folder in it: {place}/NAME.zarr.")
    parent, _, name = place.rpartition("/")
    return RemoteFolder(parent), name
