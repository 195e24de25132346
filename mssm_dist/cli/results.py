"""The commands that read results: `status` and `summary`."""

import json
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from mssm_dist.cli import jobs, outcomes, terminal
from mssm_dist.cli.csv_output import write_csv
from mssm_dist.errors import InputError, listing, suggestion
from mssm_dist.jobs.status import ID_PATTERN, count_statuses

if TYPE_CHECKING:
    import pandas as pd

    from mssm_dist import Results

Output = Annotated[str, Argument(metavar="OUTPUT", help="The results of a fit.")]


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
        terminal.result(json.dumps({"counts": count_statuses(rows), "channels": rows}, indent=2))
    else:
        outcomes.print_status(rows)
    raise outcomes.exit_for(rows)


def summary(
    output: Output,
    channel: Annotated[
        str | None, Option(metavar="NAME", help="Print this channel's summary, as R would.")
    ] = None,
    csv: Annotated[
        str | None,
        Option(metavar="FILE", help="Write the tests by term and channel. - is standard output."),
    ] = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace the CSV file.")] = False,
) -> None:
    """Print the channels' numbers and the tests of their terms, or one channel's summary.

    p_holm and p_fdr correct each term's p-values for the number of channels.
    """
    from mssm_dist import open_results
    from mssm_dist.text import one_line

    results = open_results(output)
    rows = outcomes.rows_of(results)
    if channel is not None:
        rows = [_row_of(channel, rows)]
    if csv is not None:
        write_csv(_tests(results, channel), csv, overwrite=overwrite)
        raise outcomes.exit_for(rows)
    outcomes.print_shared_warnings(rows)
    terminal.result(one_line(results.job["formula"]) + "\n")
    outcomes.print_table(rows)
    if len(rows) == 1 and rows[0]["channel"] in results.fitted_channels:
        terminal.result(f"\n{results[rows[0]['channel']].summary()}")
    elif any(row["status"] == outcomes.OK for row in rows):
        tests = _tests(results, None).dropna(subset="p_value").dropna(axis="columns", how="all")
        terminal.result()
        terminal.table(tests.astype(object).where(tests.notna(), None).to_dict("list"))
    raise outcomes.exit_for(rows)


def _tests(results: "Results", channel: str | None) -> "pd.DataFrame":
    table = results.summary()
    if left_out := table.attrs["left_out"]:
        terminal.note(f"Not tested, since they are not ok: {listing(left_out, most=300)}.")
    table = table.reset_index()
    if untested := dict.fromkeys(table.term[table.p_value.isna()]):
        terminal.note(f"No test of {listing(untested, most=300)}: --channel NAME says why.")
    return table if channel is None else table[table.channel == channel]


def _row_of(channel: str, rows: list[outcomes.Row]) -> outcomes.Row:
    by_name = {row["channel"]: row for row in rows}
    if channel not in by_name:
        raise InputError(f"The results have no channel {channel!r}. {suggestion(channel, by_name)}")
    return by_name[channel]
