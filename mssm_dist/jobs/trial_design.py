"""A study's experimental design: its factors and covariates, and its subjects and items."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from math import prod

import numpy as np

from mssm_dist.arrays import Ints
from mssm_dist.errors import InputError, listing, suggestion
from mssm_dist.formula import Expression
from mssm_dist.formula.expression import column_variable, parse_variable
from mssm_dist.head.fitted_sample import SUBJECT_COLUMNS
from mssm_dist.store.study import Study
from mssm_dist.store.study_format import EEG
from mssm_dist.terms.catalogue import MOST_CODES
from mssm_dist.terms.parametric import require_named_levels
from mssm_dist.terms.rows import Rows, combine_codes, decides, examples
from mssm_dist.terms.series import SERIES

_MOST_CELLS = 64


@dataclass(frozen=True, eq=False)
class TrialDesign:
    """`trials` has one row for each trial that lacks no value. Variables are a formula's text."""

    trials: Rows
    factors: tuple[str, ...]
    covariates: tuple[str, ...]
    groups: tuple[str, ...]
    """The factors of the subjects and the items, where the study has them."""
    moderators: Mapping[str, tuple[str, ...]]
    """For a covariate, the factors on which its slope depends."""

    @classmethod
    def of(
        cls, study: Study, predictors: Sequence[str], subject: str | None, item: str | None
    ) -> "TrialDesign":
        """Raises InputError if the predictors' effects cannot all be estimated."""
        named = {"subject": _subject_column(study) if subject is None else subject, "item": item}
        groups = [_column(study, role, name) for role, name in named.items() if name is not None]
        parsed = [[_predictor(study, part) for part in _parts(study, name)] for name in predictors]
        variables = [each[0] for each in parsed if len(each) == 1]
        crossed = [each for each in parsed if len(each) > 1]
        variables += dict.fromkeys(v for each in crossed for v in each if v not in variables)
        _require_distinct([*variables, *groups])
        trials = _trials(study, [name for each in (*variables, *groups) for name in each.columns])
        for variable in variables:
            _require_variation(variable, trials)
        design = cls(
            trials,
            tuple(_as_factor(each, trials) for each in variables if _is_factor(each, trials)),
            tuple(each.text for each in variables if not _is_factor(each, trials)),
            tuple(_as_factor(each, trials) for each in groups),
            _moderators(crossed, trials),
        )
        design._require_full_crossing()
        design._require_separable_covariates()
        return design

    def cells(self, variables: Sequence[str]) -> Ints:
        """Each trial's combination of these variables' values."""
        return combine_codes([self.trials.codes(name) for name in variables], len(self.trials))

    def n_cells(self, variables: Sequence[str]) -> int:
        return int(self.cells(variables).max()) + 1

    def varies_within(self, variable: str, groups: Sequence[str]) -> bool:
        return not decides(self.cells(groups), self.trials.codes(variable))

    def _require_full_crossing(self) -> None:
        levels = [self.trials.levels(factor) for factor in self.factors]
        n_cells = prod(len(each.names) for each in levels)
        if n_cells > _MOST_CELLS:
            raise InputError(
                f"The levels of {listing(self.factors)} make {n_cells:,} conditions, and at most "
                f"{_MOST_CELLS} can each have a curve. Use fewer factors. Name a column of "
                "subjects or stimuli as subject or item, and not among the predictors."
            )
        rows = examples(self.cells(self.factors))
        present = {tuple(each.names[each.codes[row]] for each in levels) for row in rows}
        for cell in product(*(each.names for each in levels)):
            if cell not in present:
                pairs = zip(self.factors, cell, strict=True)
                raise InputError(
                    f"No trial has {' and '.join(f'{name} = {level!r}' for name, level in pairs)}"
                    ", so the factors cannot be crossed. Leave one out, or give their combinations "
                    f"as one predictor: 'interaction({', '.join(self.factors)})'."
                )

    def _require_separable_covariates(self) -> None:
        columns = np.eye(self.n_cells(self.factors))[self.cells(self.factors)]
        for covariate in self.covariates:
            values = self.trials.numbers(covariate)
            columns = np.column_stack([columns, (values - values.mean()) / values.std()])
            if np.linalg.matrix_rank(columns, rtol=1e-7) < columns.shape[1]:
                raise InputError(
                    f"{covariate!r} follows from the other predictors, so its effect cannot be "
                    "told from theirs. Leave it out."
                )


