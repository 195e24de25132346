"""Time a job on a running cluster. Usage: fit_on_cluster.py JOB WORKERS BYTES, with JOB as JSON."""

import json
import sys
import time
from importlib import import_module

from mssm_dist import Job
from mssm_dist.jobs.cluster.local import local_client


def load() -> None:
    import_module("mssm_dist.jobs.run.execution")


def main(job: str, workers: str, memory: str) -> None:
    with local_client(int(workers), memory_limit=int(memory)) as client:
        load()
        client.run(load)
        first = set(client.nthreads())
        start = time.perf_counter()
        results = Job(**json.loads(job)).run(client=client)
        seconds = time.perf_counter() - start
        if set(client.nthreads()) != first:
            sys.exit("A worker died, probably for lack of memory.")
    if (results.table()["status"] != "ok").any():
        sys.exit(f"Not all channels are ok:\n{results.table()}")
    print(json.dumps({"seconds": seconds}))


if __name__ == "__main__":
    main(*sys.argv[1:])
