"""Finite differences of a likelihood, with steps that follow the units of its linear predictors."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from mssm_dist.arrays import Floats, Sparse

_MOST_RESIZINGS = 40


def natural_sizes(value: Callable[[Floats], float], eta: Floats) -> Floats:
    """For each linear predictor, about the standard deviation of one row's estimate of it.

    A tenth of that costs a row 0.01 in twice the log likelihood. Random signs keep the cost from
    cancelling where, as in Cox's likelihood, a common shift changes nothing.
    """
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(eta), 1))
    here, sizes = value(eta), np.maximum(np.abs(eta).mean(axis=0), 1.0)
    for parameter, unit in enumerate(np.eye(eta.shape[1])):
        size, has_shrunk = sizes[parameter], False
        for _ in range(_MOST_RESIZINGS):
            change = size / 10 * signs * unit
            cost = abs(value(eta + change) + value(eta - change) - 2 * here) / len(eta)
            if not cost < 0.02:
                size, has_shrunk = size / np.fmin(np.sqrt(cost / 0.01), 1e3), True
            elif cost < 1e-4 and not has_shrunk:
                size *= 4
            else:
                sizes[parameter] = size
                break
    return sizes


def differences(
    function: Callable[[Floats], Any], eta: Floats, designs: Sequence[Sparse], steps: Floats
) -> Floats:
    """Central differences in each coefficient, which move its predictor by at most `steps`."""
    found, moved = [], eta.copy()
    for parameter, design in enumerate(designs):
        columns = sparse.csc_array(design)
        for start, stop in zip(columns.indptr, columns.indptr[1:], strict=False):
            rows, values = columns.indices[start:stop], columns.data[start:stop]
            length = steps[parameter] / (np.abs(values).max(initial=0) or 1)
            sides = []
            for sign in (1, -1):
                moved[rows, parameter] = eta[rows, parameter] + sign * length * values
                sides.append(function(moved))
            moved[rows, parameter] = eta[rows, parameter]
            found.append((sides[0] - sides[1]) / (2 * length))
    return np.array(found)
