"""The conditional AIC of a fitted model, and the choice of its correction."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mssm_dist.arguments import choose, require_count, require_seed
from mssm_dist.errors import InputError
from mssm_dist.fitting.estimate import Estimate
from mssm_dist.fitting.refit import Refitter
from mssm_dist.inference.caic import CORRECTIONS, corrected_edf
from mssm_dist.linalg.threads import one_blas_thread

_VERY_LARGE = 10_000
# With more rows than this the Hessian hardly moves with λ, and refits would take many minutes.
_MOST_ROWS_TO_REFIT = 50_000


@dataclass(frozen=True)
class CAIC:
    """The conditional AIC from `Model.caic`. `float()` gives its value.

    Attributes
    ----------
    value
        −2·`log_likelihood` + 2·`edf`. Lower is better.
    edf
        The corrected degrees of freedom. They count the scale, an estimated AR(1) correlation and
        any estimated shapes too.
    log_likelihood
        The log likelihood at the fitted coefficients.
    correction
        The correction that was used.

    Examples
    --------
    >>> x = np.linspace(0, 6, 200)
    >>> data = pd.DataFrame({"x": x, "y": np.random.default_rng(0).normal(np.sin(x), 0.3)})
    >>> model = md.fit("y ~ s(x)", data)
    >>> model.caic().correction
    'pql'
    """

    value: float
    edf: float
    log_likelihood: float
    correction: str

    def __float__(self) -> float:
        return self.value


def resolve_correction(correction: str, estimates: Sequence[Estimate]) -> str:
    """One for all the models, as the paper chooses."""
    choose("correction", correction, ("auto", *CORRECTIONS))
    if correction != "auto":
        return correction
    if not all(estimate.spec.is_linear for estimate in estimates):
        return "importance"
    return "mc" if any(estimate.design.n_coef > _VERY_LARGE for estimate in estimates) else "pql"


def require_likelihood(estimate: Estimate) -> None:
    if not estimate.family.has_likelihood:
        raise InputError(
            f"The family {estimate.family.name!r} has no likelihood, and so no cAIC. Use the tests "
            'of summary(), or a family with a likelihood, such as "negative_binomial" or "beta".'
        )


def caic(
    estimate: Estimate, table: Callable[[], pd.DataFrame], correction: str, n_draws: int, seed: int
) -> CAIC:
    spec, correction = estimate.spec, resolve_correction(correction, [estimate])
    require_likelihood(estimate)
    require_count("n_draws", n_draws)
    require_seed(seed)
    refit = None
    can_refit = not (spec.is_linear or spec.method == "lqefs" or spec.family.lacks_code)
    if correction == "importance" and can_refit and estimate.n_obs <= _MOST_ROWS_TO_REFIT:
        refit = Refitter(estimate, table).refit
    with one_blas_thread():
        edf = corrected_edf(estimate.uncertainty, correction, n_draws, seed, refit)
    edf += (
        spec.family.has_scale + spec.errors.is_estimated + int(np.isnan(spec.family.shapes).sum())
    )
    return CAIC(2 * (edf - estimate.log_likelihood), edf, estimate.log_likelihood, correction)
