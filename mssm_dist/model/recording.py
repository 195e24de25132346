"""Fitted values and residuals of overlapping epochs: those of the sum of all responses."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from mssm_dist.arrays import Floats
from mssm_dist.design.timeline import Timeline, whitening_rows
from mssm_dist.fitting.estimate import Estimate


@dataclass(frozen=True, eq=False)
class RecordingFit:
    """Each method gives a value for each row of the `table`, and NaN where the row is not used."""

    estimate: Estimate
    table: pd.DataFrame

    def fitted(self) -> Floats:
        return self._by_row(self._summed)

    def own_responses(self) -> Floats:
        """The fitted response to each row's own event."""
        found = np.full(len(self.table), np.nan)
        found[self._timeline.rows] = self._own
        return found

    def residuals(self, *, whitened: bool = False) -> Floats:
        timeline = self._timeline
        residuals = timeline.values(self._signal[None])[0] - self._summed
        if whitened:
            is_present = ~np.isnan(residuals)
            places, links = np.flatnonzero(is_present), timeline.links(is_present)
            whiten = whitening_rows(self.estimate.errors, places, links)[0]
            residuals[places] = whiten @ np.nan_to_num(residuals)
        return self._by_row(residuals)

    def _by_row(self, values: Floats) -> Floats:
        return np.where(np.isnan(self._signal), np.nan, self._timeline.by_row(values))

    @cached_property
    def _timeline(self) -> Timeline:
        return Timeline.of(self.estimate.spec, self.table)

    @cached_property
    def _signal(self) -> Floats:
        return self.table[self.estimate.spec.response.text].to_numpy(float)

    @cached_property
    def _own(self) -> Floats:
        rows, codes = self._timeline.distinct_rows(self.estimate.design)
        return self.estimate.design.linear_predictors(rows, self.estimate.coef)[codes, 0]

    @cached_property
    def _summed(self) -> Floats:
        return np.bincount(self._timeline.places, self._own).astype(float)
