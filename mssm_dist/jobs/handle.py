"""Submitting a job to a scheduler, and following it from this or any later process."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from distributed import Client

from mssm_dist import __version__
from mssm_dist.errors import InputError
from mssm_dist.jobs.scheduler.connection import JobService, address_of, connect
from mssm_dist.jobs.status import LIVE, CancelledJobError, JobStatus

if TYPE_CHECKING:
    from mssm_dist.head.results import Results
    from mssm_dist.jobs.job import Job

_SECONDS_BETWEEN_LOOKS = 0.25


class Submissions:
    """The jobs at an address. A client is used while it is open, and its address afterwards."""

    def __init__(self, scheduler: str | Client) -> None:
        self._client = scheduler if isinstance(scheduler, Client) else None
        self.address = address_of(scheduler) if isinstance(scheduler, Client) else scheduler

    def submit(self, job: "Job", *, overwrite: bool) -> str:
        from mssm_dist.jobs.submission import checked_record

        record = checked_record(job, overwrite=overwrite)
        with self._service() as service:
            return service.ask("submit", job=record, overwrite=overwrite, version=__version__)

    def statuses(self) -> list[JobStatus]:
        with self._service() as service:
            return service.ask("list")

    def status(self, job_id: str) -> JobStatus:
        with self._service() as service:
            return service.ask("status", id=job_id)

    def watch(self, job_id: str) -> Iterator[JobStatus]:
        """The status again and again, up to that of the job's end."""
        with self._service() as service:
            yield from _until_ended(service, job_id)

    def cancel(self, job_id: str) -> JobStatus:
        with self._service() as service:
            service.ask("cancel", id=job_id)
            *_, last = _until_ended(service, job_id)
        return last

    @contextmanager
    def _service(self) -> Iterator[JobService]:
        if self._client is not None and self._client.status == "running":
            yield JobService(self._client)
            return
        security = None if self._client is None else self._client.security
        with connect(self.address, security) as client:
            yield JobService(client)


def _until_ended(service: JobService, job_id: str) -> Iterator[JobStatus]:
    while (status := service.ask("status", id=job_id))["state"] in LIVE:
        yield status
        time.sleep(_SECONDS_BETWEEN_LOOKS)
    yield status


def require_done(status: JobStatus) -> None:
    """Raise the reason for which a job ended early."""
    if status["state"] == "cancelled":
        raise CancelledJobError(f"{status['id']} was cancelled. Submit the job again to resume it.")
    if status["state"] == "failed":
        kind = InputError if status["bad_input"] else RuntimeError
        raise kind(f"{status['id']} failed. {status['error']}")


class JobHandle:
    """A job on a scheduler, from `Job.submit` or `attach`. Dropping the handle leaves it running.

    Attributes
    ----------
    id
        The job's name for `attach` and for the command line.
    """

    def __init__(self, submissions: Submissions, job_id: str) -> None:
        self._submissions = submissions
        self.id = job_id

    def __repr__(self) -> str:
        return f"<JobHandle {self.id} at {self._submissions.address}>"

    def status(self) -> JobStatus:
        """A dictionary of plain values, as `mssm-dist status ID --json` prints it.

        Its `state` is "waiting" (for workers), "running", "done", "failed" or "cancelled".
        """
        return self._submissions.status(self.id)

    def wait(self) -> "Results":
        """Wait for the job's end, and return the results, failed channels and all.

        Raises `InputError` if the job was refused, and `RuntimeError` if it was cancelled or
        broke down. Interrupting the wait leaves the job running.
        """
        from mssm_dist.head.results import Results

        for status in self._submissions.watch(self.id):
            require_done(status)
        return Results(status["output"])

    def cancel(self) -> None:
        """Stop the job, and return once it has stopped. Finished channels stay in the output."""
        self._submissions.cancel(self.id)


def attach(address: str | Client, job_id: str) -> JobHandle:
    """The handle of a job that was submitted to the scheduler at `address`, by any process."""
    if not isinstance(job_id, str):
        raise InputError(f"Expected a job's id, as in handle.id, not {job_id!r}.")
    handle = JobHandle(Submissions(address), job_id)
    handle.status()
    return handle
