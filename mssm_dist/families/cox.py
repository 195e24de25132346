"""Cox's proportional hazards, with Breslow's rule for ties.

With rᵢ = wᵢ exp(ηᵢ), the risk at the event time tₗ is γₗ = Σ rᵢ over all tᵢ ≥ tₗ, and dₗ is the
weight of its events. The likelihood and its derivatives are running sums over the event times.

Cox (1972), Journal of the Royal Statistical Society B 34, 187; Breslow (1974), Biometrics 30, 89.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from mssm_dist.arrays import Floats, Matrix, Sparse, slices
from mssm_dist.families.family import JointFamily, Moments, Quantity, Response

_ENTRIES_AT_ONCE = 2**21
# Less of a column's square than this is what rounding leaves of a constant.
_CANCELLED = 1e-12
# Over a wider range of η the squared risks would overflow.
_WIDEST_RANGE = 600


@dataclass(frozen=True, eq=False)
class Baseline:
    """Breslow's estimate for the linear predictor `level`, with a value for each of the `times`.

    `leaving` has Σ rᵢxᵢ over the rows whose last time at risk that is.
    """

    times: Floats
    events: Floats
    risks: Floats
    leaving: Sparse
    level: float

    def at(self, times: Floats) -> tuple[Floats, Floats, Floats]:
        """The cumulative hazard, its variance at known β, and minus its derivatives in β."""
        passed = np.searchsorted(self.times, times, side="right")
        hazard, variance = (np.r_[0, np.cumsum(self.events / self.risks**p)] for p in (1, 2))
        shares = variance[np.minimum(passed[:, None], np.arange(len(self.times)) + 1)]
        return hazard[passed], variance[passed], shares @ self.leaving


class RiskSets:
    """The partial likelihood of one response."""

    has_score = True

    def __init__(self, response: Response) -> None:
        assert response.event is not None
        self._weights, self._observed = response.weights, response.weights * response.event
        self._times = np.unique(response.y[response.event > 0])
        # How many event times each row is at risk for.
        self._n_times_at_risk = np.searchsorted(self._times, response.y, side="right")
        self._events = self._by_time(self._observed)

    def value(self, eta: Floats) -> float:
        if np.ptp(eta) > _WIDEST_RANGE:
            return -np.inf
        level, _, risks = self._risks(eta)
        return float(self._observed @ (eta[:, 0] - level) - self._events @ np.log(risks))

    def expected(self, eta: Floats) -> Floats:
        """Each row's cumulative hazard at its row_risks time, times its weight."""
        _, row_risks, risks = self._risks(eta)
        return row_risks * np.r_[0, np.cumsum(self._events / risks)][self._n_times_at_risk]

    def score(self, eta: Floats) -> Floats:
        return (self._observed - self.expected(eta))[:, None]

    def gradient(self, eta: Floats, designs: Sequence[Sparse]) -> Floats:
        return self.score(eta)[:, 0] @ designs[0]

    def information(self, eta: Floats, designs: Sequence[Sparse]) -> Floats:
        """X'diag(expected)X − Σ dₗbₗbₗ'/γₗ², where bₗ = Σ rᵢxᵢ over all tᵢ ≥ tₗ."""
        baseline, matrix = self.baseline(eta, designs[0]), designs[0]
        information = _weighted_gram(matrix, self.expected(eta))
        squares, carried = np.diag(information).copy(), np.zeros(matrix.shape[1])
        step = max(1, _ENTRIES_AT_ONCE // matrix.shape[1])
        for stop in range(len(self._times), 0, -step):
            run = slice(max(0, stop - step), stop)
            sums = carried + np.cumsum(baseline.leaving[run].toarray()[::-1], axis=0)
            carried = sums[-1].copy()
            sums *= (np.sqrt(baseline.events[run]) / baseline.risks[run])[::-1, None]
            information -= sums.T @ sums
        return informed_part(information, squares)

    def baseline(self, eta: Floats, matrix: Sparse) -> Baseline:
        level, row_risks, risks = self._risks(eta)
        entries = row_risks, (self._n_times_at_risk, np.arange(len(row_risks)))
        grouping = sparse.csr_array(entries, shape=(len(self._times) + 1, len(row_risks)))[1:]
        return Baseline(self._times, self._events, risks, grouping @ matrix, level)

    def _risks(self, eta: Floats) -> tuple[float, Floats, Floats]:
        """The level that is taken from η so that nothing overflows, each rᵢ, and each γₗ."""
        level = float(eta.max() + eta.min()) / 2
        row_risks = self._weights * np.exp(eta[:, 0] - level)
        return level, row_risks, np.cumsum(self._by_time(row_risks)[::-1])[::-1]

    def _by_time(self, values: Floats) -> Floats:
        return np.bincount(self._n_times_at_risk, values, len(self._times) + 1)[1:].astype(float)


def informed_part(information: Matrix, squares: Floats) -> Matrix:
    """The information, with zeros for each coefficient that the data say nothing about.

    Its diagonal entry is then mere rounding error beside its uncentred sum of `squares`, as for a
    constant column.
    """
    informed = sparse.diags_array((information.diagonal() > _CANCELLED * squares).astype(float))
    return informed @ information @ informed


def _weighted_gram(matrix: Sparse, weights: Floats) -> Floats:
    """By BLAS on blocks of rows, unless hardly any entry is filled."""
    rooted = sparse.diags_array(np.sqrt(weights)) @ matrix
    if rooted.nnz < 0.05 * np.prod(rooted.shape):
        return (rooted.T @ rooted).toarray()
    step = max(1, _ENTRIES_AT_ONCE // rooted.shape[1])
    gram = np.zeros((rooted.shape[1],) * 2)
    for run in slices(rooted.shape[0], step):
        block = rooted[run].toarray()
        gram += block.T @ block
    return gram


@dataclass(frozen=True)
class Cox(JointFamily):
    """Cox's proportional hazards model, for the times until an event.

    The hazard is an unspecified baseline times exp(η). The column that `event` names in `fit` is
    1 where the event was seen, and 0 where the time is censored. Ties follow Breslow's rule.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> x = rng.uniform(size=300)
    >>> y = rng.exponential(np.exp(-np.sin(3 * x)))
    >>> data = pd.DataFrame({"x": x, "y": np.minimum(y, 2), "seen": (y < 2).astype(int)})
    >>> model = md.fit("y ~ s(x, k=5)", data, md.families.Cox(), event="seen")
    >>> model.converged
    True
    """

    name = "cox"
    sums_over_rows = False
    is_discrete = True
    residual_kinds = ("deviance", "martingale")
    checked_residuals = "martingale"
    has_baseline = True
    likelihood_kind = "a partial likelihood"

    def given(self, response: Response) -> RiskSets:
        return RiskSets(response)

    def typical(self, moments: Moments) -> Floats:
        return np.zeros(1)

    def link_name(self, parameter: int) -> str:
        return "log"

    def quantity(self, response: Quantity, parameter: int, classes: Sequence[str]) -> Quantity:
        return Quantity("relative hazard")

    def means(self, eta: Floats) -> Floats:
        """The hazard, relative to the baseline."""
        with np.errstate(over="ignore"):
            return np.exp(eta[:, 0])

    def residuals(self, kind: str, eta: Floats, response: Response) -> Floats:
        assert response.event is not None
        expected = RiskSets(response).expected(eta) / response.weights
        martingale = response.event - expected
        if kind == "martingale":
            return martingale
        squares = 2 * response.weights * special.kl_div(response.event, expected)
        return np.sign(martingale) * np.sqrt(np.maximum(squares, 0))
