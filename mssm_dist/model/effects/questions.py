"""From the arguments of `effect` and `means` to their contrasts, labelled in words."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import combinations, product
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mssm_dist.arrays import Floats
from mssm_dist.design.observations import complete_rows
from mssm_dist.errors import InputError, listing, suggestion
from mssm_dist.model.effects.chosen_event import choose_event
from mssm_dist.model.effects.contrasts import Contrasts, Weights
from mssm_dist.model.effects.fits import Fits
from mssm_dist.model.effects.predictors import Predictors
from mssm_dist.model.newdata import warn_caller
from mssm_dist.model.ranges import Range
from mssm_dist.terms.rows import expression
from mssm_dist.terms.series import SERIES, level_name
from mssm_dist.text import assignments

_BINS_OF_ONE_SLOPE, _BINS_OF_SEVERAL = 512, 24
_MOST_TIMES, _TIMES_IF_IRREGULAR = 4096, 200
_DIFFERENCE = np.array([1.0, -1.0])


@dataclass(frozen=True)
class Question:
    """The arguments as the user gave them."""

    term: str | None
    by: Any = None
    at: Any = None
    times: Any = None
    contrasts: Any = None
    is_means: bool = False
    event: str | None = None


class Grid:
    """The values at which a `Question` evaluates each predictor, as emmeans' reference grid."""

    def __init__(self, fits: Fits, question: Question) -> None:
        estimate, time, self._question = fits.example.estimate, fits.time, question
        table = fits.table[complete_rows(estimate.spec, fits.table)]
        self.event = event = choose_event(estimate, question.event, table)
        table, key = (table, None) if event is None else (table[event.holds(table)], event.key)
        self._predictors = predictors = Predictors(estimate.design, table, time, key)
        self._event_column = estimate.spec.event_column
        if question.is_means and question.term == estimate.spec.event_column:
            question = (
                question if question.term in predictors.fixed else replace(question, term=None)
            )
        self.focal, self.by = self._names(question.term, "term"), self._names(question.by, "by")
        if not (self.focal or question.is_means) or len({*self.focal, *self.by}) < len(
            self.focal
        ) + len(self.by):
            raise InputError('Name each predictor once, as in effect("prime", by="frequency").')
        if question.at is not None and not isinstance(question.at, Mapping):
            raise InputError(f'at={question.at!r}: use a dictionary, as in at={{"w": 3.0}}.')
        self._at = {name: self._given(name, given) for name, given in (question.at or {}).items()}
        named = [*self.focal, *self.by, *self._at]
        self._chosen = [name for name in predictors.grouping if name in named]
        covariates = [name for name in self.focal if not predictors.is_factor(name)]
        self.slopes = [] if question.is_means else covariates

    @property
    def held(self) -> str:
        """The values from `at` that no contrast's label shows."""
        names = (name for name in self._at if name not in (*self.focal, *self.by))
        return assignments({name: " and ".join(self._at[name]) for name in names})

    def contrasts(self) -> Contrasts:
        predictors, included = self._predictors, self._random_terms()
        names = dict.fromkeys([*predictors.fixed, *self._chosen])
        names |= dict.fromkeys(c for t in included for c in t.columns if c != predictors.time)
        free = [name for name in names if name not in (*self.focal, *self.by)]
        rest = {name: Weights.mean_of(list(self._values(name).values())) for name in free}
        owners = self._owners(free)
        weights: dict[str, dict[str, Weights]] = {}
        for (where, cell), (label, own) in product(self._cells(self.by), self._compared().items()):
            label = ", ".join([label, *(f"{n} = {v}" for n, v in zip(self.by, where, strict=True))])
            weights[label] = self._with_own_values(rest | cell | own, owners)
        factors = [name for name in names if predictors.is_factor(name)]
        checked = [name for name in factors if name not in owners]
        for each in weights.values():
            predictors.require_cells({name: list(each[name].values) for name in checked})
        dtypes = {name: predictors.table[name].dtype for name in factors}
        labels = frozenset(term.label for term in included)
        return Contrasts(weights, predictors.time, self._times(), dtypes, labels, predictors.event)

    def _names(self, given: Any, option: str) -> list[str]:
        names = [] if given is None else given if pd.api.types.is_list_like(given) else [given]
        if isinstance(given, str) and given not in self._predictors.table:
            names = [name.strip() for name in given.split(":")]
        for name in names:
            self._predictors.require(name, f"{option}={given!r}")
        return list(names)

    def _given(self, name: str, given: Any) -> dict[str, Any]:
        """The values that `at` gives a predictor, by their names."""
        predictors = self._predictors
        predictors.require(name, "at")
        values = list(given) if pd.api.types.is_list_like(given) else [given]
        if values and predictors.is_factor(name):
            levels = predictors.levels(name)
            return {level_name(value): _level(name, value, levels) for value in values}
        if not values or not all(map(_is_number, values)):
            raise InputError(f"at gives {name!r} as {given!r}. Use one value, or a list of them.")
        column = predictors.table[name]
        if doubt := Range(name, column.min(), column.max()).doubt(np.array(values, dtype=float)):
            warn_caller(doubt)
        return {f"{value:.12g}": float(value) for value in values}

    def _values(self, name: str) -> dict[str, Any]:
        if name in self._at:
            return self._at[name]
        if self._predictors.is_factor(name):
            return self._predictors.levels(name)
        if name in (*self.focal, *self.by):
            raise InputError(
                f"{name!r} is a covariate, and has no levels. Give it values, as in "
                f"at={{{name!r}: [1, 2]}}, or ask for its slope with effect({name!r})."
            )
        return {"mean": float(self._predictors.of_trials(name).mean())}

    def _cells(self, names: list[str]) -> list[tuple[tuple[str, ...], dict[str, Weights]]]:
        """Each combination of the predictors' values: their names, and their weights."""
        values = {name: self._values(name) for name in names}
        return [
            (cell, {n: Weights.mean_of([values[n][v]]) for n, v in zip(names, cell, strict=True)})
            for cell in product(*values.values())
        ]

    def _compared(self) -> dict[str, dict[str, Weights]]:
        """The weights of the term's own predictors, by label."""
        if self._question.is_means:
            cells = self._cells(self.focal)
            return {
                ", ".join(map(_spelled, self.focal, cell)) or self._question.event or "mean": own
                for cell, own in cells
            }
        if held := [name for name in self.slopes if name in self._at]:
            raise InputError(
                f"The slope of {held[0]!r} is taken over all trials, so `at` cannot hold it. For "
                f"curves at some of its values, use means({held[0]!r}, at=...)."
            )
        factors = [name for name in self.focal if name not in self.slopes]
        if self._question.contrasts is not None and not factors:
            raise InputError("A slope has no levels to compare. Leave out `contrasts`.")
        n_bins = _BINS_OF_ONE_SLOPE if len(self.slopes) == 1 else _BINS_OF_SEVERAL
        slopes = {}
        for name in self.slopes:
            values, weights = self._predictors.slope(name, n_bins)
            slopes[name] = Weights(values.tolist(), weights)
        prefix = [f"slope of {' × '.join(self.slopes)}"] if slopes else []
        found = {}
        for chosen in product(*(self._among(name, len(factors)).items() for name in factors)):
            labels = [f"({label})" if len(chosen) > 1 else label for label, _ in chosen]
            label = ": ".join(prefix + [" × ".join(labels)] * bool(labels))
            found[label] = slopes | {n: w for n, (_, w) in zip(factors, chosen, strict=True)}
        return found

    def _among(self, name: str, n_factors: int) -> dict[str, Weights]:
        """The contrasts among one factor's levels."""
        levels, given = self._values(name), self._question.contrasts
        if isinstance(given, Mapping) and given and n_factors == 1:
            return {str(label): _custom(name, label, each, levels) for label, each in given.items()}
        if given is not None and not (isinstance(given, str) and given == "pairwise"):
            raise InputError(
                f'contrasts={given!r}: use "pairwise", or for one factor weights by label, as in '
                '{"a - b": {"a": 1, "b": -1}}.'
            )
        if len(levels) < 2:
            raise InputError(f"{name!r} has one level here, so there is nothing to compare.")
        first, *later = levels
        pairs = combinations(levels, 2) if given else ((first, each) for each in later)
        return {
            f"{_spelled(name, b)} - {_spelled(name, a)}": Weights(
                [levels[b], levels[a]], _DIFFERENCE
            )
            for a, b in pairs
        }

    def _random_terms(self) -> list[Any]:
        """Those of the grouping factors that were named."""
        known = {*self._chosen, *self._predictors.fixed}
        found = []
        for term in (term for term in self._predictors.terms if term.random):
            columns = {name for f in term.factors for name in expression(f.variable).columns}
            if columns & {*self._chosen} and columns <= known:
                found.append(term)
        if unused := [n for n in self._chosen if not any(n in term.columns for term in found)]:
            raise InputError(
                f"The random terms of {listing(unused)} need other factors too. Name them in `by`."
            )
        return found

    def _owners(self, free: list[str]) -> dict[str, tuple[str, dict[Any, Any]]]:
        """For a predictor such as the group, which each named subject has one value of: those."""
        predictors, found = self._predictors, {}
        for outer, name in product(self._chosen, free):
            if name not in self._at and predictors.is_constant_in(outer, name):
                pairs = predictors.table[[outer, name]].drop_duplicates()
                found[name] = outer, dict(pairs.itertuples(index=False, name=None))
        return found

    def _with_own_values(
        self, weights: dict[str, Weights], owners: dict[str, tuple[str, dict[Any, Any]]]
    ) -> dict[str, Weights]:
        for name, (outer, value_of) in owners.items():
            if len(own := {value_of[level] for level in weights[outer].values}) > 1:
                raise InputError(
                    f"These levels of {outer!r} differ in {name!r} too. Use means({outer!r}), or "
                    f"give {name!r} a value with `at`."
                )
            weights = weights | {name: Weights.mean_of(list(own))}
        return weights

    def _times(self) -> Floats:
        predictors, given = self._predictors, self._question.times
        time, fitted = predictors.time, self._fitted_times()
        if (
            not any(time in term.columns for term in predictors.terms)
            and SERIES in predictors.table
        ):
            for name in (n for n in predictors.fixed if not predictors.is_constant_in(SERIES, n)):
                raise InputError(
                    f"Effects are curves over {time!r}, but the formula has {name!r} in its place. "
                    f"Use {time!r} in the formula, or use difference()."
                )
        if given is None:
            even = np.linspace(fitted[0], fitted[-1], _TIMES_IF_IRREGULAR)
            return even if len(fitted) > _MOST_TIMES else fitted.astype(float)
        values = list(given) if pd.api.types.is_list_like(given) else [given]
        if not values or not all(map(_is_number, values)):
            raise InputError("times must be numbers, as in times=range(0, 800, 10).")
        times = np.unique(np.array(values, dtype=float))
        require_within("times", times, fitted, "the epoch")
        return times

    def _fitted_times(self) -> Floats:
        """Events with responses of their own are compared only where all their windows reach."""
        table, time, column = self._predictors.table, self._predictors.time, self._event_column
        times: Floats = np.sort(table[time].dropna().unique())
        if column is None or column not in self._predictors.fixed:
            return times
        ends = table.groupby(column, observed=True)[time].agg(["min", "max"])
        ends = ends.loc[list(self._values(column).values())]
        if ends["min"].max() > ends["max"].min():
            raise InputError(
                "These events' windows have no time in common. Choose one with event=."
            )
        return times[(ends["min"].max() <= times) & (times <= ends["max"].min())]