def _subject_column(study: Study) -> str | None:
    found = (c for name in SUBJECT_COLUMNS for c in study.columns if c.casefold() == name)
    return next(found, None)


def _column(study: Study, role: str, name: object) -> Expression:
    if name in (study.time, SERIES, EEG):
        raise InputError(f"{name!r} is part of every suggested formula. Take it out of {role}.")
    if not isinstance(name, str) or name not in study.columns:
        choices = [column for column in study.columns if column not in (study.time, SERIES)]
        raise InputError(f"{role}: the study has no column {name!r}. {suggestion(name, choices)}")
    return column_variable(name)


def _predictor(study: Study, text: str) -> Expression:
    """A column, or else a call such as log(w)."""
    if text in study.columns or "(" not in text:
        return _column(study, "predictors", text)
    try:
        variable = parse_variable(text)
    except InputError as error:
        raise InputError(
            f"predictors: {text!r} is neither a column nor a function of columns. "
            f"{suggestion(text, study.columns)} {error}"
        ) from None
    for name in variable.columns:
        _column(study, "predictors", name)
    return variable


def _parts(study: Study, text: str) -> list[str]:
    """Those of an interaction such as w:prime."""
    is_whole = text in study.columns or any(quote in text for quote in "\"'`")
    return [text] if is_whole else [part.strip() for part in text.split(":")]


def _moderators(
    crossed: Sequence[Sequence[Expression]], trials: Rows
) -> dict[str, tuple[str, ...]]:
    """Factors are crossed with each other in any case."""
    found: dict[str, tuple[str, ...]] = {}
    for variables in crossed:
        covariates = [each.text for each in variables if not _is_factor(each, trials)]
        factors = [_as_factor(each, trials) for each in variables if _is_factor(each, trials)]
        if len(covariates) > 1:
            raise InputError(
                f"predictors: no formula is suggested for an interaction of {listing(covariates)}. "
                f"Write it yourself, with ti(time, {', '.join(covariates)})."
            )
        for covariate in covariates:
            found[covariate] = tuple(dict.fromkeys([*found.get(covariate, ()), *factors]))
    return found


def _require_distinct(variables: Sequence[Expression]) -> None:
    for place, variable in enumerate(variables):
        if variable in variables[:place]:
            raise InputError(
                f"{variable.label!r} is named twice among predictors, subject and item. Give it "
                "one role."
            )


def _trials(study: Study, names: Sequence[str]) -> Rows:
    table = study.table(names, None).dropna()
    if table.empty:
        raise InputError(f"No trial has a value in each of {listing(names)}. Check these columns.")
    series = combine_codes([table[SERIES].cat.codes.to_numpy()], len(table))
    by_sample = {column.name for column in study.manifest.columns if column.dim != SERIES}
    for name in names:
        if name in by_sample and not decides(series, table[name].factorize()[0]):
            raise InputError(
                f"{name!r} changes within trials, and a formula is suggested only for columns "
                "that describe a whole trial. Leave it out, or write the formula yourself."
            )
    return Rows(table.iloc[examples(series)])


def _require_variation(variable: Expression, trials: Rows) -> None:
    require_named_levels(variable, trials)
    if not trials.codes(variable.text).any():
        raise InputError(
            f"{variable.label!r} has the same value in all trials that lack no value. Take it out "
            "of predictors."
        )


def _is_factor(variable: Expression, trials: Rows) -> bool:
    """A column of two numbers, or of a few whole ones, is taken for the codes of conditions."""
    if trials.is_factor(variable.text):
        return True
    values = trials.points((variable.text,)).values
    are_codes = len(values) == 2 or (len(values) <= MOST_CODES and not (values % 1).any())
    return are_codes and variable.column is not None


def _as_factor(variable: Expression, trials: Rows) -> str:
    return variable.text if trials.is_factor(variable.text) else f"factor({variable.text})"
