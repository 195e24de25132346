"""Reading a job file: TOML as editors save it, with paths that are relative to the file."""

import codecs
import os
import re
import tomllib
from pathlib import Path
from typing import Any

from mssm_dist.errors import InputError
from mssm_dist.store.locations import is_url

_PATH_KEYS = ("study", "output")
_MOST_BYTES = 2**20
# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_ENCODINGS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
}
_BACKSLASHES = "Write paths with '/', or put them in single quotes."
_HINTS = {
    "[“”‘’]": "Use straight quotes.",
    r"[^\S \t]|[\u200b\ufeff]": "The line has a special space. Use a plain one.",
    r'=\s*"[^"]*\\': _BACKSLASHES,
    r'=\s*"[^"]+=\s*"': "Put a formula that has double quotes within single quotes.",
    r"=\s*(True|False|TRUE|FALSE)\b": "Write true and false in lower case.",
    r"=\s*(?!true|false)[A-Za-z./~]": "Put text in quotes.",
    r"^\s*\w+\s*:": "A job file is TOML. Write key = value.",
}


def read_settings(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The file's keys and values. An `InputError` leaves it to the caller to name the file."""
    file = Path(path).expanduser().absolute()
    settings = _parsed(_decoded(_content(file)))
    for key in _PATH_KEYS:
        place = settings.get(key)
        if not isinstance(place, str) or is_url(place):
            continue
        if not place.strip():
            raise InputError(f"{key!r} is empty. Give the path of a store.")
        if re.search(r"[\x00-\x1f]", place):
            raise InputError(f"{key!r} is {place!r}, which has a control character. {_BACKSLASHES}")
        settings[key] = str(file.parent / Path(place).expanduser())
    return settings


def _content(file: Path) -> bytes:
    if file.is_dir():
        raise InputError("this is a folder, and not a job file such as job.toml.")
    try:
        with file.open("rb") as stream:
            content = stream.read(_MOST_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read this job file: {error.strerror}.") from None
    if len(content) > _MOST_BYTES:
        raise InputError("this is too large for a job file. Give one such as job.toml.")
    return content


def _decoded(content: bytes) -> str:
    marked = (name for marks, name in _ENCODINGS.items() if content.startswith(marks))
    try:
        text = content.decode(next(marked, "utf-8-sig"))
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(f"line {line} is not UTF-8. Save the file as UTF-8.") from None
    if "\0" in text:
        raise InputError("this is not UTF-8 text. Save the file as UTF-8.")
    return re.sub(r"\r+\n?", "\n", text)


def _parsed(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().split("\n")[-1]
        hint = next((f" {hint}" for sign, hint in _HINTS.items() if re.search(sign, line)), "")
        raise InputError(f"not valid TOML: {error}.{hint}") from None
    except RecursionError:
        raise InputError("its values are nested too deeply for a job file.") from None
