"""What the workers run: plain functions that read the study and write finished channels."""

import hashlib
import traceback
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from dask.sizeof import sizeof
from distributed import Reschedule

from mssm_dist.arrays import Bools, Floats, Ints, slices
from mssm_dist.crossproducts.products import Gram, Responses
from mssm_dist.crossproducts.shards.collection import LocalShards, Shards
from mssm_dist.crossproducts.shards.family import FamilyShard
from mssm_dist.crossproducts.shards.gaussian import GaussianShard, gaussian_equations
from mssm_dist.crossproducts.shards.joint import JointShard
from mssm_dist.crossproducts.shards.partition import local_shards
from mssm_dist.crossproducts.statistics import (
    Equations,
    Statistics,
    one_pass,
    total_grams,
    total_responses,
)
from mssm_dist.crossproducts.subsets import of_series
from mssm_dist.design.error_model import ErrorModel
from mssm_dist.design.observations import Observations, observe
from mssm_dist.design.plan import Plan, SharedSmoothing, make_plan
from mssm_dist.design.response import ResponseRange, places_in
from mssm_dist.design.response_summary import ResponseSummary
from mssm_dist.errors import InputError
from mssm_dist.fitting.criterion import Criterion, NeedsQRError
from mssm_dist.fitting.estimate import Estimate
from mssm_dist.fitting.estimators import fit_planned
from mssm_dist.fitting.gaussian import first_errors, fit_gaussian
from mssm_dist.fitting.shared_smoothing import Member
from mssm_dist.jobs.cluster.cancellation import stop_if_cancelled
from mssm_dist.jobs.run.strategy import BYTES_PER_ROW
from mssm_dist.linalg.inverse_chunks import chunks_mapped_by, in_turn
from mssm_dist.linalg.threads import one_blas_thread
from mssm_dist.memory import out_of_memory
from mssm_dist.store.files import DamagedStoreError
from mssm_dist.store.results_format import Outcome, ResultsWriter
from mssm_dist.store.study import Study
from mssm_dist.store.study_format import EEG
from mssm_dist.terms.series import SERIES

_ROWS_AT_ONCE = 512


@dataclass(frozen=True)
class Context:
    """What all tasks of channels with the same rows need. It travels to each worker once."""

    study: Study
    plan: Plan
    writer: ResultsWriter


@dataclass(frozen=True)
class Channel:
    """A channel's name and its slot in the output, and what the survey has found.

    `series` numbers the series that it has, if it lacks others altogether.
    """

    name: str
    slot: int
    extent: ResponseRange | None = None
    series: Ints | None = None


@dataclass(frozen=True)
class ChunkSummary:
    """For each channel: its range, a digest of where it is missing or b"", and the series it has.

    `present` is None for a channel that lacks only a part of some series.
    """

    extents: Sequence[ResponseRange]
    missing: Sequence[bytes]
    present: Sequence[Bools | None]


@dataclass(frozen=True)
class ChunkProducts:
    """A chunk's cross-products for each value of ρ, with the responses cut into batches."""

    grams: Sequence[Gram]
    batches: Sequence[Sequence[Any]]


@dataclass(frozen=True)
class Source:
    """Where a channel's equations come from: its `place` in the summed products, or else its rows.

    The driver fills it with futures, and the workers find their results in it.
    """

    context: Any
    channel: Channel
    grams: Any = None
    responses: Any = None
    place: int = 0

    def fit(self, shared: SharedSmoothing | None) -> Estimate:
        channel = self.channel
        if (found := _statistics(self)) is not None and channel.extent is not None:
            plan, statistics = replace(found[0], shared=shared), found[1]
            with suppress(NeedsQRError):
                equations_at = partial(statistics.equations, plan)
                return fit_gaussian(plan, equations_at, channel.extent, stop_if_cancelled)
        plan, observed = _planned_rows(self.context, channel)
        return fit_planned(
            replace(plan, shared=shared), observed, repr(channel.name), stop_if_cancelled
        )

    def equations(self) -> tuple[Plan, Callable[[ErrorModel], Equations], ResponseRange]:
        if (found := _statistics(self)) is not None and self.channel.extent is not None:
            return found[0], partial(found[1].equations, found[0]), self.channel.extent
        plan, observed = _planned_rows(self.context, self.channel)
        summary = ResponseSummary.of(plan, observed)
        summary.require_fit(plan, repr(self.channel.name))
        shards = local_shards(plan, observed, summary)
        return plan, partial(gaussian_equations, plan, shards), summary.extent


