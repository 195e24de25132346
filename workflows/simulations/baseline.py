"""The same replicates fitted by mgcv's gam, where R has it."""

import json
import shutil
import subprocess
from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from workflows.simulations.studies import Cell, Record, mean_squared_error

METHOD = "mgcv"


@cache
def has_mgcv() -> bool:
    command = ["Rscript", "-e", "library(mgcv); library(jsonlite)"]
    return (
        bool(shutil.which("Rscript"))
        and not subprocess.run(command, capture_output=True).returncode
    )


def baseline(cell: Cell, seeds: Sequence[int]) -> Iterator[Record]:
    """One start of R serves all the seeds. A fit that stops with an error has no number."""
    simulated = [cell.simulate(seed) for seed in seeds]
    formula, smaller = simulated[0][0].formula, simulated[0][1]
    models = [[formula] if isinstance(formula, str) else formula, *([[smaller]] if smaller else [])]
    with TemporaryDirectory() as folder:
        tables = [str(Path(folder) / f"{seed}.csv") for seed in seeds]
        for (each, _), path in zip(simulated, tables, strict=True):
            each.frame.to_csv(path, index=False)
        order = json.dumps({"family": cell.family, "models": models, "tables": tables})
        command = ["Rscript", str(Path(__file__).with_suffix(".R")), order]
        found = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    for seed, (each, _), fits in zip(seeds, simulated, found, strict=True):
        record = {"seed": seed, "method": METHOD, "converged": all(f["converged"] for f in fits)}
        if any("eta" not in fit for fit in fits):
            yield record
        elif smaller:
            yield record | {"picks_larger": fits[0]["aic"] < fits[1]["aic"]}
        else:
            eta = np.array(fits[0]["eta"], dtype=float).reshape(each.eta.shape)
            yield record | {"mse": mean_squared_error(each, eta), "seconds": fits[0]["seconds"]}
