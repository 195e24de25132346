"""Read a sheet of an xlsx workbook as text cells, which are then parsed as a text file's are."""

import datetime
import itertools
import re
import unicodedata
import warnings
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Generator, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mssm_dist.errors import InputError, listing, suggestion
from mssm_dist.importers.tables import table
from mssm_dist.importers.tables.header import FIRST_ROWS, Header, describe_title, find_header
from mssm_dist.importers.tables.roles import TableOptions, option
from mssm_dist.importers.tables.table import Batch, Table
from mssm_dist.store.study_format import ImportNotes
from mssm_dist.terms.series import level_name

_MAX_BYTES = 250 * 10**6
_MAX_CELLS = 10**7
_MAX_COMPRESSION = 100
_SMALL_BYTES = 10**7
_REMEDY = "Save the sheet as CSV, which has no such limit."
# A formula that a program wrote and no spreadsheet has computed. It would read as an empty cell.
_UNCOMPUTED = re.compile(
    rb'<c r="(\w+)"(?![^<>]*t="str")[^<>]*><f[^<>]*>[^<]*</f>(?:<v ?/>|<v></v>)?</c>'
)
_MERGED = re.compile(rb'mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"')


def read_workbook(path: Path, options: TableOptions) -> Table:
    with ExitStack() as stack, _damage_as_input_error(path):
        _check_size(path)
        import openpyxl

        # Given a path, openpyxl would judge the file by its extension.
        file = stack.enter_context(path.open("rb"))
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        sheet = _choose(path, sheets, options)
        _refuse_uncomputed(sheet.source, sheets[sheet.title])
        notes = ImportNotes([f"The table is the sheet {sheet.title!r}."])
        header = Header.read(sheet.source, sheet.first[sheet.header], options, notes)
        notes.dropped.extend(describe_title(sheet.source, sheet.first[: sheet.header], header))
        if others := [name for name in sheets if name != sheet.title]:
            notes.dropped.append(f"The other sheets: {listing(others)}.")
        batches = _batches(path, sheet, header, stack.pop_all())
    return Table(header.roles, batches, "row {}".format, typed=False, notes=notes)


@contextmanager
def _damage_as_input_error(path: Path) -> Iterator[None]:
    """Turn openpyxl's many errors into InputError, and silence its warnings about styles."""
    damage = (zipfile.BadZipFile, zlib.error, EOFError, SyntaxError, LookupError, RuntimeError)
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            yield
    except InputError:
        raise
    except (*damage, OSError, TypeError, ValueError) as error:
        raise InputError(f"{path} is a damaged xlsx file ({error}). Save it again.") from error


def _check_size(path: Path) -> None:
    """Refuse a zip bomb. The declared sizes can be trusted, since Python reads no further."""
    with zipfile.ZipFile(path) as archive:
        parts = archive.infolist()
    if not any(part.filename == "xl/workbook.xml" for part in parts):
        raise InputError(
            f"{path} is a zip file, but no xlsx workbook. Unpack it, or save it as xlsx or CSV."
        )
    size = sum(part.file_size for part in parts)
    if size > min(_MAX_BYTES, max(_SMALL_BYTES, _MAX_COMPRESSION * path.stat().st_size)):
        raise InputError(
            f"{path} unpacks to {size / 1e6:,.0f} MB. The limit for xlsx is "
            f"{_MAX_BYTES / 1e6:.0f} MB, and {_MAX_COMPRESSION} times the file's size. {_REMEDY}"
        )


def _xml(sheet: Any) -> bytes:
    """The sheet's raw XML, since openpyxl hides formulas and merged cells while it streams."""
    return sheet.parent._archive.read(sheet._worksheet_path)


def _refuse_uncomputed(source: str, sheet: Any) -> None:
    if found := _UNCOMPUTED.search(_xml(sheet)):
        raise InputError(
            f"{source} has a formula without a value in the cell {found[1].decode()}. "
            "Open the file in a spreadsheet program, and save it again."
        )


