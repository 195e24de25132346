"""The beta family, for proportions that are not counts of tries."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from mssm_dist.arrays import Bools, Floats
from mssm_dist.families.family import Derivatives, Moments, Response
from mssm_dist.families.one_mean import MeanFamily

# Nearer to 0 or 1 than this, a mean has too few digits left for its complement.
_EDGE = 1e-15
_MOST_STEPS = 50


@dataclass(frozen=True, kw_only=True)
class Beta(MeanFamily):
    """The beta distribution, for proportions strictly between 0 and 1.

    It is parameterized by its mean and precision, as in Ferrari and Cribari-Neto (2004, Journal of
    Applied Statistics 31, 799).

    Parameters
    ----------
    link
        The link function: "logit", "probit" or "cloglog".
    theta
        The precision: the variance is μ(1 − μ)/(1 + theta). None estimates it.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> x = rng.uniform(size=300)
    >>> y = rng.beta(20 * (0.2 + 0.6 * x), 20 * (0.8 - 0.6 * x))
    >>> data = pd.DataFrame({"x": x, "y": y})
    >>> model = md.fit("y ~ s(x, k=5)", data, md.families.Beta())
    >>> 15 < model.family.theta < 25
    True
    """

    link: str = "logit"
    theta: float | None = None
    name = "beta"
    links = ("logit", "probit", "cloglog")
    safe_link = "logit"
    means_range = (0.0, 1.0)
    shape_names = ("theta",)
    support = 'above 0 and below 1 (family="quasi_binomial" takes 0 and 1 too)'

    @property
    def _theta(self) -> float:
        return self.theta or np.nan

    def is_outside(self, y: Floats) -> Bools:
        return (y <= 0) | (y >= 1)

    def shrinkage(self, response: Response, moments: Moments) -> float:
        return 0.9

    def means(self, eta: Floats) -> Floats:
        return np.clip(super().means(eta), _EDGE, 1 - _EDGE)

    def variance(self, mean: Floats) -> Floats:
        return mean * (1 - mean) / (1 + self._theta)

    def log_likelihoods(self, eta: Floats, response: Response, scale: float) -> Floats:
        return response.weights * self._log_densities(response.y, self.means(eta))

    def deviances(self, eta: Floats, response: Response) -> Floats:
        """Without the saturated model, which takes a search and is not needed for the fit."""
        return -2 * self.log_likelihoods(eta, response, 1.0)

    def reported_deviances(self, eta: Floats, response: Response) -> Floats:
        return super().deviances(eta, response)

    def unit_deviances(self, y: Floats, mean: Floats) -> Floats:
        return 2 * (self._log_densities(y, self._likeliest_means(y)) - self._log_densities(y, mean))

    def derivatives(self, eta: Floats, response: Response) -> Derivatives:
        mean = self.means(eta)
        slope = self._theta * self.link_function.slope(eta[:, 0], mean)
        gap, variance = self._logit_moments(response.y, mean)
        gain = response.weights * slope
        return Derivatives((gain * gap)[:, None], (gain * slope * variance)[:, None, None])

    def shape_ranges(self, moments: Moments) -> Floats:
        start = moments.mean * (1 - moments.mean) / moments.sd**2 - 1
        return np.log([[1e-3, np.clip(start, 0.1, 1e9), 1e10]])

    def shape_scores(self, eta: Floats, response: Response) -> Floats:
        y, (a, b) = response.y, self._exponents(self.means(eta))
        slopes = a * (np.log(y) - special.digamma(a)) + b * (np.log1p(-y) - special.digamma(b))
        slopes += self._theta * special.digamma(self._theta)
        bend = a * special.polygamma(2, a) + b * special.polygamma(2, b)
        of_information = 2 + bend / (_trigamma(a) + _trigamma(b))
        return np.array([[response.weights @ slopes], [of_information.sum()]])

    def _exponents(self, mean: Floats) -> tuple[Floats, Floats]:
        return self._theta * mean, self._theta * (1 - mean)

    def _log_densities(self, y: Floats, mean: Floats) -> Floats:
        a, b = self._exponents(mean)
        return (a - 1) * np.log(y) + (b - 1) * np.log1p(-y) - special.betaln(a, b)

    def _logit_moments(self, y: Floats, mean: Floats) -> tuple[Floats, Floats]:
        """logit y less its expected value, and its variance."""
        a, b = self._exponents(mean)
        expected = special.digamma(a) - special.digamma(b)
        return special.logit(y) - expected, _trigamma(a) + _trigamma(b)

    def _likeliest_means(self, y: Floats) -> Floats:
        """The mean that suits each value best lies between it and 1/2. By Newton's method."""
        mean = (self._theta * y + 0.5) / (self._theta + 1)
        for _ in range(_MOST_STEPS):
            gap, variance = self._logit_moments(y, mean)
            if np.max(gap**2 / variance, initial=0) < 1e-16:
                break
            step = gap / (variance * self._theta * mean * (1 - mean))
            mean = special.expit(special.logit(mean) + np.clip(step, -1, 1))
        return mean


def _trigamma(x: Floats) -> Floats:
    return special.zeta(2, x)
