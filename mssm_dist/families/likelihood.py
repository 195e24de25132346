"""The base class of users' own likelihoods."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mssm_dist.arrays import Floats, Matrix, Sparse


class Likelihood:
    """Any log likelihood of the linear predictors. Write a subclass, and give `fit` an instance.

    Only `log_likelihood` is required. With `information` the fit uses Newton's method, and
    without it L-qEFS. A missing `gradient` is replaced by finite differences.

    In all methods `eta` has the shape (n_obs, n_parameters), and `y` the shape (n_obs,). The rows
    are in the order of the data, and `y` is never rescaled.

    Attributes
    ----------
    n_parameters
        The number of linear predictors, and so of formulas.
    sums_over_rows
        True promises that the log likelihood is a sum over rows, so that a job may shard it. Only
        then are the methods ever called on a part of the rows.
    """

    n_parameters: int = 1
    sums_over_rows: bool = False

    def log_likelihood(self, eta: Floats, y: Floats) -> float:
        """One number. It may be NaN or −∞ where the parameters are impossible."""
        raise NotImplementedError

    def gradient(self, eta: Floats, y: Floats) -> Floats:
        """The derivatives of the log likelihood in `eta`, shaped as `eta`."""
        raise NotImplementedError

    def information(self, eta: Floats, y: Floats, designs: Sequence[Sparse]) -> Matrix:
        """The negative Hessian in the coefficients, dense or sparse.

        `designs` has the sparse model matrix of each linear predictor. Their coefficients follow
        one another in that order.
        """
        raise NotImplementedError

    def start(self, y: Floats) -> Any:
        """The value that each linear predictor with an intercept starts from. By default 0."""
        return np.zeros(self.n_parameters)


def has_method(likelihood: Likelihood, name: str) -> bool:
    method = getattr(likelihood, name)
    return method is not None and getattr(method, "__func__", None) is not getattr(Likelihood, name)
