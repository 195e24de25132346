"""Draws of the coefficients at the fitted λ: from the normal approximation, or by Metropolis."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import fft

from mssm_dist.arrays import Floats, slices
from mssm_dist.fitting.working_fit import WorkingFit

_ENTRIES_AT_ONCE = 2**21
_BURN_IN = 300
_TARGET_ACCEPTANCE = 0.3


def normal_draws(fitted: WorkingFit, n: int, seed: int | None) -> Floats:
    draws = np.empty((n, fitted.design.n_coef))
    deviations = _deviations(fitted, np.random.default_rng(seed))
    for row in draws:
        row[:] = fitted.coef + next(deviations)
    return draws


def metropolis(
    fitted: WorkingFit, deviance: Callable[[Floats], float], n: int, seed: int | None
) -> tuple[Floats, float]:
    """Metropolis-Hastings, with three proposals for each draw, all built from the normal.

    The first two are preconditioned Crank-Nicolson steps (Cotter, Roberts, Stuart and White 2013,
    Statistical Science 28, 424). They keep √(1 − h²) of the deviation from the estimate, and add h
    times a new one. Only the posterior's departure from the normal then decides on acceptance,
    however many coefficients there are. The first has h = 1, and the second's h is tuned during
    the burn-in. The third is a random walk, which lets the chain leave a heavy tail.

    Returns the draws, and the acceptance rate of the first proposal.
    """
    random, penalties = np.random.default_rng(seed), fitted.design.penalties
    fresh = _deviations(fitted, random)

    def negative_log_densities(deviation: Floats) -> Floats:
        """Minus the log density of the posterior, and that less the normal's."""
        coef = fitted.coef + deviation
        own = deviance(coef) + coef @ penalties.times(fitted.by_penalty, coef)
        return np.array([own, own - fitted.posterior.precision_of(deviation)]) / (2 * fitted.scale)

    here = 0.5 * next(fresh)
    here = here if np.isfinite(negative_log_densities(here)[0]) else 0 * here
    current, draws, n_accepted = negative_log_densities(here), np.empty((n, len(here))), 0
    steps = np.array([1.0, 0.5, min(1.0, 2.4 / np.sqrt(fitted.is_kept.sum()))])
    for count in range(-_BURN_IN, n):
        for kind, step in enumerate(steps):
            is_walk = kind == 2
            proposal = (1 if is_walk else np.sqrt(1 - step**2)) * here + step * next(fresh)
            trial = negative_log_densities(proposal)
            accepted = bool(np.log(random.random()) < (current - trial)[0 if is_walk else 1])
            if accepted:
                here, current = proposal, trial
            if count < 0 and kind:
                steps[kind] = min(1.0, step * np.exp(0.1 * (accepted - _TARGET_ACCEPTANCE)))
            n_accepted += accepted and count >= 0 and kind == 0
        if count >= 0:
            draws[count] = fitted.coef + here
    return draws, n_accepted / n


def effective_sizes(draws: Floats) -> Floats:
    """Effective sample sizes by Geyer's (1992) initial positive sequence. NaN if constant."""
    n, sizes = len(draws), np.full(draws.shape[1], np.nan)
    step = max(1, _ENTRIES_AT_ONCE // n)
    moving = np.flatnonzero(np.ptp(draws, axis=0) > 0)
    for run in slices(len(moving), step):
        columns = moving[run]
        centred = draws[:, columns] - draws[:, columns].mean(axis=0)
        sums = fft.irfft(np.abs(fft.rfft(centred, 2 * n, axis=0)) ** 2, axis=0)[: n - n % 2]
        pairs = (sums[::2] + sums[1::2]) / sums[0]
        time = 2 * np.sum(pairs * np.logical_and.accumulate(pairs > 0), axis=0) - 1
        sizes[columns] = n / np.maximum(time, 1)
    return sizes


def _deviations(fitted: WorkingFit, random: np.random.Generator) -> Iterator[Floats]:
    """Endless draws from N(0, φH⁻¹), made in batches."""
    n_coef = fitted.design.n_coef
    batch = int(np.clip(_ENTRIES_AT_ONCE // n_coef, 1, 256))
    while True:
        yield from np.sqrt(fitted.scale) * fitted.posterior.coloured(
            random.standard_normal((batch, n_coef))
        )
