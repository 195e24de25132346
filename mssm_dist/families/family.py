"""What a fit needs of any distribution. Linear predictors η have shape (n_rows, n_parameters)."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Protocol, Self

import numpy as np

from mssm_dist.arrays import Bools, Floats, Matrix, Sparse
from mssm_dist.errors import InputError
from mssm_dist.families.links import LINKS, Link


@dataclass(frozen=True, eq=False)
class Response:
    """The values of some rows, their prior weights and, for times, 1 where the event was seen."""

    y: Floats
    weights: Floats
    event: Floats | None = None


@dataclass(frozen=True, eq=False)
class Moments:
    """The weighted mean and standard deviation of the response, and the family's own means."""

    mean: float
    sd: float
    averages: Sequence[float] = ()


@dataclass(frozen=True, eq=False)
class Derivatives:
    """The score and information of each row's log likelihood in η, at unit scale.

    `score` is shaped as η. `information` is (n_rows, n_parameters, n_parameters).
    """

    score: Floats
    information: Floats


@dataclass(frozen=True)
class ResponseScale:
    """The link of one parameter, and the open range of the values that it can take."""

    link: Link
    attainable: tuple[float, float]

    @property
    def predictor_range(self) -> tuple[float, float]:
        with np.errstate(divide="ignore"):
            low, high = np.sort(self.link.function(np.array(self.attainable)))
        return float(low), float(high)


class Quantity(NamedTuple):
    """The name and unit under which tables and plots show a fitted parameter."""

    name: str
    unit: str | None = None


class Family(ABC):
    """The base class of all families. Each says here what it is and what it can do.

    A *shape* is a parameter that all rows share, such as the θ of the negative binomial. Shapes
    are estimated on a scale on which a step of 1 is large but safe, as a rule their logarithm.

    To add a family, subclass `MeanFamily` (one linear predictor), `RowFamily` (several) or
    `JointFamily` (dependent rows) as a frozen dataclass, and export it in `__init__.py`. Fits,
    jobs and stores then find it by its `name`.
    """

    name: ClassVar[str]
    n_parameters: int = 1
    sums_over_rows: bool = True
    has_scale: ClassVar[bool] = False
    """Whether the variance has a factor φ that must be estimated."""
    has_likelihood: ClassVar[bool] = True
    """False for a quasi-family, whose `log_likelihoods` serve only for REML."""
    is_discrete: ClassVar[bool] = False
    """Whether a row can have likelihood 1, so that coefficients can run off to infinity."""
    takes_classes: ClassVar[bool] = False
    """Whether the response may be a factor, with `n_probabilities` levels."""
    has_ordered_classes: ClassVar[bool] = False
    """Whether the classes have an order. They then count from 1, and may be any number."""
    support: ClassVar[str] = "finite"
    """Completes the sentence "The response must be ..."."""
    residual_kinds: ClassVar[tuple[str, ...]] = ("deviance", "pearson", "response", "working")
    checked_residuals: ClassVar[str] = "pearson"
    """The kind that `Model.check` examines."""
    has_heavy_tails: ClassVar[bool] = False
    overdispersion_remedy: ClassVar[str | None] = None
    """The advice for overdispersion, in families whose mean fixes their variance."""
    takes_failures: ClassVar[bool] = False
    """Whether the response may be cbind(successes, failures)."""
    has_independent_rows: ClassVar[bool] = False
    has_one_mean: ClassVar[bool] = False
    """Whether a link turns its one linear predictor into the mean, or a latent one."""
    models_spread: ClassVar[bool] = False
    floor: float | None = None
    """The least spread, where the spread has a formula."""
    has_baseline: ClassVar[bool] = False
    """Whether the response is a censored time, whose hazard has a free baseline."""
    couples_predictors: ClassVar[bool] = False
    """Whether the means are chances of classes, which `log_odds` gives from all predictors."""
    is_user_defined: ClassVar[bool] = False
    ridges: ClassVar[tuple[float, ...]] = (1.0,)
    """The regularizations of the Hessian that Newton's method tries, from the weakest on."""

    @property
    def methods(self) -> tuple[str, ...]:
        """The fitting methods that suit the family. The first is the default for large models."""
        if not self.has_one_mean:
            return "newton", "pql", "pirls", "lqefs"
        has_only_coefficients = not (self.has_scale or len(self.shapes))
        return ("pql", "pirls", "newton", "laplace", *["lqefs"] * has_only_coefficients)

    @property
    def title(self) -> str:
        return self.name

    @property
    def likelihood_kind(self) -> str:
        """Only likelihoods of one kind can be compared."""
        return "a probability" if self.is_discrete else "a density"

    @property
    def n_probabilities(self) -> int:
        """With `takes_classes`, the number of classes, or 0 if the response is yet to tell."""
        return self.n_parameters + 1

    @property
    def scale_among_shapes(self) -> float:
        """φ, if it is estimated as a shape. The fit then runs as if the scale were known."""
        return 1.0

    @property
    def lacks_code(self) -> bool:
        """Whether this is a user's likelihood that was read from a store."""
        return False

    @property
    def is_log_hazard(self) -> bool:
        return self.has_baseline

    def with_link(self, link: object) -> Self:
        raise InputError(f"The family {self.name!r} has no choice of link. Leave link out.")

    @abstractmethod
    def link_name(self, parameter: int) -> str | None:
        """The link of one parameter, or None for a user's own likelihood."""

    def quantity(self, response: Quantity, parameter: int, classes: Sequence[str]) -> Quantity:
        """What a parameter is called on the scale of the response."""
        return response

    def link_quantity(self, response: Quantity, parameter: int, classes: Sequence[str]) -> Quantity:
        mean, link = self.quantity(response, parameter, classes), self.link_name(parameter)
        return mean if link in (None, "identity") else Quantity(f"{link} {mean.name}")

    def response_scale(self, parameter: int) -> ResponseScale:
        link = LINKS[str(self.link_name(parameter))]
        return ResponseScale(link, link.means)

    def log_odds(self, eta: Floats, of_class: int) -> tuple[Floats, Floats]:
        """The log odds of one class against all others, and their derivatives in η."""
        raise NotImplementedError

    def with_formulas(self, count: int) -> Self:
        """This family for `count` formulas. Most have a fixed number, and stay as they are."""
        return self

    def for_fitting(self, moments: Moments, has_constant: bool) -> "Family":
        """This family with what only the response can tell, in the form that is fitted best."""
        return self

    def as_reported(self) -> tuple["Family", float]:
        """The usual form of a family from `for_fitting`, and what that adds to η."""
        return self, 0.0

    def is_outside(self, y: Floats) -> Bools:
        """Where the response breaks the rule in `support`."""
        return ~np.isfinite(y)

    def is_fractional(self, response: Response) -> Bools:
        """Where what should be a count is not a whole number."""
        return np.zeros(len(response.y), dtype=bool)

    def averages(self, response: Response) -> Floats:
        """Weighted means over the rows, which come back in `Moments`."""
        return np.empty(0)

    @abstractmethod
    def typical(self, moments: Moments) -> Floats:
        """A value of each linear predictor that suits the response as a whole."""

    @abstractmethod
    def means(self, eta: Floats) -> Floats:
        """The fitted values."""

    @abstractmethod
    def residuals(self, kind: str, eta: Floats, response: Response) -> Floats: ...

    def deviance(self, eta: Floats, response: Response) -> float:
        """The deviance that a model reports."""
        return float(np.sum(self.residuals("deviance", eta, response) ** 2))

    def null_deviance(self, eta: Floats, constant: Floats, response: Response) -> float | None:
        """The deviance at `constant`, which is the offsets plus the typical values.

        A family returns None if the fit must search for the best constant.
        """
        return self.deviance(constant, response)

    def pearson_sums(self, eta: Floats, response: Response) -> Floats:
        """With `has_scale`: Pearson's statistic, and the sum of Fletcher's V'(μ)(y − μ)/V(μ)."""
        return np.zeros(2)

    def n_mistaken(self, eta: Floats, response: Response) -> int:
        """For a discrete family, the number of misclassified rows. Zero suggests separation."""
        return len(eta)

    @property
    def steady_information(self) -> float | None:
        """Each row's information for a prior weight of 1, if that does not depend on η."""
        return None

    @property
    def shapes(self) -> Floats:
        """The logarithms of the shapes, with NaN for one that is yet to be estimated."""
        return np.empty(0)

    def with_shapes(self, shapes: Floats) -> Self:
        return self

    def shape_ranges(self, moments: Moments) -> Floats:
        """A row for each shape: its lowest value, its start, and its highest."""
        return np.empty((0, 3))

    def limit_warning(self, at_limit: Bools) -> str | None:
        """A warning, if one is due, given which estimated shapes ended at a limit."""
        return None


