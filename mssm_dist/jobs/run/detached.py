"""The program of a submitted job's driver. `supervision` starts it, and describes its streams."""

import json
import os
import signal
import sys
import threading
import time
import traceback
from typing import Any, TextIO

from distributed import Client, Security

from mssm_dist.errors import InputError
from mssm_dist.jobs.job import Job
from mssm_dist.jobs.progress import Progress
from mssm_dist.jobs.run.running import execute
from mssm_dist.jobs.run.status_publisher import Correspondent, News
from mssm_dist.jobs.status import CancelledJobError

_SECONDS_TO_STOP = 5.0


class _Answers:
    """The stream to the scheduler."""

    def __init__(self, stream: TextIO, must_stop: threading.Event) -> None:
        self._stream, self._must_stop, self._writing = stream, must_stop, threading.Lock()

    def send(self, news: News) -> None:
        with self._writing:
            try:
                print(json.dumps(news), file=self._stream, flush=True)
            except OSError:
                self._must_stop.set()

    def require_wanted(self) -> None:
        if self._must_stop.is_set():
            raise CancelledJobError


def _drive(order: dict[str, Any], answers: _Answers, correspondent: Correspondent) -> None:
    def report(progress: Progress) -> None:
        answers.require_wanted()
        correspondent.report(progress)

    job, security = Job(**order["job"]), Security(**order["security"])
    with Client(order["address"], security=security, set_as_default=False) as client:
        answers.send({"client_id": client.id})
        answers.require_wanted()
        execute(job, client, overwrite=order["overwrite"], report=report, is_submitted=True)


def _stop_when_input_closes(must_stop: threading.Event) -> None:
    os.read(sys.stdin.fileno(), 1)
    must_stop.set()


def _enforce(must_stop: threading.Event) -> None:
    must_stop.wait()
    # The driver stops at its next report, unless it is computing or waits for a dead scheduler.
    time.sleep(_SECONDS_TO_STOP)
    os._exit(1)


def main() -> None:
    must_stop = threading.Event()
    # Whatever a library prints goes to the scheduler's log, and not among the answers.
    answers = _Answers(os.fdopen(os.dup(sys.stdout.fileno()), "w"), must_stop)
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    order = json.loads(sys.stdin.readline())
    # A batch system or a container's end sends this to all processes at once.
    signal.signal(signal.SIGTERM, lambda *_: must_stop.set())
    for guard in (_stop_when_input_closes, _enforce):
        threading.Thread(target=guard, args=(must_stop,), daemon=True).start()
    correspondent = Correspondent(answers.send, order["job"]["output"])
    try:
        _drive(order, answers, correspondent)
    except Exception as error:
        if not isinstance(error, InputError | CancelledJobError):
            traceback.print_exc()
        correspondent.finish(error)
    else:
        correspondent.finish(None)


if __name__ == "__main__":
    main()
