"""What the workers run: plain functions that read the study and write finished channels."""

import hashlib
import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, is_dataclass
from functools import partial
from typing import Any

import numpy as np
from dask.sizeof import sizeof
from distributed import Reschedule

from mssm_dist.arrays import Floats, slices
from mssm_dist.crossproducts.products import Gram, Responses
from mssm_dist.crossproducts.shards.collection import LocalShards, Shards
from mssm_dist.crossproducts.shards.family import FamilyShard
from mssm_dist.crossproducts.shards.gaussian import GaussianShard
from mssm_dist.crossproducts.shards.joint import JointShard
from mssm_dist.crossproducts.shards.partition import local_shards
from mssm_dist.crossproducts.statistics import (
    Statistics,
    one_pass,
    total_grams,
    total_responses,
)
from mssm_dist.design.observations import Observations, observe
from mssm_dist.design.plan import Plan, make_plan
from mssm_dist.design.response import ResponseRange
from mssm_dist.design.response_summary import ResponseSummary
from mssm_dist.errors import InputError
from mssm_dist.fitting.criterion import NeedsQRError
from mssm_dist.fitting.estimate import Estimate
from mssm_dist.fitting.estimators import fit_planned
from mssm_dist.fitting.gaussian import fit_gaussian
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
    """A channel's name, its slot in the output, and what is taken from its values."""

    name: str
    slot: int
    centre: float = 0.0


@dataclass(frozen=True)
class ChunkSummary:
    """For each channel: its extent, and a digest of where it is missing, or b""."""

    extents: Sequence[ResponseRange]
    missing: Sequence[bytes]


@dataclass(frozen=True)
class ChunkProducts:
    """A chunk's cross-products for each value of ρ, with the responses cut into batches."""

    grams: Sequence[Gram]
    batches: Sequence[Sequence[Responses]]


def survey(context: Context, series: slice, channels: Sequence[Channel]) -> ChunkSummary:
    plan, signal = context.plan, _signal(context.study, series, channels)
    offset: Floats = np.zeros(len(signal))
    if plan.n_dropped or plan.design.offsets:
        observed = _observe(context, series)
        signal = signal[observed.positions]
        offset = plan.design.offset(observed.rows) if len(signal) else offset[:0]
    extents, missing = [], []
    for values in signal.T:
        absent = np.isnan(values)
        present = ~absent if absent.any() else slice(None)
        extents.append(ResponseRange.of(values[present], offset[present]))
        missing.append(hashlib.sha256(np.packbits(absent).data).digest() if absent.any() else b"")
    return ChunkSummary(extents, missing)


def cross_products(
    context: Context, series: slice, channels: Sequence[Channel], batches: Sequence[slice]
) -> ChunkProducts | None:
    """One pass over a chunk, for channels that miss the same rows. None if they miss all."""
    plan, signal = context.plan, _signal(context.study, series, channels)
    observed = _observe(context, series, signal[:, 0])
    if not len(observed.rows):
        return None
    if len(observed.rows) < len(signal):
        signal = signal[observed.positions]
    centres, values = np.array([channel.centre for channel in channels]), np.empty(signal.shape)
    # The signal is stored by channel and used by row. Short runs keep that turn in the cache.
    for rows in slices(len(signal), _ROWS_AT_ONCE):
        values[rows] = signal[rows]
        values[rows] -= centres
    if plan.design.offsets:
        values -= plan.design.offset(observed.rows)[:, None]
    with one_blas_thread():
        statistics = one_pass(plan, observed, values, plan.nodes)
    by_batch = [[responses[batch] for responses in statistics.responses] for batch in batches]
    return ChunkProducts(statistics.grams, by_batch)


def take_grams(chunk: ChunkProducts | None) -> Sequence[Gram] | None:
    return None if chunk is None else chunk.grams


def take_batch(chunk: ChunkProducts | None, batch: int) -> Sequence[Responses] | None:
    return None if chunk is None else chunk.batches[batch]


def add_grams(*chunks: Sequence[Gram] | None) -> list[Gram]:
    return total_grams([chunk for chunk in chunks if chunk])


def add_responses(*chunks: Sequence[Responses] | None) -> list[Responses]:
    return total_responses([chunk for chunk in chunks if chunk])


def fit_from_products(
    context: Context,
    channel: Channel,
    grams: Sequence[Gram],
    batch: Sequence[Responses],
    place: int,
) -> Outcome:
    def fit() -> Estimate:
        plan = context.plan
        statistics = Statistics(grams, [responses[place : place + 1] for responses in batch])
        equations_at = partial(statistics.equations, plan)
        try:
            return fit_gaussian(plan, equations_at, channel.centre, stop_if_cancelled)
        except NeedsQRError:
            return _fit_rows(context, channel)

    return record(context, channel, fit)


def fit_from_rows(context: Context, channel: Channel) -> Outcome:
    """For a channel that can share no pass with others."""
    return record(context, channel, partial(_fit_rows, context, channel))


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


def _fit_rows(context: Context, channel: Channel) -> Estimate:
    plan, spec = context.plan, context.plan.spec
    table = context.study.table(spec.columns, channel.name)
    observed = observe(spec, table)
    if len(observed.rows) < plan.n_rows or plan.n_dropped:
        plan, observed = make_plan(spec, observed, len(table), keep_series=True)
    return fit_planned(plan, observed, repr(channel.name), stop_if_cancelled)


def _signal(study: Study, series: slice, channels: Sequence[Channel]) -> Floats:
    return study.signal([study.channels.index(channel.name) for channel in channels], series)


def _observe(context: Context, series: slice, signal: Floats | None = None) -> Observations:
    spec = context.plan.spec
    table = context.study.frame({*spec.columns, SERIES} - {EEG}, series)
    table.index += context.study.bounds[series.start]  # Messages count the study's rows.
    if signal is not None:
        table[EEG] = signal
    return observe(spec, table, context.plan.interval)


def _observe_channel(context: Context, series: slice, channel: Channel) -> Observations:
    uses_signal = EEG in context.plan.spec.columns
    return _observe(
        context, series, _signal(context.study, series, [channel])[:, 0] if uses_signal else None
    )


def _size_of_fields(value: Any) -> int:
    """Dask places and spills data by its size, and cannot see into dataclasses by itself."""
    if not is_dataclass(value):
        return int(sizeof(value))
    return sum(_size_of_fields(getattr(value, item.name)) for item in fields(value))


sizeof.register((ChunkProducts, Gram, Responses), _size_of_fields)
sizeof.register((GaussianShard, FamilyShard, JointShard), lambda held: BYTES_PER_ROW * held.n_rows)
sizeof.register(LocalShards, lambda held: sum(map(sizeof, held.shards)))
