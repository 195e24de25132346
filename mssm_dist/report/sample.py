"""The series of a study whose residuals the report checks."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mssm_dist.arrays import Bools, Floats, Ints
from mssm_dist.design.observations import observe
from mssm_dist.design.specification import Specification
from mssm_dist.store.study import Study
from mssm_dist.store.study_format import EEG, SAMPLE

MOST_ROWS = 30_000
_ROWS_AT_ONCE = 2**17
_EVENTS_IN_RUN = 16


def _fitted_series(study: Study, spec: Specification) -> Ints:
    """The series that have a row with all of the model's covariates, and a positive weight."""
    positions = observe(spec, study.table(spec.columns, None)).positions
    return np.unique(np.searchsorted(study.bounds, positions, side="right") - 1)


def _shuffled(study: Study, spec: Specification) -> Ints:
    """Overlapping events stay in runs, since a residual needs its neighbours' responses."""
    series, random = _fitted_series(study, spec), np.random.default_rng(0)
    if not spec.overlap:
        return random.permutation(series)
    series = series[np.argsort(study.first_samples[series], kind="stable")]
    runs = np.array_split(series, -(-len(series) // _EVENTS_IN_RUN))
    return np.concatenate([runs[number] for number in random.permutation(len(runs))])


@dataclass(frozen=True, eq=False)
class Sample:
    """Whole `series` of the `n_fitted`, ascending. It holds no data, so it is cheap to send."""

    study: Study
    spec: Specification
    series: Ints
    n_fitted: int

    @classmethod
    def of(cls, study: Study, spec: Specification) -> "Sample":
        """The same series every time. Risk sets need all rows, so a Cox model keeps them."""
        order = _shuffled(study, spec)
        count = np.searchsorted(np.cumsum(np.diff(study.bounds)[order]), MOST_ROWS) + 1
        chosen = order[:count] if spec.family.sums_over_rows else order
        return cls(study, spec, np.sort(chosen), len(order))

    @property
    def is_whole(self) -> bool:
        return len(self.series) == self.n_fitted

    @property
    def rows(self) -> Ints:
        bounds = self.study.bounds
        return np.concatenate([np.arange(bounds[j], bounds[j + 1]) for j in self.series])

    def covariates(self) -> pd.DataFrame:
        """The model's columns other than the signal, for all rows of the study."""
        return self.study.table(self.spec.columns_with_time, None)

    def signals(self, channels: Sequence[str]) -> list[Floats | None]:
        """That of each channel in the sampled rows, from one pass over the study."""
        if EEG not in self.spec.columns:
            return [None] * len(channels)
        study, rows = self.study, self.rows
        indices = [study.channels.index(channel) for channel in channels]
        blocks = study.bounds[self.series] // _ROWS_AT_ONCE
        pieces = []
        for run in np.split(self.series, np.flatnonzero(np.diff(blocks)) + 1):
            start, stop = study.bounds[run[0]], study.bounds[run[-1] + 1]
            signal = study.signal(indices, slice(int(run[0]), int(run[-1]) + 1))
            pieces.append(signal[rows[(start <= rows) & (rows < stop)] - start])
        values = np.vstack(pieces)
        if self.spec.overlap:
            values[self._lack_a_neighbour()] = np.nan
        return list(values.T)

    def _lack_a_neighbour(self) -> Bools:
        """Which of the sampled rows lie in the window of an event that was not drawn."""
        samples, rows = self.study.frame([SAMPLE])[SAMPLE].to_numpy(), self.rows
        return np.isin(samples[rows], np.delete(samples, rows))
