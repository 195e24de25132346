"""The effects that a job asks about, tested and measured, for the report and the command line."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import pandas as pd
import xarray

from mssm_dist.errors import InputError, listing
from mssm_dist.formula import parse_formula
from mssm_dist.formula.expression import parse_variable
from mssm_dist.head.description import describe_test
from mssm_dist.head.fitted_sample import column_for
from mssm_dist.head.results import Results, store_of
from mssm_dist.inference.windows import windows
from mssm_dist.jobs.effect_settings import EffectSettings, read_effect
from mssm_dist.model.effects.measuring import MEAN, times_in
from mssm_dist.model.model import state_of
from mssm_dist.terms.series import SERIES
from mssm_dist.text import assignments

# Five units have 16 sign patterns, and so no p-value below 0.05.
_FEWEST_UNITS = 6
_OVER_TRIALS = (
    "The units of this test are {}, so its result holds for the subjects at hand, and not "
    "for their population."
)
_RUNS = "runs of consecutive events"


def effects_of(results: Results) -> list[EffectSettings]:
    """The job's `effects`, or else the effect of each of its `predictors`."""
    if tables := results.job.get("effects"):
        return [read_effect(table) for table in tables]
    columns = (name for each in results.job.get("predictors") or () for name in _columns(each))
    return [EffectSettings(term=name) for name in dict.fromkeys(columns)]


def _columns(predictor: str) -> tuple[str, ...]:
    """A predictor is a column, a call such as log(w), or an interaction of those."""
    with suppress(InputError):
        if "(" in predictor and ":" in predictor:
            return (":".join(name for part in predictor.split(":") for name in _columns(part)),)
        if "(" in predictor:
            return tuple(parse_variable(predictor).columns)
    return (predictor,)


def usual_units(results: Results) -> str:
    """The subjects, or else the first of the series' keys. Too few give way to the trials."""
    study = store_of(results).study()
    name = column_for("subject", results.job, study) or next(iter(study.series_keys[:-1]), None)
    if name is None or (_are_too_few(results, name) and not _random_slopes(results, name)):
        return SERIES
    return name


def _are_too_few(results: Results, over: str) -> bool:
    study = store_of(results).study()
    columns = (column for column in study.manifest.columns if column.name == over)
    return any(pd.Series(study.stored(column)).nunique() < _FEWEST_UNITS for column in columns)


def _random_slopes(results: Results, over: str) -> list[str]:
    """The terms that give each unit an effect of its own, and so rule out a test over trials."""
    models = (state_of(results[channel]).estimate for channel in results.fitted_channels[:1])
    return [
        term.label
        for estimate in models
        for term in estimate.design.terms
        if term.random and over in term.columns and {*term.columns} - {over, estimate.spec.time}
    ]


def _why_untestable(results: Results, over: str) -> str:
    """The test's own refusal would advise a test over trials, which such a model refuses too."""
    if not (_are_too_few(results, over) and (slopes := _random_slopes(results, over))):
        return ""
    return (
        f"A corrected test needs {_FEWEST_UNITS} levels of {over!r}, and the study has fewer. For "
        f"a test over trials, which holds for these alone, fit the formula without "
        f"{listing(slopes)}."
    )


def with_units(effects: Sequence[EffectSettings], results: Results) -> list[EffectSettings]:
    if all(effect.over for effect in effects):
        return list(effects)
    usual = {"over": usual_units(results)}
    return [effect if effect.over else effect.model_copy(update=usual) for effect in effects]


def units_in_words(over: str, results: Results) -> str:
    return _RUNS if over == SERIES and results.job.get("overlap") else over


def with_events(effects: Sequence[EffectSettings], results: Results) -> list[EffectSettings]:
    """An effect that names no event is asked of each one whose own formula has its columns."""
    if not isinstance(formulas := results.job["formula"], Mapping):
        return list(effects)
    found = []
    for effect in effects:
        keys = [key for key, text in formulas.items() if effect.is_in(parse_formula(text).columns)]
        own = [effect.model_copy(update={"event": key}) for key in keys if effect.event is None]
        found += own or [effect]
    return found


def name_of(effect: EffectSettings) -> str:
    """As in "prime by frequency, at w = 3, event target"."""
    by = [effect.by] if isinstance(effect.by, str) else effect.by or ()
    held = assignments(effect.at or {})
    name = effect.term + f" by {' and '.join(by)}" * bool(by) + f", at {held}" * bool(held)
    return name if effect.event is None else f"{name}, event {effect.event}"


@dataclass(frozen=True, eq=False)
class Answer:
    """`measures` has the mean effect for each window, channel and contrast.

    If there is a reason `why_untested`, then `test` holds only the curves and their t.
    """

    test: xarray.Dataset
    measures: pd.DataFrame
    why_untested: str

    @classmethod
    def of(
        cls, results: Results, asked: EffectSettings, client: Any = None, *, needs_test: bool = True
    ) -> "Answer":
        assert asked.over is not None
        if (why_untested := _why_untestable(results, asked.over)) and needs_test:
            raise InputError(f"{why_untested} The report shows the untested effect.")
        effect = results.effect(
            asked.term, by=asked.by, at=asked.at, contrasts=asked.contrasts, event=asked.event
        )
        for window in asked.windows.values():
            times_in(window, effect.times, MEAN)  # It is refused before the slow test.
        if why_untested:
            test = effect.curves(asked.over, client=client)
            test["statistic"] = test["fit"] / test["se"]
        else:
            test = effect.test(asked.over, asked.method, asked.joint, client=client)
        means = {
            name: effect.measure(MEAN, window, asked.over) for name, window in asked.windows.items()
        }
        table = pd.concat(means, names=["window"]).reset_index() if means else pd.DataFrame()
        return cls(test, table, why_untested)

    @property
    def text(self) -> str:
        return f"Not tested. {self.why_untested}" if self.why_untested else describe_test(self.test)

    @property
    def remark(self) -> str:
        units = _RUNS if "overlap" in self.test.attrs else "the trials"
        return _OVER_TRIALS.format(units) * (self.test.attrs["over"] == SERIES)

    @property
    def clusters(self) -> pd.DataFrame:
        return pd.DataFrame() if self.why_untested else windows(self.test, by="cluster")
