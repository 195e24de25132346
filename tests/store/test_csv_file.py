import gzip

import numpy as np
import pandas as pd
import pytest

from mssm_dist import InputError
from mssm_dist.store import csv_file
from mssm_dist.store.roles import Request

CLEAN = "id,word,t,Cz\na,café,0,1.5\na,café,4,\nb,null,0,-2e-7\n"
EXPECTED = {
    "id": ["a", "a", "b"],
    "word": ["café", "café", "null"],
    "t": [0.0, 4.0, 0.0],
    "Cz": [1.5, np.nan, -2e-7],
}


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.setattr(csv_file, "_CELLS_PER_BLOCK", 4)

    def read(content):
        (tmp_path / "a.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return csv_file.read_csv(tmp_path / "a.csv", Request("id", "t", "Cz", {})).frame

    return read


def with_column(cells):
    return "id,t,Cz,x\n" + "".join(f"a,{row},0,{cell}\n" for row, cell in enumerate(cells))


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        gzip.compress(CLEAN.encode(), mtime=0),
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", "\n\n,,,\n"),
        CLEAN.replace(",", " , "),
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace("4,", "4,NA").rstrip(),
        '"","id","word","t","Cz"\n"1","a","café",0,1.5\n"2","a","café",4,NA\n"3",b,null,0,-2e-7\n',
    ],
)
def test_ordinary_ways_of_saving_give_the_same_table(read, content):
    pd.testing.assert_frame_equal(read(content), pd.DataFrame(EXPECTED))


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["007", "7", "12"], ["007", "7", "12"]),
        (["9007199254740993", "1"], ["9007199254740993", "1"]),
        (["null", "None", "nan", "NA", ""], ["null", "None", "nan", None, None]),
        (["None", "null"], ["None", "null"]),
        (["none", "1", "2"], ["none", "1", "2"]),
        (["1", "2", "3a"], ["1", "2", "3a"]),
        (["01.02.2020", "2020-02-01"], ["01.02.2020", "2020-02-01"]),
        (['"a, ""b"""', "=1+1"], ['a, "b"', "=1+1"]),
        (["TRUE", "false", ""], [True, False, None]),
        (["0", "-3", "10"], [0, -3, 10]),
        (["0.5", "1e3", "None", "n/a", "NaN"], [0.5, 1000, None, None, None]),
    ],
)
def test_a_column_is_numbers_only_if_nothing_is_lost(read, cells, expected):
    assert [None if pd.isna(value) else value for value in read(with_column(cells)).x] == expected


def test_numbers_are_read_to_the_last_bit(read):
    volts = 0.0003 + 1e-6 * np.random.default_rng(0).standard_normal(200)
    frame = read(pd.DataFrame({"id": 1, "t": range(200), "Cz": volts, "x": volts}).to_csv())
    assert frame.Cz.tolist() == frame.x.tolist() == volts.tolist()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (CLEAN.replace(",", ";"), "commas between them"),
        (CLEAN.replace(",", "\t"), "commas between them"),
        ("My study,,,\n" + CLEAN, "line 1, is not a list of column names"),
        (CLEAN.encode("utf-16"), "not UTF-8"),
        (CLEAN.encode("utf-16-le"), "not UTF-8"),
        (CLEAN.encode("cp1252"), "not UTF-8"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "incomplete gzip"),
        (CLEAN.replace("word", "Cz"), "'Cz' more than once"),
        (CLEAN.replace("word", ""), "column 2 has values but no name"),
        (CLEAN + "b,null,4", "line 5, has 3 cells"),
        (CLEAN.replace("1.5", "1,5"), "line 2, has 5 cells"),
        (CLEAN.replace("null", '"null'), "line 4, is not valid CSV"),
        (CLEAN + "\nb,null,4,bad\n", "'Cz' must hold numbers, but line 6 has 'bad'"),
        (CLEAN.replace("1.5", "1_5"), "line 2 has '1_5'"),
        (CLEAN + CLEAN, "'t' must hold numbers, but line 5"),
        (CLEAN + "Total,,4,1.5\n", "line 5.* sum up"),
        ("id,t,Cz\n1.1,0,0\n1.10,4,0\n", "'1.1' and, in line 3, '1.10'"),
        (with_column(['"0,5"', '"1,5"']), "'x' seems to hold numbers, but line 2 has '0,5'"),
        (with_column(["1", "."]), "line 3 has '.'"),
        (with_column(["0.5", "0.7", "timeout"]), "line 4 has 'timeout'"),
        (with_column([*range(400, 420), "timeout"]), "line 22 has 'timeout'"),
    ],
)
def test_an_odd_file_is_refused_with_the_cause(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.parametrize("name", ["absent.csv", "."])
def test_an_unreadable_file_is_named(tmp_path, name):
    with pytest.raises(InputError, match="Cannot read"):
        csv_file.read_csv(tmp_path / name, Request("id", "t", None, {}))
