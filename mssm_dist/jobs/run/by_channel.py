"""The strategy "channels": one pass over the rows for all channels, then a task for each."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from distributed import KilledWorker

from mssm_dist.arrays import slices
from mssm_dist.crossproducts.chunks import cut
from mssm_dist.design.plan import SharedSmoothing
from mssm_dist.design.response import ResponseRange
from mssm_dist.errors import InputError
from mssm_dist.fitting.criterion import singular
from mssm_dist.fitting.shared_smoothing import estimate_shared
from mssm_dist.jobs.cluster.dispatch import Dispatcher, Pending
from mssm_dist.jobs.run import tasks
from mssm_dist.jobs.run.ledger import Ledger
from mssm_dist.jobs.run.preparation import plan_for
from mssm_dist.jobs.run.remote_shards import (
    RemoteShards,
    reml_reporter,
    unguarded,
    worker_addresses,
)
from mssm_dist.jobs.run.strategy import shares_a_pass
from mssm_dist.jobs.run.tasks import Channel, ChunkSummary, Context, Source

VALUES_PER_CHUNK = 2**23
CHANNELS_PER_BATCH = 8
GRAMS_PER_SUM = 16
_MOST_ROWS_PER_CHUNK = 2**18


class ByChannel:
    def __init__(
        self,
        context: Context,
        dispatcher: Dispatcher,
        ledger: Ledger,
        *,
        shares_smoothing: bool = False,
    ) -> None:
        self._context, self._dispatcher, self._ledger = context, dispatcher, ledger
        self._shared = dispatcher.share("design", context)
        self._shares_smoothing = shares_smoothing
        self._sources: list[Source] = []
        self._passes: set[Pending] = set()

    def run(self, channels: Sequence[Channel]) -> list[Channel]:
        """Fit the channels, and return those that were lost with their workers."""
        shared = self._context.writer.shared_smoothing()
        must_estimate = self._shares_smoothing and shared is None
        try:
            self._submit_passes(channels)
        except KilledWorker:
            if must_estimate:
                raise
            return list(channels)
        if must_estimate:
            self._follow({})
            shared = self._shared_smoothing()
        return self._follow(self._submit_fits(shared))

    def _submit_passes(self, channels: Sequence[Channel]) -> None:
        if not shares_a_pass(self._context.plan):
            return self._fit_apart(channels)
        for members, is_complete in self._groups(channels, self._survey(channels)):
            if is_complete:
                self._submit_together(self._context, members)
            else:
                self._submit_incomplete(members)
        return None

    def _shared_smoothing(self) -> SharedSmoothing:
        """The driver runs one EFS loop, for which each worker holds a share of the channels."""
        dispatcher, plan, sources = self._dispatcher, self._context.plan, self._sources
        dispatcher.report(stage="shared smoothing", done=0, total=1)
        homes = worker_addresses(dispatcher)
        size = -(-len(sources) // len(homes)) or 1
        names = plan.design.smoothing_names
        batches = [
            dispatcher.submit("shared-smoothing", tasks.members, sources[run], names, near=home)
            for run, home in zip(slices(len(sources), size), homes, strict=False)
        ]
        try:
            with unguarded():
                remote = RemoteShards(dispatcher, batches, batches)
                shared = (
                    estimate_shared(plan, remote, reml_reporter(dispatcher)) if batches else None
                )
        except np.linalg.LinAlgError as error:
            raise singular(replace(plan, solver="qr")) from error
        if shared is None:
            raise InputError(
                "No channel is sound enough to estimate the shared smoothing from. Run the job "
                'with smoothing="channel" to see what is wrong with each.'
            )
        self._context.writer.write_shared_smoothing(shared)
        return shared

    def _survey(self, channels: Sequence[Channel]) -> list[ChunkSummary]:
        dispatcher = self._dispatcher
        futures = [
            dispatcher.submit("survey", tasks.survey, self._shared, series, channels)
            for series in self._chunks(len(channels))
        ]
        dispatcher.report(stage="survey", done=0, total=len(futures))
        found = {}
        for future in dispatcher.as_completed(futures):
            found[future] = dispatcher.result(future)
            dispatcher.report(done=len(found))
        return [found[future] for future in futures]

    def _groups(
        self, channels: Sequence[Channel], surveys: Sequence[ChunkSummary]
    ) -> Iterator[tuple[list[Channel], bool]]:
        """Fail the flat channels, and group the rest by their missing rows, the complete first.

        A channel that lacks only whole series can stay with the complete ones.
        """
        groups: dict[tuple[bytes, ...], list[Channel]] = {}
        for index, channel in enumerate(channels):
            extent = ResponseRange.total([survey.extents[index] for survey in surveys])
            try:
                extent.require_variation(repr(channel.name))
            except InputError as error:
                self._ledger.fail(channel, str(error))
                continue
            missing, series = tuple(survey.missing[index] for survey in surveys), None
            present = [part for survey in surveys if (part := survey.present[index]) is not None]
            if any(missing) and len(present) == len(surveys) and self._context.plan.can_drop_series:
                missing, series = (b"",) * len(surveys), np.flatnonzero(np.concatenate(present))
            groups.setdefault(missing, []).append(replace(channel, extent=extent, series=series))
        for missing in sorted(groups, key=any):
            yield groups[missing], not any(missing)

    def _submit_incomplete(self, channels: Sequence[Channel]) -> None:
        """Channels with rows missing get bases and constraints of their own, as in `fit`."""
        context = self._context
        with tasks.suppress_unfit():
            if len(channels) > 1:
                plan = plan_for(context.study, context.plan.spec, channels[0].name)
                if shares_a_pass(plan):
                    return self._submit_together(replace(context, plan=plan), channels)
        return self._fit_apart(channels)

    def _fit_apart(self, channels: Sequence[Channel]) -> None:
        self._sources += [Source(self._shared, channel) for channel in channels]

    def _submit_together(self, context: Context, channels: Sequence[Channel]) -> None:
        """One pass over the rows for all these channels."""
        submit = self._dispatcher.submit
        shared = (
            self._shared if context is self._context else self._dispatcher.share("design", context)
        )
        batches = slices(len(channels), CHANNELS_PER_BATCH)
        chunks = [
            submit("cross-products", tasks.cross_products, shared, series, channels, batches)
            for series in self._chunks(len(channels))
        ]
        self._deal_out(chunks, channels, tasks.add_responses, partial(Source, shared))

    def _deal_out(
        self,
        chunks: Sequence[Pending],
        channels: Sequence[Channel],
        add: Callable[..., object],
        source: Callable[[Channel, Pending, Pending, int], Source],
    ) -> None:
        """From each chunk's products for all channels to the sums for each batch of them."""
        submit, batches = self._dispatcher.submit, slices(len(channels), CHANNELS_PER_BATCH)
        grams, pieces = [], []
        for chunk in chunks:
            grams.append(submit("split-design", tasks.take_grams, chunk))
            pieces.append(
                [submit("split-channels", tasks.take_batch, chunk, n) for n in range(len(batches))]
            )
        self._passes.update(grams)
        total = self._sum_grams(grams)
        for batch, of_batch in zip(batches, zip(*pieces, strict=True), strict=True):
            responses = submit("sum-channels", add, *of_batch)
            for place, channel in enumerate(channels[batch]):
                self._sources.append(source(channel, total, responses, place))

    def _sum_grams(self, grams: Sequence[Pending]) -> Pending:
        """As a tree: every chunk repeats the same grids, and one task could not hold them all."""
        sums = [
            self._dispatcher.submit("sum-design", tasks.add_grams, *grams[run])
            for run in slices(len(grams), GRAMS_PER_SUM)
        ]
        return sums[0] if len(sums) == 1 else self._sum_grams(sums)

    def _submit_fits(self, shared: SharedSmoothing | None) -> dict[Pending, Channel]:
        """The sources are let go, so that Dask can free each batch after its last fit."""
        submit, sources, self._sources = self._dispatcher.submit, self._sources, []
        return {
            submit(f"fit-{source.channel.name}", tasks.fit_channel, source, shared): source.channel
            for source in sources
        }

    def _follow(self, fits: dict[Pending, Channel]) -> list[Channel]:
        dispatcher, n_passes, lost = self._dispatcher, len(self._passes), []
        if n_passes:
            dispatcher.report(stage="cross-products", done=0, total=n_passes)
        else:
            self._ledger.report()
        for future in dispatcher.as_completed([*self._passes, *fits]):
            if future in self._passes:
                self._passes.remove(future)
                dispatcher.report(
                    stage="cross-products", done=n_passes - len(self._passes), total=n_passes
                )
                if not self._passes:
                    self._ledger.report()
                continue
            channel = fits.pop(future)
            try:
                self._ledger.finish(channel, dispatcher.result(future))
            except KilledWorker:
                lost.append(channel)
        return lost

    def _chunks(self, n_channels: int) -> list[slice]:
        most_rows = int(np.clip(VALUES_PER_CHUNK // n_channels, 1, _MOST_ROWS_PER_CHUNK))
        return cut(self._context.study.bounds, most_rows)
