"""The driver: it turns a prepared job into Dask tasks, and follows them to their end."""

import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from distributed import Client, Future, KilledWorker, as_completed

from mssm_dist.design.chunks import cut
from mssm_dist.errors import InputError
from mssm_dist.model.gaussian import centre_for, require_variation
from mssm_dist.model.plan import Plan
from mssm_dist.model.statistics import needs_one_pass
from mssm_dist.service import tasks
from mssm_dist.service.preparation import Prepared, plan_for
from mssm_dist.service.progress import Progress, Reporter
from mssm_dist.service.tasks import Channel, Context, Survey
from mssm_dist.store.files import DamagedStoreError
from mssm_dist.store.results_format import Outcome, ResultsWriter
from mssm_dist.store.study_format import EEG

VALUES_PER_CHUNK = 2**23
_MOST_ROWS_PER_CHUNK = 2**18
_CHANNELS_PER_BATCH = 8


class Driver:
    def __init__(
        self, prepared: Prepared, writer: ResultsWriter, client: Client, report: Reporter
    ) -> None:
        self._study, self._plan, self._names = prepared.study, prepared.plan, prepared.channels
        self._writer, self._client, self._report = writer, client, report
        self._token = uuid.uuid4().hex
        self._n_tasks = 0
        self._fits: dict[Future[Any], Channel] = {}
        self._passes: set[Future[Any]] = set()
        self.outcomes: dict[str, Outcome] = {}

    def run(self, slots: Sequence[int]) -> None:
        """Fit the channels in these slots of the output."""
        channels = [Channel(self._names[slot], slot) for slot in slots]
        try:
            context = self._share(self._plan)
            if self._plan.spec.response.column == EEG and self._study.channels:
                for members, is_complete in self._survey(context, channels):
                    self._submit_group(context, members, is_complete=is_complete)
            else:
                self._submit_apart(context, channels)
            self._follow(len(channels))
        finally:
            self._cancel_the_rest()

    def _survey(
        self, context: Future[Any], channels: Sequence[Channel]
    ) -> Iterator[tuple[list[Channel], bool]]:
        """Fail the flat channels, and group the rest by their missing rows."""
        futures = [
            self._submit("survey", tasks.survey, context, series, channels)
            for series in self._chunks(len(channels))
        ]
        self._report(Progress("survey", 0, len(futures)))
        for done, future in enumerate(as_completed(futures, loop=self._client.loop), 1):
            future.result()
            self._report(Progress("survey", done, len(futures)))
        surveys: list[Survey] = self._client.gather(futures)
        groups: dict[tuple[bytes, ...], list[Channel]] = {}
        for index, channel in enumerate(channels):
            count = int(sum(survey.counts[index] for survey in surveys))
            low = float(min(survey.lows[index] for survey in surveys))
            high = float(max(survey.highs[index] for survey in surveys))
            try:
                require_variation(repr(channel.name), count, low, high)
            except InputError as error:
                self._fail(channel, str(error))
                continue
            mean = sum(survey.sums[index] for survey in surveys) / count
            missing = tuple(survey.missing[index] for survey in surveys)
            groups.setdefault(missing, []).append(replace(channel, centre=mean))
        for missing in sorted(groups, key=any):
            yield groups[missing], not any(missing)

    def _submit_group(
        self, context: Future[Any], channels: list[Channel], *, is_complete: bool
    ) -> None:
        """Channels with rows missing get bases and constraints of their own, as in `fit`."""
        plan = self._plan
        if not needs_one_pass(plan) or (not is_complete and len(channels) == 1):
            return self._submit_apart(context, channels)
        if not is_complete:
            try:
                plan = plan_for(self._study, plan.spec, channels[0].name)
            except DamagedStoreError:
                raise
            except InputError as error:
                for channel in channels:
                    self._fail(channel, str(error))
                return None
            if not needs_one_pass(plan):
                return self._submit_apart(context, channels)
            context = self._share(plan)
        centred = [replace(c, centre=centre_for(plan.design, c.centre)) for c in channels]
        return self._submit_together(context, centred)

    def _submit_apart(self, context: Future[Any], channels: Sequence[Channel]) -> None:
        for channel in channels:
            self._submit_fit(tasks.fit_from_rows, context, channel)

    def _submit_together(self, context: Future[Any], channels: Sequence[Channel]) -> None:
        """One pass over the rows. Its products are then dealt out from chunks to channels."""
        starts = range(0, len(channels), _CHANNELS_PER_BATCH)
        batches = [slice(start, start + _CHANNELS_PER_BATCH) for start in starts]
        grams, pieces = [], []
        for series in self._chunks(len(channels)):
            chunk = self._submit(
                "cross-products", tasks.cross_products, context, series, channels, batches
            )
            grams.append(self._submit("split-design", tasks.take_grams, chunk))
            pieces.append(
                [
                    self._submit("split-channels", tasks.take_batch, chunk, n)
                    for n in range(len(batches))
                ]
            )
        self._passes.update(grams)
        total = self._submit("sum-design", tasks.add_grams, *grams)
        for batch, of_batch in zip(batches, zip(*pieces, strict=True), strict=True):
            responses = self._submit("sum-channels", tasks.add_responses, *of_batch)
            for place, channel in enumerate(channels[batch]):
                self._submit_fit(tasks.fit_from_products, context, channel, total, responses, place)

    def _submit_fit(
        self, task: Callable[..., Outcome], context: Future[Any], channel: Channel, *more: Any
    ) -> None:
        self._fits[self._submit(f"fit-{channel.name}", task, context, channel, *more)] = channel

    def _follow(self, n_channels: int) -> None:
        n_passes = len(self._passes)
        self._report(
            Progress("cross-products", 0, n_passes)
            if n_passes
            else Progress("fit", len(self.outcomes), n_channels)
        )
        for future in as_completed([*self._passes, *self._fits], loop=self._client.loop):
            if future in self._passes:
                self._passes.remove(future)
                self._report(Progress("cross-products", n_passes - len(self._passes), n_passes))
                continue
            channel = self._fits.pop(future)
            try:
                self.outcomes[channel.name] = future.result()
            except KilledWorker:
                self._fail(channel, "Its worker died again and again, probably for lack of memory.")
            self._report(Progress("fit", len(self.outcomes), n_channels))

    def _fail(self, channel: Channel, message: str) -> None:
        self.outcomes[channel.name] = self._writer.write_state(channel.slot, "failed", message)

    def _share(self, plan: Plan) -> Future[Any]:
        return self._submit("design", tasks.hold, Context(self._study, plan, self._writer))

    def _chunks(self, n_channels: int) -> list[slice]:
        most_rows = int(np.clip(VALUES_PER_CHUNK // n_channels, 1, _MOST_ROWS_PER_CHUNK))
        return cut(self._study.bounds, most_rows)

    def _submit(self, name: str, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        self._n_tasks += 1
        key = (f"{name}-{self._token}", self._n_tasks)
        return self._client.submit(function, *arguments, key=key)

    def _cancel_the_rest(self) -> None:
        if self._fits and self._client.status == "running":
            self._client.cancel([*self._passes, *self._fits])
