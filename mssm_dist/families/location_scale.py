"""Families with one linear predictor for the mean, and one for the spread."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np
from scipy import special

from mssm_dist.arrays import Bools, Floats
from mssm_dist.errors import InputError
from mssm_dist.families.family import Derivatives, Moments, Quantity, Response, RowFamily


def _symmetric(first: Floats, mixed: Floats | float, second: Floats) -> Floats:
    matrices = np.empty((len(first), 2, 2))
    matrices[:, 0, 0], matrices[:, 1, 1] = first, second
    matrices[:, 0, 1] = matrices[:, 1, 0] = mixed
    return matrices


@dataclass(frozen=True, kw_only=True)
class LocationScale(RowFamily):
    """A family with formulas for its mean and its spread.

    A prior weight multiplies the row's log likelihood. floor² is added to each squared residual,
    which keeps the spread from collapsing to 0.
    """

    floor: float | None = None
    n_parameters = 2
    models_spread = True
    ridges = (0.0, 0.5, 1.0)
    residual_kinds = ("deviance", "pearson", "response")

    def __post_init__(self) -> None:
        given: object = self.floor
        if given is None:
            return
        if isinstance(given, bool) or not isinstance(given, Real) or not 0 <= float(given) < np.inf:
            raise InputError(f"floor={given!r}: use a number of 0 or more, or leave it out.")
        object.__setattr__(self, "floor", float(given))

    @abstractmethod
    def log_spreads(self, eta: Floats) -> Floats:
        """The logarithm of the spread that `floor` limits, in each row."""

    @abstractmethod
    def _standardized(self, kind: str, eta: Floats, y: Floats) -> Floats:
        """Deviance or Pearson residuals, in units of each row's own spread."""

    def means(self, eta: Floats) -> Floats:
        return self.response_scale(0).link.inverse(eta[:, 0])

    def residuals(self, kind: str, eta: Floats, response: Response) -> Floats:
        if kind == "response":
            return response.y - self.means(eta)
        return np.sqrt(response.weights) * self._standardized(kind, eta, response.y)

    def null_deviance(self, eta: Floats, constant: Floats, response: Response) -> float:
        """As in mgcv: a constant mean, with the fitted spread."""
        return self.deviance(np.column_stack([constant[:, 0], eta[:, 1]]), response)


@dataclass(frozen=True)
class GaussianLS(LocationScale):
    """The normal distribution, with formulas for its mean and its log standard deviation.

    Parameters
    ----------
    floor
        The standard deviation of rows that the mean fits exactly. By default there is none, unless
        the fit collapses without one.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> x = rng.uniform(size=300)
    >>> y = rng.normal(np.sin(3 * x), np.exp(x - 1))
    >>> data = pd.DataFrame({"x": x, "y": y})
    >>> model = md.fit(["y ~ s(x, k=5)", "~ x"], data, md.families.GaussianLS())
    >>> model.converged
    True
    """

    name = "gaussian_ls"

    def link_name(self, parameter: int) -> str:
        return "log" if parameter else "identity"

    def quantity(self, response: Quantity, parameter: int, classes: Sequence[str]) -> Quantity:
        return Quantity(f"SD of {response.name}", response.unit) if parameter else response

    def typical(self, moments: Moments) -> Floats:
        return np.array([moments.mean, np.log(moments.sd)])

    def log_spreads(self, eta: Floats) -> Floats:
        return eta[:, 1]

    def log_likelihoods(self, eta: Floats, response: Response, scale: float) -> Floats:
        squares = ((response.y - eta[:, 0]) ** 2 + (self.floor or 0) ** 2) * np.exp(-2 * eta[:, 1])
        return -response.weights * (eta[:, 1] + (squares + np.log(2 * np.pi)) / 2)

    def derivatives(self, eta: Floats, response: Response) -> Derivatives:
        raw, weights = response.y - eta[:, 0], response.weights
        precision = weights * np.exp(-2 * eta[:, 1])
        squares = raw**2 + (self.floor or 0) ** 2
        score = np.column_stack([raw * precision, squares * precision - weights])
        return Derivatives(score, _symmetric(precision, 0.0, 2 * weights))

    def observed_information(
        self, eta: Floats, response: Response, expected: Derivatives
    ) -> Floats:
        of_mean, of_spread = expected.score.T
        precision = expected.information[:, 0, 0]
        return _symmetric(precision, 2 * of_mean, 2 * (of_spread + response.weights))

    def _standardized(self, kind: str, eta: Floats, y: Floats) -> Floats:
        return (y - eta[:, 0]) * np.exp(-eta[:, 1])


