"""Fits that end at a boundary: coefficients at infinity, means at a link's edge, sigma at 0."""

from typing import cast

import numpy as np
from scipy import linalg

from mssm_dist.arrays import Floats
from mssm_dist.crossproducts.shards.family import FitTotals
from mssm_dist.design.response_summary import ResponseSummary
from mssm_dist.errors import listing
from mssm_dist.families.one_mean import MeanFamily
from mssm_dist.fitting.criterion import Criterion
from mssm_dist.fitting.steps.pirls import Pirls

# A direction that has kept less than this share of its first information is looked at.
_COLLAPSED = 1e-2
# Rows whose linear predictor has a standard error above 30 are not informed by the data.
_LEAST_INFORMATION = 1e-3
# A coefficient that runs off has a Wald statistic near 0, however large it has grown.
_LARGEST_WALD = 4.0
_MOST_PROBES = 20


def boundary_warnings(
    criterion: Criterion, step: Pirls, summary: ResponseSummary, totals: FitTotals
) -> list[str]:
    family = criterion.plan.spec.family
    if family.has_one_mean and _is_at_edge(
        of_mean := cast(MeanFamily, family), step, summary, totals
    ):
        return [
            f"Some means have reached the edge of what the link {of_mean.link!r} allows, where "
            f"standard errors do not hold. Use the link {of_mean.safe_link!r}."
        ]
    shapes = step.shapes
    is_inside = (shapes.low + 1e-6 < shapes.values) & (shapes.values < shapes.high - 1e-6)
    if warning := family.limit_warning(~is_inside & np.isnan(family.shapes)):
        return [warning]
    # With these links, a mean of 0 is at the edge and not at infinity.
    link = family.link_name(0) if family.has_one_mean else None
    if link in ("identity", "sqrt") or not (family.is_discrete or link == "log"):
        return []
    scale = totals.deviance / criterion.plan.n_rows if family.has_scale else 1.0
    remedy = (
        "The fit is finite only because it stopped, so do not trust those coefficients or their "
        'standard errors. Merge or remove such levels, or make the factor random with bs="re".'
    )
    if labels := _running_off(criterion, step, scale):
        return [
            f"Separation through {listing(labels)}: some rows are fitted perfectly, as when a "
            f"level has only zeros, and the coefficients have no finite best value. {remedy}"
        ]
    if family.is_discrete and not totals.n_mistaken:
        return [
            "Complete separation: the model puts every row in its own class, so only the "
            "penalties limit its coefficients, and their standard errors mean little. Check that "
            "no term is made from the response."
        ]
    return []


def _is_at_edge(
    family: MeanFamily, step: Pirls, summary: ResponseSummary, totals: FitTotals
) -> bool:
    low, high = family.response_scale(0).predictor_range
    if np.isinf([low, high]).all():
        return False
    typical = family.typical(summary.moments)[0]
    margins = [(totals.low - low, typical - low), (high - totals.high, high - typical)]
    is_near = any(left < 1e-4 * room for left, room in margins)
    return step.leaves_range or (family.is_discrete and is_near)


def _running_off(criterion: Criterion, step: Pirls, scale: float) -> list[str]:
    """The terms in unpenalized directions that move some rows a long way at hardly any cost."""
    design = criterion.plan.design
    columns, first = criterion.first.without(criterion.rank.dropped).unpenalized_root()
    if not len(columns):
        return []
    triangle = linalg.qr(first, mode="economic")[1]
    last = step.working.reml.system.unpenalized_root()[1]
    _, kept, directions = linalg.svd(linalg.solve_triangular(triangle, last.T, trans="T").T, False)
    labels: dict[str, None] = {}
    position = triangle @ step.best[columns]
    for direction in directions[kept**2 < _COLLAPSED][::-1][:_MOST_PROBES]:
        change = np.zeros(design.n_coef)
        change[columns] = linalg.solve_triangular(triangle, direction)
        if _is_free(step, change, float(direction @ position), scale):
            sizes = np.abs(change[columns]) * np.linalg.norm(first, axis=0)
            labels |= dict.fromkeys(map(design.label_of, columns[sizes > 0.05 * sizes.max()]))
    return list(labels)


def _is_free(step: Pirls, change: Floats, travelled: float, scale: float) -> bool:
    """Judged by the true deviance, since the working weights have a floor.

    The coefficients have `travelled` so many times `change` from the constant model.
    """
    reach = step.working.probe(change).reach
    cost = min(abs(step.working.probe(sign * change / reach).change) for sign in (-1, 1))
    return bool(
        cost < _LEAST_INFORMATION * scale
        and cost * (travelled * reach) ** 2 < _LARGEST_WALD * scale
    )
