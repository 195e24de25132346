"""Likelihoods as users write them, in a module that a job can import."""

import numpy as np
from scipy import sparse

import mssm_dist as md


class Normal(md.families.Likelihood):
    """The mean and the log standard deviation."""

    n_parameters = 2
    sums_over_rows = True

    def start(self, y):
        return [y.mean(), np.log(y.std())]

    def log_likelihood(self, eta, y):
        squares = ((y - eta[:, 0]) / np.exp(eta[:, 1])) ** 2
        return -np.sum(eta[:, 1] + (squares + np.log(2 * np.pi)) / 2)


class NormalWithGradient(Normal):
    def gradient(self, eta, y):
        raw, precision = y - eta[:, 0], np.exp(-2 * eta[:, 1])
        return np.column_stack([raw * precision, raw**2 * precision - 1])


class NormalWithInformation(NormalWithGradient):
    def information(self, eta, y, designs):
        of_mean, of_spread = self.gradient(eta, y).T
        weights = [[np.exp(-2 * eta[:, 1]), 2 * of_mean], [2 * of_mean, 2 * of_spread + 2]]
        return sparse.block_array(
            [[designs[a].T @ (designs[b] * weights[a][b][:, None]) for b in (0, 1)] for a in (0, 1)]
        )


class Student(md.families.Likelihood):
    """Not concave: rows beyond √df have negative curvature."""

    sums_over_rows = True

    def __init__(self, df=1.0):
        self.df = df

    def log_likelihood(self, eta, y):
        return -(self.df + 1) / 2 * np.log1p((y - eta[:, 0]) ** 2 / self.df).sum()

    def gradient(self, eta, y):
        raw = y[:, None] - eta
        return (self.df + 1) * raw / (self.df + raw**2)

    def information(self, eta, y, designs):
        squares, matrix = (y - eta[:, 0]) ** 2, designs[0].toarray()
        return matrix.T * (self.df + 1) * (self.df - squares) / (self.df + squares) ** 2 @ matrix
