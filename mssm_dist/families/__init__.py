"""Distributions of the response. `fit` takes one of these, or its name."""

from mssm_dist.families.beta import Beta
from mssm_dist.families.binomial import Binomial
from mssm_dist.families.checking import check_derivatives
from mssm_dist.families.continuous import Gamma, Gaussian, InverseGaussian, ScaledT
from mssm_dist.families.counts import NegativeBinomial, Poisson
from mssm_dist.families.cox import Cox
from mssm_dist.families.likelihood import Likelihood
from mssm_dist.families.location_scale import GammaLS, GaussianLS
from mssm_dist.families.multinomial import Multinomial
from mssm_dist.families.ordinal import Ordinal
from mssm_dist.families.quasi import QuasiBinomial, QuasiPoisson
from mssm_dist.families.tweedie import Tweedie

__all__ = [
    "Beta",
    "Binomial",
    "Cox",
    "Gamma",
    "GammaLS",
    "Gaussian",
    "GaussianLS",
    "InverseGaussian",
    "Likelihood",
    "Multinomial",
    "NegativeBinomial",
    "Ordinal",
    "Poisson",
    "QuasiBinomial",
    "QuasiPoisson",
    "ScaledT",
    "Tweedie",
    "check_derivatives",
]
