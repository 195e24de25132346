"""What an effect is asked of: one model, or the models of a whole head."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from mssm_dist.arrays import Floats, slices
from mssm_dist.errors import InputError, listing, suggestion
from mssm_dist.inference.by_unit.along_recordings import RecordingScorer, in_runs
from mssm_dist.inference.by_unit.sandwich import Sandwich
from mssm_dist.inference.by_unit.unit_rows import Contrast, Trials, Units, UnitScorer
from mssm_dist.linalg.threads import one_blas_thread
from mssm_dist.model.newdata import warn_caller
from mssm_dist.model.state import FittedState
from mssm_dist.terms.rows import decides, examples
from mssm_dist.terms.series import SERIES

T = TypeVar("T")
CHANNEL = "channel"
_VALUES_AT_ONCE = 2**26


class Runner:
    """Runs tasks in this process. `n_workers` says into how many parts work is worth cutting."""

    n_workers = 1

    def map(
        self, stage: str, function: Callable[[Any, Any], T], shared: object, parts: Iterable[object]
    ) -> list[T]:
        """`function(shared, part)` for each part, in their order."""
        return [function(shared, part) for part in parts]


class Fits(ABC):
    """A model for each of the `channels` whose `status` says so. One model has one channel."""

    channels: tuple[str, ...] = ("",)
    status: tuple[str, ...] = ("ok",)
    regions: tuple[str, ...] = ()
    positions: Floats | None = None
    has_channels = False

    @property
    def fitted(self) -> list[str]:
        return list(self.channels)

    @property
    def converged(self) -> list[str]:
        pairs = zip(self.channels, self.status, strict=True)
        return [name for name, status in pairs if status == "ok"]

    @abstractmethod
    def state(self, channel: str) -> FittedState: ...

    @cached_property
    def example(self) -> FittedState:
        """A model that stands for all in its formula, its terms and its units."""
        return self.state((self.converged or self.fitted)[0])

    @property
    @abstractmethod
    def time(self) -> str:
        """The name of the time column."""

    @property
    @abstractmethod
    def table(self) -> pd.DataFrame:
        """The rows, with the models' columns and the time."""

    def trials(self, over: str) -> Trials:
        """Raises InputError if `over` names no independent units."""
        trials = self._trials_by(over)
        return in_runs(trials) if self.example.estimate.spec.overlap else trials

    @abstractmethod
    def _trials_by(self, over: str) -> Trials: ...

    def signals(self, channels: Sequence[str]) -> Iterator[tuple[str, dict[str, Floats]]]:
        """Each channel's name and signal. The signal is empty if `table` has the response."""
        return ((name, {}) for name in channels)

    def runner(self, client: Any) -> Runner:
        return Runner()

    def warn_of_larger_units(self, over: str, compared: Sequence[str]) -> None:  # noqa: B027
        """Warn if the `compared` columns vary only between groups of units that no model knows."""

    def sandwiches(
        self, channels: Sequence[str], contrast: Contrast, over: str
    ) -> dict[str, Sandwich | InputError]:
        """The one step from rows to the units' scores. A channel may have a refusal instead."""
        scorer = UnitScorer(self.trials(over), contrast)
        with one_blas_thread():
            if self.example.estimate.spec.overlap:
                return dict(self._along_recordings(channels, contrast, over))
            return {
                name: attempt(scorer, self.state(name).estimate, signal)
                for name, signal in self.signals(channels)
            }

    def _along_recordings(
        self, channels: Sequence[str], contrast: Contrast, over: str
    ) -> Iterator[tuple[str, Sandwich | InputError]]:
        trials, example = self.trials(over), self.example.estimate
        scorer, response = RecordingScorer(trials, contrast, example), example.spec.response.text
        for run in slices(len(channels), max(1, _VALUES_AT_ONCE // len(trials.table))):
            signals = (own or trials.table for _, own in self.signals(channels[run]))
            signal = np.array([each[response] for each in signals])
            for name, *own in zip(channels[run], scorer.by_unit(signal), signal, strict=True):
                yield name, attempt(scorer, self.state(name).estimate, *own)


class OneFit(Fits):
    def __init__(self, state: FittedState) -> None:
        self._state = state

    def state(self, channel: str) -> FittedState:
        return self._state

    @property
    def time(self) -> str:
        if (name := self._state.estimate.spec.time) is None:
            raise InputError(
                "Effects are curves over time, and this model has none. Name its column in the "
                "fit, as in time='time', or use difference()."
            )
        return name

    @cached_property
    def table(self) -> pd.DataFrame:
        return self._state.table()

    def _trials_by(self, over: str) -> Trials:
        table, keys = self.table, self._state.estimate.spec.series
        if not keys:
            raise InputError(
                "`over` needs to know the trials. Name their key columns in the fit, as in "
                "series=['subject', 'trial']."
            )
        table = table[table[SERIES].notna()]
        series = table[SERIES].cat.codes.to_numpy()
        if isinstance(over, str) and over in keys and over not in table:
            table = table.assign(**{over: _key_of(table[SERIES], keys, over)})
        constant = [name for name in table if decides(series, pd.factorize(table[name])[0])]
        require_units(over, [*table, *keys], constant, "the formula or of `series`")
        units = Units(over, pd.factorize(table[over].iloc[examples(series)])[0])
        return Trials(table, frozenset(constant), units)


def require_units(over: object, known: Sequence[Any], constant: Sequence[Any], owner: str) -> None:
    if not isinstance(over, str) or over not in known:
        raise InputError(f"over={over!r} names no column of {owner}. {suggestion(over, constant)}")
    if over not in constant:
        raise InputError(
            f"over={over!r} varies within a series, so its values are no independent units. Choose "
            f"from {listing(constant)}."
        )


def attempt(function: Callable[..., T], *arguments: Any) -> T | InputError:
    try:
        return function(*arguments)
    except InputError as error:
        return error


def accepted(outcomes: Mapping[str, T | InputError]) -> dict[str, T]:
    """Warn of the channels that were refused, or raise the first refusal if all were."""
    found = {name: each for name, each in outcomes.items() if not isinstance(each, InputError)}
    for name, each in outcomes.items():
        if isinstance(each, InputError):
            if not found:
                raise each
            warn_caller(f"{name!r} is left out. {each}")
    return found


def _key_of(series: pd.Series, keys: Sequence[str], name: str) -> Any:
    """A model keeps no key that its formula lacks, but the series' names hold them."""
    parts = [label.split("/") for label in series.cat.categories]
    if len(keys) > 1 and any(len(each) != len(keys) for each in parts):
        raise InputError(f"The values of {listing(keys)} hold '/'. Remove it, and fit again.")
    codes = np.arange(len(parts))
    if len(keys) > 1:
        codes = pd.factorize(np.array([each[keys.index(name)] for each in parts]))[0]
    return codes[series.cat.codes]
