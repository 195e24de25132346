"""Preloaded into real workers. Files in their working directory tell them how to misbehave."""

import os
import threading
from pathlib import Path

from mssm_dist.jobs.run import tasks

VICTIM = "Fz"


def sabotaged(task):
    def run(*arguments):
        if any(isinstance(item, tasks.Channel) and item.name == VICTIM for item in arguments):
            if Path("die").exists():
                os._exit(1)
            if Path("hang").exists():
                Path("hang").rename(f"hanging-{os.getpid()}")
                threading.Event().wait()
        return task(*arguments)

    return run


def dask_setup(worker):
    tasks.record, tasks.shard = sabotaged(tasks.record), sabotaged(tasks.shard)
