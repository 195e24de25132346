"""Posterior draws of a fitted model's coefficients."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from mssm_dist.arguments import choose, require_count, require_seed
from mssm_dist.arrays import Floats
from mssm_dist.errors import InputError, ModelWarning
from mssm_dist.fitting.estimate import Estimate
from mssm_dist.fitting.refit import Refitter
from mssm_dist.inference.sampling import effective_sizes, metropolis, normal_draws
from mssm_dist.memory import require_memory

_POOR_MIXING = 0.02


def sample(
    estimate: Estimate, table: Callable[[], pd.DataFrame], n: int, seed: int | None, method: str
) -> tuple[Floats, dict[Any, float]]:
    """The draws, and what is known of their quality."""
    choose("method", method, ("normal", "metropolis"))
    require_count("n", n)
    require_seed(seed)
    fitted, n_coef = estimate.uncertainty.fitted, estimate.design.n_coef
    require_memory(16.0 * n * n_coef, f"{n:,} draws of {n_coef:,} coefficients", "Draw fewer.")
    if method == "normal":
        return normal_draws(fitted, n, seed), {}
    if not estimate.family.has_likelihood:
        raise InputError(
            f"The family {estimate.family.name!r} has no likelihood, which Metropolis needs. Use "
            'method="normal".'
        )
    if estimate.family.lacks_code:
        raise InputError(
            "A stored model does not hold the code of your likelihood, which Metropolis needs. "
            'Use method="normal", or sample from the model that fit() returns.'
        )
    if estimate.spec.is_linear:
        # The normal is the posterior, so that every proposal would be accepted.
        draws, rate, size = normal_draws(fitted, n, seed), 1.0, float(n)
    else:
        draws, rate = metropolis(fitted, Refitter(estimate, table).deviance, n, seed)
        size = float(np.nan_to_num(effective_sizes(draws)[fitted.is_kept], nan=1).min())
    if size < _POOR_MIXING * n:
        warnings.warn(
            f"The chain mixes poorly: for some coefficient its {n:,} draws are worth {size:.0f} "
            "independent ones. The posterior is far from normal, so draw many more.",
            ModelWarning,
            stacklevel=3,
        )
    return draws, {"acceptance_rate": rate, "effective_sample_size": size}
