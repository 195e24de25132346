"""One submitted job, seen from the scheduler: the process of its driver.

The driver has a process of its own, so that neither its imports nor its arithmetic can hold up the
scheduler. It reads its order from standard input, and answers with changes to the status, as lines
of JSON. It stops when that input closes: on cancellation, and however the scheduler dies.
"""

import json
import os
import subprocess
import sys
import threading
from contextlib import suppress
from typing import Any

from mssm_dist.jobs.scheduler.tracking import TrackedJob
from mssm_dist.jobs.status import LIVE

_COMMAND = (sys.executable, "-P", "-m", "mssm_dist.jobs.run.detached")


class SupervisedJob(TrackedJob):
    """`order` holds the `job`, `overwrite`, the scheduler's `address` and its `security`."""

    def __init__(self, job_id: str, order: dict[str, Any]) -> None:
        super().__init__(job_id, order["job"])
        self._must_stop = threading.Event()
        threading.Thread(target=self._supervise, args=(order,), daemon=True).start()

    def stop(self) -> None:
        super().stop()
        self._must_stop.set()

    def _supervise(self, order: dict[str, Any]) -> None:
        try:
            outcome = self._follow_driver(order)
        except Exception as error:
            outcome = {"state": "failed", "error": f"Cannot run the job's driver: {error}"}
        self.update(outcome)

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
                        self.update(news)
                    else:
                        outcome = news
            finally:
                self._must_stop.set()
        if outcome or self.is_cancelled:
            return outcome or {"state": "cancelled"}
        return {"state": "failed", "error": _death_notice(driver.returncode)}

    def _instruct(self, driver: "subprocess.Popen[bytes]", order: dict[str, Any]) -> None:
        assert driver.stdin is not None
        with suppress(OSError, ValueError), driver.stdin as pipe:
            pipe.write(json.dumps(order).encode() + b"\n")
            pipe.flush()
            self._must_stop.wait()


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
