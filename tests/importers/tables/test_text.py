import errno
import gzip
import tempfile

import numpy as np
import pandas as pd
import pytest

import mssm_dist as md
from mssm_dist import InputError
from mssm_dist.importers.tables import columns, delimited
from tests.importers.recordings.makers import epochs

CLEAN = "id,word,t,Cz\na,café,0,1.5\na,café,4,\nb,null,0,-2e-7\n"


@pytest.fixture(autouse=True)
def _short_head(monkeypatch):
    """The lines in which the header is sought are read as one batch."""
    monkeypatch.setattr(delimited, "FIRST_ROWS", 3)


def with_column(cells, separator=","):
    rows = "".join(f"a\t{row}\t0\t{cell}\n" for row, cell in enumerate(cells))
    return ("id\tt\tCz\tx\n" + rows).replace("\t", separator)


def listed(column):
    return [None if pd.isna(value) else value for value in column]


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        (["7", "12", "13", "007"], {}, ["7", "12", "13", "007"]),
        (["007", "8", "9", "0.5"], {}, [7, 8, 9, 0.5]),
        (["9007199254740993", "1"], {}, ["9007199254740993", "1"]),
        (["null", "None", "nan", "NA", ""], {}, ["null", "None", "nan", None, None]),
        (["None", "null"], {}, ["None", "null"]),
        (["none", "1", "2", "3"], {}, ["none", "1", "2", "3"]),
        (["", "", "", "1.50", "a", "b"], {}, [None, None, None, "1.50", "a", "b"]),
        (["01.02.2020", "2020-02-01"], {}, ["01.02.2020", "2020-02-01"]),
        (["=1+1", "b", '"a;\n\n""b"""', "c"], {}, ["=1+1", "b", 'a;\n\n"b"', "c"]),
        (["cafe\u0301", "café"], {}, ["café", "café"]),
        (["TRUE", "false", ""], {}, ["TRUE", "FALSE", None]),
        (["0", "−3", "+10"], {}, [0, -3, 10]),
        (["0.5", "1e3", "None", "n/a", "NaN", "."], {}, [0.5, 1000, None, None, None, None]),
        (["1,234", "2", "3", "0,5"], {}, [1.234, 2, 3, 0.5]),
        (["1.234", "2", "3", "0.5"], {}, [1.234, 2, 3, 0.5]),
        (["1,234", "2"], {"decimal": ","}, [1.234, 2]),
        (["1,234", "1'000.5", "1,234,567.5"], {"decimal": "."}, [1234, 1000.5, 1234567.5]),
        (["1.234", "-1.234,5", "1 234"], {"decimal": ","}, [1234, -1234.5, 1234]),
        (["0.5", "timeout", "-999.0"], {"missing": ["timeout", -999]}, [0.5, None, None]),
        (["0.5", "Inf"], {"missing": "inf"}, [0.5, None]),
        (["a", "?"], {"missing": "?"}, ["a", None]),
        (["1.1", "1.10", "-"], {"factors": "x"}, ["1.1", "1.10", "-"]),
    ],
)
def test_a_column_has_one_kind_in_any_order_of_its_rows(read, cells, options, expected):
    assert listed(read(with_column(cells, ";"), **options).x) == expected
    assert listed(read(with_column(cells[::-1], ";"), **options).x) == expected[::-1]


def test_numerals_that_are_made_a_factor_go_by_their_values(read):
    assert list(read(with_column([10, 9, 2]), factors="x").x.cat.categories) == ["2", "9", "10"]


@pytest.mark.parametrize("decimal", ".,")
def test_numbers_are_read_to_the_last_bit(read, decimal):
    random = np.random.default_rng(0)
    values = random.standard_normal(40) * 10.0 ** random.integers(-300, 300, 40)
    values[:3] = 5e-324, 2.2250738585072011e-308, 0.1 + 0.2
    table = pd.DataFrame({"id": 1, "t": range(40), "Cz": values, "x": values})
    frame = read(table.to_csv(sep=";", decimal=decimal))
    assert frame.Cz.tolist() == frame.x.tolist() == values.tolist()


def test_what_was_assumed_and_left_out_is_told(read):
    notes = read("N400\n;id;word;t;Cz\n1;a;café;0;1,5\n".encode("cp1252")).attrs
    for words in ("semicolons", "Windows-1252, which gives 'café'", "decimal marks"):
        assert words in notes["understood"]
    assert "'N400'" in notes["dropped"]
    assert "row names" in notes["dropped"]


