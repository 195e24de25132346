"""Cutting the rows of a fit into shards of the kind that its family needs."""

from typing import Any

from mssm_dist.design.chunks import cut
from mssm_dist.families.family import JointFamily
from mssm_dist.planning.census import Census
from mssm_dist.planning.observations import Observations
from mssm_dist.planning.plan import Plan
from mssm_dist.shards.collection import LocalShards, Shards
from mssm_dist.shards.family import FamilyShard
from mssm_dist.shards.gaussian import GaussianShard
from mssm_dist.shards.joint import JointShard

_ROWS_PER_SHARD = 2**16


def local_shards(plan: Plan, observed: Observations, census: Census) -> Shards[Any]:
    # Series with grids of their own gain nothing from one another, and small shards fit the cache.
    runs = cut(observed.bounds, _ROWS_PER_SHARD if plan.has_own_grids else len(observed.rows))
    return LocalShards([make_shard(plan, observed[run], census) for run in runs])


def make_shard(
    plan: Plan, observed: Observations, census: Census
) -> GaussianShard | FamilyShard | JointShard:
    """`census` is that of all shards together."""
    if isinstance(plan.spec.family, JointFamily):
        return JointShard(plan, observed, census)
    if not plan.spec.is_linear:
        return FamilyShard(plan, observed, census)
    values = observed.rows.numbers(plan.spec.response.text) - plan.design.offset(observed.rows)
    return GaussianShard(plan, observed, (values - census.extent.centre(plan.design))[:, None])
