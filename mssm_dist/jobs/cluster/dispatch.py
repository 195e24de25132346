"""Submitting tasks to Dask under readable keys, and reporting progress while waiting for them."""

import asyncio
import queue
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import wait
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeAlias
from weakref import WeakSet

from distributed import Client, Future

from mssm_dist.jobs.cluster import deferred_pickle
from mssm_dist.jobs.cluster.attendance import Attendance
from mssm_dist.jobs.cluster.progress import WAITING, Progress, Reporter

Pending: TypeAlias = Future[Any]
_TICK_SECONDS = 0.5


class Dispatcher:
    """Submits tasks through `client`. While it waits, it calls `report` twice a second."""

    def __init__(self, client: Client, report: Reporter) -> None:
        self._client, self._report = client, report
        self._token, self._n_tasks = uuid.uuid4().hex, 0
        self._live: WeakSet[Pending] = WeakSet()
        self._progress = Progress("survey", 0, 1)
        self._attendance = Attendance(client, event_loop_of(client))

    def report(self, **changes: Any) -> None:
        self._progress = replace(self._progress, **changes)
        self._attendance.update()
        if self._attendance.is_idle:
            self._report(replace(self._progress, stage=WAITING, done=0, total=0))
        else:
            self._report(self._progress)

    def workers(self) -> dict[str, Any]:
        """Dask's description of each worker, by address."""
        return self._client.scheduler_info(n_workers=-1).get("workers", {})

    def submit(
        self, name: str, function: Callable[..., Any], *arguments: Any, near: str | None = None
    ) -> Pending:
        """Submit a task. It runs on the worker `near` if that is given and still alive."""
        self._n_tasks += 1
        place = {} if near is None else {"workers": [near], "allow_other_workers": True}
        key = (f"{name}-{self._token}", self._n_tasks)
        future = self._client.submit(
            deferred_pickle.run, *deferred_pickle.dumps(function, arguments), key=key, **place
        )
        self._live.add(future)
        return future

    def share(self, name: str, value: object) -> Pending:
        """Send a value once, as a task: unlike scattered data, it survives a worker's death."""
        return self.submit(name, _itself, value)

    def result(self, future: Pending) -> Any:
        """Wait for a task's result."""
        # Future.result(timeout) would abort every transfer that takes longer than the timeout.
        transfer = asyncio.run_coroutine_threadsafe(_fetched(future), event_loop_of(self._client))
        while wait([transfer], _TICK_SECONDS).not_done:
            self._tick()
        return transfer.result()

    def as_completed(self, futures: Iterable[Pending]) -> Iterator[Pending]:
        """Yield futures as they finish, and drop each one so that workers can free its data."""
        finished: queue.SimpleQueue[Pending] = queue.SimpleQueue()
        remaining = 0
        for future in futures:
            future.add_done_callback(finished.put)
            remaining += 1
        del futures
        while remaining:
            with suppress(queue.Empty):
                future = finished.get(timeout=_TICK_SECONDS)
                remaining -= 1
                yield future
                continue
            self._tick()

    def cancel_all(self) -> None:
        """Release all futures, so that Dask drops their tasks.

        `Client.cancel` makes the scheduler fail on a dependent task whose future is already gone.
        """
        for future in list(self._live):
            future.release()

    def _tick(self) -> None:
        if self._client.status != "running":
            raise ConnectionError("The connection to the Dask scheduler was lost.")
        self.report()


def event_loop_of(client: Client) -> asyncio.AbstractEventLoop:
    return client.loop.asyncio_loop  # type: ignore[union-attr]


async def _fetched(future: Pending) -> Any:
    return await future


def _itself(value: object) -> object:
    return value
