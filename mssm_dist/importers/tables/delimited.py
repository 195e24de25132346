"""Split a text file into cells, whichever of the usual characters separates them.

Arrow splits the pieces in which each line is a full row. Python's slower reader takes the rest,
since it can tell on which line a row starts.
"""

import csv
import itertools
import re
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

from mssm_dist.errors import InputError
from mssm_dist.importers.tables import decoding
from mssm_dist.importers.tables.header import FIRST_ROWS, Header, describe_title, find_header
from mssm_dist.importers.tables.roles import Request
from mssm_dist.importers.tables.table import Batch, Notes, Table

_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}


def read_text(path: Path, request: Request) -> Table:
    notes = Notes()
    pieces = decoding.read_pieces(path, request.encoding, notes)
    try:
        lines = _first_lines(path, pieces)
        start = max(
            (_Start.find(lines[:FIRST_ROWS], separator, request) for separator in _SEPARATORS),
            key=lambda start: start.merit,
        )
        if sum(map(bool, start.names)) < 2:
            raise InputError(
                f"{path} is not a table: none of its first {FIRST_ROWS} lines has column names "
                f"with {', '.join(_SEPARATORS.values())} between them."
            )
        row_names = start.has_row_names(lines)
        header = Header.read(str(path), [""] * row_names + start.names, request)
        notes.dropped.extend(describe_title(str(path), start.above, header))
        notes.understood.append(f"Text with {_SEPARATORS[start.separator]} between its cells.")
    except BaseException:
        pieces.close()
        raise
    splitter = _Splitter(header, start.separator, row_names or start.separator == " ", notes)
    batches = splitter.batches("".join(lines[start.end :]), pieces, start.end + 1)
    semicolons = start.separator == ";"
    return Table(header.roles, batches, "line {}".format, False, semicolons, notes)


def _first_lines(path: Path, pieces: Iterator[str]) -> list[str]:
    """The first lines one by one, and then the rest of their piece as one."""
    text = ""
    for piece in pieces:
        text += piece
        if text.count("\n") >= FIRST_ROWS or len(text) > decoding.LONGEST_LINE:
            break
    if not text.strip():
        raise InputError(f"{path} is empty, or begins with over {FIRST_ROWS} empty lines.")
    *lines, rest = text.split("\n", FIRST_ROWS)
    return [*(line + "\n" for line in lines), rest]


def _first_row(lines: Sequence[str], separator: str) -> tuple[list[str], int]:
    """The row that starts at the first of these lines, and the number of lines that it takes."""
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        cells = next(reader, [])
    except csv.Error:
        return [], 1
    return [cell for cell in cells if separator != " " or cell.strip()], reader.line_num


@dataclass(frozen=True)
class _Start:
    """The first lines as one separator splits them. The header ends on the line `end`."""

    separator: str
    above: list[list[str]]
    names: list[str]
    below: list[list[str]]
    end: int
    n_landmarks: int

    @classmethod
    def find(cls, lines: Sequence[str], separator: str, request: Request) -> "_Start":
        # A name may be wrapped over a few lines, and a title may have a lone quote.
        rows = [_first_row(lines[at : at + 8], separator) for at in range(len(lines))]
        cells = [row for row, _ in rows]
        at, n_landmarks = find_header(cells, request)
        end = at + rows[at][1]
        below = [row for row in cells[end:] if "".join(row).strip()]
        return cls(separator, cells[:at], cells[at], below, end, n_landmarks)

    @property
    def merit(self) -> tuple[int, bool, bool]:
        width = len(self.names)
        fitting = sum(len(row) - width in (0, 1) for row in self.below)
        return self.n_landmarks, width > 1, 2 * fitting >= len(self.below)

    def has_row_names(self, lines: Sequence[str]) -> bool:
        """Whether rows start with a cell that the header lacks, as write.table has it."""
        longer = [row for row in self.below if len(row) == len(self.names) + 1]
        if 2 * len(longer) <= len(self.below) or not any(row[-1].strip() for row in longer):
            return False
        firsts = [row[0].strip() for row in longer]
        # A decimal comma among commas adds a cell too.
        counted = firsts == [str(number + 1) for number in range(len(firsts))]
        plausible = self.separator != "," or counted or lines[self.end].startswith('"')
        return plausible and len(set(firsts)) == len(firsts)


