"""The cells of the paper's four simulation studies, and what one replicate of each measures."""

import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

import mssm_dist as md
from mssm_dist.arrays import Floats
from workflows.simulations import data
from workflows.simulations.data import Simulated

Record = dict[str, Any]

ONE_PREDICTOR = ("gaussian", "gamma", "binomial", "cox")
EFFECTS = (0.0, 0.1, 0.2, 0.35, 0.6, 1.0)
# L-qEFS takes no family with a scale parameter.
METHODS = {
    "gaussian": ("pql",),
    "gamma": ("pql", "pirls"),
    "binomial": ("pql", "pirls", "lqefs"),
    "cox": ("newton", "lqefs"),
    "gaussian_ls": ("newton", "lqefs"),
    "gamma_ls": ("newton", "lqefs"),
}


@dataclass(frozen=True)
class Cell:
    """`setting` is the predictors' correlation in study 1, and the effect's size in 3 and 4."""

    study: int
    family: str
    setting: float = 0.0

    @property
    def name(self) -> str:
        return f"{self.study}-{self.family}-{self.setting:g}"

    def simulate(self, seed: int) -> tuple[Simulated, str | None]:
        """The data, and for a selection the smaller model's formula."""
        if self.study == 1:
            return data.simulation_1(self.family, seed, correlated=self.setting > 0), None
        if self.study == 2:
            return data.simulation_2(self.family, seed), None
        make = data.simulation_3 if self.study == 3 else data.simulation_4
        return make(self.family, seed, self.setting)


def cells(study: int, *, quick: bool) -> list[Cell]:
    if study == 2:
        return [Cell(study, family) for family in METHODS]
    settings = (0.0, data.CORRELATION) if study == 1 else EFFECTS[:: 5 if quick else 1]
    return [Cell(study, family, setting) for family in ONE_PREDICTOR for setting in settings]


def replicate(cell: Cell, seed: int, n_draws: int) -> Iterator[Record]:
    simulated, smaller = cell.simulate(seed)
    with warnings.catch_warnings(action="ignore", category=md.ModelWarning):
        if smaller is None:
            yield from (_accuracy(simulated, method) for method in METHODS[cell.family])
        else:
            yield from _selections(simulated, smaller, n_draws)


def mean_squared_error(simulated: Simulated, eta: Floats) -> float:
    """Over all linear predictors. That of a Cox model is known only up to a constant."""
    errors = eta - simulated.eta
    return float(np.var(errors) if simulated.options["family"] == "cox" else np.mean(errors**2))


def _accuracy(simulated: Simulated, method: str) -> Record:
    started = time.process_time()
    model = md.fit(simulated.formula, simulated.frame, method=method, **simulated.options)
    seconds = time.process_time() - started
    parameters = range(simulated.eta.shape[1])
    eta = np.column_stack([model.predict(simulated.frame, parameter=k).fit for k in parameters])
    error = mean_squared_error(simulated, eta)
    return {"method": method, "mse": error, "seconds": seconds, "converged": model.converged}


def _selections(simulated: Simulated, smaller: str, n_draws: int) -> Iterator[Record]:
    family = simulated.options["family"]
    sampled = "mc" if family == "gaussian" else "importance"
    forms = {METHODS[family][0]: ("none", "bound", "pql", sampled)}
    forms |= {"lqefs": ("pql",)} if "lqefs" in METHODS[family] else {}
    for method, corrections in forms.items():
        models = [
            md.fit(formula, simulated.frame, method=method, **simulated.options)
            for formula in (smaller, simulated.formula)
        ]
        for correction in corrections:
            small, large = (model.caic(correction, n_draws=n_draws).value for model in models)
            yield {
                "method": "pql after lqefs" if method == "lqefs" else correction,
                "picks_larger": large < small,
                "converged": all(model.converged for model in models),
            }
