"""The steps of a run: prepare the job, claim and open its output, get a cluster, and fit."""

import errno
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace

from distributed import Client, KilledWorker

from mssm_dist.errors import InputError, ModelWarning
from mssm_dist.head.results import Results
from mssm_dist.jobs.cluster.interrupts import stoppable
from mssm_dist.jobs.cluster.local import (
    local_client,
    most_workers,
    require_one_cluster,
    worker_bytes,
)
from mssm_dist.jobs.cluster.progress import WAITING, Progress, Reporter
from mssm_dist.jobs.run.claim import claimed
from mssm_dist.jobs.run.driver import fit_channels
from mssm_dist.jobs.run.foreground import registered
from mssm_dist.jobs.run.preparation import (
    Prepared,
    dropped_note,
    open_output,
    prepare,
    with_first_method,
)
from mssm_dist.jobs.run.worker_monitor import monitoring_workers
from mssm_dist.jobs.settings import JobSettings
from mssm_dist.jobs.status import CHECKING_CLAIM
from mssm_dist.memory import out_of_memory
from mssm_dist.store import files
from mssm_dist.store.results_format import Outcome, ResultsWriter

_ROWS_PER_WORKER = 2**18
_AGAIN = "Finished channels are kept, and running the job again fits the rest."


def run(
    job: JobSettings,
    workers: int | None,
    worker_memory: float | str | None,
    client: Client | None,
    overwrite: bool,
    report: Reporter,
) -> Results:
    """Execute a job for `Job.run`: issue the models' warnings, and stop on Ctrl-C or SIGTERM."""
    require_one_cluster(workers, client)
    if worker_memory is not None and client is not None:
        raise InputError(
            "worker_memory (--worker-memory) is for a local cluster. The workers of your own "
            "cluster get theirs when they start: dask worker --memory-limit."
        )
    memory = None if worker_memory is None else worker_bytes(worker_memory)

    def warn(message: str) -> None:
        warnings.warn(message, ModelWarning, stacklevel=5)

    with stoppable() as check:
        report = _checking(check, report)
        return execute(
            job,
            client,
            overwrite=overwrite,
            report=report,
            workers=workers,
            memory=memory,
            warn=warn,
        )


def execute(
    job: JobSettings,
    client: Client | None,
    *,
    overwrite: bool,
    report: Reporter,
    workers: int | None = None,
    memory: int | None = None,
    warn: Callable[[str], None] = lambda _: None,
    is_submitted: bool = False,
) -> Results:
    """Fit what the output lacks, from any thread. `report` may raise to stop the job.

    Without a client, `workers` local ones with `memory` each start once the input is known good.
    `warn` is given each of the models' warnings once. The job is registered with the scheduler,
    unless it `is_submitted` and so is known there already.
    """
    prepared = prepare(job)
    for message in prepared.plan.warnings:
        warn(message)
    if left_out := dropped_note(prepared):
        report(Progress("starting", 0, 1, left_out=left_out))
    output = files.locate(job.output)
    waiting = Progress(CHECKING_CLAIM, 0, 0)
    with _explained(output), claimed(output, lambda: report(waiting)) as claim:
        writer, slots = open_output(prepared, overwrite=overwrite)
        prepared = with_first_method(prepared)
        report = _checking(claim.check, report)
        if not slots:
            outcomes = []
        elif client is None:
            outcomes = _fit_locally(prepared, writer, slots, workers, memory, report)
        else:
            listing = nullcontext(report) if is_submitted else registered(client, prepared, report)
            with listing as report:
                outcomes = _fit_on(client, prepared, writer, slots, report)
        results = Results(output)
    for message in dict.fromkeys(message for outcome in outcomes for message in outcome.warnings):
        if message not in prepared.plan.warnings:
            warn(message)
    return results


def _fit_locally(
    prepared: Prepared,
    writer: ResultsWriter,
    slots: list[int],
    workers: int | None,
    memory: int | None,
    report: Reporter,
) -> list[Outcome]:
    useful = max(len(slots), prepared.study.n_samples // _ROWS_PER_WORKER)
    most = most_workers(memory)
    workers = workers or (most if prepared.job.strategy == "sharded" else min(most, useful))
    report(Progress("starting", 0, 1))
    with (
        local_client(workers, memory) as client,
        registered(client, prepared, report) as report,
    ):
        return fit_channels(client, prepared, writer, slots, _with_dashboard(client, report))


def _fit_on(
    client: Client, prepared: Prepared, writer: ResultsWriter, slots: list[int], report: Reporter
) -> list[Outcome]:
    """Fit on the user's cluster, which may have no workers or unsuitable ones, or go away."""
    report(Progress("starting", 0, 1))
    with monitoring_workers(client, prepared.study, writer) as monitor:
        report = _checking(monitor.check, _with_dashboard(client, report))
        is_reporting = False

        def report_or_wait(progress: Progress) -> None:
            nonlocal is_reporting
            is_reporting = True
            if monitor.has_no_workers:
                progress = replace(progress, stage=WAITING, done=0, total=0)
            report(progress)
            is_reporting = False

        monitor.wait_for_workers(lambda: report_or_wait(Progress("starting", 0, 1)))
        try:
            return fit_channels(client, prepared, writer, slots, report_or_wait)
        except Exception:
            # A worker that has just joined can fail a task before it has been checked.
            if not is_reporting:
                monitor.check_now()
            raise


def _with_dashboard(client: Client, report: Reporter) -> Reporter:
    link = client.dashboard_link
    return lambda progress: report(replace(progress, dashboard=link))


def _checking(check: Callable[[], None], report: Reporter) -> Reporter:
    """A reporter that first calls `check`, which may raise to stop the job."""

    def checked(progress: Progress) -> None:
        check()
        report(progress)

    return checked


@contextmanager
def _explained(output: str) -> Iterator[None]:
    """Turn the faults that end a whole job into errors that give the remedy."""
    try:
        yield
    except KilledWorker as error:
        raise InputError(
            "Workers died again and again in a step that all channels share, probably for lack of "
            f"memory. Give each worker more, or fit fewer channels at a time. {_AGAIN}"
        ) from error
    except MemoryError as error:
        raise InputError(f"{out_of_memory(error)} {_AGAIN}") from error
    except OSError as error:
        if error.errno in files.NO_ROOM:
            problem = f"Cannot write {output}: {error.strerror}. Make room on the disk."
        elif error.errno == errno.EROFS or isinstance(error, PermissionError):
            problem = f"{error}. The job and all its workers must be able to write {output}."
        else:
            raise
        raise InputError(f"{problem} {_AGAIN}") from error
