"""The program of a submitted job's driver. `supervision` starts it, and describes its streams."""

import json
import math
import os
import signal
import sys
import threading
import time
import traceback
from typing import Any, TextIO

from distributed import Client, Security

from mssm_dist.errors import InputError
from mssm_dist.service.job import Job
from mssm_dist.service.progress import Progress
from mssm_dist.service.running import CHECKING_CLAIM, execute
from mssm_dist.service.status import ChannelStatus, count_statuses
from mssm_dist.service.workers import WAITING
from mssm_dist.store.results import Results

_SECONDS_TO_STOP = 5.0
_SECONDS_BETWEEN_READS = 0.5
_FIT = "fit"


class _StoppedError(Exception):
    """The job was cancelled, or its scheduler is gone."""


class TimeLeft:
    """Extrapolates from the pace at which this run has finished channels."""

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


class _Correspondent:
    """Tells the scheduler how the job goes."""

    def __init__(self, stream: TextIO, output: str, must_stop: threading.Event) -> None:
        self._stream, self._output, self._must_stop = stream, output, must_stop
        self._writing, self._reading = threading.Lock(), threading.Lock()
        self._time_left = TimeLeft()
        self._finished: int | None = None
        self._is_stale = threading.Event()
        threading.Thread(target=self._follow_channels, daemon=True).start()

    def send(self, **news: Any) -> None:
        with self._writing:
            try:
                print(json.dumps(news), file=self._stream, flush=True)
            except OSError:
                self._must_stop.set()

    def require_wanted(self) -> None:
        if self._must_stop.is_set():
            raise _StoppedError

    def report(self, progress: Progress) -> None:
        self.require_wanted()
        self.send(
            state="waiting" if progress.stage == WAITING else "running",
            stage=progress.stage,
            done=progress.done,
            total=progress.total,
            seconds_left=self._time_left.seconds(progress, time.monotonic()),
            fitting=[] if progress.channel is None else [progress.channel],
            reml=[float(value) for value in progress.reml if math.isfinite(value)],
            **({"strategy": progress.strategy} if progress.strategy else {}),
        )
        finished = progress.done if progress.stage == _FIT else self._finished or 0
        if finished != self._finished and progress.stage != CHECKING_CLAIM:
            self._finished = finished
            self._is_stale.set()

    def send_channels(self, results: Results | None = None) -> None:
        """Until the job holds its output, what lies there may be another job's."""
        if results is None and self._finished is None:
            return
        with self._reading:
            try:
                table = (Results(self._output) if results is None else results).table()
            except (InputError, OSError):
                # The driver meets the same damage, and reports it.
                return
            rows = [
                ChannelStatus(channel=name, status=status, message=message or None)
                for name, status, message in table[["status", "message"]].itertuples()
            ]
            self.send(channels=rows, counts=count_statuses(rows))

    def _follow_channels(self) -> None:
        """Reading many channels is slow, so it gets a thread and at most a tenth of the time."""
        while self._is_stale.wait():
            self._is_stale.clear()
            start = time.monotonic()
            self.send_channels()
            time.sleep(max(_SECONDS_BETWEEN_READS, 9 * (time.monotonic() - start)))


def _drive(order: dict[str, Any], correspondent: _Correspondent) -> Results:
    job, security = Job(**order["job"]), Security(**order["security"])
    with Client(order["address"], security=security, set_as_default=False) as client:
        correspondent.send(client_id=client.id)
        correspondent.require_wanted()
        return execute(job, client, overwrite=order["overwrite"], report=correspondent.report)


def _outcome(order: dict[str, Any], correspondent: _Correspondent) -> dict[str, Any]:
    results = None
    try:
        results = _drive(order, correspondent)
    except _StoppedError:
        return {"state": "cancelled"}
    except InputError as error:
        return {"state": "failed", "error": str(error), "bad_input": True}
    except Exception as error:
        traceback.print_exc()
        return {"state": "failed", "error": f"{type(error).__name__}: {error}"}
    finally:
        correspondent.send_channels(results)
    return {"state": "done"}


def _stop_when_input_closes(must_stop: threading.Event) -> None:
    os.read(sys.stdin.fileno(), 1)
    must_stop.set()


def _enforce(must_stop: threading.Event) -> None:
    must_stop.wait()
    # The driver stops at its next report, unless it is computing or waits for a dead scheduler.
    time.sleep(_SECONDS_TO_STOP)
    os._exit(1)


def main() -> None:
    # Whatever a library prints goes to the scheduler's log, and not among the answers.
    answers = os.fdopen(os.dup(sys.stdout.fileno()), "w")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    order = json.loads(sys.stdin.readline())
    must_stop = threading.Event()
    # A batch system or a container's end sends this to all processes at once.
    signal.signal(signal.SIGTERM, lambda *_: must_stop.set())
    for guard in (_stop_when_input_closes, _enforce):
        threading.Thread(target=guard, args=(must_stop,), daemon=True).start()
    correspondent = _Correspondent(answers, order["job"]["output"], must_stop)
    correspondent.send(**_outcome(order, correspondent))


if __name__ == "__main__":
    main()
