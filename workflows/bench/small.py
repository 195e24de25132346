"""The cases in which fixed costs decide: starting up, and models of few coefficients."""

import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from statistics import median

import numpy as np
import pandas as pd

from workflows.bench.bench import Bench, UnavailableError
from workflows.bench.measure import measure
from workflows.bench.report import Figure
from workflows.simulations.data import simulation_1

_RUNS = 5
# For each model: its rows, its formula, and the peers that can fit it.
_MODELS = (
    (100, "y ~ x + z", ("gam",)),
    (100, "y ~ s(x)", ("gam", "bam")),
    (500, "y ~ x + (1 | group)", ("lmer",)),
    (2000, "y ~ s(x) + s(z)", ("gam", "bam")),
    (2000, "y ~ s(x, z)", ("gam", "bam")),
    (50_000, "y ~ s(x, z)", ("bam",)),
    (200_000, "y ~ s(x) + s(z)", ("bam",)),
    (200_000, "y ~ te(x, z)", ("bam",)),
)


def start(bench: Bench) -> list[Figure]:
    """The time of `mssm-dist --help`, and of starting Python with `md.fit` and R with mgcv."""
    n_runs = 1 if bench.tiny else _RUNS
    asking = [sys.executable, "-m", "mssm_dist", "--help"]
    importing = [sys.executable, "-c", "from mssm_dist import fit"]
    figures = [
        _process("mssm-dist --help", asking, n_runs, at_most=0.3),
        _process("Python with md.fit", importing, n_runs),
    ]
    with suppress(UnavailableError):
        bench.require_r("mgcv")
        figures.append(_process("R with mgcv", ["Rscript", "-e", "library(mgcv)"], n_runs))
    return figures


def small(bench: Bench) -> list[Figure]:
    """Plain Gaussian models against gam, bam and lme4, on one core. A peer may be faster."""
    figures, table = [], bench.scratch / "small.csv"
    for n_rows, formula, peers in _MODELS[: 3 if bench.tiny else None]:
        _table(n_rows).to_csv(table, index=False)
        ours = bench.fit_ours(table, formula=formula).cpu_seconds
        theirs = {peer: bench.fit_r(peer, table, formula).cpu_seconds for peer in peers}
        times = ", ".join(f"{peer} {seconds:.3f} s" for peer, seconds in theirs.items())
        name = f"{formula}, {n_rows:,} rows: speed over the fastest peer".replace("|", "\\|")
        figures.append(
            Figure(name, min(theirs.values()) / ours, "×", f"{ours:.3f} s against {times}")
        )
    return figures


CASES = {"start": start, "small": small}


def _process(
    name: str, command: Sequence[object], n_runs: int, at_most: float | None = None
) -> Figure:
    """The median wall time of a whole process."""
    before = _children_cpu_seconds()
    seconds = median(measure(command, cores=1).seconds for _ in range(n_runs))
    cpu = (_children_cpu_seconds() - before) / n_runs
    return Figure(f"{name}: wall time", seconds, "s", f"{cpu:.2f} s of CPU time", at_most=at_most)


def _children_cpu_seconds() -> float:
    times = os.times()
    return times.children_user + times.children_system


def _table(n_rows: int) -> pd.DataFrame:
    """Simulation 1's Gaussian data, with 20 groups whose means differ."""
    frame, group = simulation_1("gaussian", seed=0, n_rows=n_rows).frame, np.arange(n_rows) % 20
    return frame.assign(y=frame["y"] + np.sin(group), group=[f"g{number}" for number in group])
