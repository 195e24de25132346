"""The events whose response an effect or a picture is about, after overlap correction."""

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from mssm_dist.arrays import Bools
from mssm_dist.design.events import events_named
from mssm_dist.errors import InputError, listing
from mssm_dist.fitting.estimate import Estimate
from mssm_dist.terms.series import factorize, level_name


@dataclass(frozen=True)
class ChosenEvent:
    """`label` stands for these `names` in the `column`. `key` is their formula's, among several."""

    label: str
    column: str
    names: tuple[str, ...]
    key: str | None = None

    def holds(self, table: pd.DataFrame) -> Bools:
        """Which rows are of these events."""
        codes, values = factorize(table[self.column])
        is_chosen = [level_name(value) in self.names for value in values]
        return pd.Series([*is_chosen, False]).to_numpy(bool)[codes]


def events_with_formulas(estimate: Estimate) -> list[ChosenEvent]:
    """Those of each key. A model with one formula has none."""
    if (events := estimate.design.events) is None:
        return []
    return [ChosenEvent(key, events.column, names, key) for key, names in events.names.items()]


def events_in(estimate: Estimate, frames: Sequence[pd.DataFrame]) -> str:
    """The events that new data ask about, in words. Empty without overlap correction."""
    columns = (frame[name] for frame in frames if (name := estimate.spec.event_column) in frame)
    names = dict.fromkeys(level_name(value) for each in columns for value in each.dropna().unique())
    return " and ".join(names)


def choose_event(
    estimate: Estimate, name: object, table: pd.DataFrame | None
) -> ChosenEvent | None:
    """From a key, a name or a pattern. None stands for all, where they share a formula."""
    own, column = {e.label: e for e in events_with_formulas(estimate)}, estimate.spec.event_column
    if name is None and len(own) > 1:
        raise InputError(
            f"Each kind of event has a response of its own. Choose one of {listing(own)}, as in "
            f"event={next(iter(own))!r}."
        )
    if name is None:
        return next(iter(own.values()), None)
    if column is None:
        raise InputError(
            "`event` is for fits with overlap=True. Leave it out, and choose a level of a factor "
            f"with at={{'event': {name!r}}}."
        )
    if (label := level_name(name)) in own:
        return own[label]
    keys = {each: event.key for event in own.values() for each in event.names}
    if not keys and table is None:
        raise InputError(
            "The events are known only from the study, which is missing. Restore it, or use "
            f"at={{{column!r}: {name!r}}}."
        )
    names = events_named(label, pd.Series(list(keys)) if keys or table is None else table[column])
    if len({keys.get(each) for each in names}) > 1:
        raise InputError(f"event={name!r} matches the events of several formulas. Narrow it.")
    return ChosenEvent(label, column, tuple(names), keys.get(names[0]))
