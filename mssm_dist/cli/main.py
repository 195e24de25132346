"""The `mssm-dist` program: its commands, and what becomes of their errors and warnings."""

import io
import logging
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Annotated

import typer

from mssm_dist import __version__
from mssm_dist.cli import (
    demo,
    effects,
    exhaustion,
    fitting,
    jobs,
    reporting,
    results,
    studies,
    terminal,
)
from mssm_dist.cli.outcomes import BAD_INPUT
from mssm_dist.errors import InputError, ModelWarning
from mssm_dist.jobs.cluster.processes import allow_open_files
from mssm_dist.jobs.status import CancelledJobError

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
app.command("test")(effects.effect_test)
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


class _LogAsWarnings(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        _print_warning(record.getMessage())


@contextmanager
def _warnings_printed() -> Iterator[None]:
    log, handler = logging.getLogger("mssm_dist"), _LogAsWarnings(logging.WARNING)
    log.addHandler(handler)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", ModelWarning)
            warnings.showwarning = _print_warning
            yield
    finally:
        log.removeHandler(handler)


def _prepare_process() -> None:
    # Apple's BLAS reads this once, so it must be set before NumPy is loaded.
    os.environ.setdefault("VECLIB_MAXIMUM_THREADS", "1")
    allow_open_files()
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # Windows gives files and pipes a code page that lacks λ and most scripts.
            is_legacy = stream.encoding.startswith("cp") and "PYTHONIOENCODING" not in os.environ
            # A name that the terminal's encoding lacks must not cost the whole table.
            stream.reconfigure(encoding="utf-8" if is_legacy else None, errors="backslashreplace")


def _drop_unwritable_output() -> None:
    """Python would try again at its exit, and replace our status with its own."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command, and exit with its status."""
    _prepare_process()
    with _warnings_printed():
        try:
            # Expanding would turn the formula "~ s(time)" into a path in someone's home.
            app(arguments, prog_name="mssm-dist", windows_expand_args=False)
        except InputError as error:
            terminal.note(f"Error: {error}")
            sys.exit(BAD_INPUT)
        except CancelledJobError as error:
            terminal.note(f"Error: {error}")
            sys.exit(1)
        except Exception as error:
            if (message := exhaustion.explanation(error)) is None:
                raise
            _drop_unwritable_output()
            terminal.note(f"Error: {message}")
            sys.exit(BAD_INPUT)
