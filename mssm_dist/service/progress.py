"""What a running job reports about itself."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias


@dataclass(frozen=True)
class Progress:
    """`done` of the `total` tasks of a stage are finished. `dashboard` is Dask's address."""

    stage: str
    done: int
    total: int
    dashboard: str | None = None


Reporter: TypeAlias = Callable[[Progress], None]
