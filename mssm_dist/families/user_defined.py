"""A user's likelihood as a family: its answers are checked, and missing derivatives supplied."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import numpy as np
from scipy import sparse

from mssm_dist.arrays import Floats, Matrix, Sparse
from mssm_dist.errors import InputError
from mssm_dist.families.differences import differences, natural_sizes
from mssm_dist.families.family import JointFamily, Moments, Quantity, Response, ResponseScale
from mssm_dist.families.likelihood import Likelihood, has_method

# About the cube and the fourth root of the rounding error, which suit central differences.
_FIRST_STEP, _SECOND_STEP = 1e-5, 3e-4


class CheckedLikelihood:
    """A user's likelihood of one response, whose results are checked for shape and finiteness.

    Its methods get copies of their arguments, so that they cannot change the fit's arrays.
    """

    def __init__(self, likelihood: Likelihood, y: Floats) -> None:
        self._likelihood, self._y = likelihood, y

    @property
    def has_score(self) -> bool:
        return has_method(self._likelihood, "gradient")

    def start(self) -> Floats:
        found = self._call("start", (self._likelihood.n_parameters,), self._y.copy())
        return self._finite("start", found)

    def value(self, eta: Floats) -> float:
        return float(self._call("log_likelihood", (), eta.copy(), self._y.copy()))

    def gradient(self, eta: Floats, designs: Sequence[Sparse]) -> Floats:
        if not self.has_score:
            steps = _FIRST_STEP * natural_sizes(self.value, eta)
            return self._finite("log_likelihood", differences(self.value, eta, designs, steps))
        score = self.score(eta)
        return np.concatenate([score[:, k] @ design for k, design in enumerate(designs)])

    def score(self, eta: Floats) -> Floats:
        return self._finite(
            "gradient", self._call("gradient", eta.shape, eta.copy(), self._y.copy())
        )

    def expected(self, eta: Floats) -> None:
        return None

    def information(self, eta: Floats, designs: Sequence[Sparse]) -> Matrix:
        if has_method(self._likelihood, "information"):
            shape = (sum(design.shape[1] for design in designs),) * 2
            copies = [design.copy() for design in designs]
            found = self._call("information", shape, eta.copy(), self._y.copy(), copies)
            found = self._finite("information", found)
        else:
            steps = _SECOND_STEP * natural_sizes(self.value, eta)
            found = -differences(lambda at: self.gradient(at, designs), eta, designs, steps)
        return (found + found.T) / 2

    def _call(self, method: str, shape: tuple[int, ...], *arguments: Any) -> Any:
        try:
            with np.errstate(all="ignore"):
                found = getattr(self._likelihood, method)(*arguments)
        except (OSError, np.linalg.LinAlgError) as error:
            # The fit would take these for a failure of its own.
            raise RuntimeError(f"{self._named(method)} raised {error!r}") from error
        values = sparse.csr_array(found) if sparse.issparse(found) else np.asarray(found)
        if values.dtype.kind not in "fiu" or values.shape != shape:
            wanted = f"an array of shape {shape}" if shape else "one number, the sum over the rows"
            given = f"the shape {values.shape}" if values.shape else repr(found)
            raise InputError(f"{self._named(method)} must return {wanted}, but returned {given}.")
        return values.astype(float)

    def _finite(self, method: str, values: Matrix) -> Matrix:
        if not np.isfinite(values.data if sparse.issparse(values) else values).all():
            raise InputError(
                f"{self._named(method)} gives values that are not finite. Work with logarithms, "
                "give the class a method start(y) if linear predictors of 0 do not suit y, and "
                "keep any spread above a small floor."
            )
        return values

    def _named(self, method: str) -> str:
        return f"{type(self._likelihood).__name__}.{method}()"


@dataclass(frozen=True, kw_only=True)
class UserFamily(JointFamily):
    """A stored model keeps the `path` of the user's class as text, and never imports it."""

    path: str
    n_parameters: int = 1
    sums_over_rows: bool = False
    has_information: bool = False
    likelihood: Likelihood | None = field(default=None, init=False, compare=False, repr=False)
    name = "likelihood"
    residual_kinds = ()
    is_user_defined = True

    @staticmethod
    def of(likelihood: Likelihood) -> "UserFamily":
        kind, count = type(likelihood), likelihood.n_parameters
        if not has_method(likelihood, "log_likelihood"):
            raise InputError(f"{kind.__name__} has no method log_likelihood(self, eta, y). Add it.")
        if not isinstance(count, Integral) or count < 1:
            raise InputError(f"{kind.__name__}.n_parameters is {count!r}. Use 1, 2 or more.")
        family = UserFamily(
            path=f"{kind.__module__}:{kind.__qualname__}",
            n_parameters=int(count),
            sums_over_rows=bool(likelihood.sums_over_rows),
            has_information=has_method(likelihood, "information"),
        )
        object.__setattr__(family, "likelihood", likelihood)
        return family

    @property
    def methods(self) -> tuple[str, ...]:
        return ("newton", "lqefs") if self.has_information else ("lqefs", "newton")

    @property
    def title(self) -> str:
        return self.path

    @property
    def lacks_code(self) -> bool:
        return self.likelihood is None

    def link_name(self, parameter: int) -> None:
        return None

    def quantity(self, response: Quantity, parameter: int, classes: Sequence[str]) -> Quantity:
        return Quantity(f"linear predictor {parameter}")

    def given(self, response: Response) -> CheckedLikelihood:
        if self.likelihood is None:
            raise InputError(
                f"A stored model does not hold the code of {self.path}. Give an instance of it."
            )
        return CheckedLikelihood(self.likelihood, response.y)

    def averages(self, response: Response) -> Floats:
        return self.given(response).start()

    def typical(self, moments: Moments) -> Floats:
        return np.array(moments.averages)

    def response_scale(self, parameter: int) -> ResponseScale:
        raise InputError(
            'Only you know the links of your own likelihood. Use type="link", and transform the '
            "columns fit, lower and upper."
        )

    def means(self, eta: Floats) -> Floats:
        """The linear predictors."""
        return eta[:, 0] if self.n_parameters == 1 else eta

    def residuals(self, kind: str, eta: Floats, response: Response) -> Floats:
        raise InputError("Your own likelihood has no residuals. Compute them from fitted().")

    def deviance(self, eta: Floats, response: Response) -> float:
        return -2 * self.given(response).value(eta)

    def null_deviance(self, eta: Floats, constant: Floats, response: Response) -> float:
        return np.nan
