import pytest

import mssm_dist as md
from mssm_dist.store.study import Study


@pytest.fixture
def load(tmp_path):
    def load(source, **options):
        return md.import_study(source, tmp_path / "study.zarr", overwrite=True, **options)

    return load


@pytest.fixture
def stored(tmp_path):
    """The last import's study, with what only the fit reads."""
    return lambda: Study.open(tmp_path / "study.zarr")


@pytest.fixture
def told(tmp_path):
    """What the last import has to say."""
    return lambda: md.describe_study(tmp_path / "study.zarr")
