"""The ordinal family: a latent logistic variable, which cuts divide into ordered classes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, Self

import numpy as np
from scipy import special

from mssm_dist.arrays import Bools, Floats, Ints
from mssm_dist.errors import InputError
from mssm_dist.families.family import Derivatives, Moments, Quantity, Response, RowFamily

_MOST_CLASSES = 101
_FIRST_CUT = -1.0
_WIDEST_GAP = 200.0


@dataclass(frozen=True, kw_only=True)
class Ordinal(RowFamily):
    """The proportional odds model, for a response in ordered classes, such as a rating.

    The linear predictor is the mean of a latent logistic variable, and a row's class is the
    interval between two cuts in which that variable falls (McCullagh, 1980, Journal of the Royal
    Statistical Society B 42, 109). The response is an ordered factor, or numbers the classes
    from 1.

    Parameters
    ----------
    n_classes
        The number of classes. None takes it from the response.
    cuts
        The rising cuts between the classes. None estimates them, with the first at −1.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> x = rng.uniform(size=300)
    >>> y = 1 + np.digitize(rng.logistic(3 * np.sin(3 * x)), [0, 2, 3])
    >>> data = pd.DataFrame({"x": x, "y": y})
    >>> model = md.fit("y ~ s(x, k=5)", data, md.families.Ordinal())
    >>> model.family.cuts[0], model.fitted().shape
    (-1.0, (300, 4))
    """

    n_classes: int | None = None
    cuts: tuple[float, ...] | None = None
    name = "ordinal"
    has_one_mean = True
    is_discrete = True
    takes_classes = True
    has_ordered_classes = True
    couples_predictors = True
    support = (
        f"an ordered factor, or a whole number from 1 to the number of classes, {_MOST_CLASSES} at "
        "most (for other numbers, write ordered() around the response)"
    )
    residual_kinds = ("deviance", "response", "working")
    checked_residuals = "deviance"

    def __post_init__(self) -> None:
        count: Any = self.n_classes
        if self.cuts is not None:
            object.__setattr__(self, "cuts", _checked_cuts(self.cuts))
            if count not in (None, len(self.cuts) + 1):
                raise InputError(f"n_classes={count!r} does not suit these cuts. Leave it out.")
            count = len(self.cuts) + 1
        if count is None:
            return
        if not (isinstance(count, Integral) and 2 <= int(count) <= _MOST_CLASSES):
            raise InputError(f"n_classes={count!r}: use a whole number from 2 to {_MOST_CLASSES}.")
        object.__setattr__(self, "n_classes", int(count))

    @property
    def n_probabilities(self) -> int:
        return self.n_classes or 0

    def link_name(self, parameter: int) -> str:
        return "logit"

    def quantity(self, response: Quantity, parameter: int, classes: Sequence[str]) -> Quantity:
        own = classes[parameter + 1] if classes else parameter + 2
        return Quantity(f"P({response.name} = {own})")

    def link_quantity(self, response: Quantity, parameter: int, classes: Sequence[str]) -> Quantity:
        return Quantity(f"latent {response.name}")

    def is_outside(self, y: Floats) -> Bools:
        return ~np.isin(y, np.arange(1, (self.n_classes or _MOST_CLASSES) + 1))

    def averages(self, response: Response) -> Floats:
        """The share of each possible class, so that all parts of the rows give as many."""
        weights = np.where(self.is_outside(response.y), 0, response.weights)
        codes = np.clip(np.nan_to_num(response.y), 1, _MOST_CLASSES).astype(int) - 1
        return np.bincount(codes, weights, _MOST_CLASSES) / response.weights.sum()

    def for_fitting(self, moments: Moments, has_constant: bool) -> "Ordinal":
        if self.cuts is not None:
            return self
        logits = self._cumulative_logits(moments)
        pivot = int(np.argmin(np.abs(logits))) if has_constant else 0
        place = _FIRST_CUT + logits[pivot] - logits[0]
        return _Pivoted(n_classes=len(logits) + 1, pivot=pivot, place=float(place))

    def typical(self, moments: Moments) -> Floats:
        shares = self._shares(moments)
        if self.cuts is None:
            return np.array([_FIRST_CUT - special.logit(shares[0])])
        return np.array([shares @ np.convolve(np.pad(self.cuts, 1, "edge"), [0.5, 0.5], "valid")])

    def means(self, eta: Floats) -> Floats:
        """A column of probabilities for each class."""
        return np.exp(self._log_probabilities(eta, np.arange(self.n_probabilities)))

    def log_odds(self, eta: Floats, of_class: int) -> tuple[Floats, Floats]:
        low, high = self._bounds(eta[:, 0], of_class)
        below, above = special.log_expit(low), special.log_expit(-high)
        own, others = self._log_probabilities(eta[:, 0], of_class), np.logaddexp(below, above)
        slopes = np.exp(below - others) - np.exp(above - others)
        return own - others, slopes[:, None]

    def log_likelihoods(self, eta: Floats, response: Response, scale: float) -> Floats:
        return response.weights * self._log_probabilities(eta[:, 0], _codes(response))

    def derivatives(self, eta: Floats, response: Response) -> Derivatives:
        """With the observed information, as in mgcv. It is positive, since the law is logistic."""
        low, high = self._bounds(eta[:, 0], _codes(response))
        score = response.weights * (special.expit(low) - special.expit(-high))
        information = response.weights * (_density(low) + _density(high))
        return Derivatives(score[:, None], information[:, None, None])

    def residuals(self, kind: str, eta: Floats, response: Response) -> Floats:
        """A "response" residual is the class, less the one in whose interval η lies."""
        if kind == "response":
            return response.y - 1 - np.searchsorted(self._edges[1:-1], eta[:, 0])
        if kind == "working":
            found = self.derivatives(eta, response)
            return found.score[:, 0] / np.maximum(found.information[:, 0, 0], np.finfo(float).tiny)
        low, high = self._bounds(eta[:, 0], _codes(response))
        return np.copysign(np.sqrt(np.maximum(self.deviances(eta, response), 0)), low + high)

    def null_deviance(self, eta: Floats, constant: Floats, response: Response) -> None:
        return None

    def n_mistaken(self, eta: Floats, response: Response) -> int:
        return int(np.count_nonzero(self.residuals("response", eta, response)))

    @property
    def shapes(self) -> Floats:
        """The logarithms of the gaps between the cuts."""
        if self.cuts is None:
            return np.full((self.n_classes or 3) - 2, np.nan)
        return np.log(np.diff(self.cuts))

    def with_shapes(self, shapes: Floats) -> Self:
        cuts, (held, place) = np.cumsum([0, *np.exp(shapes)]), self._held_cut
        return replace(self, cuts=_rounded(cuts - cuts[held] + place))

    def shape_ranges(self, moments: Moments) -> Floats:
        if self.cuts is not None:
            return np.tile(self.shapes[:, None], 3)
        start = np.log(np.diff(self._cumulative_logits(moments)))
        return np.column_stack([start - 5, start, np.full(len(start), np.log(_WIDEST_GAP))])

    def limit_warning(self, at_limit: Bools) -> str | None:
        if not at_limit.any():
            return None
        return (
            "Separation: the predictors tell some classes apart without fail, so the cuts have no "
            "finite best values, and the standard errors mean little. Check that no term is made "
            "from the response."
        )

    def shape_scores(self, eta: Floats, response: Response) -> Floats:
        codes, size = _codes(response), len(self._edges)
        low, high = self._bounds(eta[:, 0], codes)
        of_width = 1 / np.expm1(np.diff(self._edges))[codes]
        information = np.maximum(_density(low) + _density(high), np.finfo(float).tiny)
        of_low = -response.weights * (special.expit(low) + of_width)
        of_high = response.weights * (special.expit(-high) + of_width)
        of_information = [-np.tanh(end / 2) * _density(end) / information for end in (low, high)]
        by_edge = np.array(
            [
                np.bincount(codes, lower, size) + np.bincount(codes + 1, upper, size)
                for lower, upper in ((of_low, of_high), of_information)
            ]
        )
        # A gap moves the cuts on its far side from the one that is held.
        moves = np.tri(size - 2, size - 3, -1)
        return by_edge[:, 1:-1] @ (moves - moves[self._held_cut[0]]) * np.exp(self.shapes)

    @property
    def _held_cut(self) -> tuple[int, float]:
        """Which cut stays while the gaps change, and where."""
        return 0, self.cuts[0] if self.cuts else _FIRST_CUT

    @property
    def _edges(self) -> Floats:
        return np.array([-np.inf, *(self.cuts or ()), np.inf])

    def _bounds(self, eta: Floats, codes: Ints | int) -> tuple[Floats, Floats]:
        """The ends of each class's interval, less η."""
        return self._edges[codes] - eta, self._edges[codes + 1] - eta

    def _log_probabilities(self, eta: Floats, codes: Ints | int) -> Floats:
        """F(high) − F(low) is F(high) F(−low) (1 − exp(low − high)), which loses no digits."""
        low, high = self._bounds(eta, codes)
        of_width = np.log(-np.expm1(-np.diff(self._edges)))
        return special.log_expit(high) + special.log_expit(-low) + of_width[codes]

    def _cumulative_logits(self, moments: Moments) -> Floats:
        return special.logit(np.cumsum(self._shares(moments))[:-1])

    def _shares(self, moments: Moments) -> Floats:
        shares = np.array(moments.averages)
        shares = shares[: self.n_classes or np.flatnonzero(shares)[-1] + 1]
        if self.cuts is None and not shares.all():
            raise InputError(
                f"The response has no row of class {np.argmin(shares) + 1} of {len(shares)}, whose "
                "cut then cannot be estimated. Number the classes from 1 without gaps, or write "
                "ordered() around the response and leave n_classes out."
            )
        return shares


