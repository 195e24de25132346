"""The settings of the optimizer."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np

from mssm_dist.arrays import Floats
from mssm_dist.errors import InputError, listing, suggestion

Smoothing: TypeAlias = Mapping[str, float] | Sequence[float] | float | None


@dataclass(frozen=True, kw_only=True)
class Control:
    """Limits and starting points of a fit.

    Parameters
    ----------
    max_iter
        The most updates of the smoothing parameters. A fit that needs more has not converged.
    tolerance
        The fit stops when REML can gain less than this from a further update.
    fixed_smoothing, start_smoothing
        Values of λ to hold, or to start from: by name as in `Model.smoothing` (some or all), as a
        list in that order, or as one number for all.
    max_steps
        The most steps of the coefficients between two updates of the smoothing parameters.
    quasi_newton, memory
        For the method "lqefs": its update, "sr1" or "bfgs", and how many steps it remembers.

    Examples
    --------
    >>> data = pd.DataFrame({"x": np.arange(30.0), "y": np.sin(np.arange(30) / 4)})
    >>> control = md.Control(fixed_smoothing={"s(x)": 2.0})
    >>> md.fit("y ~ s(x)", data, control=control).smoothing.round(6).to_dict()
    {'s(x)': 2.0}
    """

    max_iter: int = 200
    tolerance: float = 1e-6
    fixed_smoothing: Smoothing = None
    start_smoothing: Smoothing = None
    max_steps: int = 100
    quasi_newton: str = "sr1"
    memory: int = 30

    def __post_init__(self) -> None:
        for name in ("max_iter", "max_steps", "memory"):
            if not isinstance(count := getattr(self, name), Integral) or count < 1:
                raise InputError(f"{name}={count!r}: use a whole number of 1 or more.")
            object.__setattr__(self, name, int(count))
        if self.quasi_newton not in ("sr1", "bfgs"):
            raise InputError(f'quasi_newton={self.quasi_newton!r}: use "sr1" or "bfgs".')
        object.__setattr__(self, "tolerance", _positive("tolerance", self.tolerance))
        for name in ("fixed_smoothing", "start_smoothing"):
            object.__setattr__(self, name, _plain(name, getattr(self, name)))


def by_name(given: Smoothing, names: Sequence[str]) -> Floats:
    """One value for each smoothing parameter, NaN where none is given."""
    if isinstance(given, Mapping):
        for name in given:
            if name not in names:
                raise InputError(
                    f"There is no smoothing parameter {name!r}. {suggestion(name, names)}"
                )
        return np.array([given.get(name, np.nan) for name in names], dtype=float)
    if isinstance(given, Sequence) and len(given) != len(names):
        raise InputError(
            f"{len(given)} smoothing values were given, but the model has {len(names)}: "
            f"{listing(names)}. Give one for each, or give them by name."
        )
    return np.full(len(names), np.nan if given is None else given, dtype=float)


def _plain(setting: str, given: Any) -> Smoothing:
    if given is None:
        return None
    if hasattr(given, "items"):
        return {str(name): _positive(setting, value) for name, value in given.items()}
    if isinstance(given, list | tuple | np.ndarray):
        return [_positive(setting, value) for value in given]
    return _positive(setting, given)


def _positive(setting: str, value: object) -> float:
    if not isinstance(value, Real) or not 0 < float(value) < np.inf:
        raise InputError(f"{setting} has the value {value!r}. Use a finite number above 0.")
    return float(value)
