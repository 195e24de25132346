"""Smoothing by channel and shared, against the truth: `python -m workflows.simulations.smoothing`.

In the crossed simulation, the prime acts on most of the head, and frequency only near PO7.
"""

import argparse
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from distributed import Client

import mssm_dist as md
from mssm_dist.importers.simulate_crossed import CELLS, TIMES, CrossedStudy
from mssm_dist.jobs.cluster.local import local_client
from workflows.bench.crossed import NESTED_MODEL

CONTRASTS = {"broad": np.array([-1, -1, 1, 1]) / 2, "focal": np.array([-1, 1, -1, 1]) / 2}


def errors(study: CrossedStudy, folder: Path, client: Client) -> list[dict[str, object]]:
    study.write(folder / "study.zarr", overwrite=True)
    rows = pd.MultiIndex.from_product([CELLS, TIMES], names=["cell", "time"]).to_frame(index=False)
    found = []
    for smoothing in ("channel", "shared"):
        settings = {"formula": NESTED_MODEL, "ar1": "estimate", "smoothing": smoothing}
        job = md.Job(study=folder / "study.zarr", output=folder / "fits.zarr", **settings)
        fits = job.run(client=client, overwrite=True).predict(rows, random=False)["fit"].values
        for effect, weights in CONTRASTS.items():
            truth = np.tensordot(weights, study.true_curves, 1)
            fit = weights @ fits.reshape(len(fits), len(CELLS), -1)
            peak, is_core = (
                np.unravel_index(np.abs(truth).argmax(), truth.shape),
                np.abs(truth) > np.abs(truth).max() / 2,
            )
            found.append(
                {
                    "effect": effect,
                    "smoothing": smoothing,
                    "error over the head": np.sqrt(np.mean((fit - truth) ** 2)),
                    "error at the effect": np.sqrt(np.mean((fit - truth)[is_core] ** 2)),
                    "share of the peak": fit[peak] / truth[peak],
                    "correlation of the map": np.corrcoef(fit[:, peak[1]], truth[:, peak[1]])[0, 1],
                }
            )
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=5)
    studies = [
        CrossedStudy(subjects=12, items=48, ar1=0.6, seed=seed)
        for seed in range(parser.parse_args().replicates)
    ]
    with TemporaryDirectory() as folder, local_client(2) as client:
        rows = [row for study in studies for row in errors(study, Path(folder), client)]
    print(pd.DataFrame(rows).groupby(["effect", "smoothing"]).mean().round(3).to_string())


if __name__ == "__main__":
    main()
