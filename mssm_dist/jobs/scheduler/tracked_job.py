"""One job's latest status, as the scheduler keeps it."""

import time
from datetime import UTC, datetime
from typing import Any, cast

from mssm_dist.jobs.status import LIVE, JobStatus, count_statuses
from mssm_dist.text import one_line


class TrackedJob:
    """The status of a job. `client_id` is the id of its driver's Dask client."""

    def __init__(self, job_id: str, job: dict[str, Any], client_id: str | None = None) -> None:
        self._status = JobStatus(
            id=job_id,
            state="running",
            study=job["study"],
            output=job["output"],
            formula=one_line(job["formula"]),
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
        self.client_id = client_id
        self._started = time.monotonic()
        self.is_cancelled = False

    @property
    def is_live(self) -> bool:
        return self._status["state"] in LIVE

    def status(self) -> JobStatus:
        status = self._status.copy()
        if status["state"] in LIVE:
            status["seconds_elapsed"] = self._elapsed()
            if self.is_cancelled:
                status.update({"stage": "stopping", "done": 0, "total": 0, "seconds_left": None})
        return status

    def stop(self) -> None:
        self.is_cancelled = True

    def update(self, changes: dict[str, Any]) -> None:
        if not self.is_live:
            return
        if changes.get("state", "running") not in LIVE:
            cleared = {"stage": "", "done": 0, "total": 0, "fitting": [], "reml": []}
            ended = {"seconds_elapsed": self._elapsed(), "seconds_left": None}
            changes = changes | cleared | ended
        # The status is replaced as a whole, so that the event loop reads it without a lock.
        self._status = cast(JobStatus, {**self._status, **changes})

    def _elapsed(self) -> float:
        return round(time.monotonic() - self._started, 1)
