"""How the processes of local workers start. Nothing here imports Dask before it has to."""

import gc
import os
import signal
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from importlib import import_module
from importlib.machinery import ModuleSpec
from multiprocessing import forkserver, resource_tracker
from typing import Any

WORKER_ENVIRONMENT = {
    "OMP_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    # Apple's BLAS obeys only this, and threadpoolctl cannot reach it.
    "VECLIB_MAXIMUM_THREADS": "1",
    # With Dask's own setting, glibc maps and unmaps every array of an iteration anew.
    "MALLOC_MMAP_THRESHOLD_": str(2**25),
    "MALLOC_TRIM_THRESHOLD_": str(2**27),
}
# macOS starts programs with 256, and refuses more than this.
_OPEN_FILES = 10240


@contextmanager
def worker_environment(environment: Mapping[str, str] = WORKER_ENVIRONMENT) -> Iterator[None]:
    """Set the environment that new workers inherit. Afterwards undo that, and Dask's changes."""
    before = {name: os.environ.get(name) for name in (*environment, "PYTHONHASHSEED")}
    try:
        os.environ.update(environment)
        with _main_module_hidden():
            yield
    finally:
        for name, value in before.items():
            os.environ.pop(name, None)
            if value is not None:
                os.environ[name] = value


@contextmanager
def signals_blocked() -> Iterator[None]:
    """Block Ctrl-C and SIGTERM, also for the threads and processes that start in this block.

    Both go to all processes at once. Each worker would answer Ctrl-C with a traceback, and Dask can
    wait for ever for one that SIGTERM ends while it starts. Unlike an ignored signal, a blocked one
    still reaches this process afterwards.
    """
    if sys.platform == "win32":
        yield
        return
    # Starting the tracker unblocks the signals in the thread that does so.
    resource_tracker.ensure_running()
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT, signal.SIGTERM])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def leave_ctrl_c_to_parent() -> None:
    """In a worker that has started: keep Ctrl-C away, and let SIGTERM through again."""
    if sys.platform == "win32":
        signal.signal(signal.SIGINT, signal.SIG_IGN)
    else:
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGTERM])


def allow_open_files(wanted: int = 0) -> int:
    """Raise a low limit on open files as far as is allowed, and return how many may be open."""
    wanted = max(wanted, _OPEN_FILES)
    if sys.platform == "win32":
        return wanted
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY or soft >= wanted:
        return wanted
    raised = wanted if hard == resource.RLIM_INFINITY else min(wanted, hard)
    try:
        resource.setrlimit(resource.RLIMIT_NOFILE, (raised, hard))
    except (ValueError, OSError):
        return soft
    return raised


@contextmanager
def fork_server(preload: str, *meanwhile: str) -> Iterator[None]:
    """Start a fork server that imports `preload`, while this process imports `meanwhile`.

    Local clusters within the block fork their workers from that process. A program has only one
    fork server, so this is for the command line and not for users' programs.
    """
    # The standard library has no public way to stop its server.
    server: Any = forkserver._forkserver
    if sys.platform != "linux" or server._forkserver_pid or not _start_server(preload):
        yield
        return
    try:
        import_and_freeze(*meanwhile, "distributed.dashboard.scheduler")
        import dask

        with dask.config.set({"distributed.worker.multiprocessing-method": "forkserver"}):
            yield
    finally:
        with suppress(ProcessLookupError):
            os.kill(server._forkserver_pid, signal.SIGKILL)
        server._stop()


def import_and_freeze(*modules: str) -> None:
    """Import modules and call `gc.freeze`, so that no garbage collection scans their objects."""
    gc.disable()
    try:
        for module in modules:
            import_module(module)
        gc.freeze()
    finally:
        gc.enable()


def _start_server(preload: str) -> bool:
    """Return False if it cannot start, as when the temporary folder's path is too long."""
    # Left alone, the server would look for modules in the working folder first.
    paths = {"PYTHONPATH": os.pathsep.join(sys.path), "PYTHONSAFEPATH": "1"}
    forkserver.set_forkserver_preload([preload])
    try:
        with signals_blocked(), worker_environment(WORKER_ENVIRONMENT | paths):
            forkserver.ensure_running()
    except OSError:
        return False
    return True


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
