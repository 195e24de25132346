"""What a user asks of a model, checked and held as plain data."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pandas as pd

from mssm_dist.arguments import choose, require_flag
from mssm_dist.design.control import Control
from mssm_dist.design.error_model import ErrorModel, error_model
from mssm_dist.errors import InputError
from mssm_dist.families import Gaussian
from mssm_dist.families.catalogue import resolve
from mssm_dist.families.family import Family
from mssm_dist.formula import Expression, Formula, parse_formula
from mssm_dist.terms.series import SAMPLE, SERIES

SOLVERS = ("auto", "blocked", "sparse", "qr")


@dataclass(frozen=True, kw_only=True)
class Specification:
    """`family` may be given as a name or a table, and is resolved.

    So is the `method` "auto", unless it depends on the model's size. Then the plan resolves it.
    With `overlap`, `formula` may have one for each key of the events that `event_column` names.
    """

    formula: str | tuple[str, ...] | dict[str, str]
    family: Family = field(default_factory=Gaussian)
    link: str | None = None
    weights: str | None = None
    event: str | None = None
    select: bool = False
    series: tuple[str, ...] = ()
    time: str | None = None
    ar1: float | str | None = None
    method: str = "auto"
    solver: str = "auto"
    control: Control = field(default_factory=Control)
    overlap: bool = False
    event_column: str | None = None
    is_method_automatic: bool = field(default=False, compare=False)
    """Whether the plan chose the method. It then gives way to another without a warning."""

    def __post_init__(self) -> None:
        self._check_formulas()
        self._resolve_family()
        choose("solver", self.solver, SOLVERS)
        require_flag("select", self.select)
        if not isinstance(self.control, Control):
            raise InputError(f"control={self.control!r}: use md.Control(...).")
        names = [("weights", self.weights), ("event", self.event), ("time", self.time)]
        for option, name in [*names, *(("series", key) for key in self.series)]:
            if name is not None and not isinstance(name, str):
                raise InputError(f"{option} must name a column, not be a {type(name).__name__}.")
        self._check_errors()
        if self.overlap:
            self._check_overlap()
        object.__setattr__(self, "select", bool(self.select))

    def _check_formulas(self) -> None:
        given: Any = self.formula
        if isinstance(given, dict):
            self._check_formulas_by_event(given)
            return
        texts = tuple(given) if isinstance(given, list | tuple) and given else (given,)
        for text in texts:
            if not isinstance(text, str):
                kind = type(text).__name__
                raise InputError(f"The formula must be text such as 'y ~ s(x)', not a {kind}.")
        object.__setattr__(self, "formula", texts if len(texts) > 1 else texts[0])
        if self.parsed.response is None:
            raise InputError(f"The formula {texts[0]!r} has no response. Name one before '~'.")
        for formula in self.formulas[1:]:
            if formula.response is not None:
                raise InputError(
                    f"Only the first formula has a response. Begin {formula.text!r} with '~'."
                )

    def _check_formulas_by_event(self, given: dict[str, str]) -> None:
        if not self.overlap:
            raise InputError(
                "A formula for each kind of event needs a job with overlap=True (--overlap). "
                "Without it, give one formula, as in 'eeg ~ event + s(time_ms, by=event)'."
            )
        if not given:
            raise InputError("The table of formulas is empty. Give one for each kind of event.")

    def _check_overlap(self) -> None:
        for formula in self.formulas:
            if formula.response is None or formula.response.text != "eeg":
                raise InputError(
                    f"overlap=True adds up the responses in the signal, so begin {formula.text!r} "
                    "with 'eeg ~'."
                )
        unused = {
            "weights": self.weights is not None,
            "offset()": any(formula.offsets for formula in self.formulas),
            'solver="qr"': self.solver == "qr",
            'method="lqefs"': self.method == "lqefs",
        }
        if refused := [option for option, is_given in unused.items() if is_given]:
            raise InputError(f"overlap=True does not take {refused[0]}. Leave one of them out.")

    def _resolve_family(self) -> None:
        family = resolve(self.family, self.link)
        if self.overlap and family != Gaussian():
            raise InputError(
                'overlap=True needs the family "gaussian" with the identity link, on whose scale '
                f"responses add up, and not {family!r}. Leave one of them out."
            )
        n_formulas = 1 if isinstance(self.formula, dict) else len(self.formulas)
        family = family.with_formulas(n_formulas)
        object.__setattr__(self, "family", family)
        choose("method", self.method, ("auto", *family.methods))
        if self.method == "auto" and (self.is_linear or not family.has_one_mean):
            object.__setattr__(self, "method", family.methods[0])
        if isinstance(self.formula, dict):
            self._check_options_of(family)
            return
        if self.response.as_factor and not family.takes_classes:
            raise InputError(
                f"{self.response.text} is a factor. Use a number as the response, or "
                'family="binomial".'
            )
        if self.parsed.failures is not None and not family.takes_failures:
            raise InputError('A response cbind(successes, failures) needs family="binomial".')
        if family.n_parameters != len(self.formulas):
            example = ["y ~ s(x)", *["~ s(z)"] * (family.n_parameters - 1)]
            raise InputError(
                f"The family {family.name!r} takes {family.n_parameters} formulas, one for each "
                f"linear predictor, and not {len(self.formulas)}. Write them as in {example}."
                if family.n_parameters > 1
                else f"The family {family.name!r} takes one formula, and not {len(self.formulas)}. "
                'To model the spread too, use family="gaussian_ls" or "gamma_ls".'
            )
        self._check_options_of(family)

    def _check_options_of(self, family: Family) -> None:
        if family.has_baseline and self.event is None:
            raise InputError(
                "A Cox model needs `event`: the column that is 1 where the event was seen, and 0 "
                "where the time is censored."
            )
        if self.event is not None and not family.has_baseline:
            raise InputError('`event` marks censored times, which only family="cox" takes.')
        if self.weights is not None and family.is_user_defined:
            raise InputError("Your own likelihood is not given weights. Apply them in the class.")
        if self.solver == "qr" and not self.allows_qr and not self.overlap:
            raise InputError(
                'solver="qr" needs one weight for each row, which this family and method do not '
                'have. Use solver="auto".'
            )

    def _check_errors(self) -> None:
        if not self.errors.is_serial:
            return
        if not self.is_linear:
            raise InputError(
                f"{self.errors.label} errors need the family 'gaussian' with the identity link, "
                f"not {self.family!r}. Leave ar1 out, and let a random smooth of each series take "
                "up the correlation."
            )
        if not isinstance(self.ar1, str):
            object.__setattr__(self, "ar1", self.errors.correlation)
        if self.time is None or not self.series:
            raise InputError(
                f"{self.errors.label} errors need to know which rows follow each other. Name the "
                "columns that identify a series and its clock, as in series=['subject', 'trial'], "
                "time='time'."
            )

    @cached_property
    def errors(self) -> ErrorModel:
        return error_model(self.ar1)

    @property
    def is_linear(self) -> bool:
        """Whether the model is its own working model, so that one solve fits it for given λ."""
        return self.family == Gaussian()

    @property
    def weights_vary(self) -> bool:
        """Whether the rows' weights change during the fit, other than all in proportion."""
        return not self.is_linear and self.family.steady_information is None

    @property
    def allows_qr(self) -> bool:
        return self.family.has_one_mean and self.method != "lqefs" and not self.overlap

    @cached_property
    def formulas(self) -> tuple[Formula, ...]:
        texts = (self.formula,) if isinstance(self.formula, str) else self.formula
        return tuple(map(parse_formula, texts.values() if isinstance(texts, dict) else texts))

    @property
    def parsed(self) -> Formula:
        """The first formula, which has the response."""
        return self.formulas[0]

    @property
    def variables(self) -> tuple[str, ...]:
        """The columns that the formulas name."""
        return tuple(dict.fromkeys(name for formula in self.formulas for name in formula.columns))

    @property
    def response(self) -> Expression:
        assert self.parsed.response is not None
        return self.parsed.response

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that the fit reads, with the derived factor `series` among them."""
        clock = (SERIES, self.time) if self.errors.is_serial else ()
        place = (SERIES, self.time, SAMPLE, self.event_column) if self.overlap else ()
        names = (*self.variables, self.weights, self.event, *clock, *place)
        return tuple(dict.fromkeys(name for name in names if name is not None))

    @property
    def columns_with_time(self) -> tuple[str, ...]:
        """Those that the checks of a fit read."""
        return tuple(dict.fromkeys([*self.columns, *filter(None, [self.time])]))


def as_keys(series: Any) -> tuple[str, ...]:
    """The key columns, from one name or several. `Specification` checks that they are names."""
    if series is None:
        return ()
    return tuple(series) if isinstance(series, list | tuple | pd.Index) else (series,)
