"""The binomial family, computed from logarithms for accuracy at probabilities near 0 and 1."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from mssm_dist.arrays import Bools, Floats
from mssm_dist.families.family import Derivatives, Moments, Quantity, Response
from mssm_dist.families.one_mean import MeanFamily


@dataclass(frozen=True, kw_only=True)
class Binomial(MeanFamily):
    """The binomial distribution, for binary responses and proportions.

    The response is 0 or 1, a factor with two levels, `cbind(successes, failures)`, or a
    proportion whose prior weight is the number of trials.

    Parameters
    ----------
    link
        The link function: "logit", "probit", "cloglog", "log" or "identity".

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> x = rng.uniform(size=300)
    >>> y = rng.binomial(1, 0.2 + 0.6 * x)
    >>> data = pd.DataFrame({"x": x, "y": y})
    >>> model = md.fit("y ~ s(x, k=5)", data, md.families.Binomial())
    >>> model.converged
    True
    """

    link: str = "logit"
    name = "binomial"
    links = ("logit", "probit", "cloglog", "log", "identity")
    means_range = (0.0, 1.0)
    safe_link = "logit"
    is_discrete = True
    takes_classes = True
    takes_failures = True
    overdispersion_remedy = "add a random intercept for each row or group"
    support = "between 0 and 1 (write counts as cbind(successes, failures))"

    def quantity(self, response: Quantity, parameter: int, classes: Sequence[str]) -> Quantity:
        return Quantity(f"P({response.name} = {classes[1]})" if classes else f"P({response.name})")

    def is_outside(self, y: Floats) -> Bools:
        return (y < 0) | (y > 1)

    def shrinkage(self, response: Response, moments: Moments) -> Floats:
        n_rarer = np.maximum(response.weights - 1, 0) * min(moments.mean, 1 - moments.mean)
        return n_rarer / (n_rarer + 1)

    def variance(self, mean: Floats) -> Floats:
        return mean * (1 - mean)

    def unit_deviances(self, y: Floats, mean: Floats) -> Floats:
        return 2 * (special.rel_entr(y, mean) + special.rel_entr(1 - y, 1 - mean))

    def deviances(self, eta: Floats, response: Response) -> Floats:
        y = response.y
        entropy = special.entr(y) + special.entr(1 - y)
        return -2 * response.weights * (entropy + self._log_probabilities(eta, y))

    def derivatives(self, eta: Floats, response: Response) -> Derivatives:
        success, failure, slope = self._logs(eta[:, 0])
        rise, fall = np.exp(slope - success), np.exp(slope - failure)
        score = response.weights * (response.y * rise - (1 - response.y) * fall)
        return Derivatives(score[:, None], (response.weights * rise * fall)[:, None, None])

    def log_likelihoods(self, eta: Floats, response: Response, scale: float) -> Floats:
        y, n_trials = response.y, response.weights
        log_choose = -np.log1p(n_trials) - special.betaln(n_trials * y + 1, n_trials * (1 - y) + 1)
        return log_choose + n_trials * self._log_probabilities(eta, y)

    def n_mistaken(self, eta: Floats, response: Response) -> int:
        return int(np.sum(response.y != (self.means(eta) > 0.5)))

    def _log_probabilities(self, eta: Floats, y: Floats) -> Floats:
        success, failure, _ = self._logs(eta[:, 0])
        return y * success + (1 - y) * failure

    def _logs(self, eta: Floats) -> tuple[Floats, Floats, Floats]:
        """log μ, log(1 − μ) and log dμ/dη."""
        match self.link:
            case "logit":
                tail = np.log1p(np.exp(-np.abs(eta)))
                success, failure = np.minimum(eta, 0) - tail, np.minimum(-eta, 0) - tail
                return success, failure, success + failure
            case "probit":
                slope = -(eta**2 + np.log(2 * np.pi)) / 2
                return special.log_ndtr(eta), special.log_ndtr(-eta), slope
            case "cloglog":
                eta = np.clip(eta, -700, 25)
                failure = -np.exp(eta)
                return np.log(-np.expm1(failure)), failure, eta + failure
            case "log":
                return eta, np.log(-np.expm1(eta)), eta
        return np.log(eta), np.log1p(-eta), np.zeros_like(eta)