@dataclass(frozen=True)
class GammaLS(LocationScale):
    """The Gamma distribution, with formulas for log μ and log φ. Its variance is φμ².

    Parameters
    ----------
    floor
        The coefficient of variation √φ of rows that the mean fits exactly. By default there is
        none, unless the fit collapses without one.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> x = rng.uniform(size=300)
    >>> y = rng.gamma(5, np.exp(np.sin(3 * x)) / 5)
    >>> data = pd.DataFrame({"x": x, "y": y})
    >>> model = md.fit(["y ~ s(x, k=5)", "~ x"], data, md.families.GammaLS())
    >>> model.converged
    True
    """

    name = "gamma_ls"
    support = "above 0"

    def is_outside(self, y: Floats) -> Bools:
        return y <= 0

    def link_name(self, parameter: int) -> str:
        return "log"

    def quantity(self, response: Quantity, parameter: int, classes: Sequence[str]) -> Quantity:
        return Quantity(f"scale of {response.name}") if parameter else response

    def typical(self, moments: Moments) -> Floats:
        return np.log([moments.mean, (moments.sd / moments.mean) ** 2])

    def log_spreads(self, eta: Floats) -> Floats:
        return eta[:, 1] / 2

    def log_likelihoods(self, eta: Floats, response: Response, scale: float) -> Floats:
        shape = np.exp(-eta[:, 1])
        peak = -shape * (eta[:, 1] + 1) - special.gammaln(shape) - np.log(response.y)
        return response.weights * (peak - shape * self._floored_half_deviance(eta, response.y))

    def derivatives(self, eta: Floats, response: Response) -> Derivatives:
        shape = np.exp(-eta[:, 1])
        weighted = response.weights * shape
        of_mean = weighted * (response.y / self.means(eta) - 1)
        of_scale = weighted * (
            self._floored_half_deviance(eta, response.y) + eta[:, 1] + special.digamma(shape)
        )
        information = _symmetric(weighted, 0.0, weighted * _trigamma_excess(shape))
        return Derivatives(np.column_stack([of_mean, of_scale]), information)

    def observed_information(
        self, eta: Floats, response: Response, expected: Derivatives
    ) -> Floats:
        of_mean, of_scale = expected.score.T
        return expected.information + _symmetric(of_mean, of_mean, of_scale)

    def _floored_half_deviance(self, eta: Floats, y: Floats) -> Floats:
        return self._half_deviance(eta, y) + (self.floor or 0) ** 2 / 2

    def _half_deviance(self, eta: Floats, y: Floats) -> Floats:
        """y/μ − 1 − log(y/μ)."""
        log_ratio = np.log(y) - eta[:, 0]
        return np.expm1(log_ratio) - log_ratio

    def _standardized(self, kind: str, eta: Floats, y: Floats) -> Floats:
        relative = y / self.means(eta) - 1
        if kind == "deviance":
            relative = np.sign(relative) * np.sqrt(2 * np.maximum(self._half_deviance(eta, y), 0))
        return relative * np.exp(-eta[:, 1] / 2)


def _trigamma_excess(a: Floats) -> Floats:
    """aψ'(a) − 1, by six steps of the recurrence and then the asymptotic series.

    SciPy's trigamma goes through the zeta function, and would take most of a fit's time.
    """
    x = 1 / (a + 6)
    tail = np.polyval([7 / 6, -691 / 2730, 5 / 66, -1 / 30, 1 / 42, -1 / 30, 1 / 6], x**2)
    steps = sum((1 / (a + step)) ** 2 for step in range(6))
    return a * (steps + x**2 * (0.5 + x * tail)) - 6 * x
