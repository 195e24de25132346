"""Each family with one mean, told again by scipy.stats, finite differences and dense algebra."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from mssm_dist import families
from tests.linalg.dense import Problem

INVERSE_LINKS = {
    "identity": lambda eta: eta,
    "log": np.exp,
    "logit": stats.logistic.cdf,
    "probit": stats.norm.cdf,
    "cloglog": stats.gumbel_l.cdf,
    "inverse": lambda eta: 1 / eta,
    "inverse_square": lambda eta: 1 / np.sqrt(eta),
    "sqrt": lambda eta: eta**2,
}
KINDS = {
    "binomial": (families.Binomial, {}),
    "poisson": (families.Poisson, {}),
    "negative_binomial": (families.NegativeBinomial, {"theta": 4.0}),
    "gaussian": (families.Gaussian, {}),
    "gamma": (families.Gamma, {}),
    "inverse_gaussian": (families.InverseGaussian, {}),
    "scaled_t": (families.ScaledT, {"df": 5.0, "sigma": 0.7}),
}
EVERY_LINK = [kind(link=link, **shapes) for kind, shapes in KINDS.values() for link in kind.links]
USUAL = [
    kind(link={"binomial": "logit", "scaled_t": "identity"}.get(name, "log"), **shapes)
    for name, (kind, shapes) in KINDS.items()
]
_SCALES = {"gaussian": 0.5, "gamma": 0.1, "inverse_gaussian": 0.01}


def label(family):
    return f"{family.name}-{family.link}"


def distribution(family, mean, weights, scale=1.0):
    """For the binomial it is that of the count of successes."""
    match family.name:
        case "binomial":
            return stats.binom(weights.astype(int), mean)
        case "poisson":
            return stats.poisson(mean)
        case "negative_binomial":
            return stats.nbinom(family.theta, family.theta / (family.theta + mean))
        case "gaussian":
            return stats.norm(mean, np.sqrt(scale / weights))
        case "gamma":
            return stats.gamma(weights / scale, scale=mean * scale / weights)
        case "inverse_gaussian":
            return stats.invgauss(mean * scale / weights, scale=weights / scale)
    return stats.t(family.df, mean, family.sigma)


def log_likelihoods(family, eta, y, weights, scale=1.0):
    found = distribution(family, INVERSE_LINKS[family.link](eta), weights, scale)
    if family.name == "binomial":
        return found.logpmf(np.round(y * weights))
    if family.has_scale:
        return found.logpdf(y)
    return weights * (found.logpmf(y) if family.is_discrete else found.logpdf(y))


def information(family, eta, weights):
    """The expected one, at unit scale."""
    inverse = INVERSE_LINKS[family.link]
    if family.name == "scaled_t":
        precision = weights * (family.df + 1) / (family.df + 3) / family.sigma**2
    else:
        precision = weights / distribution(family, inverse(eta), np.ones_like(eta)).var()
    return precision * slope(inverse, eta) ** 2


def slope(function, at):
    """By the central difference of five points."""
    step = 1e-3 * np.abs(at).mean()
    near, far = (function(at + k * step) - function(at - k * step) for k in (1, 2))
    return (8 * near - far) / (12 * step)


def draw(family, signal, weights, seed=0):
    """Means that follow `signal`, well inside the range of every link, and a response."""
    wave = np.tanh(signal / 2)
    mean = 0.45 + 0.2 * wave if family.name == "binomial" else 8 * np.exp(0.4 * wave)
    found = distribution(family, mean, weights, _SCALES.get(family.name, 1.0))
    y = found.rvs(random_state=np.random.default_rng(seed)).astype(float)
    return mean, y / weights if family.name == "binomial" else y


@dataclass(frozen=True)
class DenseFit:
    """The penalized optimum by Newton's method. `hessian` holds the expected information."""

    problem: Problem
    penalties: np.ndarray
    coef: np.ndarray
    hessian: np.ndarray
    pearson: float

    @classmethod
    def of(cls, problem, family, smoothing):
        """The model has an intercept, and the columns `weight` and `offset`."""
        frame, x, y = problem.observed.rows.frame, problem.matrix, problem.y
        weights, offset = frame["weight"].to_numpy(float), frame["offset"].to_numpy()
        penalties = (problem.plan.design.penalty_map @ smoothing)[:, None, None] * problem.penalties
        penalty = penalties.sum(axis=0)

        def score(eta):
            return slope(lambda at: log_likelihoods(family, at, y, weights), eta)

        level = family.link_function.function(np.average(y, weights=weights))
        coef = np.r_[level, np.zeros(x.shape[1] - 1)]
        moved = np.inf
        for _ in range(50):
            # Scoring comes near enough for Newton's steps.
            is_newton = moved < 1e-2
            eta = x @ coef + offset
            expected = information(family, eta, weights)
            bend = -slope(score, eta) if is_newton else expected
            step = np.linalg.solve(x.T * bend @ x + penalty, x.T @ score(eta) - penalty @ coef)
            coef = coef + step * (1 if is_newton else 0.8)
            moved = np.abs(x @ step).max() / np.abs(eta).max()
            if moved < 1e-10:
                break
        assert moved < 1e-10
        pearson = np.sum(score(eta) ** 2 / expected)
        return cls(problem, penalties, coef, x.T * expected @ x + penalty, pearson)

    @property
    def edf(self):
        return len(self.coef) - np.trace(np.linalg.solve(self.hessian, self.penalties.sum(axis=0)))

    @property
    def variances(self):
        """Of each row's η, at unit scale."""
        x = self.problem.matrix
        return np.sum(x * np.linalg.solve(self.hessian, x.T).T, axis=1)
