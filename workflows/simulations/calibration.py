"""How often simultaneous bands cover the truth, and how often each cAIC picks an idle term.

python -m workflows.simulations.calibration [N_DATA_SETS]
"""

import sys

import numpy as np
import pandas as pd

import mssm_dist as md
from workflows.simulations.data import simulation_4, true_function

CORRECTIONS = ("none", "bound", "pql", "mc", "importance")


def bands_cover(seed: int) -> dict[str, bool]:
    """For one smooth of each shape: whether its 95 % band holds the whole true curve."""
    random, grid = np.random.default_rng(seed), pd.DataFrame({"u": np.linspace(-0.99, 0.99, 100)})
    covered = {}
    for name in "vwx":
        u = random.uniform(-1, 1, 500)
        frame = pd.DataFrame({"u": u, "y": random.normal(true_function(name, u), np.sqrt(2))})
        model, truth = md.fit("y ~ s(u, k=20)", frame), true_function(name, grid.u.to_numpy())
        for kind, unconditional in (("conditional", False), ("unconditional", True)):
            band = model.predict(grid, simultaneous=True, unconditional=unconditional)
            covered[f"f({name}), {kind}"] = bool(
                ((band.lower < truth) & (truth < band.upper)).all()
            )
    return covered


def picks_idle_random_effect(seed: int) -> dict[str, bool]:
    """The paper's simulation 4, with no random effect in the truth."""
    data, smaller = simulation_4("gaussian", seed, effect=0.0)
    models = [md.fit(formula, data.frame) for formula in (smaller, data.formula)]
    return {name: md.compare(*models, correction=name).delta[0] > 0 for name in CORRECTIONS}


def main(n_data_sets: int = 500) -> None:
    for study in (bands_cover, picks_idle_random_effect):
        shares = pd.DataFrame([study(seed) for seed in range(n_data_sets)]).mean()
        print(f"{study.__name__}, in {n_data_sets} data sets\n{shares.to_string()}\n", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
