"""A Dask cluster on this machine: on loopback, with one BLAS thread for each worker."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from numbers import Integral

import dask
from distributed import Client, LocalCluster

from mssm_dist.errors import InputError
from mssm_dist.jobs.cluster import processes
from mssm_dist.jobs.cluster.interrupts import uninterrupted

LOOPBACK = "127.0.0.1"

_SECONDS_TO_START = 600
_SETTINGS = {
    "distributed.admin.large-graph-warning-threshold": "1GB",
    "distributed.nanny.pre-spawn-environ": processes.WORKER_ENVIRONMENT,
    "distributed.worker.profile.enabled": False,
}


def require_one_cluster(workers: int | None, client: Client | None) -> None:
    if workers is not None and (not isinstance(workers, Integral) or workers < 1):
        raise InputError(f"workers={workers!r}: use a whole number of 1 or more.")
    if client is not None and (workers is not None or not isinstance(client, Client)):
        raise InputError("Give either workers, for a local cluster, or a distributed.Client.")


@contextmanager
def local_client(n_workers: int, memory_limit: int | str = "auto") -> Iterator[Client]:
    """Start a local cluster for the block, and yield its client.

    Signals are deferred while it starts and stops, since Dask cannot clean up if interrupted then.
    """
    started = ExitStack()
    try:
        with uninterrupted(), processes.signals_blocked():
            started.enter_context(dask.config.set(_SETTINGS))
            started.enter_context(processes.worker_environment())
            cluster = started.enter_context(_local_cluster(n_workers, memory_limit))
            client = started.enter_context(
                Client(cluster, set_as_default=False, direct_to_workers=True)
            )
        # If a worker has died already, the caller's tasks will show it.
        with suppress(OSError):
            client.run(processes.unblock_sigterm)
        yield client
    finally:
        with uninterrupted():
            started.close()


def _local_cluster(n_workers: int, memory_limit: int | str) -> LocalCluster:
    return LocalCluster(
        n_workers=n_workers,
        threads_per_worker=1,
        memory_limit=memory_limit,
        host=LOOPBACK,
        dashboard_address=f"{LOOPBACK}:0",
        worker_dashboard_address=None,
        death_timeout=_SECONDS_TO_START,
        silence_logs=logging.CRITICAL,
    )
