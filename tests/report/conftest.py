from tests.cli.conftest import run  # noqa: F401
from tests.service.conftest import client  # noqa: F401
