"""Parquet and xlsx."""

import datetime
import io
import zipfile
from decimal import Decimal

import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest

from mssm_dist import InputError
from mssm_dist.importers.tables import workbook

TABLE = pd.DataFrame({"id": [1, 1, 2, 2, 3, 3], "t": [0, 4] * 3, "Cz": 0.1})
ROWS = [["id", "t", "Cz"], [1, 0, 0.5], [1, 4, 1.5]]


def xlsx(**sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


def zipped(name, content):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(name, content)
    return file.getvalue()


def constant_parquet(n_rows):
    pyarrow.parquet.write_table(pa.table({"id": pa.repeat(True, n_rows)}), file := io.BytesIO())
    return file.getvalue()


def test_parquet_keeps_its_types(read):
    load = pd.Categorical(["low", None, "high"] * 2, ["low", "mid", "high"], ordered=True)
    day, cost = datetime.date(2020, 2, 1), Decimal("0.3")
    table = TABLE.astype({"Cz": "float32"}).assign(load=load, code="NA", day=day, cost=cost)
    frame = read(table.to_parquet(row_group_size=2))
    pd.testing.assert_series_equal(frame.load, table.load)
    pd.testing.assert_series_equal(frame.Cz, table.Cz)
    assert frame.loc[0, ["code", "day", "cost"]].tolist() == ["NA", "2020-02-01", 0.3]


def test_one_of_several_sheets_must_be_named(read):
    content = xlsx(first=ROWS, second=ROWS[:2])
    with pytest.raises(InputError, match=r"'first', 'second'.*--sheet first"):
        read(content)
    with pytest.raises(InputError, match="Did you mean 'second'"):
        read(content, sheet="secnd")
    frame = read(content, sheet="second")
    assert frame.Cz.tolist() == [0.5]
    assert "'first'" in frame.attrs["dropped"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: TABLE.to_parquet()[:-20], "incomplete Parquet"),
        (lambda: TABLE.assign(x=[[1]] * 6).to_parquet(), "'x' holds values of the kind list"),
        (lambda: TABLE.iloc[:0].to_parquet(), "no rows"),
        (lambda: constant_parquet(10**7 + 1), "unpacks to 10,000,001 rows"),
        (lambda: xlsx(), "is empty"),
        (lambda: xlsx(a=ROWS)[:-40], "damaged xlsx"),
        (lambda: xlsx(a=[*ROWS, [], [1, 8, "#DIV/0!"]]), "row 5 has '#DIV/0!'"),
        (lambda: xlsx(a=[*ROWS, [1, 8, datetime.date(2020, 5, 1)]]), "row 4 has '2020-05-01'"),
        (lambda: xlsx(a=[*ROWS, [1, 8, "=C2+C3"]]), "without a value in the cell C4"),
        (lambda: xlsx(a=[*ROWS, [1, 8, 0, 5]]), "has values but no name|right of the last"),
        (lambda: zipped("a.csv", "id,t"), "no xlsx workbook"),
        (lambda: zipped("xl/workbook.xml", bytes(11 * 10**6)), "unpacks to 11 MB"),
    ],
)
def test_an_odd_file_is_refused_with_the_cause(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content())


def test_a_sheet_that_spans_too_many_cells_is_refused(read, monkeypatch):
    monkeypatch.setattr(workbook, "_MAX_CELLS", 40_000)
    with pytest.raises(InputError, match="limit of 40,000 cells"):
        read(xlsx(a=[*ROWS, *[{16000: " "}] * 3]))
