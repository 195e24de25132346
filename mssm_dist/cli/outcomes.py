"""How the channels of a job came out: as a table, as a sentence and as an exit status."""

import math
from typing import TYPE_CHECKING, Any, TypeAlias

import typer

from mssm_dist.cli import terminal
from mssm_dist.jobs.status import count_statuses
from mssm_dist.memory import OUT_OF_MEMORY
from mssm_dist.text import counted

if TYPE_CHECKING:
    from mssm_dist import Results

Row: TypeAlias = dict[str, Any]

OK = "ok"
BAD_INPUT = 2


def rows_of(results: "Results") -> list[Row]:
    """A row of plain values for each channel, with None where there is no value."""
    records = results.table().rename_axis("channel").reset_index().to_dict("records")
    return [{name: _plain(value) for name, value in row.items()} for row in records]


def _plain(value: Any) -> Any:
    is_missing = value == "" or (isinstance(value, float) and not math.isfinite(value))
    return None if is_missing else value


def tally(rows: list[Row]) -> str:
    parts = [f"{count} {status}" for status, count in count_statuses(rows).items() if count]
    return f"{counted(len(rows), 'channel')}: {', '.join(parts)}."


def _shared_warnings(rows: list[Row]) -> list[str]:
    """The warnings that every ok channel has. They are about the model, and are shown once."""
    first, *others = [_lines(row) for row in rows if row["status"] == OK] or [[]]
    return [line for line in first if all(line in lines for lines in others)]


def print_shared_warnings(rows: list[Row]) -> None:
    for warning in _shared_warnings(rows):
        terminal.note(f"Warning: {warning}")


def _lines(row: Row) -> list[str]:
    return (row["message"] or "").splitlines()


def print_table(rows: list[Row]) -> None:
    """Leave out shared warnings and empty columns, and put the messages, which are long, last."""
    shared = _shared_warnings(rows)
    rows = [
        row | {"message": " ".join(line for line in _lines(row) if line not in shared) or None}
        for row in rows
    ]
    names = sorted(rows[0], key=lambda name: name == "message")
    used = [name for name in names if any(row[name] is not None for row in rows)]
    terminal.table({name: [row[name] for row in rows] for name in used})


def print_status(rows: list[Row]) -> None:
    terminal.result(tally(rows))
    if wrong := [row for row in rows if row["status"] not in (OK, "pending")]:
        terminal.result()
        print_table(wrong)


def conclude(rows: list[Row], output: str) -> typer.Exit:
    """Print the table of a finished job, and return the exit for the command to raise."""
    print_table(rows)
    terminal.note(f"Wrote {output}. {tally(rows)}")
    if starved := [row for row in rows if (row["message"] or "").startswith(OUT_OF_MEMORY)]:
        terminal.note(f"Error: {starved[0]['channel']}: {starved[0]['message']}")
        return typer.Exit(BAD_INPUT)
    return exit_for(rows)


def exit_for(rows: list[Row]) -> typer.Exit:
    return typer.Exit(0 if all(row["status"] == OK for row in rows) else 1)
