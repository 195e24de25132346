"""The strategy "channels": one pass over the rows for all channels, then a task for each."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from distributed import KilledWorker

from mssm_dist.arrays import slices
from mssm_dist.crossproducts.chunks import cut
from mssm_dist.design.response import ResponseRange
from mssm_dist.errors import InputError
from mssm_dist.jobs.cluster.dispatch import Dispatcher, Pending
from mssm_dist.jobs.run import tasks
from mssm_dist.jobs.run.ledger import Ledger
from mssm_dist.jobs.run.preparation import plan_for
from mssm_dist.jobs.run.strategy import shares_a_pass
from mssm_dist.jobs.run.tasks import Channel, ChunkSummary, Context
from mssm_dist.store.files import DamagedStoreError
from mssm_dist.store.results_format import Outcome

VALUES_PER_CHUNK = 2**23
CHANNELS_PER_BATCH = 8
GRAMS_PER_SUM = 16
_MOST_ROWS_PER_CHUNK = 2**18


class ByChannel:
    def __init__(self, context: Context, dispatcher: Dispatcher, ledger: Ledger) -> None:
        self._context, self._dispatcher, self._ledger = context, dispatcher, ledger
        self._shared = dispatcher.share("design", context)
        self._fits: dict[Pending, Channel] = {}
        self._passes: set[Pending] = set()

    def run(self, channels: Sequence[Channel]) -> list[Channel]:
        """Fit the channels, and return those that were lost with their workers."""
        if not shares_a_pass(self._context.plan):
            self._submit_apart(channels)
            return self._follow()
        try:
            surveys = self._survey(channels)
        except KilledWorker:
            return list(channels)
        for members, is_complete in self._groups(channels, surveys):
            if is_complete:
                self._submit_together(self._context, members)
            else:
                self._submit_incomplete(members)
        return self._follow()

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
        """Fail the flat channels, and group the rest by their missing rows, the complete first."""
        groups: dict[tuple[bytes, ...], list[Channel]] = {}
        for index, channel in enumerate(channels):
            extent = ResponseRange.total([survey.extents[index] for survey in surveys])
            try:
                extent.require_variation(repr(channel.name))
            except InputError as error:
                self._ledger.fail(channel, str(error))
                continue
            missing = tuple(survey.missing[index] for survey in surveys)
            groups.setdefault(missing, []).append(
                replace(channel, centre=extent.centre(self._context.plan.design))
            )
        for missing in sorted(groups, key=any):
            yield groups[missing], not any(missing)

    def _submit_incomplete(self, channels: Sequence[Channel]) -> None:
        """Channels with rows missing get bases and constraints of their own, as in `fit`."""
        context = self._context
        try:
            if len(channels) > 1:
                plan = plan_for(context.study, context.plan.spec, channels[0].name)
                if shares_a_pass(plan):
                    return self._submit_together(replace(context, plan=plan), channels)
        except DamagedStoreError:
            raise
        except InputError:
            pass  # Each channel's own task meets the same error, and records it.
        return self._submit_apart(channels)

    def _submit_apart(self, channels: Sequence[Channel]) -> None:
        for channel in channels:
            self._submit_fit(tasks.fit_from_rows, self._shared, channel)

    def _submit_together(self, context: Context, channels: Sequence[Channel]) -> None:
        """One pass over the rows. Its products are then dealt out from chunks to channels."""
        submit = self._dispatcher.submit
        shared = (
            self._shared if context is self._context else self._dispatcher.share("design", context)
        )
        batches = slices(len(channels), CHANNELS_PER_BATCH)
        grams, pieces = [], []
        for series in self._chunks(len(channels)):
            chunk = submit(
                "cross-products", tasks.cross_products, shared, series, channels, batches
            )
            grams.append(submit("split-design", tasks.take_grams, chunk))
            pieces.append(
                [submit("split-channels", tasks.take_batch, chunk, n) for n in range(len(batches))]
            )
        self._passes.update(grams)
        total = self._sum_grams(grams)
        for batch, of_batch in zip(batches, zip(*pieces, strict=True), strict=True):
            responses = submit("sum-channels", tasks.add_responses, *of_batch)
            for place, channel in enumerate(channels[batch]):
                self._submit_fit(tasks.fit_from_products, shared, channel, total, responses, place)

    def _sum_grams(self, grams: Sequence[Pending]) -> Pending:
        """As a tree: every chunk repeats the same grids, and one task could not hold them all."""
        sums = [
            self._dispatcher.submit("sum-design", tasks.add_grams, *grams[run])
            for run in slices(len(grams), GRAMS_PER_SUM)
        ]
        return sums[0] if len(sums) == 1 else self._sum_grams(sums)

    def _submit_fit(
        self, task: Callable[..., Outcome], context: Pending, channel: Channel, *more: Any
    ) -> None:
        future = self._dispatcher.submit(f"fit-{channel.name}", task, context, channel, *more)
        self._fits[future] = channel

    def _follow(self) -> list[Channel]:
        dispatcher, n_passes, lost = self._dispatcher, len(self._passes), []
        if n_passes:
            dispatcher.report(stage="cross-products", done=0, total=n_passes)
        else:
            self._ledger.report()
        for future in dispatcher.as_completed([*self._passes, *self._fits]):
            if future in self._passes:
                self._passes.remove(future)
                dispatcher.report(
                    stage="cross-products", done=n_passes - len(self._passes), total=n_passes
                )
                if not self._passes:
                    self._ledger.report()
                continue
            channel = self._fits.pop(future)
            try:
                self._ledger.finish(channel, dispatcher.result(future))
            except KilledWorker:
                lost.append(channel)
        return lost

    def _chunks(self, n_channels: int) -> list[slice]:
        most_rows = int(np.clip(VALUES_PER_CHUNK // n_channels, 1, _MOST_ROWS_PER_CHUNK))
        return cut(self._context.study.bounds, most_rows)
