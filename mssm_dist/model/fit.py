"""Fitting one model in this process."""

import warnings
from collections.abc import Sequence
from typing import Any, Literal

import pandas as pd

from mssm_dist.design.control import Control
from mssm_dist.design.observations import as_frame, model_table, observe
from mssm_dist.design.plan import make_plan
from mssm_dist.design.specification import Specification, as_keys
from mssm_dist.errors import InputError, ModelWarning, suggestion
from mssm_dist.families.catalogue import resolve
from mssm_dist.families.family import Family
from mssm_dist.families.likelihood import Likelihood
from mssm_dist.fitting.estimate import not_converged
from mssm_dist.fitting.estimators import fit_planned
from mssm_dist.linalg.threads import one_blas_thread
from mssm_dist.model.model import FittedState, Model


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
        "newton" uses the observed Hessian, but for a family with one mean is "pirls". "lqefs" needs
        only the gradient.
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
        estimate = fit_planned(*make_plan(spec, observe(spec, table), len(table)))
    for message in estimate.warnings:
        warnings.warn(message, ModelWarning, stacklevel=2)
    if not estimate.converged:
        warnings.warn(not_converged(estimate), ModelWarning, stacklevel=2)
    return Model(FittedState(estimate, table.copy))
