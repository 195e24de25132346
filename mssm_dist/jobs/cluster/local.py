"""A Dask cluster on this machine: on loopback, with one BLAS thread for each worker."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from numbers import Integral, Real

import dask
from dask.system import CPU_COUNT
from dask.utils import parse_bytes
from distributed import Client, LocalCluster

from mssm_dist.errors import InputError
from mssm_dist.jobs.cluster import processes
from mssm_dist.jobs.cluster.interrupts import uninterrupted
from mssm_dist.memory import gigabytes, shared_limit

LOOPBACK = "127.0.0.1"
PATIENCE_WITH_WORKERS = {
    # Dask closes a nanny for good if its worker happens to be down this long after any death.
    "distributed.deploy.lost-worker-timeout": "365 days",
    # LAPACK and CHOLMOD hold the GIL, so a worker sends no heartbeat during a long call.
    "distributed.scheduler.worker-ttl": None,
}

_SECONDS_TO_START = 600
_LEAST_MEMORY, _LEAST_USEFUL_MEMORY = 2**28, 2**29
# The pipes and sockets of a nanny and of the connections to its worker, and all other files.
_FILES_PER_WORKER, _OTHER_FILES = 18, 48
_SETTINGS = PATIENCE_WITH_WORKERS | {
    "distributed.admin.large-graph-warning-threshold": "1GB",
    "distributed.nanny.pre-spawn-environ": processes.WORKER_ENVIRONMENT,
    # A worker that pauses with nothing left to spill would never go on.
    "distributed.worker.memory.pause": False,
    "distributed.worker.profile.enabled": False,
}

_log = logging.getLogger(__name__)


class OwnCluster(LocalCluster):
    """A cluster that `local_client` has started, and to which nobody else will add workers."""


def require_one_cluster(workers: int | None, client: Client | None) -> None:
    if workers is not None and (not isinstance(workers, Integral) or workers < 1):
        raise InputError(f"workers={workers!r}: use a whole number of 1 or more.")
    if client is not None and (workers is not None or not isinstance(client, Client)):
        raise InputError("Give either workers, for a local cluster, or a distributed.Client.")


def worker_bytes(size: float | str) -> int:
    """The bytes in a worker's memory, given as a number or as text such as "4GB"."""
    n_bytes, limit = 0, shared_limit()
    with suppress(ValueError, OverflowError):
        n_bytes = parse_bytes(size) if isinstance(size, str | Real) else 0
    if n_bytes < _LEAST_MEMORY:
        raise InputError(
            f"worker_memory={size!r} (--worker-memory): use 256MiB or more, with a unit, as in 4GB."
        )
    if n_bytes > limit.n_bytes:
        raise InputError(
            f"worker_memory={size!r} (--worker-memory), but {limit.source} "
            f"{gigabytes(limit.n_bytes)}. Ask for less."
        )
    return n_bytes


def most_workers(memory_each: int | None = None) -> int:
    """One for each core, as far as the memory goes."""
    return max(1, min(CPU_COUNT, shared_limit().n_bytes // (memory_each or _LEAST_USEFUL_MEMORY)))


@contextmanager
def local_client(n_workers: int, memory_limit: int | None = None) -> Iterator[Client]:
    """Start a local cluster for the block, and yield its client.

    Without a `memory_limit` for each, the workers share the memory equally. Signals are deferred
    while the cluster starts and stops, since Dask cannot clean up if interrupted then.
    """
    n_workers = _within_file_limit(n_workers)
    memory_limit = memory_limit or shared_limit().n_bytes // n_workers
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
            client.run(processes.leave_ctrl_c_to_parent)
        yield client
    finally:
        with uninterrupted():
            started.close()


def _within_file_limit(n_workers: int) -> int:
    wanted = _OTHER_FILES + _FILES_PER_WORKER * n_workers
    allowed = processes.allow_open_files(wanted)
    most = max(1, (allowed - _OTHER_FILES) // _FILES_PER_WORKER)
    if most < n_workers:
        _log.warning(
            "Starting %d of %d workers, since only %d files may be open. Raise `ulimit -n`.",
            *(most, n_workers, allowed),
        )
    return min(most, n_workers)


def _local_cluster(n_workers: int, memory_limit: int) -> LocalCluster:
    return OwnCluster(  # type: ignore[no-untyped-call]
        n_workers=n_workers,
        threads_per_worker=1,
        memory_limit=memory_limit,
        host=LOOPBACK,
        dashboard_address=f"{LOOPBACK}:0",
        worker_dashboard_address=None,
        death_timeout=_SECONDS_TO_START,
        silence_logs=logging.CRITICAL,
    )
