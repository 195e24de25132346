"""Jobs of 128 channels under the emulated Windows rule: python -m workflows.faults.open_files

Each job has two worker processes and replaces the output of the one before. Beside the job's own
status thread, another reader briefly holds all files of statuses, as a virus scanner might.
"""

import argparse
import sys
import tempfile
import threading
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from unittest import mock

import dask
import numpy as np
import pandas as pd

import mssm_dist as md
from mssm_dist.jobs.cluster.local import local_client
from workflows.faults import windows_rule

N_CHANNELS = 128
_SECONDS_HELD, _SECONDS_BETWEEN_SCANS = 0.03, 0.4


def write_job(folder, n_channels):
    names = [f"E{number}" for number in range(n_channels)]
    signal = pd.DataFrame(np.random.default_rng(0).normal(size=(12, n_channels)), columns=names)
    table = signal.assign(trial=np.arange(12) // 4, time=np.arange(12) % 4 * 4.0)
    md.import_study(table, folder / "study.zarr", series="trial", time="time", channels=names)
    return md.Job(study=folder / "study.zarr", output=folder / "fits.zarr", formula="eeg ~ 1")


@contextmanager
def scanner(output, n_channels):
    is_over = threading.Event()

    def scan():
        while not is_over.wait(_SECONDS_BETWEEN_SCANS):
            with suppress(OSError), ExitStack() as held:
                for slot in range(n_channels):
                    held.enter_context(Path(output, "status", "c", str(slot)).open("rb"))
                is_over.wait(_SECONDS_HELD)

    thread = threading.Thread(target=scan)
    thread.start()
    try:
        yield
    finally:
        is_over.set()
        thread.join()


@contextmanager
def workers_under_the_rule(n_workers=2):
    with (
        dask.config.set({"distributed.worker.preload": [windows_rule.__name__]}),
        local_client(n_workers) as client,
        windows_rule.windows_rule(),
    ):
        yield client


@contextmanager
def without_patience(client):
    """Let the workers give up at the first refusal, to show that the rule has teeth."""
    patch = mock.patch("mssm_dist.store.sharing.PATIENCE_SECONDS", 0)
    client.run(lambda dask_worker: setattr(dask_worker, "patch", patch) or patch.start())
    try:
        yield
    finally:
        client.run(lambda dask_worker: dask_worker.patch.stop())


def finishes(job, client, n_channels=N_CHANNELS):
    try:
        with scanner(job.output, n_channels):
            table = job.run(client=client, overwrite=True).table()
    except md.InputError as error:
        print(error, file=sys.stderr)
        return False
    return list(table["status"]) == ["ok"] * n_channels


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=50)
    parser.add_argument("--controls", type=int, default=5, help="jobs that do not retry")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, workers_under_the_rule() as client:
        job, n_finished = write_job(Path(folder), N_CHANNELS), 0
        with without_patience(client):
            controls = sum(finishes(job, client) for _ in range(options.controls))
        print(f"Without retries, {controls} of {options.controls} jobs finished.", flush=True)
        for number in range(1, options.jobs + 1):
            n_finished += finishes(job, client)
            print(f"{n_finished} of {number} jobs finished.", flush=True)
    return int(n_finished < options.jobs)


if __name__ == "__main__":
    sys.exit(main())
