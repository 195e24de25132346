"""Turning a driver's progress into updates of the job's status on the scheduler."""

import math
import threading
import time
from collections.abc import Callable
from typing import Any, TypeAlias

from mssm_dist.errors import InputError
from mssm_dist.head.results import Results
from mssm_dist.jobs import status
from mssm_dist.jobs.cluster.progress import WAITING, Progress
from mssm_dist.memory import out_of_memory

StatusUpdate: TypeAlias = dict[str, Any]
"""Some keys of a `JobStatus`, with their new values."""

_SECONDS_BETWEEN_READS = 0.5
_FIT = "fit"


class TimeLeft:
    """Estimates the time left from the pace at which this run has finished channels."""

    def __init__(self) -> None:
        self._first: tuple[float, int] | None = None
        self._latest = (0.0, 0)
        self._total = 0

    def seconds(self, progress: Progress, now: float) -> float | None:
        if progress.stage == WAITING:
            self._first = None
        elif progress.stage == _FIT and (self._first is None or progress.done != self._latest[1]):
            self._latest, self._total = (now, progress.done), progress.total
            self._first = self._first or self._latest
        if self._first is None or self._latest[1] <= self._first[1]:
            return None
        (start, done_at_start), (latest, done) = self._first, self._latest
        pace = (latest - start) / (done - done_at_start)
        # A channel that is overdue does not shorten those that follow it.
        return round(max(0.0, pace * (self._total - done) - min(now - latest, pace)), 1)


class StatusPublisher:
    """Passes the job's progress and its channels' statuses to `send`, as status updates.

    `send` is called from several threads, until `finish` returns.
    """

    def __init__(self, send: Callable[[StatusUpdate], None], output: str) -> None:
        self._send, self._output = send, output
        self._time_left = TimeLeft()
        self._finished: int | None = None
        self._is_stale, self._is_over = threading.Event(), threading.Event()
        self._reader = threading.Thread(target=self._follow_channels, daemon=True)
        self._reader.start()

    def report(self, progress: Progress) -> None:
        self._send(
            {
                "state": "waiting" if progress.stage == WAITING else "running",
                "stage": progress.stage,
                "done": progress.done,
                "total": progress.total,
                "seconds_left": self._time_left.seconds(progress, time.monotonic()),
                "fitting": [] if progress.channel is None else [progress.channel],
                "reml": [float(value) for value in progress.reml if math.isfinite(value)],
                **({"strategy": progress.strategy} if progress.strategy else {}),
            }
        )
        finished = progress.done if progress.stage == _FIT else self._finished or 0
        if finished != self._finished and progress.stage != status.CHECKING_CLAIM:
            self._finished = finished
            self._is_stale.set()

    def finish(self, error: BaseException | None) -> None:
        """Send the channels as they are now, and then how the job ended."""
        self._is_over.set()
        self._is_stale.set()
        self._reader.join()
        # Until the job holds its output, what lies there may be another job's.
        if error is None or self._finished is not None:
            self._send_channels()
        self._send(_outcome(error))

    def _send_channels(self) -> None:
        try:
            table = Results(self._output).table()
        except (InputError, OSError):
            # The driver meets the same damage, and reports it.
            return
        rows = [
            status.ChannelStatus(channel=name, status=state, message=message or None)
            for name, state, message in table[["status", "message"]].itertuples()
        ]
        self._send({"channels": rows, "counts": status.count_statuses(rows)})

    def _follow_channels(self) -> None:
        """Reading many channels is slow, so it gets a thread and at most a 30th of the time."""
        while not self._is_over.is_set():
            self._is_stale.wait()
            self._is_stale.clear()
            if not self._is_over.is_set():
                start = time.monotonic()
                self._send_channels()
                self._is_over.wait(max(_SECONDS_BETWEEN_READS, 29 * (time.monotonic() - start)))


def _outcome(error: BaseException | None) -> StatusUpdate:
    match error:
        case None:
            return {"state": "done"}
        case status.CancelledJobError() | KeyboardInterrupt() | SystemExit():
            return {"state": "cancelled"}
        case InputError():
            return {"state": "failed", "error": str(error), "bad_input": True}
        case MemoryError():
            return {"state": "failed", "error": out_of_memory(error), "bad_input": True}
    return {"state": "failed", "error": f"{type(error).__name__}: {error}"}
