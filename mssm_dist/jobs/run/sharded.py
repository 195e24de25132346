"""The strategy "sharded": the workers keep their rows, and the driver runs the EFS loop on them.

A shard is the result of a task, and every call on it is a pure function. So when a worker is lost,
Dask builds its shards again elsewhere, and the fit goes on.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import methodcaller
from typing import Any, TypeVar

from distributed import KilledWorker

from mssm_dist.arrays import Floats, Sparse
from mssm_dist.crossproducts.chunks import cut
from mssm_dist.design.response_summary import ResponseSummary
from mssm_dist.errors import InputError
from mssm_dist.fitting.criterion import NeedsQRError
from mssm_dist.fitting.estimate import Estimate
from mssm_dist.fitting.estimators import fit_shards
from mssm_dist.jobs.cluster.dispatch import Dispatcher, Pending
from mssm_dist.jobs.run import tasks
from mssm_dist.jobs.run.ledger import Ledger
from mssm_dist.jobs.run.preparation import plan_for
from mssm_dist.jobs.run.tasks import Channel, Context
from mssm_dist.linalg.inverse_chunks import ChunkWork, chunks_mapped_by, in_turn
from mssm_dist.linalg.threads import one_blas_thread

Value = TypeVar("Value")
ROWS_PER_SHARD = 2**20
# Fetching this few parts is quicker than a further task that sums them.
_MOST_PARTS_FETCHED = 4


class _Interrupted(BaseException):
    """Carries what is no failure of the channel past the code that records such failures."""


class Sharded:
    def __init__(self, context: Context, dispatcher: Dispatcher, ledger: Ledger) -> None:
        self._context, self._dispatcher, self._ledger = context, dispatcher, ledger
        self._shared = dispatcher.share("design", context)

    def run(self, channels: Sequence[Channel]) -> list[Channel]:
        """Fit the channels in turn, and return those that were lost with their workers."""
        lost = []
        for channel in channels:
            self._ledger.report(channel.name)
            try:
                outcome = tasks.record(self._context, channel, partial(self._fit, channel))
            except _Interrupted as interruption:
                cause = interruption.args[0]
                if not isinstance(cause, KilledWorker):
                    raise cause from None
                lost.append(channel)
            else:
                self._ledger.finish(channel, outcome)
        return lost

    def _fit(self, channel: Channel) -> Estimate:
        context, shared, dispatcher = self._context, self._shared, self._dispatcher
        runs = self._runs()
        futures = [
            dispatcher.submit("survey", tasks.response_summary, shared, run, channel)
            for run in runs
        ]
        parts = [_result(dispatcher, future) for future in futures]
        runs = [run for run, part in zip(runs, parts, strict=True) if part]
        if not runs:
            raise InputError(
                f"{channel.name!r} is missing in every row, so there is nothing to fit."
            )
        summary = ResponseSummary.total([part for part in parts if part])
        summary.require_fit(context.plan, repr(channel.name))
        if summary.extent.count < context.plan.n_rows:
            context = replace(
                context, plan=plan_for(context.study, context.plan.spec, channel.name)
            )
        try:
            return self._fit_planned(context, channel, runs, summary)
        except NeedsQRError:
            return self._fit_planned(
                replace(context, plan=context.plan.by_qr()), channel, runs, summary
            )

    def _fit_planned(
        self,
        context: Context,
        channel: Channel,
        runs: Sequence[slice],
        summary: ResponseSummary,
    ) -> Estimate:
        dispatcher = self._dispatcher
        history: list[float] = []
        shared = self._shared if context is self._context else dispatcher.share("design", context)
        homes = self._homes()
        shards = [
            dispatcher.submit(
                "cross-products",
                tasks.shard,
                shared,
                run,
                channel,
                summary,
                near=homes[n % len(homes)],
            )
            for n, run in enumerate(runs)
        ]

        def callback(criterion: float) -> None:
            history.append(min([criterion, *history[-1:]]))
            _guarded(partial(dispatcher.report, reml=tuple(history)))

        with one_blas_thread(), chunks_mapped_by(self._map_columns):
            return fit_shards(
                context.plan, _RemoteShards(dispatcher, shards, shards), summary, callback
            )

    def _homes(self) -> Sequence[str | None]:
        workers: list[str | None] = [*self._dispatcher.workers()]
        return workers or [None]

    def _runs(self) -> list[slice]:
        """Equally many runs of series for each worker."""
        study, n_workers = self._context.study, len(self._homes())
        rounds = -(-study.n_samples // (ROWS_PER_SHARD * n_workers))
        return cut(study.bounds, -(-study.n_samples // (rounds * n_workers)))

    def _map_columns(self, work: ChunkWork, lower: Sparse, chunks: Sequence[range]) -> list[Floats]:
        """The column chunks of L⁻¹, dealt out in turn, since the first are the longest."""
        dispatcher = self._dispatcher
        homes, factor = self._homes(), dispatcher.share("factor", lower)
        futures = [
            dispatcher.submit(
                "inverse-columns", in_turn, work, factor, chunks[n :: len(homes)], near=home
            )
            for n, home in enumerate(homes)
        ]
        dealt = [_result(dispatcher, future) for future in futures]
        return [dealt[n % len(homes)][n // len(homes)] for n in range(len(chunks))]


@dataclass(frozen=True)
class _RemoteShards:
    """`held` are the shards, which are the `anchors`, or something made from each."""

    dispatcher: Dispatcher
    held: Sequence[Pending]
    anchors: Sequence[Pending]

    def map(self, work: Callable[[Any], Any], name: str) -> "_RemoteShards":
        return replace(self, held=self._on_each(methodcaller("map", work, name), name))

    def total(
        self, work: Callable[[Any], Value], combine: Callable[[Sequence[Value]], Value], name: str
    ) -> Value:
        parts = self._on_each(methodcaller("total", work, combine, name), name)
        if len(parts) <= _MOST_PARTS_FETCHED:
            return combine([_result(self.dispatcher, part) for part in parts])
        return _result(self.dispatcher, self.dispatcher.submit(f"sum-{name}", combine, parts))

    def _on_each(self, call: Callable[[Any], Any], name: str) -> list[Pending]:
        pairs = zip(self.held, self.anchors, strict=True)
        return [self.dispatcher.submit(name, tasks.on_shard, call, *pair) for pair in pairs]


def _result(dispatcher: Dispatcher, future: Pending) -> Any:
    """An error inside the task is the fit's own. Any other stops the driver."""
    try:
        return dispatcher.result(future)
    except Exception as error:
        if future.status == "error" and not isinstance(error, KilledWorker):
            raise
        raise _Interrupted(error) from error


def _guarded(action: Callable[[], None]) -> None:
    try:
        action()
    except Exception as error:
        raise _Interrupted(error) from error
