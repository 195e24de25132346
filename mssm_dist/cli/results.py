"""The commands that read results: `status` and `summary`."""

import json
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from mssm_dist.cli import jobs, outcomes, terminal
from mssm_dist.errors import InputError, suggestion
from mssm_dist.service.status import ID_PATTERN

if TYPE_CHECKING:
    from mssm_dist import Model

Output = Annotated[str, Argument(metavar="OUTPUT", help="The results of a fit.")]

_SMOOTH_LABEL = r"(?:s|te|ti)\("


def status(
    subject: Annotated[
        str | None,
        Argument(metavar="OUTPUT | ID", help="Results, or with --scheduler a job's id."),
    ] = None,
    scheduler: Annotated[
        str | None,
        Option(metavar="ADDRESS", help="Ask this Dask scheduler. Without an id, list its jobs."),
    ] = None,
    as_json: Annotated[bool, Option("--json", help="Print every channel, as JSON.")] = False,
) -> None:
    """Say how far a fit is, and which channels went wrong.

    Works while the fit is running.
    """
    if scheduler is not None:
        if subject is None:
            return jobs.list_jobs(scheduler, as_json=as_json)
        return jobs.show_job(subject, scheduler, as_json=as_json)
    if subject is None or (re.fullmatch(ID_PATTERN, subject) and not Path(subject).exists()):
        raise InputError("Name the results of a fit, or give --scheduler ADDRESS for its jobs.")

    from mssm_dist import open_results

    rows = outcomes.rows_of(open_results(subject))
    if as_json:
        terminal.result(json.dumps({"counts": outcomes.counts(rows), "channels": rows}, indent=2))
    else:
        outcomes.print_status(rows)
    raise outcomes.exit_for(rows)


def summary(
    output: Output,
    channel: Annotated[
        str | None, Option(metavar="NAME", help="Show this channel's terms and coefficients.")
    ] = None,
) -> None:
    """Print the table of all channels, or one channel's model."""
    from mssm_dist import open_results

    results = open_results(output)
    rows = outcomes.rows_of(results)
    if channel is not None:
        rows = [_row_of(channel, rows)]
    for warning in outcomes.shared_warnings(rows):
        terminal.note(f"Warning: {warning}")
    from mssm_dist.model.specification import one_line

    terminal.result(one_line(results.job["formula"]) + "\n")
    outcomes.print_table(rows)
    if channel is not None and rows[0]["status"] not in ("failed", "pending"):
        _print_terms(results[channel])
    raise outcomes.exit_for(rows)


def _row_of(channel: str, rows: list[outcomes.Row]) -> outcomes.Row:
    by_name = {row["channel"]: row for row in rows}
    if channel not in by_name:
        raise InputError(f"The results have no channel {channel!r}. {suggestion(channel, by_name)}")
    return by_name[channel]


def _print_terms(model: "Model") -> None:
    coef = model.coef
    parametric = coef[~coef.index.str.match(_SMOOTH_LABEL)]
    tables = (("parametric coefficient", "estimate", parametric), ("term", "edf", model.term_edf))
    for kind, measure, values in tables:
        if len(values):
            terminal.result()
            terminal.table({kind: list(values.index), measure: list(values)})
