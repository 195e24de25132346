"""The command that writes the results as one page: `report`."""

from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from mssm_dist.cli import outcomes, terminal
from mssm_dist.cli.effects import cluster_for, useful_workers
from mssm_dist.cli.progress import progress_display
from mssm_dist.cli.results import Output


def report(
    output: Output,
    page: Annotated[str, Argument(metavar="REPORT.html", help="The file to write.")],
    workers: Annotated[
        int | None,
        Option(
            metavar="N", min=1, help="Processes that test and draw. By default up to one a core."
        ),
    ] = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace the file.")] = False,
) -> None:
    """Write the job's effects, and every channel's summary and pictures, into one HTML file.

    It needs no network to be read. Works while the fit is running.
    """
    from mssm_dist import open_results
    from mssm_dist.report.page import write_report

    results = open_results(output)
    # Channels that finish meanwhile are not in the report, and so must not count as done.
    rows = outcomes.rows_of(results)
    cluster = partial(cluster_for, results, workers and min(workers, useful_workers(results)))
    with progress_display() as show:
        gaps = write_report(
            results,
            Path(page).expanduser(),
            workers=workers,
            overwrite=overwrite,
            progress=show,
            cluster=cluster,
        )
    for gap in gaps:
        terminal.note(f"Warning: {gap}")
    terminal.note(f"Wrote {page}. {outcomes.tally(rows)}")
    raise outcomes.exit_for(rows)
