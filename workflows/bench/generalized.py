"""The cases for generalized models. Their times are CPU times on one core."""

import json
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import mssm_dist as md
from mssm_dist.arrays import Floats
from mssm_dist.importers.simulate import simulate_frame, true_curves
from workflows.bench.bench import PROGRAMS, Bench
from workflows.bench.cases import PAPERS_MODEL
from workflows.bench.measure import measure
from workflows.bench.report import Figure
from workflows.hazard import FORMULA, rows_at_risk, simulate_trials

_PEER_SECONDS = 1200
_ROWS_COMPARED = 2000
_OUTLIER_SHARE, _OUTLIER_MICROVOLTS = 0.02, 100


def hazard(bench: Bench) -> list[Figure]:
    """The paper's hazard model and size: 3.5 million rows, on one core."""
    table = _hazard_table(bench, bench.sizes.head_trials)
    options = json.dumps({"formula": FORMULA, "family": "poisson"})
    usage = measure([sys.executable, PROGRAMS / "fit_ours.py", table, options], cores=1)
    return [
        _yardsticks(bench, _last_line(usage.output)["cpu_seconds"], at_most=1.5),
        Figure("peak memory", usage.peak_bytes / 1e9, "GB", at_most=3),
    ]


def tenth(bench: Bench) -> list[Figure]:
    """The hazard model on a tenth of the trials, against mssm and bam(discrete=TRUE)."""
    bench.require_r("mgcv")
    table = _hazard_table(
        bench, max(bench.sizes.channel_trials, round(bench.sizes.head_trials / 10))
    )
    rows = pd.read_csv(table)
    grid, grid_file = rows.iloc[:: len(rows) // _ROWS_COMPARED], table.with_name("grid.csv")
    grid.to_csv(grid_file, index=False)
    model, seconds = _timed_fit(FORMULA, rows, "poisson")
    limit = 5 if bench.tiny else _PEER_SECONDS
    commands = {
        "mssm": [bench.peer, PROGRAMS / "hazard_mssm.py", table, limit],
        "bam": ["Rscript", PROGRAMS / "hazard_bam.R", table, grid_file, limit, _one_line(FORMULA)],
    }
    peers = {name: _last_line(measure(words, cores=1).output) for name, words in commands.items()}
    figures = [_speed(seconds, name, peer) for name, peer in peers.items()]
    if (bam := peers["bam"])["finished"]:
        distance = float(np.max(np.abs(model.predict(grid)["fit"] - bam["fit"]) / bam["se"]))
        where = f"the largest of {len(grid):,} rows"
        figures.append(
            Figure("log hazard's distance from bam's", distance, "SE", where, at_most=0.6)
        )
    return figures


def outliers(bench: Bench) -> list[Figure]:
    """The paper's EEG model and size with scaled_t, on one channel with 2 % of outliers."""
    frame = simulate_frame(trials=bench.sizes.head_trials, channels=1)
    random, n_rows = np.random.default_rng(0), len(frame)
    spikes = (random.random(n_rows) < _OUTLIER_SHARE) * random.normal(
        0, _OUTLIER_MICROVOLTS, n_rows
    )
    frame = frame.assign(eeg=frame["Cz"] + spikes, series=frame["trial"].astype("category"))
    grid = frame.iloc[:: n_rows // _ROWS_COMPARED]

    robust, seconds = _timed_fit(PAPERS_MODEL, frame, "scaled_t")
    gaussian, clean = (md.fit(PAPERS_MODEL, frame.assign(eeg=frame[y])) for y in ("eeg", "Cz"))

    def curves(model: md.Model) -> Floats:
        return model.predict(grid, random=False)["fit"].to_numpy()

    def errors(name: str, aim: Floats) -> Figure:
        ours, other = (np.sqrt(np.mean((curves(fit) - aim) ** 2)) for fit in (robust, gaussian))
        both = f"{ours:.3f} µV against {other:.3f} µV"
        return Figure(f"{name}, over the Gaussian fit's", float(ours / other), "", both, at_most=1)

    return [
        _yardsticks(bench, seconds, at_most=5),
        errors("RMS error", true_curves(grid, 0)),
        errors("RMS shift by the outliers", curves(clean)),
    ]


CASES = {case.__name__: case for case in (hazard, tenth, outliers)}


def _hazard_table(bench: Bench, n_trials: int) -> Path:
    path = bench.scratch / f"hazard-{n_trials}.csv"
    rows = rows_at_risk(simulate_trials(n_trials, bench.sizes.subjects))
    rows.astype({"t": int}).to_csv(path, index=False)
    return path


def _timed_fit(formula: str, frame: pd.DataFrame, family: str) -> tuple[md.Model, float]:
    fit, start = md.fit, time.process_time()
    model = fit(formula, frame, family)
    seconds = time.process_time() - start
    if not model.converged:
        sys.exit(f"The {family} fit did not converge.")
    return model, seconds


def _one_line(formula: str) -> str:
    return " ".join(formula.split())


def _last_line(output: str) -> dict[str, Any]:
    return json.loads(output.splitlines()[-1])


def _yardsticks(bench: Bench, seconds: float, *, at_most: float) -> Figure:
    times = f"{seconds:.1f} s against {bench.yardstick_seconds:.1f} s"
    return Figure("CPU time", seconds / bench.yardstick_seconds, "yardsticks", times, at_most)


def _speed(seconds: float, name: str, peer: dict[str, Any]) -> Figure:
    times = f"{seconds:.2f} s against {peer['cpu_seconds']:.0f} s"
    times += "" if peer["finished"] else f", when {name} was stopped: a lower bound"
    return Figure(f"speed over {name}", peer["cpu_seconds"] / seconds, "×", times, at_least=50)
