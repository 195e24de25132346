"""Cutting the rows of a fit into shards of the kind that its family needs."""

from typing import Any

from mssm_dist.crossproducts.chunks import cut
from mssm_dist.crossproducts.shards.collection import LocalShards, Shards
from mssm_dist.crossproducts.shards.family import FamilyShard
from mssm_dist.crossproducts.shards.gaussian import GaussianShard
from mssm_dist.crossproducts.shards.joint import JointShard
from mssm_dist.design.observations import Observations
from mssm_dist.design.plan import Plan
from mssm_dist.design.response_summary import ResponseSummary

_ROWS_PER_SHARD = 2**16


def local_shards(plan: Plan, observed: Observations, summary: ResponseSummary) -> Shards[Any]:
    # Series with grids of their own gain nothing from one another, and small shards fit the cache.
    runs = cut(observed.bounds, _ROWS_PER_SHARD if plan.has_own_grids else len(observed.rows))
    return LocalShards([make_shard(plan, observed[run], summary) for run in runs])


def make_shard(
    plan: Plan, observed: Observations, summary: ResponseSummary
) -> GaussianShard | FamilyShard | JointShard:
    """`summary` is that of all shards together."""
    if not plan.spec.family.has_independent_rows:
        return JointShard(plan, observed, summary)
    if not plan.spec.is_linear:
        return FamilyShard(plan, observed, summary)
    values = observed.rows.numbers(plan.spec.response.text) - plan.design.offset(observed.rows)
    return GaussianShard(plan, observed, (values - summary.extent.centre(plan.design))[:, None])
