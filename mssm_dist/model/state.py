"""What a fitted model knows, as a value."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import pandas as pd

from mssm_dist.fitting.estimate import Estimate


@dataclass(frozen=True, eq=False)
class FittedState:
    """All that a `Model` knows. `table` reads its rows, and `units` are those of its columns.

    `channel` names the channel of a job's model, for the titles of its pictures.
    """

    estimate: Estimate
    table: Callable[[], pd.DataFrame]
    units: Mapping[str, str] = field(default_factory=dict)
    channel: str = ""
