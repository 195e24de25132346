import pandas as pd
import pytest

import mssm_dist as md

ROLES = {"series": "id", "time": "t", "channels": "Cz"}
FIRST = "id,t,x,Cz\na,4,1,0.5\na,0,1,1.5\n"


@pytest.fixture
def store(tmp_path):
    def store(second):
        for name, content in (("1.csv", FIRST), ("2.csv", second)):
            (tmp_path / name).write_text(content)
        return md.import_study([tmp_path / "1.csv", tmp_path / "2.csv"], tmp_path / "s", **ROLES)

    return store


def test_several_files_are_one_table(store):
    study = store("Second day\nt,id,Cz,x\n0,b,2.5,007\n8,a,3.5,1\n")
    assert study.eeg.values.ravel().tolist() == [1.5, 0.5, 3.5, 2.5]
    assert study.x.values.tolist() == ["1", "007"]


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (FIRST, r"twice, in line 3 of .*1.csv and line 3 of .*2.csv"),
        ("id,t,x,Cz\nb,0,1,bad\n", r"line 2 of .*2.csv has 'bad'"),
        ("id,t,Cz\nb,0,1\n", "differ in the columns 'x'"),
        ("id,t,x\nb,0,1\n", r"2.csv: The table has no channel 'Cz'"),
        ("id;t;x;Cz\nb;0;1;1.234\n", "saved in different ways"),
    ],
)
def test_a_message_names_the_file(store, second, message):
    with pytest.raises(md.InputError, match=message):
        store(second)


def test_a_column_has_one_type_in_all_frames(tmp_path):
    first = pd.DataFrame({"id": [1], "t": 0, "x": 1, "Cz": 0.5})
    study = md.import_study([first, first.assign(id=2.0, x=0.5)], tmp_path / "a", **ROLES)
    assert study.x.values.tolist() == [1, 0.5]
    with pytest.raises(md.InputError, match="'x' has the type string in source 2"):
        md.import_study([first, first.assign(id=2, x="a")], tmp_path / "b", **ROLES)
