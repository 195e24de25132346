"""Usage: infer.py RESULTS TASK, where TASK is `caic`, `effect` or a method of `test_difference`."""

import json
import sys
import time

import numpy as np
import pandas as pd

from mssm_dist import open_results
from mssm_dist.importers.simulate_crossed import CELLS


def main(path: str, task: str) -> None:
    a = pd.DataFrame({"time": np.linspace(0, 1000, 200), "type": "word", "w": 4.0})
    results = open_results(path)
    # Without positions: a square grid, with a channel's up to eight neighbours.
    places = np.array(np.divmod(np.arange(len(results)), 8))
    adjacency = np.abs(places[:, :, None] - places[:, None]).max(axis=0) == 1
    start = time.process_time()
    if task == "caic":
        results[results.channels[0]].caic()
    elif task == "effect":
        weights = {cell: 0.5 if cell.startswith("un") else -0.5 for cell in CELLS}
        results.effect("cell", contrasts={"unrelated - related": weights}).test()
    else:
        results.test_difference(a, a.assign(type="pseudoword"), method=task, adjacency=adjacency)
    print(json.dumps({"cpu_seconds": time.process_time() - start}))


if __name__ == "__main__":
    main(*sys.argv[1:])
