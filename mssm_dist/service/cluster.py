"""A Dask cluster on this machine: on loopback, with one BLAS thread for each worker."""

import logging
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib.machinery import ModuleSpec
from multiprocessing import resource_tracker
from numbers import Integral

import dask
from distributed import Client, LocalCluster

from mssm_dist.errors import InputError
from mssm_dist.service.interrupts import uninterrupted

LOOPBACK = "127.0.0.1"

WORKER_ENVIRONMENT = {
    "OMP_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    # With Dask's own setting, glibc maps and unmaps every array of an iteration anew.
    "MALLOC_MMAP_THRESHOLD_": str(2**25),
    "MALLOC_TRIM_THRESHOLD_": str(2**27),
}
_SETTINGS = {
    "distributed.admin.large-graph-warning-threshold": "1GB",
    "distributed.nanny.pre-spawn-environ": WORKER_ENVIRONMENT,
    "distributed.worker.profile.enabled": False,
}


def require_one_cluster(workers: int | None, client: Client | None) -> None:
    if workers is not None and (not isinstance(workers, Integral) or workers < 1):
        raise InputError(f"workers={workers!r}: use a whole number of 1 or more.")
    if client is not None and (workers is not None or not isinstance(client, Client)):
        raise InputError("Give either workers, for a local cluster, or a distributed.Client.")


@contextmanager
def local_client(n_workers: int, memory_limit: int | str = "auto") -> Iterator[Client]:
    """Signals wait while it starts and stops, since Dask cannot clean up after half of either."""
    started = ExitStack()
    try:
        with uninterrupted(), _deaf_to_ctrl_c():
            started.enter_context(dask.config.set(_SETTINGS))
            started.enter_context(_environment_restored())
            started.enter_context(_main_module_hidden())
            cluster = started.enter_context(_local_cluster(n_workers, memory_limit))
            client = started.enter_context(Client(cluster, set_as_default=False))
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
        silence_logs=logging.CRITICAL,
    )


@contextmanager
def _deaf_to_ctrl_c() -> Iterator[None]:
    """A terminal sends Ctrl-C to the workers too, and each would answer with a traceback.

    Threads started in this block inherit that it is blocked, and so do all workers that they ever
    start. Unlike an ignored signal, a blocked one still reaches this process afterwards.
    """
    if sys.platform == "win32":
        yield
        return
    # Starting the tracker unblocks the signal in the thread that does so.
    resource_tracker.ensure_running()
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@contextmanager
def _environment_restored() -> Iterator[None]:
    """Dask passes its settings to workers through this process's environment."""
    before = {name: os.environ.get(name) for name in (*WORKER_ENVIRONMENT, "PYTHONHASHSEED")}
    try:
        yield
    finally:
        for name, value in before.items():
            os.environ.pop(name, None)
            if value is not None:
                os.environ[name] = value


@contextmanager
def _main_module_hidden() -> Iterator[None]:
    """Keep new workers from running the user's script again, so that it needs no guard.

    `multiprocessing` does not import a main module that was started as a package's `__main__`.
    """
    main = sys.modules["__main__"]
    spec = getattr(main, "__spec__", None)
    main.__spec__ = ModuleSpec("mssm_dist.__main__", None)
    try:
        yield
    finally:
        main.__spec__ = spec
