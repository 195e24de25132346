"""Monitoring the user's cluster: whether it has workers, and whether they can do the job."""

import asyncio
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pkgutil import resolve_name
from typing import Any

from distributed import Client

from mssm_dist import __version__
from mssm_dist.errors import InputError
from mssm_dist.jobs.cluster import deferred_pickle
from mssm_dist.jobs.cluster.dispatch import event_loop_of
from mssm_dist.store import files
from mssm_dist.store.results_format import RESULTS, Origin, ResultsWriter
from mssm_dist.store.study import Study

# The standard library looks this up, so it works whichever release the other side has, if any.
_VERSION = "mssm_dist:__version__"
_POLL_SECONDS = 0.5
_ANSWER_SECONDS = 10.0
_SHARE = "Put it where all workers reach it under that name, with the right to use it."


class WorkerMonitor:
    """Checks that each worker that joins has this version and sees both stores.

    The checks run on the client's event loop, and the job does not wait for them.
    """

    def __init__(self, client: Client, study: Study, writer: ResultsWriter) -> None:
        self._client, self._study, self._writer = client, study, writer
        self._checks: dict[str, asyncio.Task[None]] = {}
        self._problem: str | None = None
        self._n_workers: int | None = None
        self._scheduler_passed = False

    @property
    def has_no_workers(self) -> bool:
        return self._n_workers == 0

    def check(self) -> None:
        if self._client.status != "running":
            raise InputError(
                "The connection to the scheduler is lost. Finished channels are kept: run the job "
                "again to fit the rest."
            )
        if self._problem:
            raise InputError(self._problem)

    def wait_for_workers(self, waiting: Callable[[], None]) -> None:
        """Return once there are workers, and those that answer have passed."""
        while not self._n_workers:
            waiting()
            self.check_now()
            time.sleep(0 if self._n_workers else _POLL_SECONDS)

    def check_now(self) -> None:
        """Wait for the checks of the present workers, and raise InputError if one fails."""
        answers = asyncio.run_coroutine_threadsafe(self._check_all(), event_loop_of(self._client))
        deadline = time.monotonic() + _ANSWER_SECONDS
        try:
            while not answers.done() and time.monotonic() < deadline:
                self.check()
                time.sleep(0.005)
        finally:
            answers.cancel()
        self.check()

    async def poll(self) -> None:
        try:
            while True:
                await self._check_new_workers()
                await asyncio.sleep(_POLL_SECONDS)
        finally:
            for check in self._checks.values():
                check.cancel()

    async def _check_all(self) -> None:
        # The scheduler logs each check, and a job may wait for workers for days.
        self._scheduler_passed = self._scheduler_passed or await self._check_scheduler()
        await self._check_new_workers()
        if self._checks:
            await asyncio.wait(self._checks.values())

    async def _check_new_workers(self) -> None:
        with suppress(Exception):
            present = await self._client.nthreads()
            self._checks = {
                name: self._checks.get(name) or asyncio.create_task(self._check_worker(name))
                for name in present
            }
            self._n_workers = len(present)

    async def _check_scheduler(self) -> bool:
        """The scheduler unpickles our tasks, and so needs the package too."""
        return await self._has_same_version(
            "The scheduler", lambda: self._client.run_on_scheduler(resolve_name, _VERSION)
        )

    async def _check_worker(self, worker: str) -> None:
        """A worker that leaves without an answer is not an error."""
        who = f"The worker {worker}"

        async def ask(*call: Any) -> Any:
            return (await self._client.run(*call, workers=[worker]))[worker]

        if await self._has_same_version(who, lambda: ask(resolve_name, _VERSION)):
            call = deferred_pickle.dumps(_store_problem, (self._study, self._writer))
            try:
                if problem := await ask(deferred_pickle.run_in_thread, *call):
                    self._problem = f"{who} {problem}"
            except ImportError as error:
                self._problem = f"{who} lacks a package that the job needs: {error}."
            except Exception:
                return

    async def _has_same_version(self, who: str, ask: Callable[[], Any]) -> bool:
        remedy = f"Install mssm-dist {__version__} there, and start it again."
        try:
            version = await ask()
        except (ImportError, AttributeError) as error:
            self._problem = f"{who} cannot import mssm-dist ({error}). {remedy}"
            return False
        except Exception:
            return False
        if version != __version__:
            self._problem = f"{who} has mssm-dist {version}, and the job {__version__}. {remedy}"
        return version == __version__


@contextmanager
def monitoring_workers(
    client: Client, study: Study, writer: ResultsWriter
) -> Iterator[WorkerMonitor]:
    monitor = WorkerMonitor(client, study, writer)
    monitor.check()
    loop = event_loop_of(client)
    polling = asyncio.run_coroutine_threadsafe(monitor.poll(), loop)
    try:
        yield monitor
    finally:
        if not loop.is_closed():
            polling.cancel()


def _store_problem(study: Study, writer: ResultsWriter) -> str | None:
    try:
        if Study.open(study.path).layout_digest != study.layout_digest:
            return f"sees another study at {study.path}. {_SHARE}"
    except (InputError, OSError) as error:
        return f"cannot see the study. {error} {_SHARE}"
    try:
        if Origin.of(files.open_store(writer.path, RESULTS)).identity != writer.identity:
            return f"sees another output at {writer.path}. {_SHARE}"
    except (InputError, OSError) as error:
        return f"cannot see the output. {error} {_SHARE}"
    return None
