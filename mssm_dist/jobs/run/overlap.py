"""The strategy "channels" for overlapping epochs: its one pass runs along the recordings."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from dask.sizeof import sizeof

from mssm_dist.arrays import Floats, slices
from mssm_dist.crossproducts.overlap import (
    ChannelSums,
    recording_sums,
    squares_about_mean,
    without_constant,
)
from mssm_dist.crossproducts.statistics import Equations, Statistics
from mssm_dist.design.error_model import ErrorModel
from mssm_dist.design.plan import Plan, SharedSmoothing
from mssm_dist.design.response import ResponseRange, places_in
from mssm_dist.design.timeline import Span
from mssm_dist.fitting.estimate import Estimate
from mssm_dist.fitting.gaussian import fit_gaussian
from mssm_dist.jobs.cluster.cancellation import stop_if_cancelled
from mssm_dist.jobs.run.by_channel import CHANNELS_PER_BATCH, ByChannel
from mssm_dist.jobs.run.tasks import Channel, ChunkProducts, Context, Source, size_of_fields
from mssm_dist.linalg.threads import one_blas_thread
from mssm_dist.store.spans import read_span, spans_of


@dataclass(frozen=True)
class _Found:
    """All that a pass finds of one channel."""

    sums: ChannelSums
    extent: ResponseRange


@dataclass(frozen=True)
class _RecordingSource(Source):
    """`responses` holds a `_Found` for each channel of a batch."""

    def fit(self, shared: SharedSmoothing | None) -> Estimate:
        plan, equations_at, extent = self.equations()
        plan = replace(plan, shared=shared)
        estimate = fit_gaussian(plan, equations_at, extent, stop_if_cancelled)
        if not any(formula.intercept for formula in plan.spec.formulas):
            return estimate
        null = squares_about_mean(self._with_constant(), estimate.errors)
        return replace(estimate, null_deviance=null)

    def equations(self) -> tuple[Plan, Callable[[ErrorModel], Equations], ResponseRange]:
        found = self.responses[self.place] if self.responses else None
        extent = found.extent if found else ResponseRange(0, 0.0, np.inf, -np.inf)
        extent.require_variation(repr(self.channel.name))
        statistics, plan = without_constant(self._with_constant()), self.context.plan
        n_rows = statistics.grams[0].n_rows
        plan = replace(plan, n_rows=n_rows, n_dropped=plan.n_dropped + plan.n_rows - n_rows)
        return plan, partial(statistics.equations, plan), extent

    def _with_constant(self) -> Statistics:
        return self.responses[self.place].sums.with_constant(self.grams)


class AlongRecordings(ByChannel):
    def _submit_passes(self, channels: Sequence[Channel]) -> None:
        batches = slices(len(channels), CHANNELS_PER_BATCH)
        chunks = [
            self._dispatcher.submit(
                "cross-products", _cross_products, self._shared, span, channels, batches
            )
            for span in spans_of(self._context.study, len(channels))
        ]
        self._deal_out(chunks, channels, _add_found, partial(_RecordingSource, self._shared))


def _cross_products(
    context: Context, span: Span, channels: Sequence[Channel], batches: Sequence[slice]
) -> ChunkProducts | None:
    plan = context.plan
    timeline, values = read_span(context.study, span, plan.spec, [each.name for each in channels])
    counted = np.flatnonzero(timeline.samples >= span.samples.start)
    if not len(counted):
        return None

    place = places_in(timeline.table)

    def extent_of(own: Floats) -> ResponseRange:
        places = counted[~np.isnan(own[counted[0] :])] if np.isnan(own).any() else counted
        present = own[counted[0] :] if places is counted else own[places]
        return ResponseRange.of(
            present, present[:0], lambda n: place(timeline.source_of(places[n]))
        )

    extents = list(map(extent_of, values))
    # Such a channel fails by its range, and must not disturb the sums meanwhile.
    values[[not np.isfinite(each.sum) for each in extents]] = np.nan
    with one_blas_thread():
        grams, sums = recording_sums(plan.design, timeline, values, span.samples.start, plan.nodes)
    found = list(map(_Found, sums, extents))
    return ChunkProducts(grams, [found[batch] for batch in batches])


def _add_found(*chunks: Sequence[_Found] | None) -> list[_Found]:
    return [
        _Found(
            ChannelSums.total([each.sums for each in parts]),
            ResponseRange.total([each.extent for each in parts]),
        )
        for parts in zip(*filter(None, chunks), strict=True)
    ]


sizeof.register((_Found, ChannelSums), size_of_fields)
