"""A job whose only worker keeps running out of memory: python -m workflows.faults.out_of_memory

The fit of one channel takes memory until the nanny ends its worker. That channel must be marked as
failed, and the other one fitted. Dask is set to close a nanny after any death, unless we stop it.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import mssm_dist as md
from mssm_dist.jobs.run import tasks

GREEDY = "Pz"
_SECONDS_TO_END = 300


def dask_setup(worker):
    record = tasks.record

    def greedy(context, channel, fit):
        hoard = []
        while channel.name == GREEDY:
            if len(hoard) * 2**26 < worker.memory_manager.memory_limit:
                hoard.append(b"x" * 2**26)
            else:
                time.sleep(0.1)
        return record(context, channel, fit)

    tasks.record = greedy


def write_study(folder):
    command = ["simulate", folder / "study.zarr", "--trials", "4", "--channels", "2"]
    subprocess.run([sys.executable, "-m", "mssm_dist", *command], check=True, capture_output=True)


def fails_alone(folder):
    """Whether the command ends, tells of the deaths, and fails the greedy channel and no other."""
    command = ["fit", folder / "study.zarr", folder / "fits.zarr", "--formula", "eeg ~ 1"]
    command += ["--workers", "1", "--worker-memory", "400MB", "--overwrite"]
    settings = {
        "DASK_DISTRIBUTED__WORKER__PRELOAD": repr([__file__]),
        "DASK_DISTRIBUTED__DEPLOY__LOST_WORKER_TIMEOUT": "1ms",
    }
    ended = subprocess.run(
        [sys.executable, "-m", "mssm_dist", *command],
        env=os.environ | settings,
        capture_output=True,
        text=True,
        timeout=_SECONDS_TO_END,
    )
    table = md.open_results(folder / "fits.zarr").table()
    is_right = (
        ended.returncode == 1
        and "has died" in ended.stderr
        and "Traceback" not in ended.stderr
        and table["status"].to_dict() == {"Cz": "ok", GREEDY: "failed"}
        and "too little memory" in table["message"][GREEDY]
    )
    if not is_right:
        print(ended.stdout, ended.stderr, file=sys.stderr)
    return is_right


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=20)
    runs, n_right = parser.parse_args().runs, 0
    with tempfile.TemporaryDirectory() as folder:
        write_study(Path(folder))
        for number in range(1, runs + 1):
            n_right += fails_alone(Path(folder))
            print(f"{n_right} of {number} runs ended with that channel failed.", flush=True)
    return int(n_right < runs)


if __name__ == "__main__":
    sys.exit(main())
