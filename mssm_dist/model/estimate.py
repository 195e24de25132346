"""The outcome of a fit, as the data that stores keep."""

from dataclasses import dataclass

from mssm_dist.arrays import Floats
from mssm_dist.design.design import Design
from mssm_dist.families.cox import Baseline
from mssm_dist.families.family import Family
from mssm_dist.linalg.posterior import Posterior
from mssm_dist.model.specification import Specification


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
    ar1: float | None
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
