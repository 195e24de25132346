import pytest

from tests.deploy.recipes import make_certificates


@pytest.fixture(scope="session")
def certificates(tmp_path_factory):
    folder = tmp_path_factory.mktemp("deploy") / "my certificates"
    assert make_certificates(folder).returncode == 0
    return folder
