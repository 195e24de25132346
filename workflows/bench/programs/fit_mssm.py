"""Time mssm on the paper's model. Usage, in mssm's own environment: fit_mssm.py TABLE"""

import json
import sys
import time

import pandas as pd
from mssm.models import GAMM, Formula, Gaussian, f, fs, i, l, lhs


def main(path: str) -> None:
    table = pd.read_csv(path).astype({"type": object, "series": object})
    wall, cpu = time.perf_counter(), time.process_time()
    terms = [
        i(),
        l(["type"]),
        f(["time"], by="type", nk=20),
        f(["w"], by="type", nk=10),
        f(["time", "w"], by="type", nk=[10, 5]),
        fs(["time"], rf="series", nk=20),
    ]
    model = GAMM(Formula(lhs("eeg"), terms, data=table), Gaussian())
    model.fit(method="Chol", n_cores=1, progress_bar=False)
    times = {"seconds": time.perf_counter() - wall, "cpu_seconds": time.process_time() - cpu}
    print(json.dumps(times | {"edf": float(model.edf), "n_iter": int(model.info.iter)}))


if __name__ == "__main__":
    main(*sys.argv[1:])
