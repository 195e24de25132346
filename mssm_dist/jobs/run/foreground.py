"""Listing a job of this process with its scheduler, for the Jobs page, status and cancel."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from distributed import Client

from mssm_dist import __version__
from mssm_dist.jobs.cluster.interrupts import uninterrupted
from mssm_dist.jobs.progress import Progress, Reporter
from mssm_dist.jobs.run.preparation import Prepared
from mssm_dist.jobs.run.status_publisher import Correspondent, News
from mssm_dist.jobs.scheduler.connection import JobService
from mssm_dist.jobs.status import CancelledJobError
from mssm_dist.store import files

_SECONDS_BETWEEN_CALLS = 0.5
_SECONDS_FOR_LAST_CALL = 3.0


class _Courier:
    """Carries the news in a thread of its own, so that the fit never waits for it."""

    def __init__(self, client: Client, job: dict[str, Any]) -> None:
        self._client, self._job = client, job
        self._news: News = {}
        self._lock, self._is_over = threading.Lock(), threading.Event()
        self.is_cancelled = False
        self._thread = threading.Thread(target=self._deliver, daemon=True)
        self._thread.start()

    def send(self, news: News) -> None:
        with self._lock:
            self._news.update(news)

    def close(self) -> None:
        self._is_over.set()
        if self._client.status == "running":
            self._thread.join(_SECONDS_FOR_LAST_CALL)

    def _deliver(self) -> None:
        # The driver itself reports a scheduler that is gone, or that lacks this release.
        with suppress(Exception):
            service = JobService(self._client)
            job_id = service.ask(
                "announce", job=self._job, client_id=self._client.id, version=__version__
            )
            is_last = False
            while not is_last:
                is_last = self._is_over.wait(_SECONDS_BETWEEN_CALLS)
                with self._lock:
                    news, self._news = self._news, {}
                self.is_cancelled = service.ask("tell", id=job_id, news=news)


@contextmanager
def listed(client: Client, prepared: Prepared, report: Reporter) -> Iterator[Reporter]:
    """A reporter that also tells the scheduler, and that raises once the job is cancelled there."""
    job, output = prepared.job, files.locate(prepared.job.output)
    courier = _Courier(
        client, {"study": prepared.study.path, "output": output, "formula": job.formula}
    )
    correspondent = Correspondent(courier.send, output)

    def tell(progress: Progress) -> None:
        if courier.is_cancelled:
            raise CancelledJobError("The job was cancelled. Run it again to resume it.")
        correspondent.report(progress)
        report(progress)

    ending = None
    try:
        yield tell
    except BaseException as error:
        ending = error
        raise
    finally:
        with uninterrupted():
            correspondent.finish(ending)
            courier.close()
