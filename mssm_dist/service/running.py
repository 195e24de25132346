"""Running a job: in the foreground, or for a driver that lives with the scheduler."""

import warnings
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from numbers import Integral

from dask.system import CPU_COUNT
from distributed import Client

from mssm_dist.errors import InputError, ModelWarning
from mssm_dist.service.cluster import local_client
from mssm_dist.service.driver import Driver
from mssm_dist.service.job import Job
from mssm_dist.service.preparation import open_output, prepare
from mssm_dist.service.progress import Progress, Reporter
from mssm_dist.store.results import Results


def run(
    job: Job,
    workers: int | None,
    client: Client | None,
    *,
    overwrite: bool,
    report: Reporter | None,
) -> Results:
    if workers is not None and (not isinstance(workers, Integral) or workers < 1):
        raise InputError(f"workers={workers!r}: use a whole number of 1 or more.")
    if client is not None and (workers is not None or not isinstance(client, Client)):
        raise InputError("Give either workers, for a local cluster, or a distributed.Client.")

    def warn(message: str) -> None:
        warnings.warn(message, ModelWarning, stacklevel=5)

    return execute(job, client, overwrite=overwrite, report=report, workers=workers, warn=warn)


def execute(
    job: Job,
    client: Client | None,
    *,
    overwrite: bool,
    report: Reporter | None,
    workers: int | None = None,
    warn: Callable[[str], None] = lambda _: None,
) -> Results:
    """Fit what the output lacks, from any thread. `report` may raise to stop the job.

    Without a client, a local cluster of `workers` starts once the input is known to be good.
    `warn` is given each of the models' warnings once.
    """
    tell = report or (lambda _: None)
    prepared = prepare(job)
    for message in prepared.plan.warnings:
        warn(message)
    writer, slots = open_output(prepared, overwrite=overwrite)
    if slots:
        tell(Progress("starting", 0, 1))
        n_workers = workers or min(CPU_COUNT, max(len(slots), prepared.study.n_samples // 2**18))
        with local_client(n_workers) if client is None else nullcontext(client) as active:
            link = active.dashboard_link
            tell(Progress("starting", 1, 1, link))
            driver = Driver(prepared, writer, active, lambda at: tell(replace(at, dashboard=link)))
            driver.run(slots)
        found = (message for outcome in driver.outcomes.values() for message in outcome.warnings)
        for message in dict.fromkeys(found):
            if message not in prepared.plan.warnings:
                warn(message)
    return Results(writer.path)
