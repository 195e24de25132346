"""Quasi-families: the mean and variance of the Poisson or the binomial, with a free scale."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from mssm_dist.arrays import Bools, Floats
from mssm_dist.families.binomial import Binomial
from mssm_dist.families.counts import Poisson
from mssm_dist.families.family import Response
from mssm_dist.families.one_mean import MeanFamily


class _Quasi(MeanFamily):
    """The variance is φV(μ) over the prior weight, and no distribution goes with it."""

    has_scale = True
    has_likelihood = False

    def is_fractional(self, response: Response) -> Bools:
        return np.zeros(len(response.y), dtype=bool)

    def log_likelihoods(self, eta: Floats, response: Response, scale: float) -> Floats:
        """For REML, the extended quasi-likelihood less its terms in y alone.

        Nelder and Pregibon (1987), Biometrika 74, 221.
        """
        return -(self.deviances(eta, response) / scale + np.log(scale / response.weights)) / 2

    def pearson_sums(self, eta: Floats, response: Response) -> Floats:
        mean = self.means(eta)
        variance = np.maximum(self.variance(mean), np.finfo(float).tiny)
        skew = np.sum(self.variance_slope(mean) * (response.y - mean) / variance)
        return np.array([np.sum(self.residuals("pearson", eta, response) ** 2), skew])

    @abstractmethod
    def variance_slope(self, mean: Floats) -> Floats:
        """V'(μ)."""


@dataclass(frozen=True, kw_only=True)
class QuasiPoisson(_Quasi, Poisson):
    """The quasi-Poisson family, for counts whose variance is any multiple φ of their mean.

    It has no likelihood, and so no cAIC.

    Parameters
    ----------
    link
        The link function: "log", "identity", "inverse", "inverse_square" or "sqrt".

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> x = rng.uniform(size=300)
    >>> y = 3 * rng.poisson(np.exp(1 + np.sin(3 * x)))
    >>> data = pd.DataFrame({"x": x, "y": y})
    >>> model = md.fit("y ~ s(x, k=5)", data, md.families.QuasiPoisson())
    >>> round(model.scale)
    3
    """

    link: str = "log"
    name = "quasi_poisson"

    def variance_slope(self, mean: Floats) -> Floats:
        return np.ones_like(mean)


@dataclass(frozen=True, kw_only=True)
class QuasiBinomial(_Quasi, Binomial):
    """The quasi-binomial family, for shares whose variance is any multiple φ of the binomial's.

    It takes the same responses as `Binomial`, and any share from 0 to 1. It has no likelihood, and
    so no cAIC.

    Parameters
    ----------
    link
        The link function: "logit", "probit", "cloglog", "log" or "identity".

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> x = rng.uniform(size=300)
    >>> y = rng.binomial(10, 0.2 + 0.6 * x) / 10
    >>> data = pd.DataFrame({"x": x, "y": y})
    >>> model = md.fit("y ~ s(x, k=5)", data, md.families.QuasiBinomial())
    >>> round(model.scale, 1)
    0.1
    """

    link: str = "logit"
    name = "quasi_binomial"

    def variance_slope(self, mean: Floats) -> Floats:
        return 1 - 2 * mean
