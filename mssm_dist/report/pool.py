"""Worker processes that draw the channels' sections.

`ProcessPoolExecutor` cannot end a task that has begun, and Ctrl-C would have to wait for them all.
"""

import multiprocessing
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from multiprocessing.connection import Connection, wait
from typing import Any

import pandas as pd
from dask.system import CPU_COUNT

from mssm_dist.arrays import Floats
from mssm_dist.errors import InputError
from mssm_dist.head.results import Results
from mssm_dist.jobs.cluster import processes
from mssm_dist.report.channels import ChannelRenderer, ChannelSection
from mssm_dist.report.sample import Sample

# Starting a worker costs about as much as a few sections.
_FEWEST_CHANNELS_EACH, _MOST_WORKERS = 6, 8
# Windows can wait for little more than this many pipes at once, and sees Ctrl-C only between waits.
_MOST_PIPES, _SECONDS_PER_WAIT = 60, 0.2


def pool_size(n_channels: int, asked: int | None) -> int:
    wanted = asked or min(CPU_COUNT, _MOST_WORKERS, n_channels // _FEWEST_CHANNELS_EACH)
    return max(1, min(wanted, n_channels, _MOST_PIPES))


def render_in_pool(
    size: int,
    path: str,
    sample: Sample | None,
    channels: Sequence[str],
    signals: Sequence[Floats | None],
    overview: pd.DataFrame | None,
) -> Iterator[ChannelSection]:
    """In the order of the channels."""
    waiting = list(zip(channels, signals, strict=True))
    drawn: dict[str, ChannelSection] = {}
    with _workers(size) as pipes:
        for channel in channels:
            while channel not in drawn:
                for pipe in wait(pipes, _SECONDS_PER_WAIT):
                    drawn |= _exchange(pipe, (path, sample, overview), waiting)
            yield drawn.pop(channel)


def _exchange(pipe: Any, common: object, waiting: list[Any]) -> dict[str, ChannelSection]:
    """Take what a worker has drawn, and give it more. Only a worker that listens is sent to."""
    try:
        answer = pipe.recv()
        if answer is None:
            pipe.send(common)
        elif waiting and isinstance(answer, dict):
            pipe.send(waiting.pop(0))
    except (EOFError, OSError) as error:
        raise InputError(
            "A process that draws has died, perhaps for lack of memory. Try --workers 1."
        ) from error
    if isinstance(answer, Exception):
        raise answer
    return answer or {}


@contextmanager
def _workers(size: int) -> Iterator[list[Connection]]:
    """Yield a pipe to each of the workers, and kill them afterwards."""
    context, pipes = multiprocessing.get_context("spawn"), []
    with ExitStack() as started:
        with processes.signals_blocked(), processes.worker_environment():
            for _ in range(size):
                ours, theirs = context.Pipe()
                pipes.append(started.enter_context(ours))
                worker = context.Process(target=_serve, args=(theirs,), daemon=True)
                with theirs:
                    worker.start()
                started.callback(worker.join)
                started.callback(worker.kill)
        yield pipes


def _serve(pipe: Connection) -> None:
    """Draw until the pipe closes, as it does when the parent is killed."""
    processes.leave_ctrl_c_to_parent()
    with suppress(EOFError, ConnectionError):
        pipe.send(None)
        path, sample, overview = pipe.recv()
        try:
            renderer = ChannelRenderer(Results(path), sample)
            pipe.send({})
            while True:
                channel, values = pipe.recv()
                pipe.send({channel: renderer.section(channel, values, overview)})
        except (InputError, MemoryError) as error:
            pipe.send(error)
