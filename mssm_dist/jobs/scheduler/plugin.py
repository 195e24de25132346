"""The scheduler plugin that keeps the jobs, and answers requests about them.

All of this runs on the scheduler's event loop, and so imports nothing numerical. Requests and
answers are JSON.
"""

import asyncio
import json
import secrets
import time
from pathlib import Path
from typing import Any

from distributed import Scheduler, SchedulerPlugin
from tornado.ioloop import PeriodicCallback

from mssm_dist import __version__
from mssm_dist.errors import InputError, suggestion
from mssm_dist.jobs.scheduler.jobs_page import add_jobs_page
from mssm_dist.jobs.scheduler.submitted_job import SubmittedJob
from mssm_dist.jobs.scheduler.tracked_job import TrackedJob
from mssm_dist.jobs.status import JobStatus
from mssm_dist.store.locations import is_url

HANDLER = "mssm_dist_jobs"
_MOST_ENDED_JOBS = 1000
_ABANDONED = "The process that ran this job has gone. Run the job again to resume it."


class JobsPlugin(SchedulerPlugin):
    name = "mssm-dist-jobs"
    idempotent = True

    def start(self, scheduler: Scheduler) -> None:  # type: ignore[override]
        # Not a coroutine, so that of two plugins that arrive together only one is started.
        self._scheduler = scheduler
        self._jobs: dict[str, TrackedJob] = {}
        scheduler.handlers[HANDLER] = self._answer
        add_jobs_page(scheduler, self._statuses)
        if scheduler.worker_ttl:
            vouching = PeriodicCallback(self._vouch_for_busy_workers, 250 * scheduler.worker_ttl)
            scheduler.periodic_callbacks[self.name] = vouching
            vouching.start()

    def _vouch_for_busy_workers(self) -> None:
        """Keep `worker-ttl` from ending a worker that has a job's task.

        LAPACK and CHOLMOD hold the GIL, so it sends no heartbeat during a long call. One that has
        died is still noticed, by its closed connection.
        """
        drivers = {job.client_id for job in self._jobs.values() if job.is_live}
        for worker in self._scheduler.workers.values() if drivers else ():
            clients = (client for task in worker.processing for client in task.who_wants or ())
            if any(client.client_key in drivers for client in clients):
                worker.last_seen = time.time()

    async def before_close(self) -> None:
        for job in self._jobs.values():
            job.stop()

    def remove_client(self, scheduler: Scheduler, client: str) -> None:
        for job in self._jobs.values():
            if job.client_id == client and not isinstance(job, SubmittedJob):
                job.update({"state": "failed", "error": _ABANDONED})

    async def _answer(self, request: str) -> str:
        try:
            return json.dumps({"answer": await self._dispatch(json.loads(request))})
        except InputError as error:
            return json.dumps({"refusal": str(error)})

    async def _dispatch(self, request: dict[str, Any]) -> Any:
        match request:
            case {"version": version} if version != __version__:
                raise InputError(
                    f"The scheduler has mssm-dist {__version__}, and this process has {version}. "
                    "Install the same version on both, and restart the scheduler."
                )
            case {"action": "submit", "job": job, "overwrite": overwrite}:
                return await self._submit(job, overwrite=overwrite)
            case {"action": "announce", "job": job, "client_id": client_id}:
                job_id = self._new_id()
                self._jobs[job_id] = TrackedJob(job_id, job, client_id)
                return job_id
            case {"action": "tell", "id": job_id, "news": update}:
                self._job(job_id).update(update)
                return self._job(job_id).is_cancelled
            case {"action": "status", "id": job_id}:
                return self._status(self._job(job_id))
            case {"action": "cancel", "id": job_id}:
                return self._job(job_id).stop()
            case {"action": "list"}:
                return self._statuses()
        raise InputError(f"The scheduler's mssm-dist {__version__} does not know this request.")

    async def _submit(self, job: dict[str, Any], *, overwrite: bool) -> str:
        address, study = self._scheduler.address, job["study"]
        if address.startswith("inproc"):
            raise InputError(
                "This scheduler has no network address for the job's driver to connect to. "
                "Use job.run(client=client), or start the cluster with processes=True."
            )
        if not is_url(study) and not await asyncio.to_thread(_is_visible, study):
            raise InputError(
                f"There is no study at {study} on the scheduler's machine. The scheduler and its "
                "workers must see the study and the output at the paths that the job gives."
            )
        for other_id, other in self._jobs.items():
            if other.is_live and other.output == job["output"]:
                raise InputError(
                    f"Another job, {other_id}, is still running on {other.output}. "
                    "Wait for it, cancel it, or choose another output."
                )
        job_id = self._new_id()
        request = {"job": job, "overwrite": overwrite, "address": address}
        self._jobs[job_id] = SubmittedJob(job_id, request | {"security": self._driver_security()})
        return job_id

    def _driver_security(self) -> dict[str, Any]:
        """The driver shows the scheduler's certificate, the only one sure to be on this machine."""
        security: Any = self._scheduler.security
        shared = ("tls_ca_file", "tls_ciphers", "tls_min_version", "tls_max_version")
        return {name: getattr(security, name) for name in ("require_encryption", *shared)} | {
            "tls_client_cert": security.tls_scheduler_cert,
            "tls_client_key": security.tls_scheduler_key,
        }

    def _new_id(self) -> str:
        """Make an id for a new job, and forget the oldest ended jobs to make room."""
        ended = [job_id for job_id, job in self._jobs.items() if not job.is_live]
        for job_id in ended[:-_MOST_ENDED_JOBS]:
            del self._jobs[job_id]
        return f"job-{secrets.token_hex(4)}"

    def _job(self, job_id: str) -> TrackedJob:
        if job_id not in self._jobs:
            advice = suggestion(job_id, reversed(self._jobs)) if self._jobs else "It has no jobs."
            raise InputError(
                f"The scheduler knows no job {job_id!r}. {advice} A scheduler forgets its jobs "
                "when it stops, and `mssm-dist status OUTPUT` works without it."
            )
        return self._jobs[job_id]

    def _statuses(self) -> list[JobStatus]:
        return [self._status(job) for job in self._jobs.values()]

    def _status(self, job: TrackedJob) -> JobStatus:
        status = job.status()
        if job.is_live:
            names = {*status["fitting"], *self._channels_on_workers(job)}
            pending = (row["channel"] for row in status["channels"] if row["status"] == "pending")
            status["fitting"] = [name for name in pending if name in names]
        return status

    def _channels_on_workers(self, job: TrackedJob) -> list[str]:
        """A channel's task has a key such as `("fit-Cz-<token>", 7)`."""
        client = self._scheduler.clients.get(job.client_id or "")
        names = (
            str(task.key[0])
            for worker in self._scheduler.workers.values()
            for task in worker.executing
            if client in (task.who_wants or ()) and isinstance(task.key, tuple)
        )
        return [n.removeprefix("fit-").rpartition("-")[0] for n in names if n.startswith("fit-")]


def _is_visible(path: str) -> bool:
    try:
        return Path(path).exists()
    except OSError:
        return False
