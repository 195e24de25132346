"""The cases for L-qEFS: its error beside Newton's, and a Cox model too large for Newton."""

import json
import sys
from itertools import product

import numpy as np

import mssm_dist as md
from mssm_dist.arrays import Floats
from workflows.bench.bench import PROGRAMS, Bench
from workflows.bench.measure import measure
from workflows.bench.report import Figure
from workflows.simulations.data import Simulated, simulation_1, simulation_2

LIKELIHOODS = ("gaussian", "gamma", "binomial", "cox")


def lqefs(bench: Bench) -> list[Figure]:
    """L-qEFS against Newton on 100 data sets of the paper's simulation 1, for each likelihood."""
    figures = []
    for correlated, family in product((False, True), LIKELIHOODS):
        newton, ours = median_errors(family, range(1 if bench.tiny else 100), correlated=correlated)
        name = f"median MSE over Newton's: {family}{', correlated' * correlated}"
        both = f"{ours:.4f} against {newton:.4f}"
        figures.append(Figure(name, ours / newton, "×", both, at_least=0.9, at_most=1.1))
    return figures


def lqefs_se(bench: Bench) -> list[Figure]:
    """The standard errors and edf of L-qEFS against Newton's, on the paper's simulation 2."""
    figures = []
    for family in ("binomial", "multinomial", "gaussian_ls", "gamma_ls", "cox"):
        data = simulation_2(family, 0, n_subjects=3 if bench.tiny else 20)
        newton = _fit(data, "newton")
        for form in ("sr1", "bfgs"):
            ours = _fit(data, "lqefs", md.Control(quasi_newton=form))
            ratios = _standard_errors(ours, data) / _standard_errors(newton, data)
            gap, edfs = 100 * np.abs(ratios - 1).max(), f"{ours.edf:.2f} against {newton.edf:.2f}"
            figures.append(Figure(f"largest gap: {family}, {form}", gap, "%", f"edf {edfs}"))
    return figures


def wide_cox(bench: Bench) -> list[Figure]:
    """L-qEFS on a Cox model of 20,036 coefficients: 2,000 subjects with 25 rows each."""
    data = simulation_2("cox", 0, n_subjects=20 if bench.tiny else 2000, n_rows_each=25)
    data.frame.to_csv(table := bench.scratch / "wide_cox.csv", index=False)
    options = json.dumps({"formula": data.formula, "method": "lqefs", **data.options})
    usage = measure([sys.executable, PROGRAMS / "fit_ours.py", table, options], cores=1)
    return [
        Figure("peak memory", usage.peak_bytes / 1e9, "GB", at_most=1),
        Figure("CPU time", json.loads(usage.output.splitlines()[-1])["cpu_seconds"], "s"),
    ]


CASES = {case.__name__: case for case in (lqefs, lqefs_se, wide_cox)}


def median_errors(family: str, seeds: range, *, correlated: bool = False) -> Floats:
    """Of the first linear predictor, by Newton and by L-qEFS."""
    sets = (simulation_1(family, seed, correlated=correlated) for seed in seeds)
    return np.median([[_error(data, m) for m in ("newton", "lqefs")] for data in sets], axis=0)


def _error(data: Simulated, method: str) -> float:
    errors = _fit(data, method).predict(data.frame)["fit"].to_numpy() - data.eta[:, 0]
    return float(errors.var() if data.options["family"] == "cox" else np.mean(errors**2))


def _standard_errors(model: md.Model, data: Simulated) -> Floats:
    return np.array([model.predict(data.frame, parameter=k)["se"] for k in range(len(data.eta.T))])


def _fit(data: Simulated, method: str, control: md.Control | None = None) -> md.Model:
    """For both methods a scale is a second linear predictor, which holds only a constant."""
    family, formula, event = data.options["family"], data.formula, data.options.get("event")
    if isinstance(formula, str) and family in ("gaussian", "gamma"):
        family, formula = f"{family}_ls", [formula, "~ 1"]
    return md.fit(formula, data.frame, family, event=event, method=method, control=control)