def survey(context: Context, series: slice, channels: Sequence[Channel]) -> ChunkSummary:
    plan, study, signal = context.plan, context.study, _signal(context.study, series, channels)
    offset: Floats = np.zeros(len(signal))
    if plan.n_dropped or plan.design.offsets:
        observed = _observe(context, series)
        signal, table, bounds = signal[observed.positions], observed.rows.frame, observed.bounds
        offset = plan.design.offset(observed.rows) if len(signal) else offset[:0]
    else:
        table, bounds = (
            _table(context, series, [SERIES]),
            study.bounds[series.start : series.stop + 1],
        )
    lengths, place = np.diff(bounds), places_in(table)
    extents, missing, present = [], [], []
    for values in signal.T:
        absent = np.isnan(values)
        rows = np.flatnonzero(~absent) if absent.any() else None
        kept = slice(None) if rows is None else rows
        extents.append(ResponseRange.of(values[kept], offset[kept], partial(_place, place, rows)))
        missing.append(b"" if rows is None else hashlib.sha256(np.packbits(absent).data).digest())
        n_absent = 0 * lengths if rows is None else np.add.reduceat(absent, bounds[:-1] - bounds[0])
        present.append(n_absent == 0 if ((n_absent == 0) | (n_absent == lengths)).all() else None)
    return ChunkSummary(extents, missing, present)


def _place(place: Callable[[int], str], rows: Ints | None, row: int) -> str:
    return place(row if rows is None else rows[row])


def cross_products(
    context: Context, series: slice, channels: Sequence[Channel], batches: Sequence[slice]
) -> ChunkProducts | None:
    """One pass over a chunk. None if the channels have no row in it.

    Either they all miss the same rows, or each has `series` and counts as 0 in the others.
    """
    plan, signal = context.plan, _signal(context.study, series, channels)
    lack_series = any(channel.series is not None for channel in channels)
    observed = _observe(context, series, None if lack_series else signal[:, 0])
    if not len(observed.rows):
        return None
    if len(observed.rows) < len(signal):
        signal = signal[observed.positions]
    centres = np.array(
        [channel.extent.centre(plan.design) for channel in channels if channel.extent]
    )
    offset, values = plan.design.offset(observed.rows)[:, None], np.empty(signal.shape)
    # The signal is stored by channel and used by row. Short runs keep that turn in the cache.
    for rows in slices(len(signal), _ROWS_AT_ONCE):
        run = values[rows]
        run[:] = signal[rows]
        run -= centres + offset[rows] if plan.design.offsets else centres
        if lack_series:
            run[np.isnan(run)] = 0
    with one_blas_thread():
        statistics = one_pass(plan, observed, values, plan.nodes)
    by_batch = [[responses[batch] for responses in statistics.responses] for batch in batches]
    return ChunkProducts(statistics.grams, by_batch)


def take_grams(chunk: ChunkProducts | None) -> Sequence[Gram] | None:
    return None if chunk is None else chunk.grams


def take_batch(chunk: ChunkProducts | None, batch: int) -> Sequence[Any] | None:
    return None if chunk is None else chunk.batches[batch]


def add_grams(*chunks: Sequence[Gram] | None) -> list[Gram]:
    return total_grams([chunk for chunk in chunks if chunk])


def add_responses(*chunks: Sequence[Responses] | None) -> list[Responses]:
    return total_responses([chunk for chunk in chunks if chunk])


def fit_channel(source: Source, shared: SharedSmoothing | None) -> Outcome:
    return record(source.context, source.channel, partial(source.fit, shared))


def members(sources: Sequence[Source], names: Sequence[str]) -> Shards[dict[int, Member]]:
    """The channels that take part in the shared smoothing: those that can be fitted soundly."""
    found = {}
    for source in sources:
        with suppress_unfit(), one_blas_thread():
            plan, equations_at, extent = source.equations()
            if plan.design.smoothing_names == names and not extent.outlier_warnings():
                found[source.channel.slot] = Member(plan, equations_at)
    return LocalShards([found])


