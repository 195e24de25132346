"""One submitted job, seen from the scheduler: the process of its driver.

The driver has a process of its own, so that neither its imports nor its arithmetic can hold up the
scheduler. It reads a request from standard input, and writes status updates to standard output, all
as lines of JSON. It stops when its input closes: on cancellation, or when the scheduler dies.
"""

import json
import os
import subprocess
import sys
import threading
from contextlib import suppress
from typing import Any

from mssm_dist.jobs.scheduler.tracked_job import TrackedJob
from mssm_dist.jobs.status import LIVE

_COMMAND = (sys.executable, "-P", "-m", "mssm_dist.jobs.run.detached")


class SubmittedJob(TrackedJob):
    """A job whose driver the scheduler runs as a subprocess.

    `request` holds the `job`, `overwrite`, the scheduler's `address` and its `security`.
    """

    def __init__(self, job_id: str, request: dict[str, Any]) -> None:
        super().__init__(job_id, request["job"])
        self._must_stop = threading.Event()
        threading.Thread(target=self._run_driver, args=(request,), daemon=True).start()

    def stop(self) -> None:
        super().stop()
        self._must_stop.set()

    def _run_driver(self, request: dict[str, Any]) -> None:
        try:
            outcome = self._read_updates(request)
        except Exception as error:
            outcome = {"state": "failed", "error": f"Cannot run the job's driver: {error}"}
        self.update(outcome)

    def _read_updates(self, request: dict[str, Any]) -> dict[str, Any]:
        """Apply the driver's updates. Return the last once it has exited and freed the output."""
        outcome: dict[str, Any] = {}
        with _start_driver() as driver:
            assert driver.stdout is not None
            threading.Thread(target=self._send_input, args=(driver, request), daemon=True).start()
            try:
                # A driver that is killed may leave half a line.
                for update in (json.loads(line) for line in driver.stdout if line.endswith(b"\n")):
                    self.client_id = update.pop("client_id", self.client_id)
                    if update.get("state", "running") in LIVE:
                        self.update(update)
                    else:
                        outcome = update
            finally:
                self._must_stop.set()
        if outcome or self.is_cancelled:
            return outcome or {"state": "cancelled"}
        return {"state": "failed", "error": _exit_message(driver.returncode)}

    def _send_input(self, driver: "subprocess.Popen[bytes]", request: dict[str, Any]) -> None:
        assert driver.stdin is not None
        with suppress(OSError, ValueError), driver.stdin as pipe:
            pipe.write(json.dumps(request).encode() + b"\n")
            pipe.flush()
            self._must_stop.wait()


def _start_driver() -> "subprocess.Popen[bytes]":
    """Start it in a new session. Ctrl-C then reaches only the scheduler, which stops it."""
    return subprocess.Popen(
        _COMMAND,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "VECLIB_MAXIMUM_THREADS": "1"},
        start_new_session=True,
        # Windows has no sessions, and process groups do the same there.
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
    )


def _exit_message(exit_status: int) -> str:
    cause = (
        f"was killed by signal {-exit_status}, perhaps as the scheduler's machine lacks memory"
        if exit_status < 0
        else f"ended with status {exit_status}, for a reason that the scheduler's log gives"
    )
    return f"The job's driver {cause}. Submit the job again to resume it."
