"""The subjects, trials and times that a job's models were fitted to."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mssm_dist.arrays import Floats
from mssm_dist.design.observations import observe
from mssm_dist.fitting.estimate import Estimate
from mssm_dist.model.effects.chosen_event import ChosenEvent
from mssm_dist.store.study import Study
from mssm_dist.store.study_format import EEG
from mssm_dist.terms.rows import expression
from mssm_dist.terms.series import SAMPLE, SERIES

SUBJECT_COLUMNS = ("subject", "participant", "subj", "subject_id", "participant_id")
_USUAL_NAMES = {"subject": SUBJECT_COLUMNS, "item": ("item",)}


def column_for(role: str, job: Mapping[str, Any], study: Study) -> str | None:
    """The column of the subjects or the items: the job's, or else one with the usual name."""
    constant = [column.name for column in study.manifest.columns if column.dim == SERIES]
    usual = (name for name in constant if name.casefold() in _USUAL_NAMES[role])
    return job.get(role) or next(usual, None)


@dataclass(frozen=True, eq=False)
class FittedSample:
    """`trials` has a row for each series with complete covariates, and its constant columns.

    `used` says which of them each channel has a signal for. `ends` has their first and last times,
    and `step` is the usual time from one sample to the next. `n_rows` counts all that a fit could
    use. `conditions` are the columns of the fixed factors, by the key of their formula.
    """

    trials: pd.DataFrame
    used: pd.DataFrame
    conditions: Mapping[str | None, list[str]]
    ends: pd.DataFrame
    step: float | None
    n_rows: int

    @classmethod
    def of(cls, study: Study, estimate: Estimate, n_obs: pd.Series) -> "FittedSample":
        """`n_obs` counts each channel's rows. Only channels that lack some are read."""
        spec = estimate.spec
        table = study.table({*spec.columns, study.time}, None)
        rows = observe(spec, table).positions
        owner = table[SERIES].cat.codes.to_numpy()
        series = np.unique(owner[rows])
        constant = [column for column in study.manifest.columns if column.dim == SERIES]
        trials = pd.DataFrame({c.name: study.stored(c)[series] for c in constant}, index=series)
        used = pd.DataFrame(True, series, n_obs.index)
        n_rows = table[SAMPLE].nunique() if spec.overlap else len(table)
        # A rejected epoch may lack no sample of the recording, if its neighbours hold them all.
        lacking = n_obs.index if spec.overlap else n_obs.index[n_obs < len(rows)]
        for channel in lacking if EEG in spec.columns else ():
            signal = study.signal([study.channels.index(channel)])[rows, 0]
            used[channel] = np.isin(series, owner[rows[~np.isnan(signal)]])
        times = table[study.time].to_numpy(float)
        ends = pd.Series(times[rows]).groupby(owner[rows]).agg(["min", "max"])
        step = _usual_step(np.diff(times)[np.diff(owner) == 0])
        return cls(trials, used, _conditions(estimate, trials), ends, step, n_rows)

    @property
    def times(self) -> tuple[float, float]:
        return float(self.ends["min"].min()), float(self.ends["max"].max())

    def of_event(self, event: ChosenEvent) -> "FittedSample":
        own = event.holds(self.trials)
        return replace(self, trials=self.trials[own], used=self.used[own], ends=self.ends[own])

    def n_levels(self, column: str) -> int:
        return int(self.trials.loc[self.used.any(axis=1), column].nunique())

    def counts(self, columns: Sequence[str]) -> pd.DataFrame:
        """The trials of each channel, with a row for each combination of levels that occurs."""
        return self.used.groupby([self.trials[name] for name in columns], observed=True).sum()


def _conditions(estimate: Estimate, trials: pd.DataFrame) -> dict[str | None, list[str]]:
    found: dict[str | None, list[str]] = {}
    for term in (term for term in estimate.design.terms if not term.random):
        names = (name for f in term.factors for name in expression(f.variable).columns)
        known = [*found.get(term.event, ()), *(name for name in names if name in trials)]
        found[term.event] = list(dict.fromkeys(known))
    return found


def _usual_step(steps: Floats) -> float | None:
    """The mean evens out rounded times, once the gaps are left out."""
    if not len(steps):
        return None
    median = np.quantile(steps, 0.5, method="lower")
    return float(steps[np.abs(steps - median) <= abs(median) / 2].mean()) or None
