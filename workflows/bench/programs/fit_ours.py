"""Time `md.fit`. Usage: fit_ours.py TABLE OPTIONS, where OPTIONS are its arguments as JSON."""

import json
import sys
import time

import pandas as pd

from mssm_dist import fit


def main(path: str, options: str) -> None:
    table = pd.read_csv(path)
    wall, cpu = time.perf_counter(), time.process_time()
    model = fit(data=table, **json.loads(options))
    times = {"seconds": time.perf_counter() - wall, "cpu_seconds": time.process_time() - cpu}
    if not model.converged:
        sys.exit("The fit did not converge.")
    print(json.dumps(times | {"edf": model.edf, "n_iter": model.n_iter, "reml": model.reml}))


if __name__ == "__main__":
    main(*sys.argv[1:])
