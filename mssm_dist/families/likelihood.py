"""The base class of users' own likelihoods."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mssm_dist.arrays import Floats, Matrix, Sparse


class Likelihood:
    """The base class for a log likelihood of your own.

    Write a subclass, and give `fit` an instance as its family. Only `log_likelihood` is required.
    With `information` the fit uses Newton's method, and without it the quasi-Newton method
    L-qEFS. A missing `gradient` is replaced by finite differences.

    In all methods `eta` has the shape (n_obs, n_parameters), and `y` the shape (n_obs,). The rows
    are in the order of the data, and `y` is never rescaled.

    Attributes
    ----------
    n_parameters
        The number of linear predictors, and so of formulas.
    sums_over_rows
        True promises that the log likelihood is a sum over rows, so that a job may shard it. Only
        then are the methods ever called on a part of the rows.

    Examples
    --------
    >>> class Counts(md.families.Likelihood):
    ...     def log_likelihood(self, eta, y):
    ...         return np.sum(y * eta[:, 0] - np.exp(eta[:, 0]))
    ...     def gradient(self, eta, y):
    ...         return y[:, None] - np.exp(eta)
    >>> rng = np.random.default_rng(0)
    >>> x = rng.uniform(size=300)
    >>> data = pd.DataFrame({"x": x, "y": rng.poisson(np.exp(1 + np.sin(3 * x)))})
    >>> md.fit("y ~ s(x, k=5)", data, Counts()).converged
    True
    """

    n_parameters: int = 1
    sums_over_rows: bool = False

    def log_likelihood(self, eta: Floats, y: Floats) -> float:
        """The log likelihood of all rows. Terms that do not depend on `eta` may be left out.

        Parameters
        ----------
        eta
            The linear predictors, of shape (n_obs, n_parameters).
        y
            The response, of shape (n_obs,).

        Returns
        -------
        float
            One number. It may be NaN or −∞ where the parameters are impossible.

        Examples
        --------
        >>> class Counts(md.families.Likelihood):
        ...     def log_likelihood(self, eta, y):
        ...         return np.sum(y * eta[:, 0] - np.exp(eta[:, 0]))
        >>> float(Counts().log_likelihood(np.zeros((2, 1)), np.array([1.0, 3.0])))
        -2.0
        """
        raise NotImplementedError

    def gradient(self, eta: Floats, y: Floats) -> Floats:
        """The derivatives of the log likelihood with respect to the linear predictors.

        Parameters
        ----------
        eta
            The linear predictors, of shape (n_obs, n_parameters).
        y
            The response, of shape (n_obs,).

        Returns
        -------
        numpy.ndarray
            Of the same shape as `eta`.

        Examples
        --------
        >>> class Counts(md.families.Likelihood):
        ...     def gradient(self, eta, y):
        ...         return y[:, None] - np.exp(eta)
        >>> Counts().gradient(np.zeros((2, 1)), np.array([1.0, 3.0])).tolist()
        [[0.0], [2.0]]
        """
        raise NotImplementedError

    def information(self, eta: Floats, y: Floats, designs: Sequence[Sparse]) -> Matrix:
        """The negative Hessian of the log likelihood with respect to the coefficients.

        Parameters
        ----------
        eta
            The linear predictors, of shape (n_obs, n_parameters).
        y
            The response, of shape (n_obs,).
        designs
            The sparse model matrix of each linear predictor. Their coefficients follow one
            another in that order.

        Returns
        -------
        numpy.ndarray or scipy.sparse.sparray
            Of shape (n_coef, n_coef).

        Examples
        --------
        >>> class Counts(md.families.Likelihood):
        ...     def log_likelihood(self, eta, y):
        ...         return np.sum(y * eta[:, 0] - np.exp(eta[:, 0]))
        ...     def information(self, eta, y, designs):
        ...         return designs[0].T @ designs[0].multiply(np.exp(eta))
        >>> md.families.check_derivatives(Counts(), [1, 3, 0, 2, 5]).ok.tolist()
        [True]
        """
        raise NotImplementedError

    def start(self, y: Floats) -> Any:
        """The starting value of each linear predictor that has an intercept.

        Parameters
        ----------
        y
            The response, of shape (n_obs,).

        Returns
        -------
        array_like
            One number for each linear predictor. By default they are 0.

        Examples
        --------
        >>> class Counts(md.families.Likelihood):
        ...     def start(self, y):
        ...         return np.log([y.mean()])
        >>> Counts().start(np.array([1.0, 3.0])).round(2)
        array([0.69])
        """
        return np.zeros(self.n_parameters)


def has_method(likelihood: Likelihood, name: str) -> bool:
    method = getattr(likelihood, name)
    return method is not None and getattr(method, "__func__", None) is not getattr(Likelihood, name)
