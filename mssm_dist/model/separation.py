"""Fits that end at a boundary: coefficients that run to infinity, and means at a link's edge."""

import numpy as np
from scipy import linalg

from mssm_dist.errors import listing
from mssm_dist.families.one_mean import MeanFamily
from mssm_dist.fitting.pirls import Pirls
from mssm_dist.model.census import Census
from mssm_dist.model.criterion import Criterion
from mssm_dist.model.family_shard import Tally

# A direction that has kept less than this share of its first information is looked at.
_COLLAPSED = 1e-2
# Rows whose linear predictor has a standard error above 30 are not informed by the data.
_LEAST_INFORMATION = 1e-3
_MOST_PROBES = 20


def boundary_warnings(criterion: Criterion, step: Pirls, census: Census, tally: Tally) -> list[str]:
    family = criterion.plan.spec.family
    if isinstance(family, MeanFamily) and _is_at_edge(family, step, census, tally):
        return [
            f"Some means have reached the edge of what the link {family.link!r} allows, where "
            f"standard errors do not hold. Use the link {family.safe_link!r}."
        ]
    # With these links, a mean of 0 is at the edge and not at infinity.
    if not family.is_discrete or getattr(family, "link", None) in ("identity", "sqrt"):
        return []
    remedy = (
        "The fit is finite only because it stopped, so do not trust those coefficients or their "
        'standard errors. Merge or remove such levels, or make the factor random with bs="re".'
    )
    if labels := _running_off(criterion, step):
        return [
            f"Separation through {listing(labels)}: some rows are fitted perfectly, as when a "
            f"level has only zeros, and the coefficients have no finite best value. {remedy}"
        ]
    if not tally.n_mistaken:
        return [
            "Complete separation: the model puts every row in its own class, so only the "
            "penalties limit its coefficients, and their standard errors mean little. Check that "
            "no term is made from the response."
        ]
    return []


def _is_at_edge(family: MeanFamily, step: Pirls, census: Census, tally: Tally) -> bool:
    low, high = family.predictor_range
    typical = family.typical(census.moments)[0]
    margins = [(tally.low - low, typical - low), (high - tally.high, high - typical)]
    is_near = any(left < 1e-4 * room for left, room in margins)
    return step.leaves_range or (family.is_discrete and is_near)


def _running_off(criterion: Criterion, step: Pirls) -> list[str]:
    """The terms in unpenalized directions that move some rows a long way at hardly any cost."""
    design = criterion.plan.design
    columns, first = criterion.first.without(criterion.rank.dropped).unpenalized_root()
    if not len(columns):
        return []
    triangle = linalg.qr(first, mode="economic")[1]
    last = step.working.reml.system.unpenalized_root()[1]
    _, kept, directions = linalg.svd(linalg.solve_triangular(triangle, last.T, trans="T").T, False)
    labels: dict[str, None] = {}
    for direction in directions[kept**2 < _COLLAPSED][::-1][:_MOST_PROBES]:
        change = np.zeros(design.n_coef)
        change[columns] = linalg.solve_triangular(triangle, direction)
        probe = step.working.probe(change)
        if probe.curvature < _LEAST_INFORMATION * probe.reach**2:
            sizes = np.abs(change[columns]) * np.linalg.norm(first, axis=0)
            labels |= dict.fromkeys(map(design.label_of, columns[sizes > 0.05 * sizes.max()]))
    return list(labels)
