"""One table, saved in many ways, must give one study."""

import bz2
import csv
import gzip
import io
import lzma
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

import mssm_dist as md
from mssm_dist.store.study import Study

ROLES = {"series": ["subject", "trial"], "time": "time ms", "channels": ["Fz..Cz"]}
TABLE = pd.DataFrame(
    {
        "subject": np.repeat(["007", "012"], 6),
        "trial": np.repeat([1, 2, 1, 2], 3),
        "word": np.repeat(["null", "Größe café", "None", 'a, "b"; c'], 3),
        "cue": np.repeat(["left", None, "right", "left"], 3),
        "correct": np.repeat([True, False, True, True], 3),
        "rt": np.repeat([0.512, np.nan, 1234.5, 0.25], 3),
        "load": np.repeat([1.0, 2.0, 3.0, 2.0], 3),
        "time ms": np.tile([-15.625, 0, 15.625], 4),
        "Fz": np.random.default_rng(0).normal(0, 9, 12).round(9),
        "Cz": [1.5, np.nan, -2e-7, -0.0, *range(8)],
    }
)
LONG = TABLE.melt(list(TABLE)[:-2], var_name="channel", value_name="voltage")


def text(frame=TABLE, **options):
    return frame.to_csv(**{"index": False, "lineterminator": "\n"} | options)


def padded(separator):
    quoted = text(sep="\t", quoting=csv.QUOTE_NONNUMERIC, na_rep="NA")
    return "".join(f"  {line}  \n".replace("\t", separator) for line in quoted.splitlines())


def write_table(separator):
    lines = text(sep=separator, quoting=csv.QUOTE_NONNUMERIC, na_rep="NA").splitlines()
    rows = [f'"{number}"{separator}{line}' for number, line in enumerate(lines[1:], 1)]
    return "\n".join([lines[0], *rows]).replace('"NA"', "NA").replace('""b""', r"\"b\"")


def parquet(frame=TABLE, **options):
    return frame.to_parquet(**options)


def xlsx(frame=TABLE, title=None, **options):
    with pd.ExcelWriter(file := io.BytesIO(), engine="openpyxl") as writer:
        if title:
            writer.book.create_sheet("About").append([title])
        frame.to_excel(writer, **{"index": False} | options)
        if title:
            writer.book.worksheets[-1]["A1"] = title
    return file.getvalue()


def cube():
    frame = TABLE.set_index(["subject", "trial", "time ms"])
    dataset = frame.to_xarray()
    trials = dataset.drop_vars(["Fz", "Cz"]).isel({"time ms": 0}, drop=True)
    return trials.assign(uv=dataset[["Fz", "Cz"]].to_dataarray("channel"))


