from tests.cli.conftest import run  # noqa: F401
from tests.jobs.conftest import client  # noqa: F401
