"""Split text into R's tokens, and point at the place of a syntax error."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from mssm_dist.errors import InputError

_BLANK = re.compile(r"(?:\s|#[^\n]*)*")
_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?L?")
_SYMBOL = re.compile(r"\*\*|\|\||[<>=!]=|%[^%\s]*%|[-+*/^:~|&!<>=(),]")
_ESCAPES = {"n": "\n", "t": "\t", "r": "\r", "\\": "\\", "'": "'", '"': '"', "`": "`"}
_HINTS = {
    "$": "Name the column alone, without its table.",
    "[": "Write a vector as c(1, 2), and select rows before fitting.",
}
_EXCERPT_REACH = 60


@dataclass(frozen=True)
class Token:
    kind: Literal["number", "name", "backticked", "string", "symbol", "end"]
    value: str
    start: int
    stop: int


def syntax_error(text: str, position: int, problem: str) -> InputError:
    """An error that shows the line of `text` with a caret under `position`."""
    *earlier, before = text[:position].split("\n")
    after = text[position:].partition("\n")[0]
    line = f"line {len(earlier) + 1}, " if "\n" in text.rstrip() else ""
    place = f"{line}column {len(before) + 1}"
    if len(before) > _EXCERPT_REACH:
        before = "..." + before[-_EXCERPT_REACH:]
    if len(after) > _EXCERPT_REACH:
        after = after[:_EXCERPT_REACH] + "..."
    excerpt = "".join(char if char.isprintable() else " " for char in before + after)
    return InputError(
        f"Syntax error in the formula at {place}: {problem}\n  {excerpt}\n  {' ' * len(before)}^"
    )


def continues_name(char: str) -> bool:
    return char == "." or f"a{char}".isidentifier()


def tokenize(text: str) -> Iterator[Token]:
    """The tokens of `text`, closed by one of the kind "end"."""
    stop = 0
    while (blank := _BLANK.match(text, stop)) and blank.end() < len(text):
        token = _token_at(text, blank.end())
        stop = token.stop
        yield token
    yield Token("end", "", stop, stop)


def _token_at(text: str, start: int) -> Token:
    char = text[start]
    if number := _NUMBER.match(text, start):
        return _number(text, start, number.end())
    if symbol := _SYMBOL.match(text, start):
        return Token("symbol", "^" if symbol[0] == "**" else symbol[0], start, symbol.end())
    if char in "'\"`":
        return _quoted(text, start)
    if char == "." or char.isidentifier():
        stop = start + 1
        while stop < len(text) and continues_name(text[stop]):
            stop += 1
        return Token("name", text[start:stop], start, stop)
    hint = _HINTS.get(char, "Put a column name that contains it in `backticks`.")
    raise syntax_error(text, start, f"unexpected character {char!r}. {hint}")


def _number(text: str, start: int, stop: int) -> Token:
    if stop < len(text) and continues_name(text[stop]):
        problem = "not a number. Put a column name that starts with a digit in `backticks`."
        raise syntax_error(text, start, problem)
    if math.isinf(float(text[start:stop].removesuffix("L"))):
        raise syntax_error(text, start, "this number is too large.")
    return Token("number", text[start:stop], start, stop)


def _quoted(text: str, start: int) -> Token:
    quote = text[start]
    content = ""
    chars = enumerate(text[start + 1 :], start + 1)
    for position, char in chars:
        if char == quote == "`" and not content:
            raise syntax_error(text, start, "there is no name between these backticks.")
        if char == quote:
            return Token("backticked" if quote == "`" else "string", content, start, position + 1)
        if char == "\\":
            _, escaped = next(chars, (position, ""))
            if escaped not in _ESCAPES:
                raise syntax_error(text, position, "unknown escape. Write a backslash as \\\\.")
            char = _ESCAPES[escaped]
        content += char
    raise syntax_error(text, start, f"this {quote} is never closed.")
