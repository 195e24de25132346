"""Time mssm on the paper's hazard model, for at most LIMIT seconds of CPU time.

Usage, in mssm's own environment: hazard_mssm.py TABLE LIMIT
"""

import json
import signal
import sys
import time
from typing import NoReturn

import pandas as pd
from mssm.models import GAMM, Formula, Poisson, f, fs, i, l, lhs


def main(path: str, limit: str) -> None:
    table = pd.read_csv(path).astype(dict.fromkeys(["type", "subject", "subject_type"], object))
    start = time.process_time()

    def report(*, finished: bool) -> NoReturn:
        print(json.dumps({"cpu_seconds": time.process_time() - start, "finished": finished}))
        sys.exit()

    signal.signal(signal.SIGPROF, lambda *_: report(finished=False))
    signal.setitimer(signal.ITIMER_PROF, float(limit))
    terms = [
        i(),
        l(["type"]),
        f(["t"], by="type", nk=10),
        f(["w"], by="type", nk=10),
        f(["t", "w"], by="type", nk=[5, 5]),
        fs(["t"], rf="subject_type", nk=10),
        fs(["position"], rf="subject", nk=10),
    ]
    model = GAMM(Formula(lhs("y"), terms, data=table), Poisson())
    # One update of the coefficients for each of λ, which is its faster method.
    model.fit(method="Chol", max_inner=1, n_cores=1, progress_bar=False)
    signal.setitimer(signal.ITIMER_PROF, 0)
    report(finished=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
