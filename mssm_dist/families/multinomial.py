"""The multinomial family: a response that falls into one of several unordered classes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from mssm_dist.arrays import Bools, Floats
from mssm_dist.errors import InputError
from mssm_dist.families.family import Derivatives, Moments, Quantity, Response, RowFamily


@dataclass(frozen=True, kw_only=True)
class Multinomial(RowFamily):
    """The multinomial distribution, for a response in one of several unordered classes.

    The response is a factor, or numbers the classes from 0. Counting from 0, formula k gives the
    log odds of class k + 1 against class 0.

    Parameters
    ----------
    n_parameters
        One less than the number of classes. The default, 0, takes the number of formulas.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> x = rng.uniform(size=300)
    >>> y = rng.binomial(2, 0.2 + 0.6 * x)
    >>> data = pd.DataFrame({"x": x, "y": y})
    >>> model = md.fit(["y ~ s(x, k=5)", "~ x"], data, md.families.Multinomial())
    >>> model.family.n_parameters
    2
    """

    n_parameters: int = 0
    name = "multinomial"
    is_discrete = True
    takes_classes = True
    couples_predictors = True
    support = "a factor, or a whole number from 0 to the number of formulas"
    residual_kinds = ("deviance",)

    def with_formulas(self, count: int) -> Self:
        return replace(self, n_parameters=self.n_parameters or count)

    def is_outside(self, y: Floats) -> Bools:
        return ~np.isin(y, np.arange(self.n_parameters + 1))

    def averages(self, response: Response) -> Floats:
        return response.weights @ self._indicators(response) / response.weights.sum()

    def typical(self, moments: Moments) -> Floats:
        shares = np.array(moments.averages)
        if not shares.all():
            raise InputError(
                f"The response has no row of class {np.argmin(shares)}, but {self.n_parameters} "
                f"formulas make the classes 0 to {self.n_parameters}. Number the classes from 0 "
                "without gaps, and give one formula less than there are classes."
            )
        return np.log(shares[1:] / shares[0])

    def link_name(self, parameter: int) -> str:
        return "logit"

    def quantity(self, response: Quantity, parameter: int, classes: Sequence[str]) -> Quantity:
        own = classes[parameter + 1] if classes else parameter + 1
        return Quantity(f"P({response.name} = {own})")

    def link_quantity(self, response: Quantity, parameter: int, classes: Sequence[str]) -> Quantity:
        names = classes or range(self.n_parameters + 1)
        return Quantity(f"log odds of {names[parameter + 1]} to {names[0]}")

    def means(self, eta: Floats) -> Floats:
        """A column of probabilities for each class."""
        return special.softmax(_with_reference(eta), axis=1)

    def log_odds(self, eta: Floats, of_class: int) -> tuple[Floats, Floats]:
        others = _with_reference(eta)
        own, others[:, of_class] = others[:, of_class].copy(), -np.inf
        slopes = -special.softmax(others, axis=1)
        slopes[:, of_class] = 1
        return own - special.logsumexp(others, axis=1), slopes[:, 1:]

    def log_likelihoods(self, eta: Floats, response: Response, scale: float) -> Floats:
        logs = special.log_softmax(_with_reference(eta), axis=1)
        return response.weights * logs[np.arange(len(eta)), response.y.astype(int)]

    def derivatives(self, eta: Floats, response: Response) -> Derivatives:
        probabilities, weights = self.means(eta)[:, 1:], response.weights[:, None]
        score = weights * (self._indicators(response)[:, 1:] - probabilities)
        spread = np.eye(self.n_parameters) - probabilities[:, None, :]
        return Derivatives(score, (weights * probabilities)[:, :, None] * spread)

    def residuals(self, kind: str, eta: Floats, response: Response) -> Floats:
        """As in mgcv, positive where the row is of its most likely class."""
        size = np.sqrt(np.maximum(self.deviances(eta, response), 0))
        return np.where(_with_reference(eta).argmax(axis=1) == response.y, size, -size)

    def n_mistaken(self, eta: Floats, response: Response) -> int:
        return int(np.sum(_with_reference(eta).argmax(axis=1) != response.y))

    def _indicators(self, response: Response) -> Bools:
        return response.y[:, None] == np.arange(self.n_parameters + 1)


def _with_reference(eta: Floats) -> Floats:
    return np.column_stack([np.zeros(len(eta)), eta])