@pytest.mark.parametrize(
    ("word", "encoding"), [("слово", "cp1251"), ("słowo", "cp1250"), ("café", "mac-roman")]
)
def test_another_code_page_is_refused_until_it_is_named(read, word, encoding):
    content = with_column(["a", "b", "c", word]).encode(encoding)
    with pytest.raises(InputError, match=r"line 5 would have .*--encoding"):
        read(content)
    assert read(content, encoding=encoding).x[3] == word


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("id,t,Cz\n\n", "no rows"),
        ("just\nwords\n", "is not a table"),
        (CLEAN.replace("id,", "ids,").replace(",", ";"), "Did you mean 'ids'"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\r", "zero bytes"),
        (b"\xd0\xcf\x11\xe0", "xls file"),
        (CLEAN.encode() + "c,café,0,1".encode("cp1252"), "line 5 .* mixes several"),
        (CLEAN.encode("utf-16")[:-1], "not utf-16 text throughout"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "incomplete"),
        (CLEAN.replace("word", "Cz"), "'Cz' more than once"),
        (CLEAN.replace("word", ""), "column 2 has values but no name"),
        ("c,x,0,1\n" + CLEAN, "values above the names"),
        (CLEAN + "b,null,4", "line 5, should have 4 cells .* has 3"),
        ("id,t,Cz\n3,0,1,5\n4,0,2,5\n", "line 2, should have 3 cells .* has 4"),
        (CLEAN.replace("null", '"null'), "line 4, .*never closed"),
        (CLEAN.replace("café", '"café'), "line 2, .*Check its quotes"),
        (CLEAN + 'c,"x\ny",0,1\n\nb,x,4,bad\n', "'Cz' .* line 8 has 'bad'.*--missing bad"),
        (CLEAN.replace("1.5", "1_5"), "line 2 has '1_5'"),
        (CLEAN.replace("1.5", "0x10"), "line 2 has '0x10'"),
        (CLEAN.replace("1.5", "1e999"), "infinite in line 2"),
        (CLEAN.replace("1.5", '"1,234.5"'), "line 2 has '1,234.5'.*--decimal"),
        (CLEAN + CLEAN, "'t' must hold numbers, but line 5"),
        (CLEAN + "Total,,4,1.5\n", "line 5.* sum up"),
        (CLEAN + ",x,4,1.5\n", "'id' is missing in line 5"),
        (CLEAN + "a,x,4,1\n", "'a' .* t = 4 twice, in line 3 and line 5"),
        ("id,t,Cz\n1.1,0,0\n1.10,4,0\n", "'1.1' and, in line 3, '1.10'.*--factors id"),
        ("id,t,Cz\nTRUE,0,0\ntrue,4,0\n", "spelled in two ways"),
        (with_column(["1,234", "2"], "\t"), "'1,234' in line 2.* thousands.*--decimal ,"),
        (with_column(["2", "1.234"], ";"), "'1.234' in line 3.* thousands.*--decimal ."),
        (with_column(["0,5", 1, 2, "1.234"], ";"), "'1.234' in line 5.*'0,5' in line 2.*--decimal"),
        (with_column(["1", "-"]), "line 3 has '-'.*--missing -.*--factors x"),
        (with_column(["5%", "7%"]), "line 2 has '5%'.* without units"),
        (with_column(["0.5", "0.7", "timeout"]), "line 4 has 'timeout'"),
        (with_column([*range(400, 420), "timeout"]), "line 22 has 'timeout'"),
    ],
)
def test_an_odd_file_is_refused_with_the_cause(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"decimal": ","}, "line 2 has '1.5'"),
        ({"decimal": ";"}, "decimal must be"),
        ({"encoding": "klingon"}, "no encoding 'klingon'"),
        ({"encoding": "ascii"}, "not ascii text"),
        ({"sheet": "a"}, "Only an xlsx file"),
        ({"factors": "Cz"}, "out of factors"),
        ({"long": "word"}, "two columns"),
    ],
)
def test_an_option_that_does_not_fit_is_refused(read, options, message):
    with pytest.raises(InputError, match=message):
        read(CLEAN, **options)


def test_levels_that_look_alike_stay_apart_and_are_pointed_out(read):
    frame = read(with_column(["word", "Word."]))
    assert listed(frame.x) == ["word", "Word."]
    assert "'word' and 'Word.' look alike" in frame.attrs["understood"]


def test_a_column_of_endless_texts_is_left_out_unless_it_is_named(read, monkeypatch):
    monkeypatch.setattr(columns, "_MAX_LEVELS", 3)
    frame = read(with_column("abcd"))
    assert "x" not in frame
    assert "--factors x" in frame.attrs["dropped"]
    assert listed(read(with_column("abcd"), factors="x").x) == list("abcd")


def test_a_joined_table_is_read_by_the_same_rules(tmp_path, pieces):
    table, path = tmp_path / "a", tmp_path / "study"
    table.write_text("Log\nepoch;id;channel;rt\n0;007;a;0,5\n1;8;null;NA\n2;007;b;2\n", "utf-16")
    with pytest.raises(InputError, match="--rename channel=channel_1"):
        md.import_study(epochs(), path, join=table)
    study = md.import_study(epochs(), path, join=table, rename={"channel": "site"})
    assert listed(study.id.values) == ["007", "8", "007"]
    assert listed(study.site.values) == ["a", "null", "b"]
    assert listed(study.rt.values) == [0.5, None, 2]
    assert "'Log'" in study.attrs["import_notes"]["dropped"][0]


def test_an_endless_line_is_refused(read):
    with pytest.raises(InputError, match="line 5, is longer than the limit"):
        read(CLEAN + "1," * 10**6)


def test_a_file_that_unpacks_without_end_is_refused(read):
    with pytest.raises(InputError, match="unpacks to over 500 times"):
        read(gzip.compress(CLEAN.encode() + (b" " * 10**5 + b"\n") * 170))


@pytest.mark.parametrize("name", ["absent.csv", "."])
def test_an_unreadable_file_is_named(read, tmp_path, name):
    with pytest.raises(InputError, match="Cannot read"):
        read(tmp_path / name)


def test_a_failure_in_the_last_row_leaves_the_old_study_and_nothing_else(tmp_path, pieces):
    source, roles = tmp_path / "a.csv", {"series": "id", "time": "t", "channels": "Cz"}
    source.write_text(CLEAN, "utf-8")
    md.import_study(source, tmp_path / "study", **roles)
    source.write_text(CLEAN + "c,x,0,1\nc,x,4,bad\n", "utf-8")
    before = {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")}
    with pytest.raises(InputError, match="line 6"):
        md.import_study(source, tmp_path / "study", overwrite=True, **roles)
    assert {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")} == before


@pytest.mark.parametrize("pieces", ["in pieces"], indirect=True)
def test_a_full_disk_is_named(read, tmp_path, monkeypatch):
    def full(**_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(tempfile, "TemporaryFile", full)
    with pytest.raises(InputError, match=f"{tmp_path.name} while .*No space left"):
        read(CLEAN)
