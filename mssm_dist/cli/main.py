"""The `mssm-dist` program: its commands, and what becomes of their errors and warnings."""

import io
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated

import typer

from mssm_dist import __version__
from mssm_dist.cli import demo, fitting, jobs, reporting, results, studies, terminal
from mssm_dist.errors import InputError, ModelWarning
from mssm_dist.jobs.status import CancelledJobError

BAD_INPUT = 2

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.command("demo")(demo.demo)
app.command("simulate")(studies.simulate)
app.command("import")(studies.import_sources)
app.command("fit")(fitting.fit)
app.command("submit")(jobs.submit)
app.command("status")(results.status)
app.command("wait")(jobs.wait)
app.command("cancel")(jobs.cancel)
app.command("summary")(results.summary)
app.command("report")(reporting.report)


def _print_version(asked: bool) -> None:
    if asked:
        terminal.result(f"mssm-dist {__version__}")
        raise typer.Exit


@app.callback()
def _program(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Fit mixed smooth models to every electrode of single-trial EEG.

    The exit status is 0 when all is done, 1 when some channel is not ok, and 2 for bad input.
    """


def _print_warning(message: Warning | str, *_origin: object, **_options: object) -> None:
    terminal.note(f"Warning: {message}")


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command, and exit with its status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A name that the terminal's encoding lacks must not cost the whole table.
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("default", ModelWarning)
        warnings.showwarning = _print_warning
        try:
            app(arguments, prog_name="mssm-dist")
        except InputError as error:
            terminal.note(f"Error: {error}")
            sys.exit(BAD_INPUT)
        except CancelledJobError as error:
            terminal.note(f"Error: {error}")
            sys.exit(1)
