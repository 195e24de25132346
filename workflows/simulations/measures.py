"""Coverage of each measure's interval, and the error of latencies beside those of averages.

    python -m workflows.simulations.measures [--data-sets N] [--size 3] [--model]

Twenty subjects have 10 trials in each of two conditions, whose difference is a bump at 400 ms.
"""

import argparse
from collections.abc import Iterator

import numpy as np
import pandas as pd

from mssm_dist.inference.by_unit.unit_scores import UnitScores
from mssm_dist.inference.measures import MEASURES
from mssm_dist.linalg.threads import one_blas_thread
from mssm_dist.model.effects.curves import Curves
from mssm_dist.model.effects.measuring import component_row
from workflows.simulations.head_cases import Case, Sample
from workflows.simulations.head_test import Tester, fit_channels

TIMES = np.arange(0.0, 800, 10)
INSIDE = np.flatnonzero((TIMES >= 200) & (TIMES <= 600))
BUMP = np.exp(-0.5 * ((TIMES - 400) / 70) ** 2)
FORMULA = (
    'eeg ~ condition + s(time, by=condition, k=16) + s(time, subject, by=condition, bs="fs", m=1, '
    'id=1) + s(time, series, bs="fs", m=1)'
)
_N_SUBJECTS, _N_TRIALS = 20, 20
_SERIES = np.arange(_N_SUBJECTS * _N_TRIALS)
_TABLE = pd.DataFrame(
    {"subject": _SERIES // _N_TRIALS, "condition": _SERIES % 2, "series": _SERIES}
)
_TABLE = _TABLE.astype("category").merge(pd.DataFrame({"time": TIMES}), how="cross")


def draw(size: float, random: np.random.Generator) -> Sample:
    """Curves of subjects × conditions and of trials, whose harmonics fall as 1/f, and noise."""
    cosines = np.cos(np.outer(range(12), np.linspace(0, np.pi, len(TIMES)))).T / np.arange(1, 13)
    cells = 2 * (_SERIES // _N_TRIALS) + _SERIES % 2
    weights = 0.5 * random.standard_normal((2 * _N_SUBJECTS, 12))[cells]
    weights += 2 * random.standard_normal(weights.shape)
    signal = weights @ cosines.T + 3 * random.standard_normal((len(cells), len(TIMES)))
    return Sample(_TABLE, (signal + size * np.outer(_SERIES % 2, BUMP)).reshape(-1, 1))


def outcomes(n_data_sets: int, size: float, *, of_model: bool = False) -> Iterator[dict]:
    """Over subjects, λ is that of the first data set. The model's own errors need a fit of each."""
    case = Case(lambda random: draw(size, random), FORMULA)
    truth, times = size * BUMP[None, INSIDE], TIMES[INSIDE]
    for seed in range(n_data_sets):
        sample = case.draw(np.random.default_rng(seed))
        if of_model or not seed:
            (state,) = fit_channels(case, sample)
        if not seed:
            tester = Tester(case, sample, state)
        curves, mean = _estimates(tester, state.estimate, sample, of_model)
        _, _, lower, upper = mean.columns(0.95)
        yield {"measure": "mean", "covers": lower[0] <= truth.mean() <= upper[0]}
        averages = np.diff(sample.signal.reshape(-1, 2, len(TIMES)).mean(axis=0), axis=0)[:, INSIDE]
        for kind, measure in MEASURES.items():
            row = component_row(kind, curves, INSIDE, times, "positive", 0.95)
            true, picked = measure(truth, times)[0], measure(averages, times)[0]
            yield {
                "measure": kind,
                "covers": row["lower"] <= true <= row["upper"],
                "error": (row["estimate"] - true) ** 2,
                "error of averages": (picked - true) ** 2,
            }


def _estimates(tester: Tester, estimate, sample: Sample, of_model: bool) -> tuple[Curves, Curves]:
    """The curve, and its mean in the window."""
    if of_model:
        matrix = tester.contrasts.matrix(estimate.design)
        mean = type(matrix)(matrix[INSIDE].mean(axis=0)[None])
        return Curves.of_model(estimate, matrix), Curves.of_model(estimate, mean)
    found = tester.scorer(estimate, {"eeg": sample.signal[:, 0]})
    mean = Curves.of_units(UnitScores.of_means(found, INSIDE[None]), 1)
    return Curves.of_units(UnitScores.of_rows(found), len(TIMES)), mean


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data-sets", type=int, default=1000, metavar="N")
    parser.add_argument("--size", type=float, default=3.0, help="the bump's height")
    parser.add_argument("--model", action="store_true", help="the model's errors, without `over`")
    given = parser.parse_args()
    with one_blas_thread():
        found = pd.DataFrame(outcomes(given.data_sets, given.size, of_model=given.model))
    means = found.groupby("measure", sort=False).mean()
    print((means**0.5).assign(covers=100 * means["covers"]).round(2).to_string())


if __name__ == "__main__":
    main()
