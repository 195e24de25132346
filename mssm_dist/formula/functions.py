"""The functions and operators that an expression may use, and the refusal of all others."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mssm_dist.errors import InputError, suggestion
from mssm_dist.formula.syntax import Call, Node, brief

Values = NDArray[Any]


@dataclass(frozen=True)
class Function:
    """An elementwise function of float arrays, with R's names for its parameters."""

    apply: Callable[..., Values]
    parameters: tuple[str, ...] = ("x",)
    n_optional: int = 0


def _log(x: Values, base: Values | None = None) -> Values:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def _round(x: Values, digits: Values | float = 0.0) -> Values:
    return np.rint(x * 10.0**digits) / 10.0**digits


def _ifelse(test: Values, yes: Values, no: Values) -> Values:
    return np.where(np.isnan(test), np.nan, np.where(test != 0, yes, no))


def _scale(x: Values, centre: Values | None = None, spread: Values | None = None) -> Values:
    if centre is None or spread is None:
        raise InputError(
            "scale() is set up from the rows of a fit, so it can stand only among the terms of a "
            "formula. Compute it as a column of the data."
        )
    return np.asarray((x - centre) / spread)


def _logical(test: Callable[..., Values]) -> Callable[..., Values]:
    """Keep NaN, as R keeps NA, so that an undefined value cannot pass for FALSE."""

    def apply(*operands: Values) -> Values:
        undefined = np.isnan(np.broadcast_arrays(*operands)).any(axis=0)
        result = test(*operands)
        return np.where(undefined, np.nan, result) if undefined.any() else result

    return apply


FUNCTIONS = {
    "I": Function(np.asarray),
    "as.numeric": Function(np.asarray),
    "log": Function(_log, ("x", "base"), n_optional=1),
    "log2": Function(np.log2),
    "log10": Function(np.log10),
    "log1p": Function(np.log1p),
    "exp": Function(np.exp),
    "expm1": Function(np.expm1),
    "sqrt": Function(np.sqrt),
    "abs": Function(np.abs),
    "sign": Function(np.sign),
    "floor": Function(np.floor),
    "ceiling": Function(np.ceil),
    "trunc": Function(np.trunc),
    "round": Function(_round, ("x", "digits"), n_optional=1),
    "sin": Function(np.sin),
    "cos": Function(np.cos),
    "tan": Function(np.tan),
    "asin": Function(np.arcsin),
    "acos": Function(np.arccos),
    "atan": Function(np.arctan),
    "atan2": Function(np.arctan2, ("y", "x")),
    "sinh": Function(np.sinh),
    "cosh": Function(np.cosh),
    "tanh": Function(np.tanh),
    "asinh": Function(np.arcsinh),
    "acosh": Function(np.arccosh),
    "atanh": Function(np.arctanh),
    "scale": Function(_scale, ("x", ".centre", ".spread"), n_optional=2),
    "pmin": Function(np.minimum, ("x", "y")),
    "pmax": Function(np.maximum, ("x", "y")),
    "ifelse": Function(_ifelse, ("test", "yes", "no")),
}
FACTOR_FUNCTIONS = ("factor", "as.factor", "ordered", "as.ordered", "relevel", "interaction")

PREFIX_OPERATORS: dict[str, Callable[..., Values]] = {
    "+": np.positive,
    "-": np.negative,
    "!": _logical(np.logical_not),
}
INFIX_OPERATORS: dict[str, Callable[..., Values]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "%%": np.mod,
    "%/%": np.floor_divide,
    "<": _logical(np.less),
    "<=": _logical(np.less_equal),
    ">": _logical(np.greater),
    ">=": _logical(np.greater_equal),
    "==": _logical(np.equal),
    "!=": _logical(np.not_equal),
    "&": _logical(np.logical_and),
    "|": _logical(np.logical_or),
}

_NOT_ELEMENTWISE = "is not supported, because its value in one row depends on the other rows."
_TERMS = ("te", "ti", "t2", "s", "offset", "poly")
_NEW_COLUMN = "Compute it as a column of the data."
_REFUSALS = {
    ("mean", "median", "sd", "var", "min", "max", "sum", "rank", "cumsum", "diff", "lag",
     "cut", "quantile"): f"{_NOT_ELEMENTWISE} {_NEW_COLUMN}",
    ("poly",): "has several columns, so it must be a parametric term or part of an interaction.",
    ("bs", "ns"): f'{_NOT_ELEMENTWISE} Use s(x, bs="cr", k=5, fx=TRUE) for a fixed spline.',
    ("reorder", "C"): "is not supported. Order the levels with factor(x, levels=) or relevel().",
    ("paste", "paste0"): "is not supported. Join factors with interaction(a, b).",
    ("cbind",): "is not supported here. It serves only as the response cbind(successes, failures).",
    ("Surv",): 'is not supported. Make the time the response, with family="cox" and event=.',
    ("s", "te", "ti", "t2", "offset"): "must be a term of its own, on the right of the '~'.",
    ("c", "list"): "is only for the options of a smooth, such as k=c(5, 8).",
    FACTOR_FUNCTIONS: "must be the outermost call of a variable.",
}  # fmt: skip


def function_of(call: Call) -> Function:
    if call.function in FUNCTIONS:
        return FUNCTIONS[call.function]
    for names, reason in _REFUSALS.items():
        if call.function in names:
            raise InputError(f"{brief(call)}: {call.function}() {reason}")
    nearest = suggestion(call.function, [*FUNCTIONS, *FACTOR_FUNCTIONS, *_TERMS])
    raise InputError(
        f"{brief(call)}: {call.function}() is not among the functions allowed in a formula. "
        f"{nearest} Compute anything else as a column of the data."
    )


def ordered_arguments(call: Call) -> list[Node]:
    """The arguments in the order of the parameters, matched by name and then by position."""
    function = function_of(call)
    named = {argument.name: argument.value for argument in call.arguments if argument.name}
    for name in named:
        if name not in function.parameters:
            nearest = suggestion(name, function.parameters)
            raise InputError(f"{brief(call)}: unknown argument {name!r}. {nearest}")
    free = [name for name in function.parameters if name not in named]
    unnamed = [argument.value for argument in call.arguments if not argument.name]
    bound = named | dict(zip(free, unnamed, strict=False))
    required = function.parameters[: len(function.parameters) - function.n_optional]
    if len(bound) != len(call.arguments) or not bound.keys() >= set(required):
        usage = f"{call.function}({', '.join(function.parameters)})"
        raise InputError(f"{brief(call)}: the arguments do not match {usage}.")
    return [bound[name] for name in function.parameters if name in bound]
