"""The subjects, trials and times that a job's models were fitted to."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mssm_dist.arrays import Floats
from mssm_dist.design.observations import observe
from mssm_dist.fitting.estimate import Estimate
from mssm_dist.store.study import Study
from mssm_dist.store.study_format import EEG
from mssm_dist.terms.rows import expression
from mssm_dist.terms.series import SERIES

_USUAL_NAMES = {
    "subject": ("subject", "participant", "subj", "subject_id", "participant_id"),
    "item": ("item",),
}


def column_for(role: str, job: Mapping[str, Any], study: Study) -> str | None:
    """The column of the subjects or the items: the job's, or else one with the usual name."""
    constant = [column.name for column in study.manifest.columns if column.dim == SERIES]
    usual = (name for name in constant if name.casefold() in _USUAL_NAMES[role])
    return job.get(role) or next(usual, None)


@dataclass(frozen=True, eq=False)
class FittedSample:
    """`trials` has a row for each series with complete covariates, and its constant columns.

    `used` says which of them each channel has a signal for. `times` are those of the complete
    rows, and `step` is the usual time from one sample to the next.
    """

    trials: pd.DataFrame
    used: pd.DataFrame
    conditions: list[str]
    times: tuple[float, float]
    step: float | None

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
        for channel in n_obs.index[n_obs < len(rows)] if EEG in spec.columns else ():
            signal = study.signal([study.channels.index(channel)])[rows, 0]
            used[channel] = np.isin(series, owner[rows[~np.isnan(signal)]])
        fixed = (f for term in estimate.design.terms if not term.random for f in term.factors)
        names = dict.fromkeys(name for f in fixed for name in expression(f.variable).columns)
        times = table[study.time].to_numpy(float)
        ends = float(times[rows].min()), float(times[rows].max())
        steps = np.diff(times)[np.diff(owner) == 0]
        return cls(trials, used, [n for n in names if n in trials], ends, _usual_step(steps))

    def n_levels(self, column: str) -> int:
        return int(self.trials.loc[self.used.any(axis=1), column].nunique())

    def counts(self, columns: Sequence[str]) -> pd.DataFrame:
        """The trials of each channel, with a row for each combination of levels that occurs."""
        return self.used.groupby([self.trials[name] for name in columns], observed=True).sum()


def _usual_step(steps: Floats) -> float | None:
    """The mean evens out rounded times, once the gaps are left out."""
    if not len(steps):
        return None
    median = np.quantile(steps, 0.5, method="lower")
    return float(steps[np.abs(steps - median) <= abs(median) / 2].mean()) or None