def _merged_down(sheet: Any) -> dict[int, list[tuple[int, int]]]:
    """Map the first row of each merged range to its column (from 0) and its last row."""
    from openpyxl.utils import range_boundaries

    merged = defaultdict(list)
    for cells in _MERGED.findall(_xml(sheet)):
        column, first, _, last = range_boundaries(cells.decode())
        merged[first].append((column - 1, last))
    return merged


@dataclass(frozen=True)
class _Sheet:
    """An opened sheet. `first` holds its first rows, and `first[header]` the column names."""

    title: str
    source: str
    first: list[list[str]]
    rest: Iterator[list[str]]
    header: int
    n_key_names: int

    @classmethod
    def open(cls, path: Path, sheet: Any, options: TableOptions) -> "_Sheet":
        source = f"{path}, sheet {sheet.title!r}"
        rows = _rows(source, sheet)
        first = list(itertools.islice(rows, FIRST_ROWS)) or [[]]
        return cls(sheet.title, source, first, rows, *find_header(first, options))


def _choose(path: Path, sheets: dict[str, Any], options: TableOptions) -> _Sheet:
    """The sheet that was asked for, or else the only one with the keys and the time."""
    if options.sheet is not None and options.sheet not in sheets:
        raise InputError(
            f"{path} has no sheet {options.sheet!r}. {suggestion(options.sheet, sheets)}"
        )
    titles = sheets if options.sheet is None else [options.sheet]
    opened = [_Sheet.open(path, sheets[title], options) for title in titles]
    if not (opened := [sheet for sheet in opened if any(map(any, sheet.first))]):
        raise InputError(f"{path} is empty, or begins with over {FIRST_ROWS} empty rows.")
    whole = [sheet.title for sheet in opened if sheet.n_key_names == len(options.key_names)]
    if len(whole) > 1:
        raise InputError(
            f"In {path}, each of the sheets {listing(whole)} could be the table. "
            f"Choose one, as with {option('sheet', whole[0])}."
        )
    return max(opened, key=lambda sheet: sheet.n_key_names)


def _rows(source: str, sheet: Any) -> Iterator[list[str]]:
    # Some programs declare a wrong size, at which openpyxl would stop.
    sheet.reset_dimensions()
    n_cells, merged = 0, _merged_down(sheet)
    carried: list[tuple[int, int, str]] = []
    for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
        row = ["" if value is None else _text(value) for value in values]
        carried = [(at, last, text) for at, last, text in carried if number <= last]
        for at, _, text in carried:
            row += [""] * (at + 1 - len(row))
            row[at] = text
        carried += [(at, last, row[at]) for at, last in merged.get(number, ()) if at < len(row)]
        if (n_cells := n_cells + max(len(row), len(carried), 1)) > _MAX_CELLS:
            raise InputError(f"{source} spans over the limit of {_MAX_CELLS:,} cells. {_REMEDY}")
        yield row


def _text(value: object) -> str:
    if isinstance(value, str):
        return unicodedata.normalize("NFC", value)
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return str(value.date())
    # A float this large is a measurement, and its digits alone would make it an identifier.
    return repr(value) if isinstance(value, float) and abs(value) >= 1e15 else level_name(value)


def _batches(
    path: Path, sheet: _Sheet, header: Header, stack: ExitStack
) -> Generator[Batch, None, None]:
    width, start = len(header.cells), sheet.header + 1
    numbered = enumerate(itertools.chain(sheet.first[start:], sheet.rest), start + 1)
    filled = ((number, row) for number, row in numbered if any(row))
    with stack:
        while True:
            with _damage_as_input_error(path):
                block = list(itertools.islice(filled, 1 + table.CELLS_PER_BATCH // width))
            if not block:
                return
            for number, row in block:
                if "".join(row[width:]).strip():
                    raise InputError(
                        f"{sheet.source}, row {number}, has a value to the right of the last "
                        "named column. Name its column, or remove it."
                    )
            rows = [(row + [""] * width)[:width] for _, row in block]
            yield header.batch_of_rows(rows, np.array([number for number, _ in block]))
