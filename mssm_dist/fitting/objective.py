"""The deviance of rows in shards, as the coefficient steps see it."""

from dataclasses import dataclass, replace
from operator import methodcaller
from typing import TypeAlias

from mssm_dist.arrays import Floats
from mssm_dist.crossproducts.shards.collection import Shards, added
from mssm_dist.crossproducts.shards.equations import sharded_equations
from mssm_dist.crossproducts.shards.family import FamilyShard, Working
from mssm_dist.crossproducts.shards.joint import JointShard
from mssm_dist.crossproducts.shards.probe import Probe
from mssm_dist.design.plan import Plan
from mssm_dist.families.family import Family
from mssm_dist.fitting.criterion import Criterion
from mssm_dist.fitting.reml import Reml
from mssm_dist.fitting.steps.pirls import Objective
from mssm_dist.fitting.steps.shapes import ShapeScores

AnyShard: TypeAlias = FamilyShard | JointShard
EXPECTED = 1.0
"""The ridge that leaves only the expected information."""


@dataclass(frozen=True, eq=False)
class ShardedWorkingModel:
    reml: Reml
    parts: Shards[Working]

    def probe(self, direction: Floats) -> Probe:
        return self.parts.total(methodcaller("probe", direction), Probe.total, "step-control")


@dataclass(frozen=True, eq=False)
class ShardedObjective:
    criterion: Criterion
    shards: Shards[AnyShard]

    def family(self, shapes: Floats) -> Family:
        return self.criterion.plan.spec.family.with_shapes(shapes)

    @property
    def ridges(self) -> tuple[float, ...]:
        spec = self.criterion.plan.spec
        return spec.family.ridges if spec.method == "newton" else (EXPECTED,)

    def linearize(self, coef: Floats, shapes: Floats, ridge: float) -> ShardedWorkingModel:
        parts = working_parts(self.shards, self.family(shapes), coef, ridge)
        return ShardedWorkingModel(
            self.criterion.reml(sharded_equations(self.criterion.plan, parts)), parts
        )

    def gradient(self, coef: Floats) -> Floats:
        work = methodcaller("gradient", self.criterion.plan.spec.family, coef)
        return self.shards.total(work, added, "gradient")

    def hessian_times(self, coef: Floats, direction: Floats) -> Floats:
        work = methodcaller("hessian_times", self.criterion.plan.spec.family, coef, direction)
        return self.shards.total(work, added, "secant")

    def shape_scores(self, coef: Floats) -> ShapeScores:
        def scores(shapes: Floats) -> Floats:
            work = methodcaller("shape_scores", [self.family(row) for row in shapes], coef)
            return self.shards.total(work, added, "shapes") / [[1], [self.criterion.plan.n_rows]]

        return scores


def objective_of(plan: Plan, shards: Shards[AnyShard], family: Family) -> Objective:
    """With the expected information where there is one, so that no ridge comes and goes."""
    if family.has_independent_rows:
        plan = replace(plan, spec=replace(plan.spec, method="pirls"))
    guessed = sharded_equations(plan, working_parts(shards, family, None, EXPECTED))
    return ShardedObjective(Criterion.of(plan, guessed.system, None), shards)


def working_parts(
    shards: Shards[AnyShard], family: Family, coef: Floats | None, ridge: float
) -> Shards[Working]:
    return shards.map(methodcaller("linearize", family, coef, ridge), "cross-products")
