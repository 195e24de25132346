"""Fitting one model in this process."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import cache, partial
from typing import Any, Literal

import pandas as pd
from threadpoolctl import ThreadpoolController

from mssm_dist.arrays import Floats
from mssm_dist.errors import InputError, ModelWarning, suggestion
from mssm_dist.fitting.control import Control
from mssm_dist.model.estimate import Estimate
from mssm_dist.model.gaussian import NeedsQRError, centre_for, fit_gaussian, require_variation
from mssm_dist.model.model import Model
from mssm_dist.model.observations import Observations, as_frame, model_table, observe
from mssm_dist.model.plan import Plan, make_plan
from mssm_dist.model.specification import Specification, as_keys
from mssm_dist.model.statistics import (
    Equations,
    KeptChunks,
    ar1_nodes,
    needs_one_pass,
    one_pass,
    qr_equations,
)


def fit(
    formula: str,
    data: pd.DataFrame,
    family: str = "gaussian",
    *,
    weights: str | None = None,
    select: bool = False,
    series: str | Sequence[str] | None = None,
    time: str | None = None,
    ar1: float | Literal["estimate"] | None = None,
    solver: str = "auto",
    control: Control | None = None,
    **unknown: Any,
) -> Model:
    """Fit an additive mixed model by REML.

    Parameters
    ----------
    formula
        In mgcv's notation, such as ``'y ~ group + s(time, by=group) + s(subject, bs="re")'``.
    data
        Rows with a missing value in a used column are dropped, and counted in `Model.n_dropped`.
    family
        The distribution of the response.
    weights
        The column of prior weights.
    select
        Also penalize each smooth's null space, so that whole terms can shrink to zero.
    series, time
        The columns that identify a series, and its clock. The formula may then use `series`.
    ar1
        The correlation of neighbouring errors within a series, or "estimate".
    solver
        "auto", "blocked", "sparse" or "qr".
    control
        Iteration limits, and fixed or starting smoothing parameters.
    """
    for name in unknown:
        known = Specification.__dataclass_fields__
        raise InputError(f"fit() has no argument {name!r}. {suggestion(name, known)}")
    spec = Specification(
        formula=formula,
        family=family,
        weights=weights,
        select=select,
        series=as_keys(series),
        time=time,
        ar1=ar1,
        solver=solver,
        control=control or Control(),
    )
    table = model_table(spec, as_frame(data, "data"))
    with one_blas_thread():
        estimate = fit_table(spec, table)
    for message in estimate.warnings:
        warnings.warn(message, ModelWarning, stacklevel=2)
    if not estimate.converged:
        warnings.warn(not_converged(estimate), ModelWarning, stacklevel=2)
    return Model(estimate, table.copy)


def not_converged(estimate: Estimate) -> str:
    at_limit = estimate.n_iter >= estimate.spec.control.max_iter
    remedy = "Raise max_iter in the control" if at_limit else "Simplify the model"
    return f"The fit has not converged after {estimate.n_iter} iterations. {remedy}."


def fit_table(spec: Specification, table: pd.DataFrame, name: str | None = None) -> Estimate:
    """Fit a table that holds the specification's columns. Messages call the response `name`."""
    plan, observed = make_plan(spec, observe(spec, table), len(table))
    return fit_planned(plan, observed, name)


def fit_planned(plan: Plan, observed: Observations, name: str | None = None) -> Estimate:
    response = plan.spec.response
    y = observed.rows.numbers(response.text) - plan.design.offset(observed.rows)
    require_variation(name or repr(response.label), len(y), y.min(), y.max())
    centre = centre_for(plan.design, y.mean())
    values = (y - centre)[:, None]
    try:
        return fit_gaussian(plan, _equations(plan, observed, values), centre)
    except NeedsQRError:
        return fit_planned(plan.by_qr(), observed, name)


def _equations(plan: Plan, observed: Observations, values: Floats) -> Callable[[float], Equations]:
    if needs_one_pass(plan):
        return partial(one_pass(plan, observed, values, ar1_nodes(plan)).equations, plan)
    if plan.solver == "qr":
        return partial(qr_equations, plan, observed, values)
    return KeptChunks(plan, observed, values).equations


def one_blas_thread() -> AbstractContextManager[Any]:
    """The matrices are small, and NumPy's and SciPy's thread pools slow each other down."""
    return _thread_pools().limit(limits=1, user_api="blas")


@cache
def _thread_pools() -> Any:
    return ThreadpoolController()
