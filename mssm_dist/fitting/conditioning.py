"""The numerical health of a finished fit, and the warnings that it calls for."""

from dataclasses import dataclass, replace

import numpy as np

from mssm_dist.design.design import Design
from mssm_dist.design.error_model import ErrorModel
from mssm_dist.design.plan import Plan
from mssm_dist.errors import listing
from mssm_dist.fitting.correlation_search import LARGEST_CORRELATION
from mssm_dist.fitting.efs import Optimum
from mssm_dist.fitting.level_grams import LevelGrams
from mssm_dist.fitting.rank import Rank
from mssm_dist.fitting.reml import Reml, SolvedEvaluation
from mssm_dist.terms.parametric import INTERCEPT

# A Cholesky factor keeps about 16 − log₁₀(condition) digits.
_ILL_CONDITIONED = 1e10
_FEW_DIGITS = 1e-4


@dataclass(frozen=True)
class Conditioning:
    """`condition` estimates that of X'WX + S with a unit diagonal: it is the trace of its inverse.

    `collinear` has the labels of each group of terms that lost coefficients to each other.
    """

    rank: Rank
    collinear: list[tuple[str, ...]]
    condition: float
    worst_terms: list[str]
    fits_exactly: bool
    singular: list[tuple[list[str], int, int]]
    """The labels, the rank and the size of each singular covariance of random effects."""
    unidentified: list[list[str]]
    """The labels of each covariance that the design does not determine."""

    @classmethod
    def of(
        cls, design: Design, reml: Reml, optimum: Optimum[SolvedEvaluation], rank: Rank
    ) -> "Conditioning":
        system, solution = reml.system, optimum.at.solution
        border, covariances = system.border, optimum.at.covariances
        diagonal = system.diagonal()[1][: len(border)]
        diagonal = diagonal + solution.smoothing @ system.penalties.diagonals(border)
        labels, runs = zip(*((label, run) for label, _, run in design.parts()), strict=True)
        inside = np.array([(border >= run.start) & (border < run.stop) for run in runs])
        correlated = [[design.terms[index].label for index in run] for run in design.correlated]
        known = [LevelGrams.of(system, block).is_identified for block in covariances.blocks]
        inflation = solution.factor.traces(inside * diagonal, [])
        return cls(
            rank=rank,
            collinear=_collinear_groups(design, rank),
            condition=max(float(inflation.sum()), 1.0),
            worst_terms=[labels[i] for i in np.flatnonzero(inflation >= 1e-3 * inflation.max())],
            fits_exactly=not reml.known_scale
            and system.resolution(solution) > _FEW_DIGITS * solution.residual,
            singular=[
                (labels, found, block.size)
                for labels, block, found, is_known in zip(
                    correlated, covariances.blocks, covariances.ranks, known, strict=True
                )
                if found < block.size and is_known
            ],
            unidentified=[each for each, ok in zip(correlated, known, strict=True) if not ok],
        )

    def excusing_condition(self) -> "Conditioning":
        """For a fit whose poor condition has a known cause, with a warning of its own."""
        return replace(self, worst_terms=[])

    @property
    def is_ill_conditioned(self) -> bool:
        return self.condition > _ILL_CONDITIONED and bool(self.worst_terms)

    @property
    def calls_for_qr(self) -> bool:
        """Normal equations cannot tell a column that is nearly collinear from one that is."""
        return bool(self.collinear) or self.is_ill_conditioned or self.fits_exactly


def _collinear_groups(design: Design, rank: Rank) -> list[tuple[str, ...]]:
    """Nested smooths, such as s(x) + s(x, z), overlap by design and are left out."""
    terms = {label: term for label, term, _ in design.parts()}
    groups = []
    for dependence in rank.dependences:
        labels = tuple(
            dict.fromkeys(map(design.label_of, [*dependence.partners, dependence.column]))
        )
        smooths = [set(terms[label].variables) for label in labels if terms[label].smooth]
        linear = [label for label in labels if terms[label].margins and not terms[label].smooth]
        nested = any(a < b for a in smooths for b in smooths) or (
            len(smooths) > 1
            and all(len(s) > 1 for s in smooths)
            and bool(set.intersection(*smooths))
        )
        if linear or not nested:
            groups.append(labels)
    return _merged(groups)


def _merged(groups: list[tuple[str, ...]]) -> list[tuple[str, ...]]:
    """Groups that share a term become one, so that one mistake gives one warning."""
    merged: list[tuple[str, ...]] = []
    for group in groups:
        touching = [other for other in merged if (set(other) & set(group)) - {INTERCEPT}]
        labels = dict.fromkeys(label for other in (*touching, group) for label in other)
        merged = [other for other in merged if other not in touching] + [tuple(labels)]
    return merged


def numerical_warnings(plan: Plan, conditioning: Conditioning, errors: ErrorModel) -> list[str]:
    offers_qr = plan.spec.allows_qr and plan.solver != "qr"
    doubt = ' If they are only nearly so, use solver="qr".' if offers_qr else ""
    found = [
        f"The terms {listing(labels, most=50)} are collinear, so the fit leaves out the part of "
        f"{labels[-1]!r} that the others already hold. Remove one of them to silence this.{doubt}"
        if len(labels) > 1
        else f"The data cannot identify some coefficients of {labels[0]!r}, so the fit holds them "
        "at zero. Look for empty cells or constant columns."
        for labels in conditioning.collinear
    ]
    found += [
        f"The covariance of {listing(labels, most=50)} is singular, of rank {rank} for {size} "
        "effects: some combination of them does not vary. The fit is valid, but the data support "
        "fewer random effects. See variance_components()."
        for labels, rank, size in conditioning.singular
    ]
    found += [
        f"The design does not determine the covariance of {listing(labels, most=50)}, so its "
        "variances and correlations are one choice among many that fit alike. Remove each random "
        "slope whose variable is constant within the levels, or follows from the others."
        for labels in conditioning.unidentified
    ]
    if conditioning.is_ill_conditioned:
        remedy = ' The fit may have lost digits: try solver="qr".' if offers_qr else ""
        found.append(
            f"The model is ill-conditioned (condition number about {conditioning.condition:.0e}), "
            f"through {listing(conditioning.worst_terms, most=50)}. Centre numeric columns, or "
            f"remove one of the terms.{remedy}"
        )
    if conditioning.fits_exactly:
        found.append(
            "The model reproduces the response to within rounding, so its scale and standard "
            "errors mean little. Check that no term is made from the response."
        )
    if plan.spec.errors.is_estimated and abs(errors.correlation or 0) > LARGEST_CORRELATION - 1e-6:
        found.append(
            f"The estimate of {errors.name} stopped at its limit, {errors.correlation:.3f}: the "
            "errors drift like a random walk. Consider a high-pass filter, or a lower "
            "sampling rate."
        )
    return found