@contextmanager
def suppress_unfit() -> Iterator[None]:
    """The channel's own task will meet the same error, and record it."""
    try:
        yield
    except DamagedStoreError:
        raise
    except (InputError, np.linalg.LinAlgError):
        pass


def _statistics(source: Source) -> tuple[Plan, Statistics] | None:
    """None if the channel needs a design of its own, as when it lacks a level of a fixed factor."""
    if source.grams is None:
        return None
    plan, own = source.context.plan, slice(source.place, source.place + 1)
    statistics = Statistics(source.grams, [responses[own] for responses in source.responses])
    if source.channel.series is None:
        return plan, statistics
    if (found := of_series(plan, statistics, source.channel.series)) is None:
        return None
    plan, statistics = found
    first = statistics.equations(plan, first_errors(plan)).system
    return None if Criterion.of(plan, first, None).rank.dependences else (plan, statistics)


def response_summary(context: Context, series: slice, channel: Channel) -> ResponseSummary | None:
    observed = _observe_channel(context, series, channel)
    return ResponseSummary.of(context.plan, observed) if len(observed.rows) else None


def shard(context: Context, series: slice, channel: Channel, whole: ResponseSummary) -> Shards[Any]:
    """One task's rows are cut again, since small pieces fit the cache and few tasks cost less."""
    with one_blas_thread():
        return local_shards(context.plan, _observe_channel(context, series, channel), whole)


def on_shard(call: Callable[[Shards[Any]], Any], held: Shards[Any], _anchor: object) -> Any:
    """The anchor is the shard that `held` was made from. Its size keeps the task where it lies."""
    with one_blas_thread():
        return call(held)


def record(context: Context, channel: Channel, fit: Callable[[], Estimate]) -> Outcome:
    """A failure of the fit is that channel's alone. A failure of a store is the whole job's."""
    try:
        with one_blas_thread(), chunks_mapped_by(in_turn):
            estimate = fit()
    except (DamagedStoreError, OSError, Reschedule):
        raise
    except MemoryError as error:
        return context.writer.write_state(channel.slot, "failed", out_of_memory(error))
    except InputError as error:
        return context.writer.write_state(channel.slot, "failed", str(error))
    except Exception as error:
        message = f"{type(error).__name__}: {error}\n{traceback.format_exc()}"
        return context.writer.write_state(channel.slot, "failed", message)
    return context.writer.write_model(channel.slot, estimate)


def _planned_rows(context: Context, channel: Channel) -> tuple[Plan, Observations]:
    plan, spec = context.plan, context.plan.spec
    table = context.study.table(spec.columns, channel.name)
    observed = observe(spec, table)
    if len(observed.rows) < plan.n_rows or plan.n_dropped:
        plan, observed = make_plan(spec, observed, len(table), keep_series=True)
    return plan, observed


def _signal(study: Study, series: slice, channels: Sequence[Channel]) -> Floats:
    return study.signal([study.channels.index(channel.name) for channel in channels], series)


def _table(context: Context, series: slice, names: Iterable[str]) -> pd.DataFrame:
    table = context.study.frame(names, series)
    table.index += context.study.bounds[series.start]  # Messages count the study's rows.
    return table


def _observe(context: Context, series: slice, signal: Floats | None = None) -> Observations:
    spec = context.plan.spec
    table = _table(context, series, {*spec.columns, SERIES} - {EEG})
    if signal is not None:
        table[EEG] = signal
    return observe(spec, table, context.plan.interval)


def _observe_channel(context: Context, series: slice, channel: Channel) -> Observations:
    uses_signal = EEG in context.plan.spec.columns
    return _observe(
        context, series, _signal(context.study, series, [channel])[:, 0] if uses_signal else None
    )


def size_of_fields(value: Any) -> int:
    """Dask places and spills data by its size, and cannot see into dataclasses by itself."""
    if not is_dataclass(value):
        return int(sizeof(value))
    return sum(size_of_fields(getattr(value, item.name)) for item in fields(value))


sizeof.register((ChunkProducts, Gram, Responses), size_of_fields)
sizeof.register((GaussianShard, FamilyShard, JointShard), lambda held: BYTES_PER_ROW * held.n_rows)
sizeof.register(LocalShards, lambda held: sum(map(sizeof, held.shards)))
