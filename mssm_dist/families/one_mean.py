"""Families with one linear predictor, which a link turns into the mean."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np

from mssm_dist.arrays import Bools, Floats
from mssm_dist.errors import InputError, listing, suggestion
from mssm_dist.families.family import Derivatives, Moments, Response, ResponseScale, RowFamily
from mssm_dist.families.links import LINKS, OTHER_SPELLINGS, UNBOUNDED, Link

# η stays this far inside its range, relative to its size, so that rounding cannot take it out.
_CLEARANCE = 1e-12
# Beyond this, the cube of a mean leaves the range of floating point.
_LARGEST_LOG = 200.0


@dataclass(frozen=True, kw_only=True)
class MeanFamily(RowFamily):
    """A generalized linear model's family: a link, a variance function and a deviance.

    It gives the expected information, so that the coefficients are fitted by Fisher scoring
    (McCullagh and Nelder, 1989, Generalized Linear Models, section 2.5).
    """

    link: str
    has_one_mean = True
    links: ClassVar[tuple[str, ...]] = UNBOUNDED
    safe_link: ClassVar[str] = "log"
    """A link that keeps every mean in range."""
    means_range: ClassVar[tuple[float, float]] = (0.0, np.inf)
    shape_names: ClassVar[tuple[str, ...]] = ()
    """The fields that hold its shapes: each a positive number, or None if it is estimated."""

    def __post_init__(self) -> None:
        link = OTHER_SPELLINGS.get(str(self.link), self.link)
        if not isinstance(link, str) or link not in LINKS:
            raise InputError(f"link={link!r} is not supported. {suggestion(link, self.links)}")
        if link not in self.links:
            raise InputError(
                f"The link {link!r} cannot give the means of the family {self.name!r}. Choose from "
                f"{listing(self.links)}."
            )
        object.__setattr__(self, "link", link)
        for name in self.shape_names:
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, _checked_shape(name, value))

    @property
    def shape_values(self) -> list[float]:
        """The shapes on their own scale, with NaN for one that is yet to be estimated."""
        return [getattr(self, name) or np.nan for name in self.shape_names]

    @property
    def shapes(self) -> Floats:
        return np.log(self.shape_values)

    def with_shapes(self, shapes: Floats) -> Self:
        # Rounded, so that a given shape comes back as it was typed.
        values: list[Any] = [float(f"{np.exp(shape):.14g}") for shape in shapes]
        return replace(self, **dict(zip(self.shape_names, values, strict=True)))

    def is_fractional(self, response: Response) -> Bools:
        """A rate or a proportion is a count too, if its weight makes it a whole number."""
        if not self.is_discrete:
            return super().is_fractional(response)
        return _is_fraction(response.y) & _is_fraction(response.y * response.weights)

    def null_deviance(self, eta: Floats, constant: Floats, response: Response) -> None:
        return None

    def with_link(self, link: Any) -> Self:
        linked = replace(self, link=link)
        if self.link not in (linked.link, self.__dataclass_fields__["link"].default):
            raise InputError(f"link={link!r}, but the family has {self.link!r}. Give only one.")
        return linked

    def link_name(self, parameter: int) -> str:
        return self.link

    @abstractmethod
    def variance(self, mean: Floats) -> Floats:
        """V(μ)."""

    @abstractmethod
    def unit_deviances(self, y: Floats, mean: Floats) -> Floats: ...

    def shrinkage(self, response: Response, moments: Moments) -> Floats | float:
        """How far the first guess of a mean goes from that of all rows to the row's own value."""
        return 1.0

    @property
    def link_function(self) -> Link:
        return LINKS[self.link]

    @property
    def attainable(self) -> tuple[float, float]:
        """The means that both the family and the link allow."""
        own, of_link = self.means_range, self.link_function.means
        return max(own[0], of_link[0]), min(own[1], of_link[1])

    @property
    def predictor_range(self) -> tuple[float, float]:
        return self.response_scale(0).predictor_range

    def response_scale(self, parameter: int) -> ResponseScale:
        return ResponseScale(self.link_function, self.attainable)

    def allows(self, eta: Floats) -> bool:
        (low, high), least, most = self.predictor_range, eta.min(), eta.max()
        if self.link == "log":
            low, high = -np.inf if self.is_discrete else -_LARGEST_LOG, min(high, _LARGEST_LOG)
        margin = _CLEARANCE * max(most, -least)
        return bool(low + margin < least and most < high - margin)

    def means(self, eta: Floats) -> Floats:
        return self.link_function.inverse(eta[:, 0])

    def typical(self, moments: Moments) -> Floats:
        if not self.attainable[0] < moments.mean < self.attainable[1]:
            raise InputError(
                f"The link {self.link!r} gives positive means only, but the response has the mean "
                f'{moments.mean:g}. Use link="identity".'
            )
        return self.link_function.function(np.array([moments.mean]))

    def first_guess(self, response: Response, moments: Moments) -> Floats:
        guess = moments.mean + self.shrinkage(response, moments) * (response.y - moments.mean)
        low, high = self.attainable
        guess = np.where((low < guess) & (guess < high), guess, moments.mean)
        return self.link_function.function(guess)[:, None]

    def deviances(self, eta: Floats, response: Response) -> Floats:
        return response.weights * self.unit_deviances(response.y, self.means(eta))

    def reported_deviances(self, eta: Floats, response: Response) -> Floats:
        """Each row's deviance against the saturated model, with φ = 1."""
        return self.deviances(eta, response)

    def deviance(self, eta: Floats, response: Response) -> float:
        return float(self.reported_deviances(eta, response).sum())

    def derivatives(self, eta: Floats, response: Response) -> Derivatives:
        mean = self.means(eta)
        slope = self.link_function.slope(eta[:, 0], mean)
        gain = response.weights * slope / self.variance(mean)
        return Derivatives((gain * (response.y - mean))[:, None], (gain * slope)[:, None, None])

    def residuals(self, kind: str, eta: Floats, response: Response) -> Floats:
        mean = self.means(eta)
        raw, tiny = response.y - mean, np.finfo(float).tiny
        if kind == "deviance":
            return np.sign(raw) * np.sqrt(np.maximum(self.reported_deviances(eta, response), 0))
        if kind == "pearson":
            return raw * np.sqrt(response.weights) / np.sqrt(np.maximum(self.variance(mean), tiny))
        if kind == "working":
            slope = self.link_function.slope(eta[:, 0], mean)
            return raw / np.where(slope == 0, tiny, slope)
        return raw


def _checked_shape(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < np.inf:
        raise InputError(f"{name}={value!r}: use a number above 0, or None to estimate it.")
    return float(value)


def _is_fraction(values: Floats) -> Bools:
    return np.abs(values - np.round(values)) > 1e-3
