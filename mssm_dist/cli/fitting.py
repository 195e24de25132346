"""The command that runs a job in the foreground: `fit`."""

from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from mssm_dist.cli import flags, jobs, outcomes, terminal
from mssm_dist.cli.progress import progress_display
from mssm_dist.errors import InputError

if TYPE_CHECKING:
    from mssm_dist import Job, Results
    from mssm_dist.jobs.cluster.progress import Progress


def _flag(metavar: str, description: str) -> Any:
    return Option(metavar=metavar, help=description)


_Source = Annotated[
    str, Argument(metavar="STUDY | JOB.toml", help="A study, or a job file on its own.")
]
_Output = Annotated[str | None, Argument(metavar="OUTPUT", help="The results to write: fits.zarr.")]
_Formula = Annotated[
    list[str] | None,
    _flag(
        "TEXT",
        "In mgcv's notation: 'eeg ~ s(time)'. Repeat it for each linear predictor, or "
        "with --overlap for each event: 'rt=eeg ~ s(time_ms)'.",
    ),
]
_Predictors = Annotated[
    str | None, _flag("COLUMNS", "In place of --formula, the columns to write one for: type,w.")
]
_Subject = Annotated[
    str | None, _flag("COLUMN", "With --predictors: the subjects.  [default: subject]")
]
_Item = Annotated[str | None, _flag("COLUMN", "With --predictors: the stimuli, if they recur.")]
_Regions = Annotated[
    list[str] | None,
    _flag("NAME=CHANNELS", "Fit a mean of channels too: parietal=P3,Pz,P4. May be repeated."),
]
_Channels = Annotated[str | None, _flag("NAMES", "Cz,Pz or a range, FP1..CPZ.  [default: all]")]
_Family = Annotated[str | None, _flag("NAME", "The response's distribution.  [default: gaussian]")]
_Link = Annotated[str | None, _flag("NAME", "The link function.  [default: the family's, as in R]")]
_Method = Annotated[
    str | None, _flag("NAME", "auto, laplace, pql, pirls, newton or lqefs.  [default: auto]")
]
_Weights = Annotated[str | None, _flag("COLUMN", "The column of prior weights.")]
_Overlap = Annotated[
    bool, Option("--overlap", help="Correct for the overlap of neighbouring events' responses.")
]
_Event = Annotated[str | None, _flag("COLUMN", "For cox: 1 for an event, 0 for a censored time.")]
_Select = Annotated[bool, Option("--select", help="Let whole smooths shrink to zero.")]
_Ar1 = Annotated[
    str | None, _flag("RHO", "AR(1) errors within series: a correlation, or 'estimate'.")
]
_Solver = Annotated[str | None, _flag("NAME", "auto, blocked, sparse or qr.  [default: auto]")]
_Smoothing = Annotated[
    str | None,
    Option(
        metavar="KIND", help="channel (the default), or shared for one λ and ρ in all channels."
    ),
]
_Strategy = Annotated[
    str | None,
    _flag("NAME", "channels (a task each), sharded (all workers on each) or auto, the default."),
]
_MaxIter = Annotated[
    int | None, _flag("N", "The most updates of the smoothing parameters.  [default: 200]")
]
_Workers = Annotated[int | None, _flag("N", "Worker processes.  [default: as the machine allows]")]
_WorkerMemory = Annotated[
    str | None, _flag("SIZE", "Each worker's memory, as in 4GB.  [default: an equal share]")
]
_Scheduler = Annotated[
    str | None, _flag("ADDRESS", "Use this Dask scheduler's workers, and start none here.")
]


