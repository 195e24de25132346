"""The driver process of a submitted job. `scheduler.submitted_job` describes its protocol."""

import json
import os
import signal
import sys
import threading
import time
import traceback
from functools import partial
from pathlib import Path
from typing import Any, TextIO

from distributed import Client, Security

from mssm_dist.errors import InputError
from mssm_dist.jobs.cluster.progress import Progress
from mssm_dist.jobs.run.execution import execute
from mssm_dist.jobs.run.status_publisher import StatusPublisher, StatusUpdate
from mssm_dist.jobs.settings import JobSettings
from mssm_dist.jobs.status import CancelledJobError

_SECONDS_TO_STOP = 5.0


class _UpdatePipe:
    """Writes status updates to the scheduler, as lines of JSON."""

    def __init__(self, stream: TextIO, must_stop: threading.Event) -> None:
        self._stream, self._must_stop, self._writing = stream, must_stop, threading.Lock()

    def send(self, update: StatusUpdate) -> None:
        with self._writing:
            try:
                print(json.dumps(update), file=self._stream, flush=True)
            except OSError:
                self._must_stop.set()

    def raise_if_cancelled(self) -> None:
        if self._must_stop.is_set():
            raise CancelledJobError


def _drive(request: dict[str, Any], pipe: _UpdatePipe, publisher: StatusPublisher) -> None:
    def report(progress: Progress) -> None:
        pipe.raise_if_cancelled()
        publisher.report(progress)

    job, security = JobSettings(**request["job"]), Security(**request["security"])
    with Client(request["address"], security=security, set_as_default=False) as client:
        pipe.send({"client_id": client.id})
        pipe.raise_if_cancelled()
        execute(job, client, overwrite=request["overwrite"], report=report, is_submitted=True)


def _take_input() -> int:
    """Move standard input aside. On Windows, a thread that waits on it can block any import."""
    taken = os.dup(sys.stdin.fileno())
    with Path(os.devnull).open("rb") as nothing:
        os.dup2(nothing.fileno(), sys.stdin.fileno())
    return taken


def _stop_when_input_closes(descriptor: int, must_stop: threading.Event) -> None:
    os.read(descriptor, 1)
    must_stop.set()


def _exit_after_grace_period(must_stop: threading.Event) -> None:
    must_stop.wait()
    # The driver stops at its next report, unless it is computing or waits for a dead scheduler.
    time.sleep(_SECONDS_TO_STOP)
    os._exit(1)


def main() -> None:
    must_stop = threading.Event()
    # Whatever a library prints goes to the scheduler's log, and not among the updates.
    pipe = _UpdatePipe(os.fdopen(os.dup(sys.stdout.fileno()), "w"), must_stop)
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    request = json.loads(sys.stdin.readline())
    # A batch system or a container's end sends this to all processes at once.
    signal.signal(signal.SIGTERM, lambda *_: must_stop.set())
    for guard in (partial(_stop_when_input_closes, _take_input()), _exit_after_grace_period):
        threading.Thread(target=guard, args=(must_stop,), daemon=True).start()
    publisher = StatusPublisher(pipe.send, request["job"]["output"])
    try:
        _drive(request, pipe, publisher)
    except Exception as error:
        if not isinstance(error, InputError | CancelledJobError):
            traceback.print_exc()
        publisher.finish(error)
    else:
        publisher.finish(None)


if __name__ == "__main__":
    main()
