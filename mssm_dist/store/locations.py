"""The names of stores, which are paths or fsspec URLs. Nothing here reaches a server."""

import os
import posixpath
import re
import sys
from pathlib import Path
from typing import TypeAlias
from urllib.parse import unquote

from mssm_dist.errors import InputError

Location: TypeAlias = str | os.PathLike[str]

# A bucket, or a host and its port.
_PLAIN_URL = re.compile(r"([a-zA-Z][\w+-]+)://([^/:]*(?::\d+)?)(/.*)?")
# pathlib turns the two slashes of a URL into one.
_URL_LIKE = re.compile(r"(?![a-zA-Z]:[/\\])(\s*[a-zA-Z][\w+-]+:/|.*://)")
_ON_A_DRIVE = re.compile(r"(?:file|local):///?([a-z]:[/\\].*)", re.IGNORECASE)


def is_url(path: Location) -> bool:
    """Whether `path` is meant as a URL, valid or not."""
    return _URL_LIKE.match(os.fspath(path)) is not None


def checked(text: str) -> str:
    """`text` itself, unless it is a URL that is malformed or could hold credentials.

    No error repeats the URL.
    """
    if not is_url(text):
        return text
    if re.search(r"[@?#]", text):
        raise InputError(
            "The URL of a store must not hold credentials, and so no '@', '?' or '#'. Put them in "
            "the environment: for S3, in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY."
        )
    if sys.platform == "win32" and _ON_A_DRIVE.fullmatch(text):
        return text
    parts = _PLAIN_URL.fullmatch(text)
    if parts is None or "::" in text or not any(part.strip("/") for part in parts.groups("")[1:]):
        raise InputError(
            "The URL of a store must have the form 's3://bucket/study.zarr', with one protocol "
            "and no credentials. Give it as a string, since a pathlib.Path drops a slash."
        )
    return text


def locate(path: Location) -> str:
    """The absolute form of `path`, which names the same place in every process."""
    text = os.fspath(path) if isinstance(path, str | os.PathLike) else None
    if not isinstance(text, str) or not text:
        found = "an empty string" if text == "" else type(path).__name__
        raise InputError(f"Expected the path or URL of a store, such as 'study.zarr', not {found}.")
    if is_url(checked(text)):
        protocol, host, below = _split(text)
        if protocol not in ("file", "local"):
            return f"{protocol}://{host}{below.rstrip('/')}"
        text = path_in(text)
    return str(Path(text).expanduser().resolve())


def path_in(url: str) -> str:
    """The path that a `file:` URL names on this system."""
    path = re.sub(r"^localhost(?=/)", "", url.partition("://")[2])
    if sys.platform == "win32":
        if on_a_drive := _ON_A_DRIVE.fullmatch(f"file://{path}"):
            path = on_a_drive[1]
        elif not path.startswith(("/", "~", ".")):
            path = f"//{path}"  # A server and its share.
    # `Path.as_uri` escapes spaces, but a folder may also have a % in its name.
    escaped = re.match(r".*%[^/]*", path)
    return unquote(path) if escaped and not os.path.lexists(escaped[0]) else path


def _split(url: str) -> tuple[str, str, str]:
    """The protocol, the bucket or host, and the normalized path from its root."""
    protocol, _, rest = url.partition("://")
    host, _, below = rest.partition("/")
    return protocol.lower(), host, posixpath.normpath("/" + below.lstrip("/"))


def beside(place: str, relative: str) -> str:
    """The place that a path names as seen from `place`. A URL or an absolute path names itself."""
    if relative.startswith("..\\"):
        relative = relative.replace("\\", "/")  # As earlier releases wrote it on Windows.
    if is_url(relative) or Path(relative).is_absolute():
        return locate(relative)
    return locate(f"{place}/{relative}" if is_url(place) else Path(place, relative))


def seen_from(place: str, target: str) -> str | None:
    """The relative path from `place` to `target`, with `/`, if they share a drive or a bucket."""
    if is_url(place) and is_url(target):
        start, end = _split(place), _split(target)
        return posixpath.relpath(end[2], start[2]) if start[:2] == end[:2] else None
    if is_url(place) or is_url(target):
        return None
    try:
        return os.path.relpath(target, place).replace(os.sep, "/")
    except ValueError:
        return None
