"""Fitting one model in this process."""

import warnings
from collections.abc import Sequence
from contextlib import AbstractContextManager
from functools import cache, partial
from typing import Any, Literal

import pandas as pd
from threadpoolctl import ThreadpoolController

from mssm_dist.design.chunks import cut
from mssm_dist.errors import InputError, ModelWarning, suggestion
from mssm_dist.families.catalogue import resolve
from mssm_dist.families.family import Family, JointFamily
from mssm_dist.families.likelihood import Likelihood
from mssm_dist.fitting.control import Control
from mssm_dist.fitting.reml import Watcher
from mssm_dist.model.census import Census
from mssm_dist.model.collapse import fit_above_zero
from mssm_dist.model.criterion import NeedsQRError
from mssm_dist.model.estimate import Estimate
from mssm_dist.model.family_shard import FamilyShard
from mssm_dist.model.gaussian import fit_gaussian
from mssm_dist.model.generalized import AnyShard, fit_generalized
from mssm_dist.model.joint_shard import JointShard
from mssm_dist.model.model import Model
from mssm_dist.model.observations import Observations, as_frame, model_table, observe
from mssm_dist.model.plan import Plan, make_plan
from mssm_dist.model.shards import LocalShards, Shard, Shards, gaussian_equations
from mssm_dist.model.specification import Specification, as_keys

_ROWS_PER_SHARD = 2**16


def fit(
    formula: str | Sequence[str],
    data: pd.DataFrame,
    family: str | Family | Likelihood = "gaussian",
    *,
    link: str | None = None,
    weights: str | None = None,
    event: str | None = None,
    select: bool = False,
    series: str | Sequence[str] | None = None,
    time: str | None = None,
    ar1: float | Literal["estimate"] | None = None,
    method: str = "auto",
    solver: str = "auto",
    control: Control | None = None,
    **unknown: Any,
) -> Model:
    """Fit a generalized additive mixed model by REML.

    Parameters
    ----------
    formula
        In mgcv's notation, such as ``'y ~ group + s(time, by=group) + s(subject, bs="re")'``. A
        family with several linear predictors takes a list: ``["y ~ s(x)", "~ s(z)"]``.
    data
        Rows with a missing value in a used column are dropped, and counted in `Model.n_dropped`.
    family, link
        The response's distribution, by name or from `families`, and its link if not R's default.
    weights, event
        The column of prior weights and, for "cox", the one that is 0 where a time is censored.
    select
        Also penalize each smooth's null space, so that whole terms can shrink to zero.
    series, time
        The columns that identify a series, and its clock. The formula may then use `series`.
    ar1
        The correlation of neighbouring errors within a series, or "estimate".
    method
        "pql" renews the working weights once for each update of λ, and "pirls" until they settle.
        "newton" uses the observed Hessian, and "lqefs" only the gradient.
    solver
        "auto", "blocked", "sparse" or "qr".
    control
        Iteration limits, and fixed or starting smoothing parameters.
    """
    for name in unknown:
        known = Specification.__dataclass_fields__
        raise InputError(f"fit() has no argument {name!r}. {suggestion(name, known)}")
    spec = Specification(
        formula=formula,  # type: ignore[arg-type]
        family=resolve(family),
        link=link,
        weights=weights,
        event=event,
        select=select,
        series=as_keys(series),
        time=time,
        ar1=ar1,
        method=method,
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
    if isinstance(plan.spec.family, JointFamily):
        observed = observed.in_table_order()
    census = Census.of(plan, observed)
    census.require_fit(plan, name or repr(plan.spec.response.label))
    # Series with grids of their own gain nothing from one another, and small shards fit the cache.
    runs = cut(observed.bounds, _ROWS_PER_SHARD if plan.has_own_grids else len(observed.rows))
    try:
        shards = LocalShards([make_shard(plan, observed[run], census) for run in runs])
        return fit_shards(plan, shards, census)
    except NeedsQRError:
        return fit_planned(plan.by_qr(), observed, name)


def make_shard(plan: Plan, observed: Observations, census: Census) -> Shard | AnyShard:
    """`census` is that of all shards together."""
    if isinstance(plan.spec.family, JointFamily):
        return JointShard(plan, observed, census)
    if not plan.spec.is_linear:
        return FamilyShard(plan, observed, census)
    values = observed.rows.numbers(plan.spec.response.text) - plan.design.offset(observed.rows)
    return Shard(plan, observed, (values - census.extent.centre(plan.design))[:, None])


def fit_shards(
    plan: Plan, shards: Shards[Any], census: Census, watch: Watcher | None = None
) -> Estimate:
    if not plan.spec.is_linear:
        fit_one = partial(fit_generalized, shards=shards, census=census, watch=watch)
        return fit_above_zero(fit_one, plan, shards, census)
    equations_at = partial(gaussian_equations, plan, shards)
    return fit_gaussian(plan, equations_at, census.extent.centre(plan.design), watch)


def one_blas_thread() -> AbstractContextManager[Any]:
    """The matrices are small, and NumPy's and SciPy's thread pools slow each other down."""
    return _thread_pools().limit(limits=1, user_api="blas")


@cache
def _thread_pools() -> Any:
    return ThreadpoolController()
