"""The covariance of correlated random effects, as a function of smoothing parameters.

The q effects b of one level have the covariance φTT', with T lower triangular. Effect k has the
variance φ/λₖ, as an independent one has. For each earlier effect l it has one more parameter,
whose logarithm is atanh of their partial correlation given the effects before l (Lewandowski,
Kurowicka and Joe 2009, J. Multivar. Anal. 100, 1989). Any values give a positive definite matrix.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from mssm_dist.arrays import Floats, Ints, Sparse


@dataclass(frozen=True, eq=False)
class Covariance:
    """Each row of `columns` has one level's coefficients.

    The parameters are the penalties from number `first` on: a lower triangle, row by row.
    """

    columns: Ints
    first: int

    @property
    def size(self) -> int:
        return self.columns.shape[1]

    @property
    def n_levels(self) -> int:
        return len(self.columns)

    @cached_property
    def pairs(self) -> tuple[Ints, Ints]:
        """The two effects of each parameter."""
        rows, columns = np.tril_indices(self.size)
        return rows, columns

    @cached_property
    def numbers(self) -> Ints:
        return self.first + np.arange(len(self.pairs[0]))

    @cached_property
    def variances(self) -> Ints:
        """The numbers of the effects' own λ."""
        return self.numbers[self.pairs[0] == self.pairs[1]]

    @cached_property
    def units(self) -> Floats:
        """For each parameter, the symmetric matrix of norm 1 that has only its pair's entries."""
        units, (i, j) = np.zeros((len(self.numbers), self.size, self.size)), self.pairs
        units[np.arange(len(i)), i, j] = units[np.arange(len(i)), j, i] = 0.5 ** ((i != j) / 2)
        return units

    def root(self, smoothing: Floats) -> Floats:
        """T."""
        partial, tails = self._partial(smoothing)
        return (np.tanh(partial) + np.eye(self.size)) * tails

    def inverse_root(self, smoothing: Floats) -> Floats:
        return linalg.solve_triangular(self.root(smoothing), np.eye(self.size), lower=True)

    def root_slopes(self, smoothing: Floats) -> Floats:
        """The derivative of T in the logarithm of each parameter."""
        root, (partial, tails) = self.root(smoothing), self._partial(smoothing)
        slopes = np.zeros_like(self.units)
        for slope, i, j in zip(slopes, *self.pairs, strict=True):
            if i == j:
                slope[i] = -root[i] / 2
            else:
                slope[i, j] = tails[i, j] / np.cosh(partial[i, j]) ** 2
                slope[i, j + 1 :] = -np.tanh(partial[i, j]) * root[i, j + 1 :]
        return slopes

    def parameters_of(self, factor: Floats) -> Floats:
        """The logarithms of the parameters at which TT' is `factor` times its transpose."""
        root = linalg.qr(factor.T, mode="r")[0].T
        root = root * np.sign(np.diag(root))
        tails = np.sqrt(np.cumsum(root[:, ::-1] ** 2, axis=1))[:, ::-1]
        i, j = self.pairs
        partial = np.arcsinh(root[i, j] / tails[i, np.minimum(j + 1, i)])
        return np.where(i == j, -2 * np.log(tails[i, 0]), partial)

    def excess(self, smoothing: Floats) -> Floats:
        """One level's penalty (TT')⁻¹, less the diagonal that independent effects would have."""
        inverse = self.inverse_root(smoothing)
        return inverse.T @ inverse - np.diag(smoothing[self.variances])

    def log_excess(self, smoothing: Floats) -> float:
        """What the correlations add to log|S|₊."""
        return float(2 * self.n_levels * np.log(np.cosh(self._partial(smoothing)[0])).sum())

    def repeated(self, matrix: Floats, columns: Ints) -> Sparse:
        """A copy of `matrix` for each level, at some sorted coefficients."""
        places = np.minimum(np.searchsorted(columns, self.columns), len(columns) - 1)
        is_there = columns[places] == self.columns
        level, i, j = np.nonzero(is_there[:, :, None] & is_there[:, None, :] & (matrix != 0))
        entries = matrix[i, j], (places[level, i], places[level, j])
        return sparse.csr_array(entries, shape=(len(columns),) * 2)

    def _partial(self, smoothing: Floats) -> tuple[Floats, Floats]:
        """atanh of the partial correlations, and the length of each row of T from each entry on."""
        partial = np.zeros((self.size, self.size))
        partial[self.pairs] = np.log(smoothing[self.numbers])
        partial = np.tril(partial, -1)
        shrinkage = np.cosh(partial) / np.cumprod(np.cosh(partial), axis=1)
        return partial, shrinkage / np.sqrt(smoothing[self.variances])[:, None]
