"""Noticing, without waiting for the scheduler, that workers have died, stalled or all gone."""

import asyncio
import logging
import time
from concurrent.futures import Future
from contextlib import suppress
from typing import Any

from distributed import Client

from mssm_dist.errors import InputError
from mssm_dist.jobs.cluster.local import OwnCluster

SECONDS_TO_RESTART = 120.0
SECONDS_OF_SILENCE = 300.0
_SECONDS_BETWEEN_CALLS = 0.25

_log = logging.getLogger(__name__)


class Attendance:
    """Follows the workers of a cluster, and logs a warning for each that is in trouble."""

    def __init__(self, client: Client, loop: asyncio.AbstractEventLoop) -> None:
        self._client, self._loop = client, loop
        self._troubles = dict.fromkeys(client.scheduler_info(n_workers=-1).get("workers", ()), "")
        self._heartbeats: dict[str, tuple[object, float]] = {}
        self._idle_since: float | None = None
        self._ask()

    @property
    def is_idle(self) -> bool:
        """Whether no worker can take a task."""
        return self._idle_since is not None

    def update(self) -> None:
        """Take in the scheduler's latest answer. Raises InputError if no worker will come."""
        if not self._answer.done() or time.monotonic() < self._asked_at + _SECONDS_BETWEEN_CALLS:
            return
        if not self._answer.cancelled() and (workers := self._answer.result()) is not None:
            self._note(workers)
        if self._client.status == "running":
            self._ask()

    def _ask(self) -> None:
        self._asked_at = time.monotonic()
        self._answer: Future[dict[str, Any] | None] = asyncio.run_coroutine_threadsafe(
            self._workers(), self._loop
        )

    async def _workers(self) -> dict[str, Any] | None:
        scheduler: Any = self._client.scheduler
        # The dispatcher reports a scheduler that is gone.
        with suppress(Exception):
            return (await scheduler.identity(n_workers=-1))["workers"]
        return None

    def _note(self, workers: dict[str, Any]) -> None:
        for address in self._troubles.keys() - workers.keys():
            _log.warning(
                "The worker %s has died or left, and its tasks will run again. The usual cause of "
                "a death is too little memory.",
                address,
            )
        troubles = {address: self._trouble(address, worker) for address, worker in workers.items()}
        for address, trouble in troubles.items():
            if trouble and trouble != self._troubles.get(address):
                _log.warning("The worker %s %s", address, trouble)
        self._troubles = troubles
        if any(worker["status"] != "paused" for worker in workers.values()):
            self._idle_since = None
        elif self._idle_since is None:
            self._idle_since = self._asked_at
        elif self._asked_at > self._idle_since + SECONDS_TO_RESTART and self._is_own_cluster:
            raise InputError(
                f"No local worker has come back within {SECONDS_TO_RESTART:.0f} s, probably for "
                "lack of memory. Give each more, with --worker-memory or fewer --workers."
            )

    def _trouble(self, address: str, worker: dict[str, Any]) -> str:
        # The worker's clock may differ from ours, so only a change of its time counts.
        stamp = worker["metrics"].get("time")
        if address not in self._heartbeats or self._heartbeats[address][0] != stamp:
            self._heartbeats[address] = (stamp, self._asked_at)
        if self._asked_at - self._heartbeats[address][1] > SECONDS_OF_SILENCE:
            return "has been silent for minutes. It is in one long computation, or is frozen."
        if worker["status"] == "paused":
            return "has paused, since its memory is nearly full. If it stays so, give it more."
        return ""

    @property
    def _is_own_cluster(self) -> bool:
        return isinstance(self._client.cluster, OwnCluster)
