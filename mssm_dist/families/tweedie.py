"""The Tweedie family with a power between 1 and 2: a Poisson sum of Gamma variables."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import special

from mssm_dist.arrays import Bools, Floats, slices
from mssm_dist.errors import InputError
from mssm_dist.families.family import Derivatives, Moments, Response
from mssm_dist.families.one_mean import MeanFamily

_LEAST_POWER, _MOST_POWER = 1.01, 1.99
# The first shape is the power in these steps. A change of the response's units adds a multiple of
# the power to log φ, so that on any other scale the two would lie along a curved ridge.
_POWER_STEP = 0.2
_N_TERMS = 56
_ROWS_AT_ONCE = 2**12


@dataclass(frozen=True, kw_only=True)
class Tweedie(MeanFamily):
    """The Tweedie distribution, for amounts that are positive or exactly 0.

    Its variance is `scale` times the mean to the `power`.

    Parameters
    ----------
    link
        The link function: "log", "identity", "inverse", "inverse_square" or "sqrt".
    power
        From 1.01, which is nearly the Poisson, to 1.99, nearly the Gamma. None estimates it.
    scale
        The scale φ. None estimates it.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> x = rng.uniform(size=300)
    >>> root = np.exp(np.sin(3 * x) / 2)
    >>> data = pd.DataFrame({"x": x, "y": rng.gamma(rng.poisson(root), root)})
    >>> model = md.fit("y ~ s(x, k=5)", data, md.families.Tweedie())
    >>> round(model.family.power, 1)
    1.5
    """

    link: str = "log"
    power: float | None = None
    scale: float | None = None
    name = "tweedie"
    shape_names = ("power", "scale")
    is_discrete = True
    support = "0 or more"

    def __post_init__(self) -> None:
        power: Any = self.power
        # Differences in the power may step a little over its limits.
        if power is not None and not (isinstance(power, Real) and 1.005 < float(power) < 1.995):
            raise InputError(
                f"power={power!r}: use a number from {_LEAST_POWER} to {_MOST_POWER}, or None to "
                'estimate it. For 1, use family="quasi_poisson", and for 2 family="gamma".'
            )
        super().__post_init__()

    @property
    def likelihood_kind(self) -> str:
        return "a density with a probability at 0"

    @property
    def scale_among_shapes(self) -> float:
        return self.shape_values[1]

    def is_outside(self, y: Floats) -> Bools:
        return y < 0

    def is_fractional(self, response: Response) -> Bools:
        return np.zeros(len(response.y), dtype=bool)

    def shrinkage(self, response: Response, moments: Moments) -> float:
        return 0.5

    def means(self, eta: Floats) -> Floats:
        return np.maximum(super().means(eta), 1e-150)

    def variance(self, mean: Floats) -> Floats:
        return mean ** self.shape_values[0]

    def unit_deviances(self, y: Floats, mean: Floats) -> Floats:
        p = self.shape_values[0]
        return 2 * (y ** (2 - p) / ((1 - p) * (2 - p)) - self._exponents(y, mean))

    def deviances(self, eta: Floats, response: Response) -> Floats:
        return super().deviances(eta, response) / self.scale_among_shapes

    def reported_deviances(self, eta: Floats, response: Response) -> Floats:
        return super().deviances(eta, response)

    def derivatives(self, eta: Floats, response: Response) -> Derivatives:
        found, scale = super().derivatives(eta, response), self.scale_among_shapes
        return Derivatives(found.score / scale, found.information / scale)

    def log_likelihoods(self, eta: Floats, response: Response, scale: float) -> Floats:
        y, (p, phi) = response.y, self.shape_values
        logs = self._exponents(y, self.means(eta)) / phi
        logs[y > 0] += _series(y[y > 0], p, phi).log_sum - np.log(y[y > 0])
        return response.weights * logs

    @property
    def shapes(self) -> Floats:
        power, scale = self.shape_values
        return np.array([power / _POWER_STEP, np.log(scale)])

    def with_shapes(self, shapes: Floats) -> Self:
        power, scale = (float(f"{x:.14g}") for x in (shapes[0] * _POWER_STEP, np.exp(shapes[1])))
        return replace(self, power=power, scale=scale)

    def shape_ranges(self, moments: Moments) -> Floats:
        start = np.log(moments.sd**2 / moments.mean ** (self.power or 1.5))
        room = 20 + abs(np.log(moments.mean))
        powers = np.array([_LEAST_POWER, self.power or 1.5, _MOST_POWER]) / _POWER_STEP
        return np.array([powers, [start - room, start, start + room]])

    def limit_warning(self, at_limit: Bools) -> str | None:
        if not at_limit.any():
            return None
        return (
            f"The estimate of the {'power' if at_limit[0] else 'scale'} stopped at its limit, so "
            'the response is hardly a Tweedie one. For counts use family="quasi_poisson" or '
            '"negative_binomial", and for a response without zeros "gamma".'
        )

    def shape_scores(self, eta: Floats, response: Response) -> Floats:
        y, mean, (p, phi) = response.y, self.means(eta), self.shape_values
        exponents, log_mean = self._exponents(y, mean), np.log(mean)
        of_power = y * mean ** (1 - p) / (1 - p) ** 2 - mean ** (2 - p) / (2 - p) ** 2
        slopes = np.array([of_power - log_mean * exponents, -exponents]) / phi
        slopes[:, y > 0] += _series(y[y > 0], p, phi).slopes
        return np.array([slopes @ response.weights, [-log_mean.sum(), -len(y)]]) * [_POWER_STEP, 1]

    def _exponents(self, y: Floats, mean: Floats) -> Floats:
        """φ times the part of the log density that depends on the mean."""
        p = self.shape_values[0]
        return mean ** (1 - p) * (y / (1 - p) - mean / (2 - p))


class _Series(NamedTuple):
    log_sum: Floats
    slopes: Floats
    """Of `log_sum`: a row for p, and one for log φ."""


def _series(y: Floats, p: float, phi: float) -> _Series:
    """The sum of zʲ/(j! Γ(jα)) over j ≥ 1, for positive y.

    Here α = (2 − p)/(p − 1), and z = (y/(p − 1))^α / ((2 − p) φ^(1 + α)). Dunn and Smyth (2005),
    Statistics and Computing 15, 267.
    """
    alpha, alpha_slope = (2 - p) / (p - 1), -1 / (p - 1) ** 2
    log_ratio = np.log(y / ((p - 1) * phi))
    log_z, modes = alpha * log_ratio - np.log((2 - p) * phi), y ** (2 - p) / ((2 - p) * phi)
    sums = np.empty((3, len(y)))
    for run in slices(len(y), _ROWS_AT_ONCE):
        sums[:, run] = _around_modes(log_z[run], modes[run], alpha)
    log_sum, mean_j, mean_digamma = sums
    log_z_slope = alpha_slope * log_ratio - alpha / (p - 1) + 1 / (2 - p)
    of_power = mean_j * log_z_slope - alpha_slope * mean_digamma
    return _Series(log_sum, np.array([of_power, -(1 + alpha) * mean_j]))


def _around_modes(log_z: Floats, modes: Floats, alpha: float) -> Floats:
    """The logarithm of the sum, and the means of j and of jψ(jα) with its terms as weights.

    The terms form a bell around their mode, with the variance mode/(1 + α). Where that is wide,
    terms half a standard deviation apart give the same sum, so that a fixed number always does.
    """
    centres, which = np.unique(np.round(modes), return_inverse=True)
    strides = np.maximum(np.floor(np.sqrt(centres / (1 + alpha)) / 2), 1)
    first = np.maximum(centres - (_N_TERMS // 2 - 2) * strides, 1)
    j = first[:, None] + strides[:, None] * np.arange(_N_TERMS)
    logs = j[which] * log_z[:, None] - (special.gammaln(j + 1) + special.gammaln(j * alpha))[which]
    largest = logs.max(axis=1)
    terms = np.exp(logs - largest[:, None])
    total = terms.sum(axis=1)
    means = [np.einsum("ij,ij->i", terms, x[which]) for x in (j, j * special.digamma(j * alpha))]
    return np.array([largest + np.log(total * strides[which]), *(means / total)])
