"""The conditional AIC's degrees of freedom, with the paper's corrections for an uncertain λ."""

from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np
from scipy import special

from mssm_dist.arrays import Floats
from mssm_dist.errors import InputError
from mssm_dist.fitting.reml import SolvedEvaluation
from mssm_dist.fitting.uncertainty import Uncertainty

CORRECTIONS = ("none", "bound", "pql", "mc", "importance")

Refit: TypeAlias = Callable[[Floats], tuple[float, Floats]]
"""For given log λ, the true model's REML criterion and its coefficients."""

# A term that is shrunk to nothing changes the fit by less than convergence does. This token price
# lets the simpler of two such models win, and not whichever rounding favours.
_PRICE_OF_INFINITY = 0.01
# atanh of a correlation beyond which a draw would only lose digits.
_NEARLY_PERFECT = 4.0


def corrected_edf(
    uncertainty: Uncertainty, correction: str, n_draws: int, seed: int, refit: Refit | None
) -> float:
    """The edf plus a correction for an uncertain λ: Wood, Pya and Säfken (2016), JASA 111, 1548.

    Without `refit`, importance sampling takes the working model for the true one.
    """
    edf = uncertainty.fitted.edf
    if correction == "none":
        return edf
    room = max(
        float(uncertainty.fitted.is_kept.sum() - uncertainty.summed_trace_products.sum()) - edf, 0
    )
    token = _PRICE_OF_INFINITY * int(uncertainty.is_infinite.sum())
    if correction == "bound":
        return edf + room + token
    if not uncertainty.is_free.any():
        return edf + token
    # The expansion overshoots where REML is nearly flat, and the bound limits it.
    shifts = min(uncertainty.edf_from_shifts, room)
    if correction == "mc":
        gains = [_edf_gain(uncertainty, at) for at in _draws(uncertainty, n_draws, seed)]
        return edf + max(float(np.mean(gains)), 0) + shifts + token
    added = min(shifts + uncertainty.edf_from_root, room)
    if correction == "importance":
        added = max(added, _by_importance(uncertainty, n_draws, seed, refit))
    return edf + added + token


def _draws(uncertainty: Uncertainty, n_draws: int, seed: int) -> Iterator[SolvedEvaluation]:
    """The working model at draws of ρ, which have exactly the right mean and covariance.

    With thousands of levels, the chance error of a plain mean would dwarf the correction.
    """
    root = uncertainty.cautious_root
    n_pairs = max((n_draws + 1) // 2, root.shape[1])
    normal = np.random.default_rng(seed).standard_normal((root.shape[1], n_pairs))
    normal = np.linalg.solve(np.linalg.cholesky(normal @ normal.T / n_pairs), normal)
    centre, design = uncertainty.at.log_smoothing, uncertainty.fitted.design
    is_weight = design.penalties.is_weight @ design.penalty_map > 0
    limit = np.where(is_weight, np.inf, np.maximum(np.abs(centre), _NEARLY_PERFECT))
    for change in (root @ normal).T:
        for sign in (1, -1):
            try:
                at = uncertainty.fitted.reml.evaluate(
                    np.clip(centre + sign * change, -limit, limit)
                )
            except np.linalg.LinAlgError as error:
                raise InputError(
                    "The model is singular at some draws of its smoothing parameters. Use "
                    'correction="pql".'
                ) from error
            yield at


def _edf_gain(uncertainty: Uncertainty, at: SolvedEvaluation) -> float:
    return float(uncertainty.at.slopes.traces.sum() - at.slopes.traces.sum())


def _by_importance(uncertainty: Uncertainty, n_draws: int, seed: int, refit: Refit | None) -> float:
    """The correction by importance sampling: the mean gain in edf, plus tr(cov(β)X'WX)/φ.

    The proposal is taken as the prior of log λ, so a draw's weight is its restricted likelihood.
    """
    fitted = uncertainty.fitted
    system, penalties = fitted.reml.system, fitted.design.penalties
    criteria, gains, squares = [], [], []
    mean, weight, lowest = np.zeros(fitted.design.n_coef), 0.0, np.inf

    def square(change: Floats) -> float:
        whole = fitted.posterior.precision_of(change)
        return float(whole - change @ penalties.times(fitted.by_penalty, change)) / fitted.scale

    for at in _draws(uncertainty, n_draws, seed):
        if refit is None:
            criterion = at.criterion
            change = system.coefficients(at.solution) - fitted.penalized_coef
        else:
            criterion, coef = refit(at.log_smoothing)
            change = coef - fitted.coef
        criteria.append(criterion)
        gains.append(_edf_gain(uncertainty, at))
        squares.append(square(change))
        # A running weighted mean, since the draws' coefficients together could be very large.
        weight, lowest = weight * np.exp(min(criterion - lowest, 0)), min(lowest, criterion)
        weight += (own := np.exp(lowest - criterion))
        mean += own / weight * (change - mean)
    weights = special.softmax(-np.array(criteria))
    return float(weights @ np.add(gains, squares)) - square(mean)
