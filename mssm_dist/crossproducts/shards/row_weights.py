"""Curvature without a Hessian: weights for the rows, from differences of first derivatives."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from mssm_dist.arrays import Floats, Sparse
from mssm_dist.families.differences import natural_sizes

Score: TypeAlias = Callable[[Floats], Floats]
"""From η to the log likelihood's derivatives in η."""

_STEP, _VALUE_STEP = 1e-5, 1e-3
_LEAST_WEIGHT = 1e-10
_MATCHING_ROUNDS = 30


def safe_for_values(value: Callable[[Floats], float], eta: Floats) -> Floats:
    """For each linear predictor, a change that suits second differences of the value."""
    return _VALUE_STEP * natural_sizes(value, eta)


def safe_changes(eta: Floats, score: Floats) -> Floats:
    """For each linear predictor, a change that suits differences of the score.

    It is small beside the predictor, and beside the standard deviation of one row's estimate.
    """
    sizes = np.maximum(np.abs(eta).mean(axis=0), 1.0)
    return _STEP / np.maximum(1 / sizes, np.sqrt(np.mean(score**2, axis=0)))


def negative_derivative(function: Score, eta: Floats, change: Floats, safe: Floats) -> Floats:
    """Minus the derivative of a function of η along `change`, by a central difference."""
    length = 1 / (float(np.max(np.abs(change) / safe)) or 1.0)
    with np.errstate(all="ignore"):
        difference = function(eta - length * change) - function(eta + length * change)
    return np.where(np.isfinite(difference), difference, 0.0) / (2 * length)


def row_weights(score: Score, eta: Floats) -> Floats:
    """A positive semi-definite matrix for each row, among its linear predictors.

    All rows move at once. Where they depend on each other, random signs let that cancel out.
    """
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(eta), 1))
    safe, units = safe_changes(eta, score(eta)), np.eye(eta.shape[1])
    weights = np.stack(
        [signs * negative_derivative(score, eta, signs * unit, safe) for unit in units], axis=1
    )
    diagonals = _positive(np.einsum("ijj->ij", weights))
    if len(units) > 1:
        weights = (weights + weights.transpose(0, 2, 1)) / 2 * (1 - units)
        roots = np.sqrt(diagonals)
        lowest = np.linalg.eigvalsh(weights / roots[:, None] / roots[:, :, None])[:, 0]
        weights /= np.maximum(-lowest, 1)[:, None, None]
    np.einsum("ijj->ij", weights)[:] = diagonals
    return weights


def matching_weights(
    value: Callable[[Floats], float], eta: Floats, designs: Sequence[Sparse]
) -> Floats:
    """Without a score: weights for which X'WX has about the Hessian's diagonal.

    Each round multiplies a row's weight by the mean ratio that its columns are still off by.
    """
    weights, safe = np.ones(eta.shape), safe_for_values(value, eta)
    for parameter, design in enumerate(designs):
        wanted = np.abs(_second_differences(value, eta, design, parameter, safe[parameter]))
        squares = design * design
        totals = np.maximum(squares.sum(axis=0), np.finfo(float).tiny)
        # A column of few rows says most about each of them.
        say = 1 / totals
        heard = squares @ say
        for _ in range(_MATCHING_ROUNDS):
            reached = weights[:, parameter] @ squares
            ratios = np.divide(wanted, reached, out=np.ones(len(wanted)), where=reached > 0)
            mean = np.divide(
                squares @ (say * ratios), heard, out=np.ones(len(eta)), where=heard > 0
            )
            weights[:, parameter] *= mean
    return _positive(weights)[:, None] * np.eye(eta.shape[1])


def _second_differences(
    value: Callable[[Floats], float], eta: Floats, design: Sparse, parameter: int, safe: float
) -> Floats:
    columns, here, found = design.tocsc(), value(eta), np.zeros(design.shape[1])
    for column in np.flatnonzero(np.diff(columns.indptr)):
        run = slice(*columns.indptr[column : column + 2])
        change, length = np.zeros(eta.shape), safe / np.abs(columns.data[run]).max()
        change[columns.indices[run], parameter] = length * columns.data[run]
        found[column] = (value(eta + change) + value(eta - change) - 2 * here) / length**2
    return np.where(np.isfinite(found), found, 0.0)


def _positive(weights: Floats) -> Floats:
    sizes = np.abs(weights)
    typical = sizes.mean(axis=0)
    return np.maximum(sizes, np.where(typical > 0, _LEAST_WEIGHT * typical, 1.0))
