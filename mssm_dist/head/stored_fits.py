"""What effects and tests need of a results store: its models, and its study's rows and signals."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from mssm_dist.arrays import Floats, slices
from mssm_dist.errors import InputError, listing
from mssm_dist.inference.by_unit.unit_rows import Trials, Units
from mssm_dist.model.effects.fits import Fits, Runner, require_units
from mssm_dist.model.newdata import warn_caller
from mssm_dist.model.state import FittedState
from mssm_dist.store.results_format import HAS_MODEL, UNITS
from mssm_dist.store.results_store import ResultsStore
from mssm_dist.store.study import Study
from mssm_dist.store.study_format import CHANNEL, EEG
from mssm_dist.terms.rows import decides
from mssm_dist.terms.series import SERIES

_VALUES_AT_ONCE = 2**25
# A factor with fewer levels is more likely a condition than a sample.
_FEWEST_SAMPLED = 5


@dataclass(frozen=True, eq=False, kw_only=True)
class StoredState(FittedState):
    """A job's model, which can read more of its `study` than its own columns."""

    study: Callable[[], Study]


class StoredFits(Fits):
    """The store as it is now. A worker gets only its path."""

    has_channels = True

    def __init__(self, store: ResultsStore, positions: Floats | None = None) -> None:
        self._store, self.positions, self.regions = store, positions, tuple(store.regions)
        self.channels, self.status = tuple(store.read(CHANNEL)), tuple(store.read("status"))
        self._trials: dict[str, Trials] = {}
        if not self.fitted:
            raise InputError(f"No channel in {store.path} has a model.")

    def __reduce__(self) -> tuple[Any, ...]:
        return _opened, (self._store.path,)

    @property
    def fitted(self) -> list[str]:
        pairs = zip(self.channels, self.status, strict=True)
        return [name for name, status in pairs if status in HAS_MODEL]

    def state(self, channel: str) -> FittedState:
        estimate = self._store.estimate(self.channels.index(channel))

        def rows() -> pd.DataFrame:
            return self._study.table(estimate.spec.columns_with_time, channel)

        return FittedState(estimate, rows, self._store.attrs.get(UNITS, {}))

    @property
    def time(self) -> str:
        return self._study.time

    @cached_property
    def table(self) -> pd.DataFrame:
        names = dict.fromkeys([*self.example.estimate.spec.columns, self.time, SERIES])
        return self._study.frame(name for name in names if name != EEG)

    def _trials_by(self, over: str) -> Trials:
        study, constant = self._study, [*self._series_columns, SERIES]
        require_units(over, study.columns, constant, "the study")
        if over not in self._trials:
            table = self.table if over in self.table else self.table.join(study.frame([over]))
            units = Units(over, pd.factorize(table[over].iloc[study.bounds[:-1]])[0])
            self._trials[over] = Trials(table, frozenset(constant), units)
        return self._trials[over]

    def signals(self, channels: Sequence[str]) -> Iterator[tuple[str, dict[str, Floats]]]:
        study = self._study
        if not set(channels) <= set(study.channels):
            yield from super().signals(channels)
            return
        for run in slices(len(channels), max(1, _VALUES_AT_ONCE // study.n_samples)):
            names = channels[run]
            signal = study.signal([study.channels.index(name) for name in names])
            yield from ((name, {EEG: values}) for name, values in zip(names, signal.T, strict=True))

    def runner(self, client: Any) -> Runner:
        if client is None:
            return Runner()
        from mssm_dist.head.workers import DaskRunner

        return DaskRunner(client)

    def warn_of_larger_units(self, over: str, compared: Sequence[str]) -> None:
        """An example is a test over trials of two groups of subjects."""
        study, trials = self._study, self.trials(over)
        if not trials.constant.issuperset(compared):
            return
        first_rows, units = study.bounds[:-1], trials.units
        conditions = [pd.factorize(trials.table[name].iloc[first_rows])[0] for name in compared]
        in_model = self.example.estimate.spec.variables
        for name in (name for name in self._series_columns if name not in in_model):
            column = study.frame([name])[name].iloc[first_rows]
            codes, levels = pd.factorize(column, use_na_sentinel=False)
            # The last key is mostly a trial's number.
            is_factor = name in study.series_keys[:-1] or column.dtype == "category"
            is_larger = _FEWEST_SAMPLED <= len(levels) < units.count and decides(units.codes, codes)
            if is_factor and is_larger and all(decides(codes, each) for each in conditions):
                warn_caller(
                    f"The conditions differ in {listing(compared)}, which is constant within each "
                    f"{name!r}. If {name!r} has effects of its own, over={over!r} gives too many "
                    f"false alarms. Use over={name!r}."
                )

    @cached_property
    def _study(self) -> Study:
        return self._store.study()

    @property
    def _series_columns(self) -> list[str]:
        return [column.name for column in self._study.manifest.columns if column.dim == SERIES]


def _opened(path: str) -> StoredFits:
    return StoredFits(ResultsStore(path))
