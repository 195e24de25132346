# The head is fitted on the cluster of the jobs' tests.
from tests.jobs.conftest import client, frame, make_job  # noqa: F401
