"""Shards that the workers hold, for an EFS loop that runs in the driver.

A shard is the result of a task, and every call on it is a pure function. So when a worker is lost,
Dask builds its shards again elsewhere, and the fit goes on.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from operator import methodcaller
from typing import Any, TypeVar

from distributed import KilledWorker

from mssm_dist.jobs.cluster.dispatch import Dispatcher, Pending
from mssm_dist.jobs.run import tasks

Value = TypeVar("Value")
# Fetching this few parts is quicker than a further task that sums them.
_MOST_PARTS_FETCHED = 4


class Interrupted(BaseException):
    """Carries what is no failure of the channel past the code that records such failures."""


@dataclass(frozen=True)
class RemoteShards:
    """`held` are the shards, which are the `anchors`, or something made from each."""

    dispatcher: Dispatcher
    held: Sequence[Pending]
    anchors: Sequence[Pending]

    def map(self, work: Callable[[Any], Any], name: str) -> "RemoteShards":
        return replace(self, held=self._on_each(methodcaller("map", work, name), name))

    def total(
        self, work: Callable[[Any], Value], combine: Callable[[Sequence[Value]], Value], name: str
    ) -> Value:
        parts = self._on_each(methodcaller("total", work, combine, name), name)
        if len(parts) <= _MOST_PARTS_FETCHED:
            return combine([result_of(self.dispatcher, part) for part in parts])
        return result_of(self.dispatcher, self.dispatcher.submit(f"sum-{name}", combine, parts))

    def only(self) -> None:
        return None

    def _on_each(self, call: Callable[[Any], Any], name: str) -> list[Pending]:
        pairs = zip(self.held, self.anchors, strict=True)
        return [self.dispatcher.submit(name, tasks.on_shard, call, *pair) for pair in pairs]


def result_of(dispatcher: Dispatcher, future: Pending) -> Any:
    """An error inside the task is the fit's own. Any other stops the driver."""
    try:
        return dispatcher.result(future)
    except Exception as error:
        if future.status == "error" and not isinstance(error, KilledWorker):
            raise
        raise Interrupted(error) from error


def worker_addresses(dispatcher: Dispatcher) -> Sequence[str | None]:
    workers: list[str | None] = [*dispatcher.workers()]
    return workers or [None]


def reml_reporter(dispatcher: Dispatcher) -> Callable[[float], None]:
    """A fit's callback, which reports the least criterion so far."""
    history: list[float] = []

    def report(criterion: float) -> None:
        history.append(min([criterion, *history[-1:]]))
        try:
            dispatcher.report(reml=tuple(history))
        except Exception as error:
            raise Interrupted(error) from error

    return report


@contextmanager
def unguarded() -> Iterator[None]:
    """Raise what has interrupted a fit as the error that it was."""
    try:
        yield
    except Interrupted as interruption:
        raise interruption.args[0] from None
