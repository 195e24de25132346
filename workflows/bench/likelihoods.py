"""The cases for Newton's method on the paper's simulation 2, in CPU time on one core."""

import json
from typing import Any

from workflows.bench.bench import PROGRAMS, Bench
from workflows.bench.measure import measure
from workflows.bench.report import Figure
from workflows.simulations.data import simulation_2

_FAMILIES = ("gaussian_ls", "gamma_ls", "cox")
_PATIENCE = 20
"""A peer is stopped after about this many times our own time."""


def newton(bench: Bench) -> list[Figure]:
    """Simulation 2's location-scale and Cox models, against the faster of mssm and gam."""
    bench.require_r("mgcv")
    return [_speed(bench, family) for family in _FAMILIES]


CASES = {"newton": newton}


def _speed(bench: Bench, family: str) -> Figure:
    simulated = simulation_2(family, seed=0, n_subjects=4 if bench.tiny else 20)
    simulated.frame.to_csv(table := bench.scratch / f"{family}.csv", index=False)
    ours = bench.fit_ours(table, formula=simulated.formula, **simulated.options).cpu_seconds
    formulas = [simulated.formula] if isinstance(simulated.formula, str) else simulated.formula
    shared = [table, family, 1 if bench.tiny else _PATIENCE * ours]
    gam = ["Rscript", PROGRAMS / "likelihood_gam.R", *shared]
    commands = {
        "mssm": [bench.peer, PROGRAMS / "likelihood_mssm.py", *shared],
        "gam": [*gam, "outer", *formulas],
        "gam by EFS": [*gam, "efs", *formulas],
    }
    peers: dict[str, Any] = {
        name: json.loads(measure(words, cores=1).output.splitlines()[-1])
        for name, words in commands.items()
    }
    times = ", ".join(
        f"{name} {'' if peer['finished'] else 'stopped at '}{peer['cpu_seconds']:.1f} s"
        for name, peer in peers.items()
    )
    ratio = min(peer["cpu_seconds"] for peer in peers.values()) / ours
    detail = f"{ours:.2f} s against {times}"
    return Figure(f"{family}: speed over the fastest peer", ratio, "×", detail, at_least=5)
