"""The command that runs a job: `fit`."""

import signal
from contextlib import ExitStack
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from mssm_dist.cli import flags, outcomes, terminal
from mssm_dist.cli.progress import progress_display

if TYPE_CHECKING:
    from mssm_dist import Job, Results
    from mssm_dist.service.progress import Progress


def fit(
    study: Annotated[str, Argument(metavar="STUDY", help="A study, from import or simulate.")],
    output: Annotated[str, Argument(metavar="OUTPUT", help="The results to write: fits.zarr.")],
    formula: Annotated[
        str, Option(metavar="TEXT", help="In mgcv's notation: 'eeg ~ type + s(time, by=type)'.")
    ],
    channels: Annotated[
        str | None,
        Option(metavar="NAMES", help="Cz,Pz or a range, FP1..CPZ.  [default: all]"),
    ] = None,
    family: Annotated[
        str, Option(metavar="NAME", help="The distribution of the response.")
    ] = "gaussian",
    weights: Annotated[
        str | None, Option(metavar="COLUMN", help="The column of prior weights.")
    ] = None,
    select: Annotated[bool, Option("--select", help="Let whole smooths shrink to zero.")] = False,
    ar1: Annotated[
        str | None,
        Option(metavar="RHO", help="AR(1) errors within series: a correlation, or 'estimate'."),
    ] = None,
    solver: Annotated[str, Option(metavar="NAME", help="auto, blocked, sparse or qr.")] = "auto",
    max_iter: Annotated[
        int | None,
        Option(metavar="N", help="The most updates of the smoothing parameters.  [default: 200]"),
    ] = None,
    workers: Annotated[
        int | None,
        Option(metavar="N", help="Worker processes.  [default: as the machine allows]"),
    ] = None,
    overwrite: Annotated[
        bool, Option("--overwrite", help="Replace results that are already there.")
    ] = False,
) -> None:
    """Fit one model to each channel of a study.

    Starts a Dask cluster on this machine, and prints a line for each channel at the end.
    """
    from mssm_dist import Control, Job

    job = Job(
        study=study,
        output=output,
        formula=formula,
        channels=flags.channels(channels),
        family=family,
        weights=weights,
        select=select,
        ar1=flags.ar1(ar1),
        solver=solver,
        control=Control() if max_iter is None else Control(max_iter=max_iter),
    )
    rows = outcomes.rows_of(run_with_progress(job, workers=workers, overwrite=overwrite))
    outcomes.print_table(rows)
    terminal.note(f"Wrote {output}. {outcomes.tally(rows)}")
    raise outcomes.exit_for(rows)


def run_with_progress(
    job: "Job", *, workers: int | None = None, overwrite: bool = False
) -> "Results":
    announced: set[str] = set()
    with progress_display() as show, ExitStack() as starting:

        def report(progress: "Progress") -> None:
            starting.close()
            if progress.stage == "starting" and not progress.done:
                # Ctrl-C reaches the workers too, and each would answer with a traceback. They
                # inherit that it is ignored, which leaves it to this process to stop them.
                handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
                starting.callback(signal.signal, signal.SIGINT, handler)
            if progress.dashboard and progress.dashboard not in announced:
                announced.add(progress.dashboard)
                terminal.note(f"Dashboard: {progress.dashboard}")
            show(progress.stage, progress.done, progress.total)

        return job.run(workers=workers, overwrite=overwrite, progress=report)
