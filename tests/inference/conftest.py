from dataclasses import dataclass

import numpy as np
import pytest

from mssm_dist.fitting.estimators import fit_planned
from mssm_dist.model.model import FittedState, Model, state_of
from tests.linalg.dense import Problem, study

FORMULA = (
    'y ~ type + s(time, k=7) + te(w, x, k=3) + s(item, bs="re")'
    ' + s(time, series, bs="fs", m=1, k=4)'
)
PLANS = {
    "border": {},
    "levels": {"levels": True},
    "shared grids": {"levels": True, "products": True},
    "sparse": {"solver": "sparse"},
    "qr": {"solver": "qr"},
}


@dataclass(frozen=True)
class Case:
    """A fit, with the dense matrices that it stands for. Each penalty includes its λ."""

    problem: Problem
    model: Model
    gram: np.ndarray
    penalties: np.ndarray

    @property
    def uncertainty(self):
        return state_of(self.model).estimate.uncertainty

    @property
    def inverse(self):
        return np.linalg.inv(self.gram + self.penalties.sum(axis=0))


@pytest.fixture(scope="session", params=PLANS)
def case(request):
    problem = Problem.of(FORMULA, study(n_trials=24))
    plan = problem.planned(**PLANS[request.param])
    model = Model(
        FittedState(fit_planned(plan, problem.observed), problem.observed.rows.frame.copy)
    )
    smoothing = plan.design.penalty_map @ model.smoothing.to_numpy()
    penalties = smoothing[:, None, None] * problem.penalties
    return Case(problem, model, problem.matrix.T @ problem.matrix, penalties)
