"""Read delimited text, such as CSV, and detect its separator.

Arrow splits the chunks in which each line is a full row. Python's slower reader takes the rest,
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
from mssm_dist.importers.tables.roles import TableOptions
from mssm_dist.importers.tables.table import Batch, Table
from mssm_dist.store.study_format import ImportNotes

_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}


def read_text(path: Path, options: TableOptions) -> Table:
    notes = ImportNotes()
    chunks = decoding.read_chunks(path, options.encoding, notes)
    try:
        lines = _first_lines(path, chunks)
        candidates = (_HeaderGuess.find(lines[:FIRST_ROWS], sep, options) for sep in _SEPARATORS)
        start = max(candidates, key=lambda candidate: candidate.score)
        if sum(map(bool, start.names)) < 2:
            raise InputError(
                f"{path} is not a table: none of its first {FIRST_ROWS} lines has column names "
                f"with {', '.join(_SEPARATORS.values())} between them."
            )
        row_names = start.has_row_names(lines)
        header = Header.read(str(path), [""] * row_names + start.names, options, notes)
        notes.dropped.extend(describe_title(str(path), start.above, header))
        notes.understood.append(f"Text with {_SEPARATORS[start.separator]} between its cells.")
    except BaseException:
        chunks.close()
        raise
    splitter = _Splitter(header, start.separator, row_names or start.separator == " ")
    batches = splitter.batches("".join(lines[start.end :]), chunks, start.end + 1)
    semicolons = start.separator == ";"
    return Table(header.roles, batches, "line {}".format, False, semicolons, notes)


def _first_lines(path: Path, chunks: Iterator[str]) -> list[str]:
    """The first lines as separate items, followed by the rest of their chunk as one item."""
    text = ""
    for chunk in chunks:
        text += chunk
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
class _HeaderGuess:
    """The header that one separator would give, with the rows above and below it.

    `end` is the number of the header's last line. The candidate with the highest `score` is used.
    """

    separator: str
    above: list[list[str]]
    names: list[str]
    below: list[list[str]]
    end: int
    n_key_names: int

    @classmethod
    def find(cls, lines: Sequence[str], separator: str, options: TableOptions) -> "_HeaderGuess":
        # A name may be wrapped over a few lines, and a title may have a lone quote.
        rows = [_first_row(lines[at : at + 8], separator) for at in range(len(lines))]
        cells = [row for row, _ in rows]
        at, n_key_names = find_header(cells, options)
        end = at + rows[at][1]
        below = [row for row in cells[end:] if "".join(row).strip()]
        return cls(separator, cells[:at], cells[at], below, end, n_key_names)

    @property
    def score(self) -> tuple[int, bool, bool]:
        width = len(self.names)
        fitting = sum(len(row) - width in (0, 1) for row in self.below)
        return self.n_key_names, width > 1, 2 * fitting >= len(self.below)

    def has_row_names(self, lines: Sequence[str]) -> bool:
        """Whether rows start with a cell that the header lacks, as with R's write.table."""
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
    """Whether a quote inside quotes has a backslash before it, as R's write.table writes it."""

    def batches(
        self, first: str, chunks: Generator[str, None, None], line: int
    ) -> Generator[Batch, None, None]:
        unfinished = ""
        with closing(chunks):
            for chunk in itertools.chain([first], chunks):
                text = unfinished + (chunk.replace('\\"', '""') if self.backslashes else chunk)
                n_lines = text.count("\n")
                if columns := self._split_full_lines(text, n_lines):
                    unfinished = ""
                    yield self.header.batch(columns, line + np.arange(n_lines))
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
        """Split with Python's reader. Returns the lines of a row that the next chunk ends."""
        spaces = self.separator == " "
        if not spaces and '" ' in text:
            text = re.sub(rf'(?<!")" +(?=[{re.escape(self.separator)}\n])', '"', text)
        lines = [line + "\n" for line in text.split("\n")[:-1]]
        reader = csv.reader(
            lines, delimiter=self.separator, strict=True, skipinitialspace=not spaces
        )
        rows, row_numbers, done = [], [], 0
        try:
            for cells in reader:
                if "".join(cells).strip():
                    rows.append(self._to_header_width(cells, first_line + done))
                    row_numbers.append(first_line + done)
                done = reader.line_num
        except csv.Error as error:
            if "end of data" not in str(error):
                raise self._bad_quotes(first_line + done, str(error)) from error
        if rows:
            yield self.header.batch_of_rows(rows, np.array(row_numbers))
        return "".join(lines[done:])

    def _to_header_width(self, cells: list[str], line: int) -> list[str]:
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
