"""All that is decided from the covariates alone, and so is shared by responses on the same rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mssm_dist.design.control import by_name
from mssm_dist.design.design import Design
from mssm_dist.design.error_model import ErrorModel
from mssm_dist.design.layout import DENSE_BORDER, Layout, choose_layout, is_wide
from mssm_dist.design.observations import Observations
from mssm_dist.design.response import classes_of, events_of
from mssm_dist.design.specification import Specification
from mssm_dist.errors import InputError, listing
from mssm_dist.linalg.matrices import DENSE_GRAM
from mssm_dist.memory import dense_bytes, require_memory
from mssm_dist.terms.build import build_terms, data_warnings
from mssm_dist.terms.rows import Rows
from mssm_dist.terms.series import SERIES
from mssm_dist.terms.side_conditions import side_condition_warnings
from mssm_dist.terms.term import Term

MAX_QR_COEFFICIENTS = 5000
MAX_COX_COEFFICIENTS = 10_000
# Operations, of about ten seconds in all, that `auto` spends on a second fit by QR.
_QR_BUDGET = 2e11
# Up to so many coefficients, and nonzero entries of the model matrix, `auto` takes "laplace".
_LAPLACE_COEFFICIENTS, _LAPLACE_ENTRIES, _FEW_ENTRIES = 1000, 4e6, 2e5


@dataclass(frozen=True)
class SharedSmoothing:
    """The λ by name, and the ρ, that were estimated from all channels together."""

    smoothing: dict[str, float]
    correlation: float | None
    n_iter: int
    converged: bool


@dataclass(frozen=True, eq=False)
class Plan:
    """`interval` is the sampling interval, and `has_gaps` says whether some series skip samples.

    With `has_own_grids`, the levels are series that will hardly share their time grids.
    `classes` are the levels of a response that is a factor.
    """

    spec: Specification
    layout: Layout
    solver: str
    n_rows: int
    n_dropped: int
    interval: float | None
    has_gaps: bool
    has_own_grids: bool
    warnings: tuple[str, ...]
    classes: tuple[str, ...] = ()
    keeps_product_form: bool = False
    """Whether the series share so few grids that X'WX is best kept grid by grid."""
    shared: SharedSmoothing | None = None

    @property
    def design(self) -> Design:
        return self.layout.design

    @property
    def may_switch_to_qr(self) -> bool:
        n_coef = self.design.n_coef
        n_passes = 1 if self.spec.is_linear and not self.spec.errors.is_estimated else 20
        work = 2 * n_coef**2 * (self.n_rows + 20 * n_coef) * n_passes
        is_free = self.spec.solver == "auto" and self.spec.allows_qr
        return is_free and self.solver != "qr" and work <= _QR_BUDGET

    @property
    def nodes(self) -> tuple[ErrorModel, ...]:
        """The error models for which one pass over the rows serves the whole fit, if it can."""
        is_steady = self.spec.is_linear and self.solver != "qr"
        return self.spec.errors.nodes(self.has_gaps) if is_steady else ()

    @property
    def can_drop_series(self) -> bool:
        """Whether the cross-products of some series follow from those of all."""
        grouping = self.layout.grouping if self.layout.shared else None
        return self.keeps_product_form and (grouping is None or len(grouping.variables) == 1)

    def by_qr(self) -> "Plan":
        return replace(self, solver="qr", layout=Layout(self.design), keeps_product_form=False)


def make_plan(
    spec: Specification,
    observed: Observations,
    n_table_rows: int,
    *,
    keep_series: bool = False,
    design: Design | None = None,
) -> tuple[Plan, Observations]:
    """The plan, and the observations in the order that its layout needs."""
    rows, gaps = observed.rows, observed.weighting.gaps
    if not len(rows):
        raise InputError(
            f"No row has a value in each of {listing(spec.columns)}. Check these columns."
        )
    design = design or _design(spec, rows)
    if spec.method == "auto":
        method = _method_for_size(spec, design, len(rows))
        spec = replace(spec, method=method, is_method_automatic=True)
    keep_series = keep_series or gaps is not None
    layout, series = Layout(design), None
    if spec.family.has_independent_rows:
        layout, series = choose_layout(
            design,
            rows,
            observed.series() if spec.series and SERIES in rows.frame else None,
            eliminate=spec.solver in ("auto", "blocked") and spec.method != "lqefs",
            keep_series=keep_series,
            whitened=gaps is not None,
            reweighted=not spec.is_linear,
        )
    differ = layout.varying is None or spec.weights_vary or _differ_by_series(layout, observed)
    plan = Plan(
        spec=spec,
        layout=layout,
        solver=_solver(spec, layout),
        n_rows=len(rows),
        n_dropped=n_table_rows - len(rows),
        interval=observed.interval,
        has_gaps=gaps is not None and bool(gaps.max() > 1),
        has_own_grids=layout.shared and differ,
        keeps_product_form=layout.varying is not None and not differ,
        warnings=(
            *dict.fromkeys(w for each in spec.formulas for w in data_warnings(each, rows)),
            *side_condition_warnings(layout.design.terms),
        ),
        classes=classes_of(spec, rows),
    )
    if not spec.family.has_independent_rows:
        return plan, observed.in_table_order()
    if keep_series:
        return plan, observed
    clocks = [name for name in sorted(layout.varying or ()) if not rows.is_factor(name)]
    return plan, observed.regrouped(series, rows.numbers(clocks[0]) if clocks else None)


