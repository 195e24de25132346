"""The cases on the paper's simulation 2, in CPU time on one core."""

import json
from collections.abc import Mapping, Sequence
from statistics import median

from workflows.bench.bench import PROGRAMS, Bench
from workflows.bench.measure import measure
from workflows.bench.report import Figure
from workflows.simulations.data import simulation_2

_PATIENCE = 20
"""A peer is stopped after about this many times our own time."""
_RUNS = 5
_SHORT_SECONDS = 0.5


def one_mean(bench: Bench) -> list[Figure]:
    """Simulation 2's Gaussian, Gamma and binomial models, against mssm, gam and bam."""
    mgcv = {"gam": "outer", "bam": "discrete"}
    return [_speed(bench, family, mgcv, at_least=3) for family in ("gaussian", "gamma", "binomial")]


def newton(bench: Bench) -> list[Figure]:
    """Simulation 2's location-scale and Cox models, against the faster of mssm and gam."""
    mgcv = {"gam": "outer", "gam by EFS": "efs"}
    families = ("gaussian_ls", "gamma_ls", "cox")
    return [_speed(bench, family, mgcv, at_least=5) for family in families]


CASES = {"one_mean": one_mean, "newton": newton}


def _speed(bench: Bench, family: str, mgcv: Mapping[str, str], *, at_least: float) -> Figure:
    """`mgcv` has the optimizer of each peer in R."""
    bench.require_r("mgcv")
    simulated = simulation_2(family, seed=0, n_subjects=4 if bench.tiny else 20)
    simulated.frame.to_csv(table := bench.scratch / f"{family}.csv", index=False)
    options, n_runs = (
        {"formula": simulated.formula, **simulated.options},
        1 if bench.tiny else _RUNS,
    )
    ours = median(bench.fit_ours(table, **options).cpu_seconds for _ in range(n_runs))
    formulas = [simulated.formula] if isinstance(simulated.formula, str) else simulated.formula
    shared = [table, family, 1 if bench.tiny else _PATIENCE * ours]
    commands = {"mssm": [bench.peer, PROGRAMS / "likelihood_mssm.py", *shared]}
    for name, optimizer in mgcv.items():
        commands[name] = ["Rscript", PROGRAMS / "likelihood_gam.R", *shared, optimizer, *formulas]
    peers = {name: _peer(command, n_runs) for name, command in commands.items()}
    times = ", ".join(
        f"{name} {'' if finished else 'stopped at '}{seconds:.2f} s"
        for name, (seconds, finished) in peers.items()
    )
    ratio = min(seconds for seconds, _ in peers.values()) / ours
    detail = f"{ours:.3f} s against {times}"
    return Figure(f"{family}: speed over the fastest peer", ratio, "×", detail, at_least=at_least)


def _peer(command: Sequence[object], n_runs: int) -> tuple[float, bool]:
    """Its CPU time, and whether it finished. A short time is the median of several runs."""
    runs = []
    for _ in range(n_runs):
        runs.append(json.loads(measure(command, cores=1).output.splitlines()[-1]))
        if runs[0]["cpu_seconds"] > _SHORT_SECONDS:
            break
    return median(run["cpu_seconds"] for run in runs), runs[0]["finished"]
