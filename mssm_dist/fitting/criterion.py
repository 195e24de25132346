"""From a plan's equations to its REML criterion, with only the coefficients that are identified."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mssm_dist.arrays import Bools, Floats, Ints
from mssm_dist.crossproducts.statistics import Equations
from mssm_dist.design.control import by_name
from mssm_dist.design.design import Design
from mssm_dist.design.plan import Plan
from mssm_dist.errors import InputError, listing
from mssm_dist.fitting.rank import Rank, find_rank
from mssm_dist.fitting.reml import Callback, Reml
from mssm_dist.linalg.system import System


class NeedsQRError(ArithmeticError):
    """The normal equations cannot be trusted, and the plan allows a second fit by QR."""


def starting_point(plan: Plan, default: Floats) -> tuple[Floats, Bools]:
    """The first log λ, and which of them are to be estimated."""
    control, names = plan.spec.control, plan.design.smoothing_names
    start, fixed = default, by_name(control.fixed_smoothing, names)
    for given in (by_name(control.start_smoothing, names), fixed):
        start = np.where(np.isnan(given), start, np.log(given))
    for each in plan.design.penalties.covariances:
        own = plan.design.penalty_map[each.numbers].argmax(axis=1)
        if len(set(np.isnan(fixed[own]))) > 1:
            raise InputError(
                f"fixed_smoothing holds only some of {listing([names[n] for n in own], most=50)}, "
                "which make up one covariance matrix. Give all of them or none."
            )
    return start, np.isnan(fixed)


def singular(plan: Plan) -> Exception:
    """What to raise when the equations cannot be solved."""
    if plan.may_switch_to_qr:
        return NeedsQRError()
    last = ', or use solver="qr"' if plan.spec.allows_qr else ""
    if plan.spec.family.is_user_defined:
        last = ", or give the class a method start(y) with first values that suit y"
    return InputError(
        "The normal equations are singular to working precision. Centre the numeric columns, "
        f"remove terms that repeat each other{last}."
    )


@dataclass(frozen=True, eq=False)
class Criterion:
    """Makes the REML criterion of each system of a fit. The `first` one decides the rank."""

    plan: Plan
    first: System
    rank: Rank
    callback: Callback | None

    @classmethod
    def of(cls, plan: Plan, first: System, callback: Callback | None) -> "Criterion":
        design = plan.design
        columns, root = first.unpenalized_root()
        order = np.argsort(_nesting_depth(design, columns), kind="stable")
        rank = find_rank(columns[order], root[:, order], first.rank_tolerance)
        criterion = cls(plan, first, rank, callback)
        if plan.n_rows <= criterion.n_unpenalized:
            raise InputError(
                f"The model has {design.n_coef - design.penalties.rank} unpenalized coefficients, "
                f"but only {plan.n_rows} rows are complete. Use fewer terms, or more rows."
            )
        for run, block in zip(design.correlated, design.penalties.covariances, strict=True):
            if plan.spec.family.has_scale and plan.n_rows <= block.columns.size:
                labels = listing((design.terms[index].label for index in run), most=50)
                raise InputError(
                    f"{labels} have {block.columns.size:,} random effects for {plan.n_rows:,} "
                    "rows, so their variances cannot be told from the residual one. Remove the "
                    "last slope, or fit single trials in place of their averages."
                )
        return criterion

    @property
    def n_unpenalized(self) -> int:
        design = self.plan.design
        return design.n_coef - design.penalties.rank - len(self.rank.dependences)

    @cached_property
    def _reduced_first(self) -> System:
        return self.first.without(self.rank.dropped)

    def reml(self, equations: Equations) -> Reml:
        plan, system = (
            self.plan,
            equations.system.without(self.rank.dropped).factored_as(self._reduced_first),
        )
        return Reml(
            system,
            plan.design.penalty_map,
            plan.n_rows,
            self.n_unpenalized,
            equations.log_jacobian,
            known_scale=None if plan.spec.family.has_scale else 1.0,
            callback=self.callback,
        )

    def term_edf(self, traces: Floats) -> Floats:
        """Each part's coefficients, less the dropped ones and its share of tr(H⁻¹S)."""
        design, dropped = self.plan.design, self.rank.dropped
        stops = np.array([run.stop for _, _, run in design.parts()])
        columns = np.r_[design.penalties.starts, dropped]
        losses = np.r_[traces, np.ones(len(dropped))]
        lost = np.bincount(np.searchsorted(stops, columns, side="right"), losses, len(stops))
        return np.maximum(np.diff(stops, prepend=0) - lost, 0.0)


def _nesting_depth(design: Design, columns: Ints) -> Ints:
    """How many smooths lie inside each column's term. As in mgcv, s(x, z) yields to s(x)."""
    spans = [
        {(term.parameter, name) for margin in term.margins for name in margin.variables}
        if term.smooth
        else set()
        for term in design.terms
    ]
    depths = np.array([sum(bool(inner) and inner < outer for inner in spans) for outer in spans])
    return depths[np.searchsorted(design.starts, columns, side="right") - 1]
