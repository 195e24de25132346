"""Small random models of the kinds that trouble an optimizer, and a judge of where it stopped."""

import numpy as np
import pandas as pd
from scipy import optimize

import mssm_dist as md
from mssm_dist.fitting.estimators import fit_planned
from tests.linalg.dense import Problem

FORMULAS = [
    "s(x)",
    's(x, bs="ps", k=8) + s(z, bs="cr", k=6) + s(v, k=5)',
    "te(x, z, k=c(4,4))",
    "s(x, k=6) + s(z, k=6) + ti(x, z, k=c(4,3))",
    'x + s(g, bs="re") + s(h, bs="re") + s(g, x, bs="re")',
    's(x, k=6) + s(x, g, bs="fs", k=4)',
    'h + s(x, by=h, k=5) + s(g, bs="re")',
    's(x, k=5) + s(x, h, bs="sz", k=4)',
    's(g, bs="re") + s(g, h, bs="re") + s(z, k=5)',
]


def random_problem(seed, solver="auto"):
    rng = np.random.default_rng(seed)
    n_rows = rng.choice([20, 40, 120, 400])
    x, z, v = rng.uniform(size=(3, n_rows))
    g, h = np.arange(n_rows) % rng.choice([4, 7, 10]), rng.permutation(n_rows) % 3
    truths = [
        0 * x,
        1 + 2 * x - z,
        np.sin(6 * x),
        np.sin(5 * x) * z + rng.normal(size=10)[g],
        x * rng.normal(size=10)[g] + rng.normal(size=3)[h] + z**2,
    ]
    y = truths[rng.integers(5)] + rng.choice([1e-4, 0.1, 0.5, 2]) * rng.normal(size=n_rows)
    frame = pd.DataFrame({"y": y, "x": x, "z": z, "v": v, "g": g.astype(str), "h": h.astype(str)})
    control = md.Control(start_smoothing=[None, None, 1e-8, 1e8][rng.integers(4)])
    formula = f"y ~ {FORMULAS[seed % len(FORMULAS)]}"
    options = {"select": rng.uniform() < 0.3, "control": control, "solver": solver}
    problem = Problem.of(formula, frame, **options)
    return problem, fit_planned(problem.plan, problem.observed)


def local_gain(criterion, log_smoothing):
    """What walking downhill can gain: along each axis, over any flat stretch, and by L-BFGS."""
    start = criterion(log_smoothing)
    bounds = [(value - 1, value + 1) for value in log_smoothing]
    options = {"maxiter": 10, "eps": 1e-5}
    lowest = optimize.minimize(criterion, log_smoothing, bounds=bounds, options=options).fun
    for direction in np.r_[np.eye(len(log_smoothing)), -np.eye(len(log_smoothing))]:
        before = start
        for distance in np.r_[0.1, 0.3, 0.6, 1:25]:
            value = criterion(log_smoothing + distance * direction)
            if value > before + 1e-6:
                break
            before = min(before, value)
        lowest = min(lowest, before)
    return start - lowest
