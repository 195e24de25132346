"""Fitting one model in this process."""

import warnings
from collections.abc import Sequence
from typing import Literal

import pandas as pd

from mssm_dist.design.control import Control
from mssm_dist.design.observations import as_frame, model_table, observe
from mssm_dist.design.plan import make_plan
from mssm_dist.design.specification import Specification, as_keys
from mssm_dist.errors import ModelWarning, suggests_arguments
from mssm_dist.families.catalogue import resolve
from mssm_dist.families.family import Family
from mssm_dist.families.likelihood import Likelihood
from mssm_dist.fitting.estimate import not_converged
from mssm_dist.fitting.estimators import fit_planned
from mssm_dist.linalg.threads import one_blas_thread
from mssm_dist.model.model import FittedState, Model


@suggests_arguments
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
) -> Model:
    """Fit a generalized additive mixed model by REML.

    The smoothing parameters come from the extended Fellner-Schall update of Wood and Fasiolo (2017,
    Biometrics 73, 1071), as in Krause, Borst and van Rij, "The Mixed-Sparse-Smooth-Model Toolbox
    (MSSM)".

    Parameters
    ----------
    formula
        In mgcv's notation, such as ``'y ~ group + s(time, by=group) + s(subject, bs="re")'``. A
        family with several linear predictors takes a list: ``["y ~ s(x)", "~ s(z)"]``.
    data
        Rows with a missing value in a used column are dropped, and counted in `Model.n_dropped`.
    family
        The response's distribution, by name or from `families`.
    link
        The link function, if not R's default for the family.
    weights
        The column of prior weights.
    event
        For "cox", the column that is 0 where a time is censored.
    select
        Also penalize each smooth's null space, so that whole terms can shrink to zero.
    series
        The columns that identify a series, such as a trial. The formula may then use `series`.
    time
        The column that orders the rows of a series.
    ar1
        The correlation of neighbouring errors within a series, or "estimate".
    method
        "pql" renews the working weights once for each update of λ, and "pirls" until they settle.
        "newton" uses the observed Hessian, but for a family with one mean is "pirls". "lqefs" needs
        only the gradient. "laplace" maximizes the Laplace approximation of REML, as mgcv does, for
        a family with one mean. "auto" takes it unless the model is large.
    solver
        "auto", "blocked", "sparse" or "qr".
    control
        Iteration limits, and fixed or starting smoothing parameters.

    Returns
    -------
    Model
        The fitted model. One that has not converged comes with a `ModelWarning`.

    Examples
    --------
    >>> x = np.linspace(0, 6, 200)
    >>> data = pd.DataFrame({"x": x, "y": np.random.default_rng(0).normal(np.sin(x), 0.3)})
    >>> model = md.fit("y ~ s(x)", data)
    >>> model.converged, model.n_obs
    (True, 200)
    """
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
    for message in [*estimate.warnings, *([] if estimate.converged else [not_converged(estimate)])]:
        warnings.warn(message, ModelWarning, stacklevel=3)
    return Model(FittedState(estimate, table.copy))
