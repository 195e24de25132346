"""The commands for jobs that live with a scheduler: `submit`, `wait`, `cancel` and their status."""

import json
from typing import Annotated

import typer
from typer import Argument, Option

from mssm_dist.cli import outcomes, terminal
from mssm_dist.cli.progress import progress_display
from mssm_dist.jobs.status import LIVE, JobStatus, activity, duration

JobId = Annotated[str, Argument(metavar="ID", help="The job's id, as submit printed it.")]
Scheduler = Annotated[
    str, Option(metavar="ADDRESS", help="The Dask scheduler, such as tcp://127.0.0.1:8786.")
]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace results that are already there.")]


def submit(
    job_file: Annotated[str, Argument(metavar="JOB.toml", help="A job file.")],
    scheduler: Scheduler,
    overwrite: Overwrite = False,
) -> None:
    """Hand a job to a Dask scheduler, and print its id.

    The job goes on after this command has ended.
    """
    from mssm_dist import Job

    handle = Job.from_file(job_file).submit(scheduler, overwrite=overwrite)
    terminal.result(handle.id)
    terminal.note(f"Follow it with: mssm-dist wait {handle.id} --scheduler {scheduler}")


def wait(job_id: JobId, scheduler: Scheduler) -> None:
    """Follow a submitted job to its end.

    Prints a line for each channel. Ctrl-C ends the waiting, and not the job.
    """
    from mssm_dist.jobs.handle import Submissions, require_done

    with progress_display() as show:
        announce = terminal.Announcer()
        for status in Submissions(scheduler).watch(job_id):
            announce("Strategy", status["strategy"])
            if status["state"] in LIVE:
                show(status["stage"], status["done"], status["total"])
    try:
        require_done(status)
    except RuntimeError as error:
        terminal.note(f"Error: {error}")
        raise typer.Exit(1) from error
    rows = _rows(status)
    outcomes.print_shared_warnings(rows)
    raise outcomes.conclude(rows, status["output"])


def cancel(job_id: JobId, scheduler: Scheduler) -> None:
    """Stop a submitted job.

    Finished channels stay in the output, and the same job resumes from them.
    """
    from mssm_dist.jobs.handle import Submissions

    terminal.result(_headline(Submissions(scheduler).cancel(job_id)))


def show_job(job_id: str, scheduler: str, *, as_json: bool) -> None:
    from mssm_dist.jobs.handle import Submissions

    status = Submissions(scheduler).status(job_id)
    rows = _rows(status)
    if as_json:
        terminal.result(json.dumps(status, indent=2))
    else:
        terminal.result(_headline(status))
        for label, text in ("Output", status["output"]), ("Strategy", status["strategy"]):
            if text:
                terminal.result(f"{label}: {text}")
        if status["error"]:
            terminal.result(f"Error: {status['error']}")
        if rows:
            outcomes.print_status(rows)
    raise outcomes.exit_for(rows) if status["state"] == "done" else typer.Exit(1)


def list_jobs(scheduler: str, *, as_json: bool) -> None:
    from mssm_dist.jobs.handle import Submissions

    statuses = Submissions(scheduler).statuses()
    if as_json:
        terminal.result(json.dumps(statuses, indent=2))
    elif not statuses:
        terminal.result("The scheduler has no jobs.")
    else:
        lines = [_line(status) for status in statuses]
        terminal.table({name: [line[name] for line in lines] for name in lines[0]})


def _line(status: JobStatus) -> dict[str, str | None]:
    left = status["seconds_left"]
    return {
        "id": status["id"],
        "state": status["state"],
        "stage": activity(status) or None,
        "ok": f"{status['counts']['ok']}/{len(status['channels'])}" if status["channels"] else None,
        "elapsed": duration(status["seconds_elapsed"]),
        "left": None if left is None else duration(left),
        "output": status["output"],
    }


def _headline(status: JobStatus) -> str:
    elapsed, left = duration(status["seconds_elapsed"]), status["seconds_left"]
    if status["state"] not in LIVE:
        return f"{status['id']}: {status['state']} after {elapsed}."
    doing = activity(status) if status["state"] == "waiting" else f"running, {activity(status)}"
    outlook = "" if left is None else f", about {duration(left)} left"
    return f"{status['id']}: {doing} ({elapsed} so far{outlook})."


def _rows(status: JobStatus) -> list[outcomes.Row]:
    return [dict(row) for row in status["channels"]]
