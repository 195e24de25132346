"""Worker processes that draw the channels' sections."""

import multiprocessing
import os
import signal
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from functools import partial
from threading import Thread

import pandas as pd
from dask.system import CPU_COUNT

from mssm_dist.arrays import Floats
from mssm_dist.errors import InputError
from mssm_dist.head.results import Results
from mssm_dist.report.channels import ChannelRenderer, ChannelSection
from mssm_dist.report.sample import Sample

# Starting a worker costs about as much as a few sections.
_FEWEST_CHANNELS_EACH, _MOST_WORKERS = 6, 8

_renderer: ChannelRenderer


def pool_size(n_channels: int, asked: int | None) -> int:
    wanted = asked or min(CPU_COUNT, _MOST_WORKERS, n_channels // _FEWEST_CHANNELS_EACH)
    return max(1, min(wanted, n_channels))


def render_in_pool(
    size: int,
    path: str,
    sample: Sample | None,
    channels: Sequence[str],
    signals: Sequence[Floats | None],
    overview: pd.DataFrame | None,
) -> Iterator[ChannelSection]:
    """In the order of the channels."""
    pool = ProcessPoolExecutor(size, multiprocessing.get_context("spawn"), _start, (path, sample))
    try:
        yield from pool.map(partial(_section, overview=overview), channels, signals)
    except BrokenProcessPool as error:
        raise InputError(
            "A process that draws has died, perhaps for lack of memory. Try --workers 1."
        ) from error
    finally:
        pool.shutdown(cancel_futures=True)


def _start(path: str, sample: Sample | None) -> None:
    global _renderer
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    Thread(target=_end_with_parent, daemon=True).start()
    _renderer = ChannelRenderer(Results(path), sample)


def _end_with_parent() -> None:
    """A worker whose parent was killed would otherwise wait for tasks for ever."""
    if (parent := multiprocessing.parent_process()) is not None:
        parent.join()
        os._exit(1)


def _section(channel: str, values: Floats | None, overview: pd.DataFrame | None) -> ChannelSection:
    return _renderer.section(channel, values, overview)
