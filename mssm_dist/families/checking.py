"""Checking a user's derivatives against finite differences."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from mssm_dist.arrays import Floats
from mssm_dist.errors import InputError
from mssm_dist.families.differences import differences, natural_sizes
from mssm_dist.families.likelihood import Likelihood, has_method
from mssm_dist.families.user_defined import CheckedLikelihood, UserFamily
from mssm_dist.linalg.matrices import dense

_COLUMNS = 4
_STEPS = (1e-3, 1e-5, 1e-7)
_TOLERANCE = 1e-4


def check_derivatives(
    likelihood: Likelihood, y: Any, eta: Any = None, *, seed: int = 0
) -> pd.DataFrame:
    """Compare the `gradient` and `information` of a likelihood with finite differences.

    The information is compared with differences of the gradient, so mend the gradient first.

    Parameters
    ----------
    likelihood
        An instance of your subclass of `Likelihood`.
    y
        Values of the response, of shape (n_obs,).
    eta
        Where to check, of shape (n_obs, n_parameters). By default near the likelihood's `start`.
    seed
        Seeds the random model matrices of the check, and the default `eta`.

    Returns
    -------
    pandas.DataFrame
        A row for each method and linear predictor, with the relative `error` and whether it is
        `ok`, which means below 0.0001.

    Examples
    --------
    >>> class Counts(md.families.Likelihood):
    ...     def log_likelihood(self, eta, y):
    ...         return np.sum(y * eta[:, 0] - np.exp(eta[:, 0]))
    ...     def gradient(self, eta, y):
    ...         return y[:, None] - np.exp(eta)
    >>> md.families.check_derivatives(Counts(), [1, 3, 0, 2, 5]).ok.tolist()
    [True]
    """
    if not isinstance(likelihood, Likelihood):
        raise InputError(f"Expected an instance of a subclass of Likelihood, not {likelihood!r}.")
    y, random = np.asarray(y, dtype=float), np.random.default_rng(seed)
    if y.ndim != 1 or not len(y) or not np.isfinite(y).all():
        raise InputError("y must be one column of finite numbers. Drop its missing values.")
    shape, checked = (
        (len(y), UserFamily.of(likelihood).n_parameters),
        CheckedLikelihood(likelihood, y),
    )
    if eta is None:
        eta = np.tile(checked.start(), (len(y), 1))
        eta = eta + natural_sizes(checked.value, eta).clip(max=1) * random.normal(0, 0.1, shape)
    if (eta := np.asarray(eta, dtype=float)).shape != shape:
        raise InputError(f"eta must have the shape {shape}, not {eta.shape}.")
    if not np.isfinite(checked.value(eta)):
        raise InputError("log_likelihood() is not finite there. Give an eta that suits y.")
    steps = np.outer(_STEPS, natural_sizes(checked.value, eta))
    designs = [sparse.csr_array(random.normal(size=(len(y), _COLUMNS))) for _ in range(shape[1])]
    comparisons = {
        "gradient": (checked.gradient, checked.value),
        "information": (checked.information, lambda at: -checked.gradient(at, designs)),
    }
    rows = []
    for method, (own, below) in comparisons.items():
        if has_method(likelihood, method):
            given = dense(own(eta, designs))
            errors = [_errors(given, differences(below, eta, designs, step)) for step in steps]
            rows += [(method, *each) for each in enumerate(np.fmin.reduce(errors))]
    table = pd.DataFrame(rows, columns=["method", "parameter", "error"])
    return table.assign(ok=table.error < _TOLERANCE).set_index(["method", "parameter"])


def _errors(given: Floats, expected: Floats) -> Floats:
    """For each linear predictor, the largest error among its blocks, relative to their size."""
    if expected.ndim == 2:
        sizes = np.sqrt(np.abs(expected.diagonal()).reshape(-1, _COLUMNS).max(axis=1))
        size = np.outer(*[np.repeat(sizes, _COLUMNS)] * 2)
    else:
        size = np.repeat(np.abs(expected).reshape(-1, _COLUMNS).max(axis=1), _COLUMNS)
    relative = np.abs(given - expected) / np.maximum(size, 1e-150)
    return relative.reshape(len(expected) // _COLUMNS, -1).max(axis=1)