class RowFamily(Family):
    """Independent rows, each with derivatives of its own."""

    has_independent_rows = True

    def first_guess(self, response: Response, moments: Moments) -> Floats:
        """η for each row, from which the first working model is made."""
        return np.tile(self.typical(moments), (len(response.y), 1))

    def deviances(self, eta: Floats, response: Response) -> Floats:
        """−2 times each row's log likelihood at unit scale, less a term that is free of η."""
        return -2 * self.log_likelihoods(eta, response, 1.0)

    @abstractmethod
    def derivatives(self, eta: Floats, response: Response) -> Derivatives:
        """Each row's score and expected (Fisher) information."""

    def observed_information(
        self, eta: Floats, response: Response, expected: Derivatives
    ) -> Floats:
        """Minus the Hessian of each row. A ridge r takes 1 − r of it, and r of the expected one."""
        return expected.information

    @abstractmethod
    def log_likelihoods(self, eta: Floats, response: Response, scale: float) -> Floats: ...

    def allows(self, eta: Floats) -> bool:
        """Whether every row's distribution exists."""
        return True

    def shape_scores(self, eta: Floats, response: Response) -> Floats:
        """Two rows of slopes in the shapes: of the log likelihood, and of Σ log information."""
        return np.empty((2, 0))


class Joint(Protocol):
    """The log likelihood of one response, with a model matrix for each linear predictor."""

    @property
    def has_score(self) -> bool: ...

    def value(self, eta: Floats) -> float: ...

    def score(self, eta: Floats) -> Floats:
        """The derivatives in η."""

    def expected(self, eta: Floats) -> Floats | None:
        """For a partial likelihood, each row's expected number of events."""

    def gradient(self, eta: Floats, designs: Sequence[Sparse]) -> Floats:
        """The derivatives in the coefficients."""

    def information(self, eta: Floats, designs: Sequence[Sparse]) -> Matrix:
        """Minus the Hessian in the coefficients."""


class JointFamily(Family):
    """A likelihood of all rows at once. A ridge r adds r times the Hessian's typical diagonal."""

    ridges = (0.0, 1e-6, 1e-4, 1e-2, 0.1, 1.0, 10.0, 1e3, 1e6)

    @property
    def methods(self) -> tuple[str, ...]:
        return "newton", "lqefs"

    @abstractmethod
    def given(self, response: Response) -> Joint: ...
