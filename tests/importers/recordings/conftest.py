import pytest

import mssm_dist as md


@pytest.fixture
def load(tmp_path):
    def load(source, **options):
        return md.import_study(source, tmp_path / "study.zarr", overwrite=True, **options)

    return load


@pytest.fixture
def told(tmp_path):
    """What the last import has to say."""
    return lambda: md.describe_study(tmp_path / "study.zarr")
