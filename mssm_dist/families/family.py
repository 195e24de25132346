"""What a fit needs of any distribution. Linear predictors η have shape (n_rows, n_parameters)."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from mssm_dist.arrays import Bools, Floats


@dataclass(frozen=True, eq=False)
class Response:
    """The values of some rows, and their prior weights."""

    y: Floats
    weights: Floats


@dataclass(frozen=True)
class Moments:
    """The weighted mean and standard deviation of the whole response."""

    mean: float
    sd: float


@dataclass(frozen=True, eq=False)
class Derivatives:
    """Of each row's log likelihood in η, at unit scale.

    `score` is shaped as η. `information` is (n_rows, n_parameters, n_parameters).
    """

    score: Floats
    information: Floats


class Family(ABC):
    """A *shape* is a parameter that all rows share, such as θ. Shapes move as logarithms."""

    name: ClassVar[str]
    n_parameters: int = 1
    methods: ClassVar[tuple[str, ...]] = ("pql", "pirls")
    """The default comes first."""
    has_scale: ClassVar[bool] = False
    """Whether the variance has a factor φ that must be estimated."""
    is_discrete: ClassVar[bool] = False
    """Whether a row can have likelihood 1, so that coefficients can run off to infinity."""
    takes_classes: ClassVar[bool] = False
    """Whether the response may be a factor, with one level more than there are predictors."""
    support: ClassVar[str] = "finite"
    """Completes the sentence "The response must be ..."."""

    def is_outside(self, y: Floats) -> Bools:
        """Where the response breaks the rule in `support`."""
        return ~np.isfinite(y)

    def is_fractional(self, response: Response) -> Bools:
        """Where what should be a count is not a whole number."""
        return np.zeros(len(response.y), dtype=bool)

    @abstractmethod
    def typical(self, moments: Moments) -> Floats:
        """A value of each linear predictor that suits the response as a whole."""

    @abstractmethod
    def first_guess(self, response: Response, moments: Moments) -> Floats:
        """η for each row, from which the first working model is made."""

    @abstractmethod
    def deviances(self, eta: Floats, response: Response) -> Floats:
        """−2 times each row's log likelihood at unit scale, less a term that is free of η."""

    @abstractmethod
    def derivatives(self, eta: Floats, response: Response) -> Derivatives: ...

    @abstractmethod
    def log_likelihoods(self, eta: Floats, response: Response, scale: float) -> Floats: ...

    @abstractmethod
    def means(self, eta: Floats) -> Floats:
        """The fitted values."""

    @abstractmethod
    def residuals(self, kind: str, eta: Floats, response: Response) -> Floats: ...

    def allows(self, eta: Floats) -> bool:
        """Whether every row's distribution exists."""
        return True

    @property
    def steady_information(self) -> float | None:
        """Each row's information for a prior weight of 1, if that does not depend on η."""
        return None

    def pearson_sums(self, eta: Floats, response: Response) -> Floats:
        """With `has_scale`: Pearson's statistic, and the sum of Fletcher's V'(μ)(y − μ)/V(μ)."""
        return np.zeros(2)

    def n_mistaken(self, eta: Floats, response: Response) -> int:
        """With `is_discrete`: the rows that are not wholly of their most likely class."""
        return len(eta)

    @property
    def shapes(self) -> Floats:
        """NaN for a shape that is yet to be estimated."""
        return np.empty(0)

    def with_shapes(self, shapes: Floats) -> Self:
        return self

    def shape_ranges(self, moments: Moments) -> Floats:
        """A row for each shape: its lowest value, its start, and its highest."""
        return np.empty((0, 3))

    def shape_scores(self, eta: Floats, response: Response) -> Floats:
        """Two rows of slopes in the shapes: of the log likelihood, and of Σ log information."""
        return np.empty((2, 0))
