"""The outcome of a fit, as the data that stores keep."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mssm_dist.arrays import Floats
from mssm_dist.design.control import by_name
from mssm_dist.design.design import Design
from mssm_dist.design.error_model import ErrorModel
from mssm_dist.design.specification import Specification
from mssm_dist.families.cox import Baseline
from mssm_dist.families.family import Family
from mssm_dist.fitting.uncertainty import Uncertainty
from mssm_dist.fitting.working_fit import WorkingFit
from mssm_dist.linalg.posterior import Posterior
from mssm_dist.text import counted


@dataclass(frozen=True, eq=False)
class Estimate:
    """`term_edf` follows `design.parts()`, and `smoothing` follows `design.smoothing_names`.

    `family` holds the estimated shapes, and `classes` the levels of a response that is a factor.
    """

    spec: Specification
    design: Design
    family: Family
    classes: tuple[str, ...]
    coef: Floats
    posterior: Posterior
    smoothing: Floats
    term_edf: Floats
    scale: float
    errors: ErrorModel
    reml: float
    log_likelihood: float
    deviance: float
    null_deviance: float
    n_obs: int
    n_dropped: int
    n_iter: int
    converged: bool
    solver: str
    condition: float
    warnings: tuple[str, ...]
    baseline: Baseline | None = None
    shares_smoothing: bool = False
    """Whether λ and ρ were estimated from all channels. Inference then takes them as known."""

    @property
    def reported_scale(self) -> float:
        """φ. `scale` is only that part of it which the posterior's precision leaves out."""
        return self.scale * self.family.scale_among_shapes

    @property
    def deviance_explained(self) -> float:
        return 1 - self.deviance / (self.null_deviance or np.nan)

    @cached_property
    def uncertainty(self) -> Uncertainty:
        fixed = by_name(self.spec.control.fixed_smoothing, self.design.smoothing_names)
        fitted = WorkingFit(
            design=self.design,
            coef=self.coef,
            posterior=self.posterior,
            smoothing=self.smoothing,
            estimated=np.isnan(fixed) & (not self.shares_smoothing),
            scale=self.scale,
            has_scale=self.family.has_scale,
            edf=float(self.term_edf.sum()),
            n_obs=self.n_obs,
            solver=self.solver,
        )
        return Uncertainty(fitted)


def not_converged(estimate: Estimate) -> str:
    at_limit = estimate.n_iter >= estimate.spec.control.max_iter
    remedy = "Raise max_iter in the control" if at_limit else "Simplify the model"
    return f"The fit has not converged after {counted(estimate.n_iter, 'iteration')}. {remedy}."
