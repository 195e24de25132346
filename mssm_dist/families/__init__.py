"""Distributions of the response. `fit` takes one of these, or its name."""

from mssm_dist.families.binomial import Binomial
from mssm_dist.families.continuous import Gamma, Gaussian, InverseGaussian, ScaledT
from mssm_dist.families.counts import NegativeBinomial, Poisson

__all__ = [
    "Binomial",
    "Gamma",
    "Gaussian",
    "InverseGaussian",
    "NegativeBinomial",
    "Poisson",
    "ScaledT",
]
