"""One submitted job, seen from the scheduler: the process of its driver, and its latest status.

The driver has a process of its own, so that neither its imports nor its arithmetic can hold up the
scheduler. It reads its order from standard input, and answers with changes to the status, as lines
of JSON. It stops when that input closes: on cancellation, and however the scheduler dies.
"""

import json
import os
import subprocess
import sys
import threading
import time
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any, cast

from mssm_dist.service.status import LIVE, JobStatus, count_statuses

_COMMAND = (sys.executable, "-P", "-m", "mssm_dist.service.detached")


class SupervisedJob:
    """`order` holds the `job`, `overwrite`, the scheduler's `address` and its `security`."""

    def __init__(self, job_id: str, order: dict[str, Any]) -> None:
        job = order["job"]
        self._status = JobStatus(
            id=job_id,
            state="running",
            study=job["study"],
            output=job["output"],
            formula=job["formula"],
            submitted=datetime.now(UTC).isoformat(timespec="seconds"),
            seconds_elapsed=0.0,
            seconds_left=None,
            stage="starting",
            done=0,
            total=0,
            strategy="",
            fitting=[],
            reml=[],
            error=None,
            bad_input=False,
            counts=count_statuses([]),
            channels=[],
        )
        self.output: str = job["output"]
        self.client_id: str | None = None
        self._started = time.monotonic()
        self._must_stop = threading.Event()
        threading.Thread(target=self._supervise, args=(order,), daemon=True).start()

    @property
    def is_live(self) -> bool:
        return self._status["state"] in LIVE

    def status(self) -> JobStatus:
        status = self._status.copy()
        if status["state"] in LIVE:
            status["seconds_elapsed"] = self._elapsed()
            if self._must_stop.is_set():
                status.update({"stage": "stopping", "done": 0, "total": 0, "seconds_left": None})
        return status

    def stop(self) -> None:
        self._must_stop.set()

    def _supervise(self, order: dict[str, Any]) -> None:
        try:
            outcome = self._follow_driver(order)
        except Exception as error:
            outcome = {"state": "failed", "error": f"Cannot run the job's driver: {error}"}
        cleared = {"stage": "", "done": 0, "total": 0, "fitting": [], "reml": []}
        self._update(cleared | outcome | {"seconds_elapsed": self._elapsed(), "seconds_left": None})

    def _follow_driver(self, order: dict[str, Any]) -> dict[str, Any]:
        """The outcome is held back until the process is gone, and the output thus free."""
        outcome: dict[str, Any] = {}
        with _start_driver() as driver:
            assert driver.stdout is not None
            threading.Thread(target=self._instruct, args=(driver, order), daemon=True).start()
            try:
                # A driver that is killed may leave half a line.
                for news in (json.loads(line) for line in driver.stdout if line.endswith(b"\n")):
                    self.client_id = news.pop("client_id", self.client_id)
                    if news.get("state", "running") in LIVE:
                        self._update(news)
                    else:
                        outcome = news
                was_stopped = self._must_stop.is_set()
            finally:
                self.stop()
        if outcome or was_stopped:
            return outcome or {"state": "cancelled"}
        return {"state": "failed", "error": _death_notice(driver.returncode)}

    def _instruct(self, driver: "subprocess.Popen[bytes]", order: dict[str, Any]) -> None:
        assert driver.stdin is not None
        with suppress(OSError, ValueError), driver.stdin as pipe:
            pipe.write(json.dumps(order).encode() + b"\n")
            pipe.flush()
            self._must_stop.wait()

    def _update(self, changes: dict[str, Any]) -> None:
        # The status is replaced as a whole, so that the event loop reads it without a lock.
        self._status = cast(JobStatus, {**self._status, **changes})

    def _elapsed(self) -> float:
        return round(time.monotonic() - self._started, 1)


def _start_driver() -> "subprocess.Popen[bytes]":
    """In a session of its own: Ctrl-C is for the scheduler, whose end then stops the driver."""
    return subprocess.Popen(
        _COMMAND,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
        start_new_session=True,
    )


def _death_notice(exit_status: int) -> str:
    cause = (
        f"was killed by signal {-exit_status}, perhaps as the scheduler's machine lacks memory"
        if exit_status < 0
        else f"ended with status {exit_status}, for a reason that the scheduler's log gives"
    )
    return f"The job's driver {cause}. Submit the job again to resume it."
