"""The progress of work on a cluster, as its callback receives it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

WAITING = "waiting for workers"


@dataclass(frozen=True)
class Progress:
    """`done` of the `total` tasks of a stage are finished. `dashboard` is Dask's address.

    `strategy` says which was chosen and why. A sharded fit also names its current `channel`, with
    the value of REML after each update so far. `left_out` says which rows no channel can use.
    """

    stage: str
    done: int
    total: int
    dashboard: str | None = None
    strategy: str = ""
    channel: str | None = None
    reml: tuple[float, ...] = ()
    left_out: str = ""


Reporter: TypeAlias = Callable[[Progress], None]
"""Called at each change, and about twice a second while the driver waits. It may raise to stop."""
