"""A stock `dask scheduler` and `dask worker`s as real processes, on loopback."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

LOOPBACK = "127.0.0.1"
PATIENCE = 180


def wait_until(condition, what="the condition"):
    """The first true value of `condition()`."""
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < deadline, f"Gave up waiting for {what}."
        time.sleep(0.05)
    return value


class Cluster:
    """Use it in a `with` block. Each process leads a group of its own, and logs into `folder`."""

    def __init__(self, folder, env=None):
        self.folder = Path(folder)
        self.folder.mkdir(parents=True, exist_ok=True)
        self.env = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"} | (env or {})
        self.scheduler = self.address = self.dashboard = None
        self.workers = []
        self._started = []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill(*self._started)

    def start_scheduler(self, *arguments, env=None):
        """Start it on free ports, and return its address once it listens."""
        file = self.folder / f"scheduler-{len(self._started)}.json"
        ports = ["--port", "0", "--dashboard-address", f"{LOOPBACK}:0"]
        self.scheduler = self._start(
            "scheduler", [*ports, "--scheduler-file", file, *arguments], env
        )

        def identity():
            assert self.scheduler.poll() is None, self.log(self.scheduler)
            with suppress(FileNotFoundError, ValueError):
                return json.loads(file.read_text())

        found = wait_until(identity, "the scheduler")
        self.address = found["address"]
        self.dashboard = f"http://{LOOPBACK}:{found['services']['dashboard']}"
        return self.address

    def start_worker(self, *arguments, env=None, nanny=False):
        """Start one with one thread, and return its process without waiting for it."""
        options = ["--nthreads", "1", "--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0"]
        options += ["--local-directory", self.folder, "--nanny" if nanny else "--no-nanny"]
        self.workers.append(self._start("worker", [self.address, *options, *arguments], env))
        return self.workers[-1]

    def kill(self, *processes):
        """End these with their children, as a power cut would."""
        for process in processes:
            if process.returncode is None:
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)
                process.wait()
        self.workers = [worker for worker in self.workers if worker not in processes]

    def log(self, process):
        return (self.folder / f"{self._started.index(process)}.log").read_text()

    def _start(self, command, arguments, env):
        with (self.folder / f"{len(self._started)}.log").open("w") as log:
            process = subprocess.Popen(
                [sys.executable, "-m", "dask", command, "--host", LOOPBACK, *map(str, arguments)],
                env=os.environ | self.env | (env or {}),
                cwd=self.folder,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=subprocess.STDOUT,
                start_new_session=True,
            )
        self._started.append(process)
        return process
