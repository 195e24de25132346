"""Choosing between one task for each channel, and spreading each fit over all workers."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from mssm_dist.design.plan import Plan
from mssm_dist.store.study_format import EEG

# Below this, the round trips of a sharded fit cost more than its workers save.
_SLOW_ROWS = 500_000
# The peak of a fit that holds its rows, and of one whose series have grids of their own.
BYTES_PER_ROW = 400
BYTES_PER_OWN_COEFFICIENT = 3000


@dataclass(frozen=True)
class Strategy:
    name: str
    reason: str

    def __str__(self) -> str:
        return f"{self.name}: {self.reason}"


def shares_a_pass(plan: Plan) -> bool:
    """Whether the channels' fits need nothing but the sums from one common pass over the rows."""
    return plan.spec.response.column == EEG and bool(plan.nodes)


def choose_strategy(
    asked: str, plan: Plan, n_channels: int, workers: Mapping[str, Mapping[str, Any]]
) -> Strategy:
    if asked != "auto":
        return Strategy(asked, "as the job asks")
    if not plan.spec.family.sums_over_rows:
        return Strategy("channels", "the likelihood needs all rows at once")
    if len(workers) < 2:
        return Strategy("channels", "there is no second worker to share a fit with")
    n_bytes = 0 if shares_a_pass(plan) else BYTES_PER_ROW * plan.n_rows
    if plan.has_own_grids:
        n_bytes += BYTES_PER_OWN_COEFFICIENT * (plan.design.n_coef - plan.layout.n_border)
    room = min(
        (worker.get("memory_limit") or float("inf")) / worker["nthreads"]
        for worker in workers.values()
    )
    if n_bytes > 0.6 * room:
        return Strategy(
            "sharded",
            f"one fit needs about {n_bytes / 1e9:.1f} GB, and a worker has {room / 1e9:.1f} GB",
        )
    if plan.n_rows < _SLOW_ROWS or not (n_bytes or plan.solver == "sparse"):
        return Strategy("channels", "each fit is quick, and small enough for one worker")
    if 2 * n_channels > len(workers):
        return Strategy("channels", f"{n_channels} channels keep {len(workers)} workers busy")
    return Strategy(
        "sharded", f"each fit is slow, and there are more workers ({len(workers)}) than fits"
    )
