import pandas as pd
import pytest

import mssm_dist as md
from mssm_dist.importers.tables import decoding, reshaping, scanning, spill, table


@pytest.fixture(params=["whole", "in pieces"])
def pieces(request, monkeypatch):
    """Each test runs twice: as a small table is read, and with the many batches of a large one."""
    if request.param == "in pieces":
        monkeypatch.setattr(decoding, "CHUNK_CHARACTERS", 1)
        monkeypatch.setattr(table, "CELLS_PER_BATCH", 20)
        monkeypatch.setattr(scanning, "CELLS_PER_PARTITION", 30)
        monkeypatch.setattr(reshaping, "CELLS_PER_PARTITION", 7)
        monkeypatch.setattr(spill, "_IN_MEMORY_BYTES", 1)


@pytest.fixture
def read(tmp_path, pieces):
    """The study that a source gives, as a wide frame with the notes among its attrs."""

    def read(source, **options):
        if isinstance(source, str | bytes):
            (tmp_path / "a").write_bytes(source.encode() if isinstance(source, str) else source)
            source = tmp_path / "a"
        options = {"series": "id", "time": "t", "channels": "Cz"} | options
        return as_frame(md.import_study(source, tmp_path / "study", overwrite=True, **options))

    return read


def as_frame(study):
    columns = {}
    for column in study.attrs["columns"]:
        variable = study[column["name"]]
        values = variable.values
        if column["dim"] == "series":
            values = values.repeat(study.series_length.values)
        if "levels" in variable.attrs:
            values = pd.Categorical(values, variable.levels, variable.ordered)
        columns[column["name"]] = values
    if "eeg" in study:
        columns |= dict(zip(study.channel.values.tolist(), study.eeg.values.T, strict=True))
    frame = pd.DataFrame(columns)
    frame.attrs = {name: " ".join(notes) for name, notes in study.attrs["import_notes"].items()}
    return frame
