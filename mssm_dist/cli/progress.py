"""Show progress on standard error: bars on a terminal, and a few plain lines in a log."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Protocol

from mssm_dist.cli import terminal
from mssm_dist.jobs.status import duration

if TYPE_CHECKING:
    import rich.progress

_LINES_PER_STAGE = 10
SECONDS_OF_SILENCE = 60.0


class Display(Protocol):
    def __call__(self, stage: str, done: int, total: int) -> None:
        """Show how far a stage is. A total of 0 means that its length is unknown."""


@contextmanager
def progress_display() -> Iterator[Display]:
    from rich import progress
    from rich.console import Console

    console = Console(stderr=True, soft_wrap=True)
    if not (sys.stderr.isatty() and console.is_interactive):
        yield _Lines()
        return
    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn("{task.completed}/{task.total}", justify="right"),
        progress.TimeElapsedColumn(),
    )
    bars = progress.Progress(*columns, console=console, redirect_stdout=False)
    try:
        yield _Bars(bars)
    finally:
        bars.stop()


class _Lines:
    def __init__(self) -> None:
        self._shown: tuple[str, int] | None = None
        self._began = self._spoke = time.monotonic()

    def __call__(self, stage: str, done: int, total: int) -> None:
        step = (stage, _LINES_PER_STAGE * done // max(total, 1))
        line, now = f"{stage}: {done}/{total}" if total else stage, time.monotonic()
        if step != self._shown:
            self._shown, self._began, self._spoke = step, now, now
            terminal.note(line)
        elif now - self._spoke >= SECONDS_OF_SILENCE:
            self._spoke = now
            terminal.note(f"{line} (after {duration(now - self._began)} more)")


class _Bars:
    def __init__(self, bars: "rich.progress.Progress") -> None:
        self._bars = bars
        self._tasks: dict[str, rich.progress.TaskID] = {}

    def __call__(self, stage: str, done: int, total: int) -> None:
        if stage not in self._tasks:
            # Until the first stage, the terminal is free for the bars of a test on workers.
            self._bars.start()
            self._tasks[stage] = self._bars.add_task(stage, total=total or None)
        # A stage of unknown length is shown only while it lasts, and may come again.
        for task in self._bars.tasks:
            self._bars.update(task.id, visible=task.total is not None or task.description == stage)
        self._bars.update(self._tasks[stage], completed=done, total=total or None)
