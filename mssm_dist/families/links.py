"""Link functions: from a mean μ to the linear predictor η, and back."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import special

from mssm_dist.arrays import Floats

_Map: TypeAlias = Callable[[Floats], Floats]


@dataclass(frozen=True)
class Link:
    """`slope` is dμ/dη, as a function of η and μ. `means` is the open range of μ."""

    function: _Map
    inverse: _Map
    slope: Callable[[Floats, Floats], Floats]
    means: tuple[float, float]


_POSITIVE, _UNIT = (0.0, np.inf), (0.0, 1.0)

LINKS = {
    "identity": Link(np.asarray, np.asarray, lambda eta, _: np.ones_like(eta), (-np.inf, np.inf)),
    "log": Link(np.log, np.exp, lambda _, mean: mean, _POSITIVE),
    "logit": Link(special.logit, special.expit, lambda eta, mu: mu * special.expit(-eta), _UNIT),
    "probit": Link(
        special.ndtri,
        special.ndtr,
        lambda eta, _: np.exp(-(eta**2) / 2) / np.sqrt(2 * np.pi),
        _UNIT,
    ),
    "cloglog": Link(
        lambda mean: np.log(-np.log1p(-mean)),
        lambda eta: -np.expm1(-np.exp(np.minimum(eta, 700))),
        lambda eta, _: np.exp(eta - np.exp(np.minimum(eta, 700))),
        _UNIT,
    ),
    "inverse": Link(np.reciprocal, np.reciprocal, lambda _, mean: -(mean**2), _POSITIVE),
    "inverse_square": Link(
        lambda mean: mean**-2.0, lambda eta: eta**-0.5, lambda _, mean: -(mean**3) / 2, _POSITIVE
    ),
    "sqrt": Link(np.sqrt, np.square, lambda eta, _: 2 * eta, _POSITIVE),
}

OTHER_SPELLINGS = {"1/mu^2": "inverse_square", "square_root": "sqrt"}
UNBOUNDED = ("identity", "log", "inverse", "inverse_square", "sqrt")
"""The links for means that may exceed 1."""
