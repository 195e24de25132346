"""The rows of a Gaussian model with the identity link, whose weights never change."""

from operator import methodcaller

from mssm_dist.arrays import Floats
from mssm_dist.crossproducts.chunks import make_chunk
from mssm_dist.crossproducts.shards.collection import Shards
from mssm_dist.crossproducts.shards.equations import Products, sharded_equations
from mssm_dist.crossproducts.statistics import (
    Equations,
    Statistics,
    one_pass,
    pieces_of,
    qr_root,
)
from mssm_dist.design.error_model import ErrorModel
from mssm_dist.design.observations import Observations
from mssm_dist.design.plan import Plan


class GaussianShard:
    """Some series of a Gaussian model, with `values` as their response."""

    def __init__(self, plan: Plan, observed: Observations, values: Floats) -> None:
        self._plan, self.n_rows = plan, len(values)
        if plan.nodes:
            self._nodes = one_pass(plan, observed, values, plan.nodes)
        elif plan.solver == "qr":
            self._pieces, self._weighting = pieces_of(plan, observed, values), observed.weighting
        else:
            self._chunks = [
                (make_chunk(plan.layout, part.rows, part.bounds), y, part.weighting)
                for part, y in pieces_of(plan, observed, values)
            ]

    def products(self, errors: ErrorModel) -> Products:
        if self._plan.nodes:
            return Products(self._nodes.at(errors))
        if self._plan.solver == "qr":
            root = qr_root(self._plan, self._pieces, errors)
            return Products(root, errors.whitening(self._weighting).log_jacobian)
        return Products(
            Statistics.total([Statistics.of(self._plan, *each, [errors]) for each in self._chunks])
        )


def gaussian_equations(plan: Plan, shards: Shards[GaussianShard], errors: ErrorModel) -> Equations:
    return sharded_equations(plan, shards.map(methodcaller("products", errors), "cross-products"))
