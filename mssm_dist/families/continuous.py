"""Families for measurements: Gaussian, Gamma, inverse Gaussian and scaled t."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from mssm_dist.arrays import Bools, Floats
from mssm_dist.families.family import Derivatives, Moments, Response
from mssm_dist.families.one_mean import MeanFamily


@dataclass(frozen=True, kw_only=True)
class _PowerVariance(MeanFamily):
    """The variance is φμᵖ over the prior weight."""

    has_scale = True
    power: ClassVar[int]

    def variance(self, mean: Floats) -> Floats:
        return mean**self.power

    def is_outside(self, y: Floats) -> Bools:
        return y <= self.means_range[0]

    def shrinkage(self, response: Response, moments: Moments) -> float:
        return 0.9

    def pearson_sums(self, eta: Floats, response: Response) -> Floats:
        skew = self.power * np.sum(response.y / self.means(eta) - 1) if self.power else 0.0
        return np.array([np.sum(self.residuals("pearson", eta, response) ** 2), skew])

    def log_likelihoods(self, eta: Floats, response: Response, scale: float) -> Floats:
        spread = 2 * np.pi * scale * self.variance(response.y) / response.weights
        return -(self.deviances(eta, response) / scale + np.log(spread)) / 2


@dataclass(frozen=True, kw_only=True)
class Gaussian(_PowerVariance):
    """The normal distribution, which is the default family.

    Parameters
    ----------
    link
        The link function: "identity", "log", "inverse", "inverse_square" or "sqrt".

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> x = rng.uniform(size=300)
    >>> y = rng.normal(np.sin(3 * x), 0.3)
    >>> data = pd.DataFrame({"x": x, "y": y})
    >>> model = md.fit("y ~ s(x, k=5)", data, md.families.Gaussian())
    >>> model.converged
    True
    """

    link: str = "identity"
    name = "gaussian"
    power = 0
    means_range = (-np.inf, np.inf)

    def unit_deviances(self, y: Floats, mean: Floats) -> Floats:
        return (y - mean) ** 2


@dataclass(frozen=True, kw_only=True)
class Gamma(_PowerVariance):
    """The Gamma distribution, for positive values whose SD is proportional to their mean.

    Parameters
    ----------
    link
        The link function: "inverse", "identity", "log", "inverse_square" or "sqrt".

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> x = rng.uniform(size=300)
    >>> y = rng.gamma(5, np.exp(np.sin(3 * x)) / 5)
    >>> data = pd.DataFrame({"x": x, "y": y})
    >>> model = md.fit("y ~ s(x, k=5)", data, md.families.Gamma(link="log"))
    >>> model.converged
    True
    """

    link: str = "inverse"
    name = "gamma"
    power = 2
    support = "above 0"

    @property
    def steady_information(self) -> float | None:
        return 1.0 if self.link == "log" else None

    def unit_deviances(self, y: Floats, mean: Floats) -> Floats:
        ratio = y / mean
        return 2 * (ratio - 1 - np.log(ratio))

    def shrinkage(self, response: Response, moments: Moments) -> float:
        # With these links, a value near 0 would get a weight that silences all others.
        return 0.5 if self.link in ("identity", "sqrt") else 0.99

    def log_likelihoods(self, eta: Floats, response: Response, scale: float) -> Floats:
        shape, ratio = response.weights / scale, response.y / self.means(eta)
        return shape * (np.log(shape * ratio) - ratio) - np.log(response.y) - special.gammaln(shape)


@dataclass(frozen=True, kw_only=True)
class InverseGaussian(_PowerVariance):
    """The inverse Gaussian distribution, for positive, skewed values such as reaction times.

    Its variance is proportional to the cube of its mean.

    Parameters
    ----------
    link
        The link function: "inverse_square", "identity", "log", "inverse" or "sqrt".

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> x = rng.uniform(size=300)
    >>> y = rng.wald(np.exp(np.sin(3 * x)), 20)
    >>> data = pd.DataFrame({"x": x, "y": y})
    >>> model = md.fit("y ~ s(x, k=5)", data, md.families.InverseGaussian(link="log"))
    >>> model.converged
    True
    """

    link: str = "inverse_square"
    name = "inverse_gaussian"
    power = 3
    support = "above 0"

    def unit_deviances(self, y: Floats, mean: Floats) -> Floats:
        return (y / mean - 1) ** 2 / y


@dataclass(frozen=True, kw_only=True)
class ScaledT(MeanFamily):
    """The scaled t distribution, for a response with outliers.

    (y − μ)/sigma follows Student's t, so that outliers hardly move the fit.

    Parameters
    ----------
    link
        The link function: "identity", "log", "inverse", "inverse_square" or "sqrt".
    df
        The degrees of freedom. None estimates them, between 1 and 10,000.
    sigma
        The scale. None estimates it.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> x = rng.uniform(size=300)
    >>> y = np.sin(3 * x) + 0.3 * rng.standard_t(4, size=300)
    >>> data = pd.DataFrame({"x": x, "y": y})
    >>> model = md.fit("y ~ s(x, k=5)", data, md.families.ScaledT(df=4))
    >>> model.family.df
    4.0
    """

    link: str = "identity"
    df: float | None = None
    sigma: float | None = None
    name = "scaled_t"
    shape_names = ("df", "sigma")
    checked_residuals = "deviance"
    has_heavy_tails = True
    means_range = (-np.inf, np.inf)

    @property
    def _location_information(self) -> float:
        df, sigma = self.shape_values
        return (df + 1) / ((df + 3) * sigma**2)

    @property
    def steady_information(self) -> float | None:
        return self._location_information if self.link == "identity" else None

    def variance(self, mean: Floats) -> Floats:
        """The variance of the t distribution, or sigma² where df ≤ 2 leaves it none."""
        df, sigma = self.shape_values
        return np.full(len(mean), sigma**2 * (df / (df - 2) if df > 2 else 1))

    def unit_deviances(self, y: Floats, mean: Floats) -> Floats:
        df, sigma = self.shape_values
        return (df + 1) * np.log1p((y - mean) ** 2 / (df * sigma**2))

    def derivatives(self, eta: Floats, response: Response) -> Derivatives:
        (df, sigma), mean = self.shape_values, self.means(eta)
        slope, raw = self.link_function.slope(eta[:, 0], mean), response.y - mean
        gain = response.weights * slope
        score = gain * (df + 1) * raw / (df * sigma**2 + raw**2)
        return Derivatives(
            score[:, None], (gain * slope * self._location_information)[:, None, None]
        )

    def log_likelihoods(self, eta: Floats, response: Response, scale: float) -> Floats:
        df, sigma = self.shape_values
        normalizer = -special.betaln(df / 2, 0.5) - np.log(np.sqrt(df) * sigma)
        return response.weights * normalizer - self.deviances(eta, response) / 2

    def shape_ranges(self, moments: Moments) -> Floats:
        return np.log([[1, 5, 1e4], [share * moments.sd for share in (1e-10, 1, 1e3)]])

    def limit_warning(self, at_limit: Bools) -> str | None:
        if not at_limit[1]:
            return None
        return (
            "The estimate of sigma stopped at its limit, so the standard errors mean nothing. Look "
            "for a response that is flat in half of the rows or more, for codes of missing values "
            "such as 1e30, and for weights that add up to less than the model's edf."
        )

    def shape_scores(self, eta: Floats, response: Response) -> Floats:
        (df, sigma), weights = self.shape_values, response.weights
        excess = (response.y - self.means(eta)) ** 2 / (df * sigma**2)
        total, weighted_squares = weights.sum(), (df + 1) * (weights @ (excess / (1 + excess)))
        normalizer = df * (special.digamma((df + 1) / 2) - special.digamma(df / 2)) - 1
        of_df = (total * normalizer + weighted_squares - df * (weights @ np.log1p(excess))) / 2
        of_information = np.array([df / (df + 1) - df / (df + 3), -2])
        return np.array([[of_df, weighted_squares - total], len(weights) * of_information])
