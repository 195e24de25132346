"""Decompress and decode a text file, and yield it in chunks of whole lines."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import unicodedata
import zlib
from collections.abc import Callable, Generator
from pathlib import Path
from typing import Any

from mssm_dist.errors import InputError
from mssm_dist.importers.tables.roles import option
from mssm_dist.store.study_format import ImportNotes

CHUNK_CHARACTERS = 2**22
LONGEST_LINE = 1_000_000
_MAX_COMPRESSION = 500
_SMALL_BYTES = 2**24

# The compressed formats, by the bytes with which their files begin.
_OPENERS: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh9": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
# The mark of UTF-32 begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_UTF8, _WESTERN = "utf-8", "cp1252"
# What other code pages look like as Windows-1252: unassigned bytes, runs of accented letters,
# signs and capitals inside words, and UTF-8's own pairs of bytes.
_NOT_WESTERN = re.compile(
    "\ufffd|[À-ÿ]{3}|[A-Za-z][¡-¬®-³¶¸¹¼-¿ƒ†‡ˆ‰‹›˜™‚„][A-Za-z]|[a-z][À-ÖØ-ÞŠŒŽŸ]|[ÂÃ][¡-¿]|â€"
)


def read_chunks(path: Path, encoding: str | None, notes: ImportNotes) -> Generator[str, None, None]:
    """Yield the file's text. Line ends become line feeds, and each chunk ends with one."""
    try:
        with path.open("rb") as raw:
            start = raw.peek(8)
            streams = (opener(raw) for magic, opener in _OPENERS.items() if start.startswith(magic))
            data = next(streams, raw)
            known = _detect_unicode(data.peek(64)[:64]) or encoding
            detector = _EncodingDetector(path, notes)
            with _as_text(data, known or "latin-1") as text:
                line = 1
                while chunk := _whole_lines(path, text, line):
                    if data.tell() > max(_SMALL_BYTES, _MAX_COMPRESSION * raw.tell()):
                        raise InputError(
                            f"{path} unpacks to over {_MAX_COMPRESSION} times its size, which is "
                            "the limit. If it really is a table, unpack it first."
                        )
                    if not known and not chunk.isascii():
                        chunk = detector.decode(chunk, line)
                    # macOS may write é as e and an accent, which would make a level of its own.
                    yield unicodedata.normalize("NFC", chunk)
                    line += chunk.count("\n")
    except UnicodeError as error:
        raise InputError(
            f"{path} is not {known} text throughout ({error}). Save it again as UTF-8, or give "
            f"its encoding, such as {option('encoding', 'cp1250')}."
        ) from error
    except (EOFError, zlib.error, lzma.LZMAError, OSError) as error:
        if isinstance(error, OSError) and error.errno:
            raise InputError(f"Cannot read {path}: {error.strerror}.") from error
        raise InputError(f"{path} is a damaged or incomplete packed file: {error}.") from error


def _detect_unicode(start: bytes) -> str | None:
    """The encoding that the first bytes show. In UTF-16, every other byte of ASCII is zero."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and not min(even, odd):
        return "utf-16-be" if even else "utf-16-le"
    return None


def _as_text(data: Any, encoding: str) -> io.TextIOWrapper:
    try:
        return io.TextIOWrapper(data, encoding=encoding)
    except (LookupError, TypeError) as error:
        raise InputError(
            f"There is no encoding {encoding!r}. Give one such as utf-8, cp1250 or mac-roman."
        ) from error


def _whole_lines(path: Path, text: io.TextIOWrapper, line: int) -> str:
    chunk = text.read(CHUNK_CHARACTERS)
    chunk += text.readline(LONGEST_LINE + 1)
    if "\0" in chunk:
        raise InputError(
            f"{path} is not a table of text, nor a Parquet or xlsx file: it has zero bytes in it. "
            "Save the table in one of these forms."
        )
    for start in range(0, len(chunk) - LONGEST_LINE, LONGEST_LINE // 2):
        begin = chunk.rfind("\n", 0, start) + 1
        if chunk.find("\n", begin, begin + LONGEST_LINE + 1) < 0:
            line += chunk.count("\n", 0, begin)
            raise InputError(
                f"{path}, line {line}, is longer than the limit of {LONGEST_LINE:,} characters. "
                "Give each row of the table a line of its own."
            )
    # DOS ends a file with Ctrl-Z.
    return chunk if chunk.endswith("\n") or not chunk else chunk.rstrip("\x1a") + "\n"


class _EncodingDetector:
    """Decodes a file as UTF-8 or Windows-1252, as its first non-ASCII line suggests."""

    def __init__(self, path: Path, notes: ImportNotes) -> None:
        self._path, self._notes = path, notes
        self._encoding: str | None = None

    def decode(self, chunk: str, line: int) -> str:
        """Decode a chunk that was read as Latin-1, and so has one character per byte."""
        data = chunk.encode("latin-1")
        if self._encoding is None:
            self._decide(next(row for row in data.split(b"\n") if not row.isascii()))
        if self._encoding == _UTF8:
            try:
                return data.decode()
            except UnicodeDecodeError as error:
                raise self._unknown(data.decode(_WESTERN, "replace"), error.start, line) from error
        text = data.decode(_WESTERN, "replace")
        if odd := _NOT_WESTERN.search(text):
            raise self._unknown(text, odd.start(), line)
        return text

    def _decide(self, row: bytes) -> None:
        try:
            row.decode()
            self._encoding = _UTF8
        except UnicodeDecodeError as error:
            self._encoding = _WESTERN
            word = _word_at(row.decode(_WESTERN, "replace"), error.start)
            self._notes.understood.append(
                f"The file is not UTF-8, and was read as Windows-1252, which gives {word!r}. "
                f"If that is misspelt, give the encoding, such as {option('encoding', 'cp1250')}."
            )

    def _unknown(self, text: str, position: int, line: int) -> InputError:
        line += text.count("\n", 0, position)
        return InputError(
            f"{self._path} is not UTF-8 throughout, and Windows-1252 is doubtful: line {line} "
            f"would have {_word_at(text, position)!r}. Give the encoding, such as "
            f"{option('encoding', 'cp1250')} for Central Europe, cp1251 for Cyrillic, cp1252 for "
            "Western Europe or mac-roman. If the file mixes several, save it again as UTF-8."
        )


def _word_at(text: str, position: int) -> str:
    split = re.compile(r'[\n\t,;|"]').split
    before, after = text[max(0, position - 20) : position], text[position : position + 20]
    return (split(before)[-1] + split(after)[0]).strip()