def require_within(option: str, given: Floats, times: Floats, what: str) -> None:
    """Allows up to one step beyond the rising `times`, as in a window to 800 for times to 796."""
    slack = 1.001 * float(np.median(np.diff(times))) if len(times) > 1 else 0.0
    span = Range(option, times[0], times[-1], is_time=True)
    if given.min() < times[0] - slack or given.max() > times[-1] + slack:
        raise InputError(
            f"{option} runs from {given.min():g} to {given.max():g}, but {what} only from "
            f"{times[0]:g} to {times[-1]:g}. {span.unit_advice(given) or 'Stay within that.'}"
        )
    if doubt := span.doubt(given):
        warn_caller(doubt)


def _custom(name: str, label: object, given: Any, levels: dict[str, Any]) -> Weights:
    if not isinstance(given, Mapping) or not all(map(_is_number, given.values())):
        raise InputError(
            f"The contrast {label!r} must give numbers to levels of {name!r}, as in "
            f"{{{label!r}: {{{next(iter(levels))!r}: 1, ...}}}}."
        )
    used = {level: float(weight) for level, weight in given.items() if weight}
    if not used:
        raise InputError(f"All weights of the contrast {label!r} are 0. Give some level another.")
    found = Weights([_level(name, level, levels) for level in used], np.array([*used.values()]))
    if found.total and not np.isclose(found.total, 1):
        warn_caller(
            f"The weights of {label!r} add up to {found.total:g}, so it is neither a difference "
            "nor a mean. Write thirds as 1/3."
        )
    return found


def _level(name: str, value: object, levels: dict[str, Any]) -> Any:
    if level_name(value) not in levels:
        raise InputError(f"{name!r} has no level {value!r} here. {suggestion(value, levels)}")
    return levels[level_name(value)]


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and bool(np.isfinite(float(value)))


def _spelled(name: str, level: str) -> str:
    """A level such as 2 or TRUE says nothing without its factor."""
    is_bare = level in ("TRUE", "FALSE") or level.lstrip("-").replace(".", "", 1).isdigit()
    return f"{name} {level}" if is_bare else level
