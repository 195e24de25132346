"""Registering a job of this process with its scheduler, for the Jobs page, status and cancel."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from distributed import Client

from mssm_dist import __version__
from mssm_dist.jobs.cluster.interrupts import uninterrupted
from mssm_dist.jobs.cluster.progress import Progress, Reporter
from mssm_dist.jobs.run.preparation import Prepared
from mssm_dist.jobs.run.status_publisher import StatusPublisher, StatusUpdate
from mssm_dist.jobs.scheduler.connection import JobService
from mssm_dist.jobs.status import CancelledJobError
from mssm_dist.store import files

_SECONDS_BETWEEN_CALLS = 0.5
_SECONDS_FOR_LAST_CALL = 3.0


class _UpdateSender:
    """Sends status updates from a thread of its own, so that the fit never waits for them."""

    def __init__(self, client: Client, job: dict[str, Any]) -> None:
        self._client, self._job = client, job
        self._unsent: StatusUpdate = {}
        self._lock, self._is_over = threading.Lock(), threading.Event()
        self.is_cancelled = False
        self._thread = threading.Thread(target=self._send_periodically, daemon=True)
        self._thread.start()

    def send(self, update: StatusUpdate) -> None:
        with self._lock:
            self._unsent.update(update)

    def close(self) -> None:
        self._is_over.set()
        if self._client.status == "running":
            self._thread.join(_SECONDS_FOR_LAST_CALL)

    def _send_periodically(self) -> None:
        # The driver itself reports a scheduler that is gone, or that lacks this release.
        with suppress(Exception):
            service = JobService(self._client)
            job_id = service.request(
                "announce", job=self._job, client_id=self._client.id, version=__version__
            )
            is_last = False
            while not is_last:
                is_last = self._is_over.wait(_SECONDS_BETWEEN_CALLS)
                with self._lock:
                    update, self._unsent = self._unsent, {}
                self.is_cancelled = service.request("tell", id=job_id, news=update)


@contextmanager
def registered(client: Client, prepared: Prepared, report: Reporter) -> Iterator[Reporter]:
    """Yield a reporter that also updates the scheduler, and raises if the job is cancelled."""
    job, output = prepared.job, files.locate(prepared.job.output)
    sender = _UpdateSender(
        client, {"study": prepared.study.path, "output": output, "formula": job.formula}
    )
    publisher = StatusPublisher(sender.send, output)

    def publish(progress: Progress) -> None:
        if sender.is_cancelled:
            raise CancelledJobError("The job was cancelled. Run it again to resume it.")
        publisher.report(progress)
        report(progress)

    raised = None
    try:
        yield publish
    except BaseException as error:
        raised = error
        raise
    finally:
        with uninterrupted():
            publisher.finish(raised)
            sender.close()
