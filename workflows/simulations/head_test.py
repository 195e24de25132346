"""False alarms and power of the test of an effect, on simulations and on EEG with shuffled labels.

    python -m workflows.simulations.head_test [CASE ...] --data FOLDER

FOLDER holds `uci_small_wide.csv.gz`, `lcf_words_wide.csv.gz` and `muse_n170_wide.csv.gz`. Without
it only the simulations run. All methods use the same data sets and the same signs.
"""

import argparse
import time
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

import mssm_dist as md
from mssm_dist.inference.by_unit.methods import METHODS
from mssm_dist.inference.by_unit.neighbours import Axis, point_neighbours
from mssm_dist.inference.by_unit.resampling import Settings
from mssm_dist.inference.by_unit.sign_flips import SignFlipTest
from mssm_dist.inference.by_unit.unit_rows import UnitScorer
from mssm_dist.inference.by_unit.unit_scores import UnitScores
from mssm_dist.linalg.threads import one_blas_thread
from mssm_dist.model.effects.fits import OneFit
from mssm_dist.model.effects.questions import Grid, Question
from mssm_dist.model.model import state_of
from mssm_dist.model.state import FittedState
from workflows.simulations.head_cases import ON_EEG, SIMULATED, Case, Sample, as_suggested

ALPHA = 0.05
N_RESAMPLES = 199


def fit_channels(case: Case, sample: Sample) -> list[FittedState]:
    options = {"series": "series", "time": "time", "ar1": case.ar1}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", md.ModelWarning)
        return [
            state_of(md.fit(case.formula, sample.table.assign(eeg=values), case.family, **options))
            for values in sample.signal.T
        ]


class Tester:
    """The steps of `Effect.test` without a store, for any signal on the rows of a sample."""

    def __init__(self, case: Case, sample: Sample, state: FittedState) -> None:
        self.table, self._case = sample.table, case
        fits = OneFit(replace(state, table=lambda: sample.table))
        self.contrasts = contrasts = Grid(fits, Question(case.term)).contrasts()
        self.scorer = UnitScorer(fits.trials(case.over), contrasts)
        n_curves, times = 1 if case.joint else len(contrasts.labels), contrasts.times
        self._axis = Axis("time", np.tile(times, n_curves), np.arange(n_curves).repeat(len(times)))
        self._neighbours = point_neighbours(_in_a_row(sample.signal.shape[1]), self._axis)

    def alarms(self, signal: np.ndarray, states: list[FittedState], seed: int) -> dict[str, bool]:
        """Whether each method finds anything."""
        case, joint, scores = self._case, self._case.joint, {}
        for slot, (state, values) in enumerate(zip(states, signal.T, strict=True)):
            found, sets = self.scorer(state.estimate, {"eeg": values}), self.contrasts.points.T
            scores[slot] = UnitScores.of_sets(found, sets) if joint else UnitScores.of_rows(found)
        settings = Settings(case.over, "cluster", N_RESAMPLES, seed)
        n_points = len(self._axis.values)
        test = SignFlipTest(scores, n_points, self._neighbours, settings, is_joint=joint)
        return {
            method: bool(test.p_values(method, test.maxima(method, slice(None))).min() <= ALPHA)
            for method in METHODS
        }


def mne_alarm(sample: Sample, over: str, seed: int) -> bool:
    """MNE's cluster test on the units' averages, with its default threshold."""
    from mne import stats

    keys = [sample.table[name] for name in ("condition", over, "time")]
    means = pd.DataFrame(sample.signal).groupby(keys, observed=True).mean()
    shape = -1, sample.table["time"].nunique(), sample.signal.shape[1]
    a, b = (means.loc[condition].to_numpy().reshape(shape) for condition in "ab")
    adjacency = sparse.coo_array(_in_a_row(shape[2]))
    options = {"n_permutations": N_RESAMPLES + 1, "adjacency": adjacency, "verbose": "error"}
    if len(a) + len(b) > sample.table[over].nunique():
        p = stats.spatio_temporal_cluster_1samp_test(a - b, rng=seed, **options)[2]
    else:
        p = stats.spatio_temporal_cluster_test([a, b], rng=seed, **options)[2]
    return bool((p <= ALPHA).any())


def outcomes(
    case: Case, n_data_sets: int, refit_every: int = 1, *, planted: bool = False
) -> Iterator[dict[str, bool]]:
    """Between refits, a data set is tested at the smoothing parameters of an earlier one."""
    for seed in range(n_data_sets):
        sample = case.draw(np.random.default_rng(seed))
        sample = sample.with_effect(case.effect, case.width) if planted else sample
        if seed % refit_every == 0 or case.family != "gaussian":
            states, tester = fit_channels(case, sample), None
        if tester is None or not tester.table.equals(sample.table):
            tester = Tester(case, sample, states[0])
        try:
            with one_blas_thread():
                found = tester.alarms(sample.signal, states, seed)
        except md.InputError:
            yield {"refused": True}
            continue
        yield found | ({"MNE": mne_alarm(sample, case.over, seed)} if planted else {})


def _in_a_row(n_channels: int) -> np.ndarray:
    return np.abs(np.subtract.outer(range(n_channels), range(n_channels))) == 1


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(SIMULATED | ON_EEG))
    parser.add_argument("--data", type=Path, metavar="FOLDER", help="where the EEG tables are")
    parser.add_argument("--data-sets", type=int, default=1000, metavar="N")
    parser.add_argument("--refit-every", type=int, default=1, metavar="N", help="for speed")
    parser.add_argument("--power", action="store_true", help="plant an effect, and run MNE too")
    parser.add_argument("--width", type=float, default=0.1, help="of that effect, in epochs")
    parser.add_argument("--suggested", action="store_true", help="fit the suggested formula")
    arguments = parser.parse_args()
    cases = dict(SIMULATED)
    if arguments.data:
        cases |= {name: make(arguments.data) for name, make in ON_EEG.items()}
    cases = {name: case for name, case in cases.items() if case.effect or not arguments.power}
    if unknown := set(arguments.cases) - set(cases):
        parser.error(f"With these options there is no case {min(unknown)!r}: {', '.join(cases)}.")
    for name in arguments.cases or cases:
        start, counts = time.process_time(), (arguments.data_sets, arguments.refit_every)
        case = replace(cases[name], width=arguments.width)
        case = as_suggested(case) if arguments.suggested else case
        found = pd.DataFrame(outcomes(case, *counts, planted=arguments.power))
        n_refused = found.pop("refused").count() if "refused" in found else 0
        shares = ", ".join(f"{key} {100 * value:.1f} %" for key, value in found.mean().items())
        seconds = time.process_time() - start
        print(f"{name}: {shares}; {n_refused} refused; {seconds:.0f} s", flush=True)


if __name__ == "__main__":
    main()
