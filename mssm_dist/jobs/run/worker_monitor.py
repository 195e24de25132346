"""Watching a cluster that is not ours: whether it has workers, and whether they can do the job."""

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
_LOOK_SECONDS = 0.5
_ANSWER_SECONDS = 10.0
_SHARE = "Put it where all workers reach it under that name, with the right to use it."


class Watch:
    """Examines each worker as it joins. It runs in the client's event loop, and so never blocks."""

    def __init__(self, client: Client, study: Study, writer: ResultsWriter) -> None:
        self._client, self._study, self._writer = client, study, writer
        self._examinations: dict[str, asyncio.Task[None]] = {}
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
            self.settle()
            time.sleep(0 if self._n_workers else _LOOK_SECONDS)

    def settle(self) -> None:
        """Give the workers that are there now the time to answer, and raise what they found."""
        answers = asyncio.run_coroutine_threadsafe(self._answers(), event_loop_of(self._client))
        deadline = time.monotonic() + _ANSWER_SECONDS
        try:
            while not answers.done() and time.monotonic() < deadline:
                self.check()
                time.sleep(0.005)
        finally:
            answers.cancel()
        self.check()

    async def keep_looking(self) -> None:
        try:
            while True:
                await self._look()
                await asyncio.sleep(_LOOK_SECONDS)
        finally:
            for examination in self._examinations.values():
                examination.cancel()

    async def _answers(self) -> None:
        # The scheduler logs each examination, and a job may wait for workers for days.
        self._scheduler_passed = self._scheduler_passed or await self._examine_scheduler()
        await self._look()
        if self._examinations:
            await asyncio.wait(self._examinations.values())

    async def _look(self) -> None:
        with suppress(Exception):
            present = await self._client.nthreads()
            self._examinations = {
                worker: self._examinations.get(worker) or asyncio.create_task(self._examine(worker))
                for worker in present
            }
            self._n_workers = len(present)

    async def _examine_scheduler(self) -> bool:
        """The scheduler unpickles our tasks, and so needs the package too."""
        return await self._require_release(
            "The scheduler", lambda: self._client.run_on_scheduler(resolve_name, _VERSION)
        )

    async def _examine(self, worker: str) -> None:
        """A worker that leaves without an answer is no fault."""
        who = f"The worker {worker}"

        async def ask(*call: Any) -> Any:
            return (await self._client.run(*call, workers=[worker]))[worker]

        if await self._require_release(who, lambda: ask(resolve_name, _VERSION)):
            look = deferred_pickle.seal(_trouble_with_stores, (self._study, self._writer))
            try:
                if problem := await ask(deferred_pickle.run_aside, *look):
                    self._problem = f"{who} {problem}"
            except ImportError as error:
                self._problem = f"{who} lacks a package that the job needs: {error}."
            except Exception:
                return

    async def _require_release(self, who: str, ask: Callable[[], Any]) -> bool:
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
def watching(client: Client, study: Study, writer: ResultsWriter) -> Iterator[Watch]:
    watch = Watch(client, study, writer)
    watch.check()
    loop = event_loop_of(client)
    looking = asyncio.run_coroutine_threadsafe(watch.keep_looking(), loop)
    try:
        yield watch
    finally:
        if not loop.is_closed():
            looking.cancel()


def _trouble_with_stores(study: Study, writer: ResultsWriter) -> str | None:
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