@dataclass(frozen=True)
class _Splitter:
    header: Header
    separator: str
    backslashes: bool
    """Whether a quote inside quotes has a backslash before it, as write.table has it."""
    notes: Notes

    def batches(
        self, first: str, pieces: Generator[str, None, None], line: int
    ) -> Generator[Batch, None, None]:
        unfinished = ""
        with closing(pieces):
            for piece in itertools.chain([first], pieces):
                text = unfinished + (piece.replace('\\"', '""') if self.backslashes else piece)
                n_lines = text.count("\n")
                if columns := self._split_full_lines(text, n_lines):
                    unfinished = ""
                    yield self.header.batch(columns, line + np.arange(n_lines), self.notes)
                else:
                    unfinished = yield from self._split_rows(text, line)
                line += n_lines - unfinished.count("\n")
        if unfinished:
            raise self._bad_quotes(line, "a quote is never closed")

    def _split_full_lines(self, text: str, n_lines: int) -> list[pa.Array] | None:
        names = [str(position) for position in range(len(self.header.cells))]
        # Arrow keeps the quotes of a cell that starts with a space.
        padded = self.separator != " " and ' "' in text
        if padded or not 0 < n_lines * len(names) <= len(text):
            return None
        # The added line makes a row of its own, unless a quote is still open.
        data = (text + "\n").encode()
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(data),
                pyarrow.csv.ReadOptions(
                    use_threads=False, block_size=len(data) + 1, column_names=names
                ),
                pyarrow.csv.ParseOptions(delimiter=self.separator, ignore_empty_lines=False),
                pyarrow.csv.ConvertOptions(
                    check_utf8=False, column_types=dict.fromkeys(names, pa.string())
                ),
            )
        except pa.ArrowInvalid:
            return None
        if len(table) != n_lines + 1:
            return None
        return [column.combine_chunks()[:n_lines] for column in table.columns]

    def _split_rows(self, text: str, first_line: int) -> Generator[Batch, None, str]:
        """Returns the lines of a last row that goes on in the next piece."""
        spaces = self.separator == " "
        if not spaces and '" ' in text:
            text = re.sub(rf'(?<!")" +(?=[{re.escape(self.separator)}\n])', '"', text)
        lines = [line + "\n" for line in text.split("\n")[:-1]]
        reader = csv.reader(
            lines, delimiter=self.separator, strict=True, skipinitialspace=not spaces
        )
        rows, places, done = [], [], 0
        try:
            for cells in reader:
                if "".join(cells).strip():
                    rows.append(self._fitted(cells, first_line + done))
                    places.append(first_line + done)
                done = reader.line_num
        except csv.Error as error:
            if "end of data" not in str(error):
                raise self._bad_quotes(first_line + done, str(error)) from error
        if rows:
            yield self.header.batch_of_rows(rows, np.array(places), self.notes)
        return "".join(lines[done:])

    def _fitted(self, cells: list[str], line: int) -> list[str]:
        names = self.header.cells
        if len(cells) == len(names):
            return cells
        if self.separator == " ":
            cells = [cell for cell in cells if cell]
        # Empty cells at the end may be there or not, unless they have names.
        if "".join(cells[len(names) :]).strip() or any(names[len(cells) :]):
            raise InputError(
                f"{self.header.source}, line {line}, should have {len(names)} cells with "
                f"{_SEPARATORS[self.separator]} between them, but has {len(cells)}. Is the file "
                "cut short, is the line a footnote, or does a cell lack the quotes around it?"
            )
        return (cells + [""] * len(names))[: len(names)]

    def _bad_quotes(self, line: int, problem: str) -> InputError:
        return InputError(
            f"{self.header.source}, line {line}, cannot be split into cells ({problem}). "
            "Check its quotes."
        )
