"""The small files by which jobs claim an output: `fits.zarr.<token>.claim`.

They lie beside the store, since a claim must hold before the store exists and while it is replaced.
"""

import re
from pathlib import Path

from mssm_dist.errors import InputError
from mssm_dist.store.folder import LocalFolder
from mssm_dist.store.locations import Location, is_url, locate
from mssm_dist.store.remote_folder import RemoteFolder


class ClaimFiles:
    """The claims on one output.

    They need neither renames nor locks, only that a listing shows all finished writes.
    """

    def __init__(self, output: Location) -> None:
        self.output = locate(output)
        self._folder, self._name = _parent_and_name(self.output)
        self._pattern = re.compile(re.escape(self._name) + r"\.([0-9a-f]{32})\.claim")
        self._tokens: set[str] = set()

    def write(self, token: str, content: bytes) -> None:
        self._tokens.add(token)
        self._folder.write(self._key(token), content)

    def remove(self, token: str) -> None:
        self._folder.remove(self._key(token))

    def read_all(self) -> dict[str, bytes]:
        """The contents by token. That of a file that cannot be read is empty."""
        # A listing can miss a file that is being replaced, so known ones are also tried by name.
        matches = map(self._pattern.fullmatch, self._folder.children())
        self._tokens.update(match[1] for match in matches if match)
        contents = {token: self._read(token) for token in self._tokens}
        return {token: content for token, content in contents.items() if content is not None}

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