@dataclass(frozen=True, kw_only=True)
class _Pivoted(Ordinal):
    """The same model with the cut `pivot` held at `place`, and the constant moved to suit.

    Cuts and coefficients are updated in turn. If a rare first class alone tied the other cuts to
    the constant, that would take hundreds of turns. The cut nearest the median takes a few.
    """

    pivot: int
    place: float

    @property
    def _held_cut(self) -> tuple[int, float]:
        return self.pivot, self.place

    def as_reported(self) -> tuple[Ordinal, float]:
        if self.cuts is None:
            return Ordinal(n_classes=self.n_classes), 0.0
        shift = _FIRST_CUT - self.cuts[0]
        return Ordinal(cuts=_rounded(np.add(self.cuts, shift))), shift


def _rounded(cuts: Floats) -> tuple[float, ...]:
    """So that given cuts come back as they were typed."""
    return tuple(np.round(cuts, 13).tolist())


def _checked_cuts(given: Any) -> tuple[float, ...]:
    try:
        cuts = np.array(given, dtype=float)
    except (TypeError, ValueError):
        cuts = np.empty(0)
    if not (cuts.ndim == 1 and len(cuts) and np.isfinite(cuts).all() and all(np.diff(cuts) > 0)):
        raise InputError(f"cuts={given!r}: use a list of rising numbers, or None to estimate them.")
    return tuple(cuts.tolist())


def _codes(response: Response) -> Ints:
    return response.y.astype(int) - 1


def _density(x: Floats) -> Floats:
    return special.expit(x) * special.expit(-x)