def fit(
    source: _Source,
    output: _Output = None,
    formula: _Formula = None,
    predictors: _Predictors = None,
    subject: _Subject = None,
    item: _Item = None,
    channels: _Channels = None,
    regions: _Regions = None,
    family: _Family = None,
    link: _Link = None,
    weights: _Weights = None,
    event: _Event = None,
    select: _Select = False,
    ar1: _Ar1 = None,
    method: _Method = None,
    solver: _Solver = None,
    strategy: _Strategy = None,
    smoothing: _Smoothing = None,
    overlap: _Overlap = False,
    max_iter: _MaxIter = None,
    workers: _Workers = None,
    worker_memory: _WorkerMemory = None,
    scheduler: _Scheduler = None,
    overwrite: jobs.Overwrite = False,
) -> None:
    """Fit one model to each channel of a study.

    Give STUDY OUTPUT with --predictors or --formula, or a job file, whose keys the flags then
    replace. Starts a Dask cluster on this machine, and prints a line for each channel at the end.
    """
    given = {
        "formula": flags.formulas(formula or ()),
        "predictors": None if predictors is None else flags.names("--predictors", predictors),
        "subject": subject,
        "item": item,
        "channels": flags.channels(channels),
        "regions": flags.named_lists("--regions", regions or (), "parietal=P3,Pz,P4") or None,
        "family": family,
        "link": link,
        "method": method,
        "weights": weights,
        "event": event,
        "select": select or None,
        "ar1": flags.ar1(ar1),
        "solver": solver,
        "strategy": strategy,
        "smoothing": smoothing,
        "overlap": overlap or None,
    }
    job = _job(source, output, {key: value for key, value in given.items() if value is not None})
    if max_iter is not None:
        job = job.model_copy(update={"control": replace(job.control, max_iter=max_iter)})
    results = run_with_progress(
        job, workers=workers, worker_memory=worker_memory, scheduler=scheduler, overwrite=overwrite
    )
    raise outcomes.conclude(outcomes.rows_of(results), job.output)


def _job(source: str, output: str | None, settings: dict[str, Any]) -> "Job":
    from mssm_dist import Job

    is_job_file = source.lower().endswith(".toml")
    has_model = "formula" in settings or "predictors" in settings
    if output is None:
        if not is_job_file and (Path(source).is_dir() or has_model):
            raise InputError("Name the results after the study: fit STUDY OUTPUT --formula TEXT.")
        from_file = Job.from_file(source)
        replaced = {"formula"} if "predictors" in settings else set()
        replaced |= {"predictors", "subject", "item"} if "formula" in settings else set()
        kept = {key: getattr(from_file, key) for key in from_file.model_fields_set - replaced}
        return Job(**kept | settings)
    if is_job_file:
        raise InputError(f"{source} names its own output. Leave out {output!r}.")
    if not has_model:
        raise InputError(
            "--predictors or --formula is required, as in --predictors type,w or "
            "--formula 'eeg ~ s(time)'."
        )
    return Job(study=source, output=output, **settings)


def run_with_progress(
    job: "Job",
    *,
    workers: int | None = None,
    worker_memory: str | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
) -> "Results":
    if workers is not None and scheduler is not None:
        raise InputError("Give either --workers, for a cluster on this machine, or --scheduler.")
    announce = terminal.Announcer()
    with _cluster(scheduler) as client, progress_display() as show:
        if job.predictors is not None:
            from mssm_dist.jobs.suggested_formula import formula_of

            job = job.model_copy(update={"formula": formula_of(job)})
            announce("Formula", str(job.formula))

        def report(progress: "Progress") -> None:
            announce("Left out of every fit", progress.left_out)
            announce("Dashboard", progress.dashboard)
            announce("Strategy", progress.strategy)
            show(progress.stage, progress.done, progress.total)

        return job.run(
            workers=workers,
            worker_memory=worker_memory,
            client=client,
            overwrite=overwrite,
            progress=report,
        )


def _cluster(scheduler: str | None) -> AbstractContextManager[Any]:
    """Yield a client of the scheduler. Without one, prepare for local workers and yield None."""
    if scheduler is None:
        from mssm_dist.jobs.cluster.processes import fork_server

        return fork_server("mssm_dist.jobs.run.preload", "mssm_dist.jobs.run.execution")
    from mssm_dist.jobs.scheduler.connection import connect

    return connect(scheduler)