def _design(spec: Specification, rows: Rows) -> Design:
    terms = build_terms(
        spec.formulas, rows, select=spec.select, has_baseline=spec.family.has_baseline
    )
    offsets = [
        (each.text, k) for k, formula in enumerate(spec.formulas) for each in formula.offsets
    ]
    ranges = ranges_of(terms, rows)
    design = Design(terms, tuple(text for text, _ in offsets), tuple(k for _, k in offsets), ranges)
    design.offsets_of(rows)
    if spec.event is not None:
        events_of(spec.event, rows)
    for given in (spec.control.fixed_smoothing, spec.control.start_smoothing):
        by_name(given, design.smoothing_names)
    return design


def _method_for_size(spec: Specification, design: Design, n_rows: int) -> str:
    """It ignores the layout, so that a job and a fit in one process choose alike.

    PQL shares its work among series, and builds X'WX just once if the weights are steady. The
    Laplace method can do neither, so there it is kept to models that take a moment either way.
    """
    has_curves = any(m.width > 1 for term in design.terms if term.random for m in term.margins)
    most = _LAPLACE_ENTRIES if spec.weights_vary and not has_curves else _FEW_ENTRIES
    n_entries = n_rows * sum(term.n_nonzero for term in design.terms)
    return "laplace" if n_entries <= most and design.n_coef <= _LAPLACE_COEFFICIENTS else "pql"


def ranges_of(terms: Sequence[Term], rows: Rows) -> dict[str, tuple[float, float]]:
    """Values that are not finite are refused here, and not later."""
    values = {v: rows.points((v,)).values for t in terms for m in t.margins for v in m.variables}
    return {name: (float(each.min()), float(each.max())) for name, each in values.items()}


def require_room_for_fixed(design: Design) -> None:
    n_fixed = sum(term.n_coef for term in design.terms if not term.random)
    require_memory(
        dense_bytes(n_fixed),
        f"The {n_fixed:,} coefficients outside of random terms",
        'Lower k, or make a factor with many levels random, with bs="re" or bs="fs".',
    )


def _differ_by_series(layout: Layout, observed: Observations) -> bool:
    rows, weighting = observed.rows, observed.weighting
    n_values = [int(rows.codes(variable).max()) + 1 for variable in layout.varying or ()]
    n_gaps = 0 if weighting.gaps is None else int(np.sum(weighting.gaps > 1))
    return weighting.weights is not None or max([*n_values, 10 * n_gaps]) > len(rows) / 20


def _solver(spec: Specification, layout: Layout) -> str:
    asked, design = spec.solver, layout.design
    is_dense = spec.method == "newton" and spec.family.has_baseline
    if is_dense and design.n_coef > MAX_COX_COEFFICIENTS:
        raise InputError(
            f"The Hessian of a Cox model is dense. With {design.n_coef:,} coefficients, Newton's "
            f"method would need about {dense_bytes(design.n_coef) / 1e9:,.0f} GB, and it takes up "
            f'to {MAX_COX_COEFFICIENTS:,}. Use method="lqefs".'
        )
    if asked == "qr" and design.n_coef > MAX_QR_COEFFICIENTS:
        raise InputError(
            f'solver="qr" is dense, and takes up to {MAX_QR_COEFFICIENTS:,} coefficients. This '
            f"model has {design.n_coef:,}, and would need about "
            f'{dense_bytes(design.n_coef) / 1e9:,.0f} GB. Use solver="auto".'
        )
    require_room_for_fixed(design)
    if asked != "auto" or is_dense or design.correlated:
        return "blocked" if asked == "auto" else asked
    n_wide = sum(term.n_coef for term in design.terms if is_wide(term))
    most = DENSE_GRAM if spec.method == "lqefs" else DENSE_BORDER
    return "sparse" if layout.grouping is None and n_wide > most else "blocked"
