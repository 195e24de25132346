"""Run a program on a given number of cores, and measure it with all its child processes."""

import os
import subprocess
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import psutil

# Each sample scans all processes, and takes its time from the cores that are being measured.
_SAMPLING_SECONDS = 0.25
_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


@dataclass(frozen=True)
class Usage:
    """`peak_bytes` adds up resident memory, so a shared library counts once for each process."""

    seconds: float
    peak_bytes: int
    largest_process_bytes: int
    output: str


def measure(command: Sequence[object], *, cores: int) -> Usage:
    """Raises CalledProcessError if the program fails. Only Linux can confine it to its cores."""
    environment = os.environ | dict.fromkeys(_THREAD_LIMITS, str(cores))
    confine = None
    if hasattr(os, "sched_setaffinity"):
        confine = partial(os.sched_setaffinity, 0, sorted(os.sched_getaffinity(0))[:cores])
    words, peak, largest, start = [str(word) for word in command], 0, 0, time.perf_counter()
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(words, env=environment, preexec_fn=confine, text=True, **pipes) as child:
        root = psutil.Process(child.pid)
        while True:
            sizes = _resident_bytes(root)
            peak, largest = max(peak, sum(sizes)), max([largest, *sizes])
            with suppress(subprocess.TimeoutExpired):
                output, errors = child.communicate(timeout=_SAMPLING_SECONDS)
                break
    if child.returncode:
        raise subprocess.CalledProcessError(child.returncode, words, output, errors)
    return Usage(time.perf_counter() - start, peak, largest, output)


def _resident_bytes(root: psutil.Process) -> list[int]:
    sizes = []
    with suppress(psutil.NoSuchProcess):
        for process in (root, *root.children(recursive=True)):
            with suppress(psutil.NoSuchProcess):
                sizes.append(process.memory_info().rss)
    return sizes


def foreign_cpu_seconds() -> float:
    """A clock of the CPU time of all but this program and its finished children."""
    machine, own = psutil.cpu_times(), os.times()
    busy = sum(getattr(machine, kind, 0) for kind in ("user", "nice", "system", "steal"))
    return busy - (own.user + own.system + own.children_user + own.children_system)


def bytes_in(folder: Path) -> int:
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())
