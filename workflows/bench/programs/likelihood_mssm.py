"""Time mssm on a model of the paper's simulation 2, for at most LIMIT seconds of CPU time.

Usage, in mssm's own environment: likelihood_mssm.py TABLE FAMILY LIMIT
"""

import json
import signal
import sys
import time
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from mssm import models as mssm


def model_of(family: str, table: pd.DataFrame) -> Any:
    v, w, x, z = (mssm.f([name], nk=9) for name in "vwxz")
    subjects = mssm.fs(["v"], rf="subject", nk=9)
    if family == "cox":
        table = table.sort_values("y", ascending=False, ignore_index=True)
        negated, ranks = np.unique(-table["y"], return_inverse=True)
        formula = mssm.Formula(mssm.lhs("event"), [v, w, x, z, subjects], data=table)
        return mssm.GSMM([formula], mssm.PropHaz(-negated, ranks))
    one_mean = {"gaussian": mssm.Gaussian, "gamma": mssm.Gamma, "binomial": mssm.Binomial}
    if family in one_mean:
        formula = mssm.Formula(mssm.lhs("y"), [mssm.i(), v, w, x, z, subjects], data=table)
        return mssm.GAMM(formula, one_mean[family]())
    terms = [mssm.i(), v, w, subjects], [mssm.i(), x, z]
    formulas = [mssm.Formula(mssm.lhs("y"), each, data=table) for each in terms]
    if family == "gaussian_ls":
        return mssm.GAMMLSS(formulas, mssm.GAUMLSS([mssm.Identity(), mssm.LOG()]))
    return mssm.GAMMLSS(formulas, mssm.GAMMALS([mssm.LOG(), mssm.LOG()]))


def main(path: str, family: str, limit: str) -> None:
    table = pd.read_csv(path).astype({"subject": object})
    start = time.process_time()

    def report(*, finished: bool) -> NoReturn:
        print(json.dumps({"cpu_seconds": time.process_time() - start, "finished": finished}))
        sys.exit()

    signal.signal(signal.SIGPROF, lambda *_: report(finished=False))
    signal.setitimer(signal.ITIMER_PROF, float(limit))
    model_of(family, table).fit(method="Chol", n_cores=1, progress_bar=False)
    signal.setitimer(signal.ITIMER_PROF, 0)
    report(finished=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
