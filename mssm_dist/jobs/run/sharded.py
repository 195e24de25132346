"""The strategy "sharded": the workers keep their rows, and the driver runs the EFS loop on them."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from distributed import KilledWorker

from mssm_dist.arrays import Floats, Sparse
from mssm_dist.crossproducts.chunks import cut
from mssm_dist.design.response_summary import ResponseSummary
from mssm_dist.errors import InputError
from mssm_dist.fitting.criterion import NeedsQRError
from mssm_dist.fitting.estimate import Estimate
from mssm_dist.fitting.estimators import fit_shards
from mssm_dist.jobs.cluster.dispatch import Dispatcher
from mssm_dist.jobs.run import tasks
from mssm_dist.jobs.run.ledger import Ledger
from mssm_dist.jobs.run.preparation import plan_for
from mssm_dist.jobs.run.remote_shards import (
    Interrupted,
    RemoteShards,
    reml_reporter,
    result_of,
    worker_addresses,
)
from mssm_dist.jobs.run.tasks import Channel, Context
from mssm_dist.linalg.inverse_chunks import ChunkWork, chunks_mapped_by, in_turn
from mssm_dist.linalg.threads import one_blas_thread

ROWS_PER_SHARD = 2**20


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
            except Interrupted as interruption:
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
        parts = [result_of(dispatcher, future) for future in futures]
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
        shared = self._shared if context is self._context else dispatcher.share("design", context)
        homes = worker_addresses(self._dispatcher)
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

        callback = reml_reporter(dispatcher)
        with one_blas_thread(), chunks_mapped_by(self._map_columns):
            return fit_shards(
                context.plan, RemoteShards(dispatcher, shards, shards), summary, callback
            )

    def _runs(self) -> list[slice]:
        """Equally many runs of series for each worker."""
        study, n_workers = self._context.study, len(worker_addresses(self._dispatcher))
        rounds = -(-study.n_samples // (ROWS_PER_SHARD * n_workers))
        return cut(study.bounds, -(-study.n_samples // (rounds * n_workers)))

    def _map_columns(self, work: ChunkWork, lower: Sparse, chunks: Sequence[range]) -> list[Floats]:
        """The column chunks of L⁻¹, dealt out in turn, since the first are the longest."""
        dispatcher = self._dispatcher
        homes, factor = worker_addresses(self._dispatcher), dispatcher.share("factor", lower)
        futures = [
            dispatcher.submit(
                "inverse-columns", in_turn, work, factor, chunks[n :: len(homes)], near=home
            )
            for n, home in enumerate(homes)
        ]
        dealt = [result_of(dispatcher, future) for future in futures]
        return [dealt[n % len(homes)][n // len(homes)] for n in range(len(chunks))]
