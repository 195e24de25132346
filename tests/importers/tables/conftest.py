import pandas as pd
import pytest

from mssm_dist.importers.tables import arranging, decoding, gathering, spill, table
from mssm_dist.importers.tables.reading import read_tables
from mssm_dist.importers.tables.roles import Request


@pytest.fixture(params=["whole", "in pieces"])
def pieces(request, monkeypatch):
    """Each test runs twice: as a small table is read, and with the many batches of a large one."""
    if request.param == "in pieces":
        monkeypatch.setattr(decoding, "PIECE_CHARACTERS", 1)
        monkeypatch.setattr(table, "CELLS_PER_BATCH", 20)
        monkeypatch.setattr(gathering, "CELLS_PER_GROUP", 30)
        monkeypatch.setattr(arranging, "CELLS_PER_GROUP", 7)
        monkeypatch.setattr(spill, "_IN_MEMORY_BYTES", 1)


@pytest.fixture
def read(tmp_path, pieces):
    """The study that a source would give, as a wide frame with the notes among its attrs."""

    def read(source, **options):
        if isinstance(source, str | bytes):
            (tmp_path / "a").write_bytes(source.encode() if isinstance(source, str) else source)
            source = tmp_path / "a"
        request = Request(**{"series": "id", "time": "t", "channels": "Cz"} | options)
        with read_tables([source], request, tmp_path / "study") as contents:
            outline = contents.outline
            blocks = [
                pd.DataFrame(
                    {**block.per_sample, **dict(zip(outline.channels, block.signal.T, strict=True))}
                )
                for block in contents.blocks
            ]
        trials = pd.DataFrame(outline.per_series)
        trials = trials.loc[trials.index.repeat(outline.lengths)].reset_index(drop=True)
        frame = trials.join(pd.concat(blocks, ignore_index=True))
        frame.attrs = {name: " ".join(notes) for name, notes in vars(contents.notes).items()}
        return frame

    return read
