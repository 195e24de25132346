"""Running a job: in the foreground, or for a driver that lives with the scheduler."""

import errno
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace

from dask.system import CPU_COUNT
from distributed import Client, KilledWorker

from mssm_dist.errors import InputError, ModelWarning
from mssm_dist.head.results import Results
from mssm_dist.jobs.cluster.interrupts import stoppable
from mssm_dist.jobs.cluster.local import local_client, require_one_cluster
from mssm_dist.jobs.job import Job
from mssm_dist.jobs.progress import CHECKING_CLAIM, WAITING, Progress, Reporter
from mssm_dist.jobs.run.claim import claimed
from mssm_dist.jobs.run.driver import Driver
from mssm_dist.jobs.run.foreground import listed
from mssm_dist.jobs.run.preparation import Prepared, open_output, prepare
from mssm_dist.jobs.run.workers import watching
from mssm_dist.store import files
from mssm_dist.store.results_format import Outcome, ResultsWriter

_ROWS_PER_WORKER = 2**18
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_AGAIN = "Finished channels are kept, and running the job again fits the rest."


def run(
    job: Job,
    workers: int | None,
    client: Client | None,
    *,
    overwrite: bool,
    report: Reporter | None,
) -> Results:
    require_one_cluster(workers, client)

    def warn(message: str) -> None:
        warnings.warn(message, ModelWarning, stacklevel=5)

    with stoppable() as check:
        tell = _after(check, report or (lambda _: None))
        return execute(job, client, overwrite=overwrite, report=tell, workers=workers, warn=warn)


def execute(
    job: Job,
    client: Client | None,
    *,
    overwrite: bool,
    report: Reporter | None,
    workers: int | None = None,
    warn: Callable[[str], None] = lambda _: None,
    is_submitted: bool = False,
) -> Results:
    """Fit what the output lacks, from any thread. `report` may raise to stop the job.

    Without a client, a local cluster of `workers` starts once the input is known to be good.
    `warn` is given each of the models' warnings once. The scheduler knows a submitted job already.
    """
    tell = report or (lambda _: None)
    prepared = prepare(job)
    for message in prepared.plan.warnings:
        warn(message)
    output = files.locate(job.output)
    with _explained(output), claimed(output, lambda: tell(Progress(CHECKING_CLAIM, 0, 0))) as claim:
        writer, slots = open_output(prepared, overwrite=overwrite)
        tell = _after(claim.check, tell)
        if not slots:
            outcomes = []
        elif client is None:
            outcomes = _fit_locally(prepared, writer, slots, workers, tell)
        else:
            with nullcontext(tell) if is_submitted else listed(client, prepared, tell) as tell:
                outcomes = _fit_on(client, prepared, writer, slots, tell)
        results = Results(output)
    for message in dict.fromkeys(message for outcome in outcomes for message in outcome.warnings):
        if message not in prepared.plan.warnings:
            warn(message)
    return results


def _fit_locally(
    prepared: Prepared,
    writer: ResultsWriter,
    slots: Sequence[int],
    workers: int | None,
    tell: Reporter,
) -> list[Outcome]:
    useful = max(len(slots), prepared.study.n_samples // _ROWS_PER_WORKER)
    if prepared.job.strategy == "sharded":
        useful = CPU_COUNT
    tell(Progress("starting", 0, 1))
    with (
        local_client(workers or min(CPU_COUNT, useful)) as client,
        listed(client, prepared, tell) as tell,
    ):
        return _drive(client, prepared, writer, slots, _with_dashboard(client, tell))


def _fit_on(
    client: Client, prepared: Prepared, writer: ResultsWriter, slots: Sequence[int], tell: Reporter
) -> list[Outcome]:
    """A cluster that is not ours may have no workers or unfit ones, or go away."""
    tell(Progress("starting", 0, 1))
    with watching(client, prepared.study, writer) as watch:
        tell = _after(watch.check, _with_dashboard(client, tell))
        is_reporting = False

        def report(at: Progress) -> None:
            nonlocal is_reporting
            is_reporting = True
            tell(replace(at, stage=WAITING, done=0, total=0) if watch.has_no_workers else at)
            is_reporting = False

        watch.wait_for_workers(lambda: report(Progress("starting", 0, 1)))
        try:
            return _drive(client, prepared, writer, slots, report)
        except Exception:
            # A worker that has just joined can spoil a task before it is examined.
            if not is_reporting:
                watch.settle()
            raise


def _drive(
    client: Client, prepared: Prepared, writer: ResultsWriter, slots: Sequence[int], tell: Reporter
) -> list[Outcome]:
    tell(Progress("starting", 1, 1))
    driver = Driver(prepared, writer, client, tell)
    driver.run(slots)
    return list(driver.outcomes.values())


def _with_dashboard(client: Client, report: Reporter) -> Reporter:
    link = client.dashboard_link
    return lambda at: report(replace(at, dashboard=link))


def _after(check: Callable[[], None], report: Reporter) -> Reporter:
    def checked(at: Progress) -> None:
        check()
        report(at)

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
    except OSError as error:
        if error.errno in _NO_ROOM:
            problem = f"Cannot write {output}: {error.strerror}. Make room on the disk."
        elif error.errno == errno.EROFS or isinstance(error, PermissionError):
            problem = f"{error}. The job and all its workers must be able to write {output}."
        else:
            raise
        raise InputError(f"{problem} {_AGAIN}") from error
