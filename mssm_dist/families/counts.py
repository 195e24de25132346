"""Families for counts: Poisson and negative binomial."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from mssm_dist.arrays import Bools, Floats
from mssm_dist.families.family import Moments, Quantity, Response
from mssm_dist.families.one_mean import MeanFamily


@dataclass(frozen=True, kw_only=True)
class _Counts(MeanFamily):
    link: str = "log"
    is_discrete = True
    support = "0 or more"

    def quantity(self, response: Quantity, parameter: int, classes: Sequence[str]) -> Quantity:
        return Quantity(f"expected {response.name}", response.unit)

    def is_outside(self, y: Floats) -> Bools:
        return y < 0

    def means(self, eta: Floats) -> Floats:
        return np.maximum(super().means(eta), 1e-150)

    def shrinkage(self, response: Response, moments: Moments) -> float:
        return moments.mean / (moments.mean + 1)


@dataclass(frozen=True, kw_only=True)
class Poisson(_Counts):
    """The Poisson distribution, for counts whose variance equals their mean.

    Parameters
    ----------
    link
        The link function: "log", "identity", "inverse", "inverse_square" or "sqrt".

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> x = rng.uniform(size=300)
    >>> y = rng.poisson(np.exp(1 + np.sin(3 * x)))
    >>> data = pd.DataFrame({"x": x, "y": y})
    >>> model = md.fit("y ~ s(x, k=5)", data, md.families.Poisson())
    >>> model.converged
    True
    """

    name = "poisson"
    overdispersion_remedy = 'try family="negative_binomial"'

    @property
    def is_log_hazard(self) -> bool:
        return self.link == "log"

    def variance(self, mean: Floats) -> Floats:
        return mean

    def unit_deviances(self, y: Floats, mean: Floats) -> Floats:
        return 2 * special.kl_div(y, mean)

    def log_likelihoods(self, eta: Floats, response: Response, scale: float) -> Floats:
        y, mean = response.y, self.means(eta)
        return response.weights * (special.xlogy(y, mean) - mean - special.gammaln(y + 1))


@dataclass(frozen=True, kw_only=True)
class NegativeBinomial(_Counts):
    """The negative binomial distribution, for overdispersed counts.

    Parameters
    ----------
    link
        The link function: "log", "identity", "inverse", "inverse_square" or "sqrt".
    theta
        The variance is μ + μ²/theta. None estimates it.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> x = rng.uniform(size=300)
    >>> y = rng.negative_binomial(3, 3 / (3 + np.exp(1 + np.sin(3 * x))))
    >>> data = pd.DataFrame({"x": x, "y": y})
    >>> model = md.fit("y ~ s(x, k=5)", data, md.families.NegativeBinomial())
    >>> 2 < model.family.theta < 5
    True
    """

    theta: float | None = None
    name = "negative_binomial"
    shape_names = ("theta",)

    @property
    def _theta(self) -> float:
        return self.theta or np.nan

    def variance(self, mean: Floats) -> Floats:
        return mean + mean**2 / self._theta

    def unit_deviances(self, y: Floats, mean: Floats) -> Floats:
        theta = self._theta
        return 2 * (special.rel_entr(y, mean) - (y + theta) * _log_ratio(y, mean, theta))

    def log_likelihoods(self, eta: Floats, response: Response, scale: float) -> Floats:
        y, mean, theta = response.y, self.means(eta), self._theta
        log_choose = -special.betaln(theta, y + 1) - np.log(y + theta)
        log_kernel = special.xlogy(y, mean / (mean + theta)) - theta * np.log1p(mean / theta)
        return response.weights * (log_choose + log_kernel)

    def shape_ranges(self, moments: Moments) -> Floats:
        return np.log([[1e-6, 1, 1e5 * max(1.0, moments.mean)]])

    def shape_scores(self, eta: Floats, response: Response) -> Floats:
        y, mean, theta = response.y, self.means(eta), self._theta
        slopes = _log_ratio(y, mean, theta) - (y - mean) / (mean + theta)
        slopes += _digamma_less_log(y, theta)
        return np.array([[theta * (response.weights @ slopes)], [np.sum(mean / (mean + theta))]])


def _log_ratio(y: Floats, mean: Floats, theta: float) -> Floats:
    """log((y + θ)/(μ + θ)), which keeps its digits however large or small θ is."""
    gap = y - mean
    return np.copysign(np.log1p(np.abs(gap) / (np.minimum(y, mean) + theta)), gap)


def _digamma_less_log(y: Floats, theta: float) -> Floats:
    """The rise of ψ(x) − log x from θ to θ + y. For a large θ, its series avoids cancellation."""
    if theta < 1e3:
        return special.digamma(y + theta) - special.digamma(theta) - np.log1p(y / theta)
    return y / (2 * theta * (y + theta)) * (1 + (1 / theta + 1 / (y + theta)) / 6)
