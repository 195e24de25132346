"""Step control for the coefficients: how far to go towards the working model's solution."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mssm_dist.arrays import Floats
from mssm_dist.crossproducts.shards.probe import Probe

_HALVINGS = 30
_LONGEST_SHARE = 3.0
_LONGEST_LEAP = 10.0


@dataclass(frozen=True)
class Step:
    """The `share` of the way to go, and the fall in penalized deviance that it brings.

    `decrement` is the fall that the working model promised for the whole way.
    """

    share: float
    gain: float
    decrement: float
    leaves_range: bool


def search_line(
    probe: Callable[[Floats], Probe], direction: Floats, mixed: float, square: float
) -> Step:
    """Halve the step until the penalized deviance falls. `mixed` is Δ'Sβ, and `square` Δ'SΔ.

    Expected information can misjudge the curvature, and then a parabola finds a better length.
    """
    whole = probe(direction)
    decrement, leaves_range = abs(whole.curvature + square), not np.isfinite(whole.change)

    def gain_at(share: float) -> float:
        change = whole.change if share == 1 else probe(share * direction).change
        return -(change + share * (2 * mixed + share * square))

    for share in 0.5 ** np.arange(_HALVINGS):
        if (gain := gain_at(share)) > 0:
            break
        if np.isfinite(gain) and share * decrement < 1e-14:
            return Step(0.0, 0.0, decrement, leaves_range)
    else:
        return Step(0.0, 0.0, decrement, leaves_range)
    curvature = (2 * share * decrement - gain) / share**2
    vertex = min(decrement / curvature, _LONGEST_SHARE) if curvature > 0 else _LONGEST_SHARE
    if not 0.75 < vertex / share < 1.5 and (further := gain_at(vertex)) > gain:
        share, gain = vertex, further
    return Step(float(share), float(gain), decrement, leaves_range)


def search_plane(
    gain_of: Callable[[Floats], float], move: Floats, gain: float, slope: float, last: Floats
) -> Floats:
    """A better move than `move`, from the plane that it spans with the `last` one.

    Where rows lie far out in a heavy tail, the expected information overstates their curvature many
    times, and scoring zigzags. The top of a quadratic on this plane is a conjugate-gradient step.
    `gain` is that of `move`, and `slope` the gain's slope along it.
    """
    ahead, behind, both = gain_of(last), gain_of(-last), gain_of(move + last)
    if not np.isfinite([ahead, behind, both]).all():
        return move
    mixed = gain + ahead - both
    values, vectors = np.linalg.eigh([[2 * (slope - gain), mixed], [mixed, -ahead - behind]])
    along = [slope, (ahead - behind) / 2] @ vectors / np.maximum(np.abs(values), 1e-30)
    shares = vectors @ np.clip(along, -_LONGEST_LEAP, _LONGEST_LEAP)
    for part in (1, 1 / 3):
        leap = move + part * ((shares[0] - 1) * move + shares[1] * last)
        if gain_of(leap) > gain:
            return leap
    return move
