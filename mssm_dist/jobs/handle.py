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
    from mssm_dist.jobs.settings import JobSettings

_POLL_SECONDS = 0.25


class Submissions:
    """The jobs of one scheduler. Once a given client has closed, each call connects anew."""

    def __init__(self, scheduler: str | Client) -> None:
        self._client = scheduler if isinstance(scheduler, Client) else None
        self.address = address_of(scheduler) if isinstance(scheduler, Client) else scheduler

    def submit(self, job: "JobSettings", *, overwrite: bool) -> str:
        from mssm_dist.jobs.submission import checked_record

        record = checked_record(job, overwrite=overwrite)
        with self._service() as service:
            return service.request("submit", job=record, overwrite=overwrite, version=__version__)

    def statuses(self) -> list[JobStatus]:
        with self._service() as service:
            return service.request("list")

    def status(self, job_id: str) -> JobStatus:
        with self._service() as service:
            return service.request("status", id=job_id)

    def watch(self, job_id: str) -> Iterator[JobStatus]:
        """Poll the job's status. The last one yielded is that of the ended job."""
        with self._service() as service:
            yield from _until_ended(service, job_id)

    def cancel(self, job_id: str) -> JobStatus:
        with self._service() as service:
            service.request("cancel", id=job_id)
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
    while (status := service.request("status", id=job_id))["state"] in LIVE:
        yield status
        time.sleep(_POLL_SECONDS)
    yield status


def require_done(status: JobStatus) -> None:
    """Raise an error if the job has failed or was cancelled."""
    if status["state"] == "cancelled":
        raise CancelledJobError(f"{status['id']} was cancelled. Submit the job again to resume it.")
    if status["state"] == "failed":
        kind = InputError if status["bad_input"] else RuntimeError
        raise kind(f"{status['id']} failed. {status['error']}")


class JobHandle:
    """A reference to a job on a Dask scheduler, from `Job.submit` or `attach`.

    The job goes on running when its handle is dropped.

    Attributes
    ----------
    id : str
        The job's name for `attach` and for the command line.

    Examples
    --------
    >>> job = md.Job(study="study.zarr", output="fits.zarr", formula="eeg ~ s(time)")
    >>> handle = job.submit(address)
    >>> handle.id.startswith("job-")
    True
    >>> handle.cancel()
    """

    def __init__(self, submissions: Submissions, job_id: str) -> None:
        self._submissions = submissions
        self.id = job_id

    def __repr__(self) -> str:
        return f"<JobHandle {self.id} at {self._submissions.address}>"

    def status(self) -> JobStatus:
        """Ask the scheduler how far the job is.

        Returns
        -------
        dict
            Plain values, as `mssm-dist status ID --json` prints them. `state` is "waiting" (for
            workers), "running", "done", "failed" or "cancelled". `counts` has the number of
            channels of each status, and `error` says why a job has failed.

        Examples
        --------
        >>> job = md.Job(study="study.zarr", output="fits.zarr", formula="eeg ~ s(time)")
        >>> handle = job.submit(address)
        >>> handle.status()["formula"]
        'eeg ~ s(time)'
        >>> handle.cancel()
        """
        return self._submissions.status(self.id)

    def wait(self) -> "Results":
        """Wait until the job has ended. Interrupting the wait leaves the job running.

        Returns
        -------
        Results
            All channels. One that fails raises no error: `Results.table` gives its reason.

        Raises
        ------
        InputError
            If the job failed because of its input.
        RuntimeError
            If the job was cancelled, or failed for another reason.

        Examples
        --------
        >>> job = md.Job(study="study.zarr", output="fits.zarr", formula="eeg ~ s(time)")
        >>> job.submit(address).wait().table()["status"].tolist()
        ['ok', 'ok', 'ok']
        """
        from mssm_dist.head.results import Results

        for status in self._submissions.watch(self.id):
            require_done(status)
        return Results(status["output"])

    def cancel(self) -> None:
        """Stop the job, and return once it has stopped.

        Finished channels stay in the output, and submitting the job again fits the rest.
        Cancelling a job that has ended does nothing.

        Examples
        --------
        >>> job = md.Job(study="study.zarr", output="fits.zarr", formula="eeg ~ s(time)")
        >>> handle = job.submit(address)
        >>> handle.cancel()
        >>> handle.status()["state"]
        'cancelled'
        """
        self._submissions.cancel(self.id)


def attach(address: str | Client, job_id: str) -> JobHandle:
    """Get the handle of a job that this or any other process has submitted.

    Parameters
    ----------
    address : str or distributed.Client
        The scheduler's address, or a client that is connected to it.
    job_id : str
        The job's id, from `JobHandle.id` or `mssm-dist submit`.

    Returns
    -------
    JobHandle
        The job's handle.

    Raises
    ------
    InputError
        If no scheduler answers, or it does not know the job.

    Examples
    --------
    >>> job = md.Job(study="study.zarr", output="fits.zarr", formula="eeg ~ s(time)")
    >>> job_id = job.submit(address).id
    >>> handle = md.attach(address, job_id)
    >>> handle.id == job_id
    True
    >>> handle.cancel()
    """
    if not isinstance(job_id, str):
        raise InputError(f"Expected a job's id, as in handle.id, not {job_id!r}.")
    handle = JobHandle(Submissions(address), job_id)
    handle.status()
    return handle
