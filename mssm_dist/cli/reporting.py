"""The command that writes the results as one page: `report`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from mssm_dist.cli import outcomes, terminal
from mssm_dist.cli.progress import progress_display
from mssm_dist.cli.results import Output

if TYPE_CHECKING:
    from mssm_dist import Results


def report(
    output: Output,
    page: Annotated[str, Argument(metavar="REPORT.html", help="The file to write.")],
    workers: Annotated[
        int | None,
        Option(metavar="N", min=1, help="Processes that draw. By default up to one a core."),
    ] = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace the file.")] = False,
) -> None:
    """Write the job's effects, and every channel's summary and pictures, into one HTML file.

    It needs no network to be read. Works while the fit is running.
    """
    from mssm_dist import open_results

    results = open_results(output)
    # Channels that finish meanwhile are not in the report, and so must not count as done.
    rows = outcomes.rows_of(results)
    write_with_progress(results, Path(page).expanduser(), workers=workers, overwrite=overwrite)
    terminal.note(f"Wrote {page}. {outcomes.tally(rows)}")
    raise outcomes.exit_for(rows)


def write_with_progress(
    results: "Results", page: Path, *, workers: int | None = None, overwrite: bool = False
) -> None:
    from mssm_dist.report.page import write_report

    with progress_display() as show:
        gaps = write_report(results, page, workers=workers, overwrite=overwrite, progress=show)
    for gap in gaps:
        terminal.note(f"Warning: {gap}")