WAYS = {
    "DataFrame": lambda: TABLE,
    "long DataFrame": lambda: LONG,
    "long": lambda: text(LONG),
    "long, with semicolons": lambda: text(LONG, sep=";", decimal=","),
    "long, without the rows of missing values": lambda: text(LONG.dropna(subset="voltage")),
    "by time": lambda: text(TABLE.sort_values("time ms", ascending=False, kind="stable")),
    "tabs": lambda: text(sep="\t"),
    "bars": lambda: text(sep="|"),
    "spaces": lambda: text(sep=" "),
    "aligned": lambda: padded("   "),
    "semicolons": lambda: text(sep=";"),
    "semicolons and decimal commas": lambda: text(sep=";", decimal=","),
    "tabs and decimal commas": lambda: text(sep="\t", decimal=","),
    "quoted decimal commas": lambda: text(decimal=","),
    "Excel's sep line": lambda: "sep=;\n" + text(sep=";"),
    "all quoted": lambda: text(quoting=csv.QUOTE_ALL),
    "write.table": lambda: write_table(" "),
    "write.table with tabs": lambda: write_table("\t"),
    "write.table with commas": lambda: write_table(","),
    "row names": lambda: text(index=True),
    "gzip": lambda: gzip.compress(text().encode()),
    "bzip2": lambda: bz2.compress(text().encode()),
    "xz": lambda: lzma.compress(text().encode()),
    "gzipped UTF-16": lambda: gzip.compress(text().encode("utf-16")),
    **{
        encoding: lambda encoding=encoding: text().encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "CRLF": lambda: text(lineterminator="\r\n"),
    "CR": lambda: text(lineterminator="\r"),
    "no last line end": lambda: text().rstrip(),
    "a title": lambda: 'The "trial and subject of it,,,\nExported: 1,5\n\n' + text(),
    "empty rows": lambda: "\n" + text().replace("\n", "\n\n,,,,,,,,,\n  \n"),
    "empty columns": lambda: text().replace("\n", ",,\n"),
    "stray spaces": lambda: padded(" , "),
    **{
        f"missing as {spelling}": lambda spelling=spelling: text(na_rep=spelling)
        for spelling in ("NA", "NaN", "n/a", "#N/A")
    },
    "missing numbers as null": lambda: text(TABLE.fillna({"cue": ""}), na_rep="null"),
    "missing numbers as a point": lambda: text(TABLE.fillna({"cue": ""}), na_rep="."),
    "Parquet": lambda: parquet(row_group_size=5),
    "long Parquet": lambda: parquet(LONG.astype({"channel": "category"}), index=True),
    "xlsx": xlsx,
    "xlsx with a title and row names": lambda: xlsx(title="N400", startrow=2, index=True),
    "xlsx with merged cells": lambda: xlsx(TABLE.set_index(list(TABLE)[:4]), index=True),
    "Dataset": cube,
    "Dataset with a variable per channel": lambda: TABLE.to_xarray().drop_vars("index"),
}


def fingerprint(source, folder, **options):
    if isinstance(source, str | bytes):
        (folder / "a.dat").write_bytes(source.encode() if isinstance(source, str) else source)
        source = folder / "a.dat"
    md.import_study(source, folder / "study", **ROLES | options)
    return Study.open(folder / "study").fingerprint()


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clean")
    fingerprint(text(), folder)
    return Study.open(folder / "study")


def test_the_clean_file_gives_the_table(clean):
    expected = TABLE.assign(correct=TABLE.correct.map({True: "TRUE", False: "FALSE"}))
    frame = clean.frame(list(TABLE)[:-2]).join(
        pd.DataFrame(clean.signal([0, 1]), None, ["Fz", "Cz"])
    )
    pd.testing.assert_frame_equal(frame.astype(expected.dtypes), expected, check_exact=True)


@pytest.mark.parametrize("way", WAYS)
def test_each_way_gives_the_same_fingerprint(clean, tmp_path, way):
    assert fingerprint(WAYS[way](), tmp_path) == clean.fingerprint()


@pytest.mark.parametrize("pieces", ["in pieces"], indirect=True)
@pytest.mark.parametrize("way", WAYS)
@pytest.mark.slow
def test_each_way_gives_the_same_in_many_batches(clean, pieces, tmp_path, way):
    assert fingerprint(WAYS[way](), tmp_path) == clean.fingerprint()


def test_a_study_imports_as_itself(clean, tmp_path):
    assert fingerprint(md.open_study(clean.path), tmp_path) == clean.fingerprint()


@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
@pytest.mark.slow
def test_the_files_that_r_writes(read, tmp_path):
    (tmp_path / "in").write_text(text(na_rep="NA"), "utf-8")
    script = """x <- read.csv("in", colClasses=c(subject="character"), check.names=FALSE)
        write.table(x, "1"); write.csv(x, "2"); write.csv2(x, "3")
        write.table(x, "4", row.names=FALSE, dec=","); write.table(x, "5", col.names=NA)"""
    subprocess.run(["Rscript", "-e", script], cwd=tmp_path, check=True)
    expected = read(TABLE, **ROLES)
    for name in "12345":
        pd.testing.assert_frame_equal(read(tmp_path / name, **ROLES), expected, check_exact=True)
