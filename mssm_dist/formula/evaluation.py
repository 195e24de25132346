"""Compute a checked syntax tree on columns of data."""

from collections.abc import Mapping

import numpy as np

from mssm_dist.errors import InputError, suggestion
from mssm_dist.formula.functions import (
    FUNCTIONS,
    INFIX_OPERATORS,
    PREFIX_OPERATORS,
    Values,
    ordered_arguments,
)
from mssm_dist.formula.syntax import Call, Chain, Constant, Group, Name, Node, Prefix, brief


def evaluate(tree: Node, columns: Mapping[str, Values]) -> Values:
    """The value of `tree` in each row. Undefined values come back as NaN, without a warning."""
    with np.errstate(all="ignore"):
        return np.asarray(_value(tree, columns))


def _value(node: Node, columns: Mapping[str, Values]) -> Values:
    match node:
        case Name(name):
            if name not in columns:
                raise InputError(f"The data have no column {name!r}. {suggestion(name, columns)}")
            return np.asarray(columns[name])
        case Constant(value):
            return np.asarray(value)
        case Group(inner):
            return _value(inner, columns)
        case Call("I", (argument,)):
            return _value(argument.value, columns)
        case Call(function):
            arguments = [_numbers(arg, _value(arg, columns)) for arg in ordered_arguments(node)]
            return FUNCTIONS[function].apply(*arguments)
        case Prefix(operator, operand):
            return PREFIX_OPERATORS[operator](_numbers(operand, _value(operand, columns)))
    return _chain_value(node, columns)


def _chain_value(chain: Chain, columns: Mapping[str, Values]) -> Values:
    first, *rest = chain.operands
    result = _value(first, columns)
    for operator, operand in zip(chain.operators, rest, strict=True):
        other = _value(operand, columns)
        if operator in ("==", "!=") and (_is_text(result) or _is_text(other)):
            if not (_is_text(result) and _is_text(other)):
                raise InputError(f"{brief(chain)} compares text with a number. Check the quotes.")
            result = (result.astype(str) == other.astype(str)) == (operator == "==")
        else:
            result = INFIX_OPERATORS[operator](_numbers(first, result), _numbers(operand, other))
    return result


def _is_text(values: Values) -> bool:
    return values.dtype.kind not in "biuf"


def _numbers(node: Node, values: Values) -> Values:
    if _is_text(values):
        what = f"The column {node.name!r}" if isinstance(node, Name) else brief(node)
        raise InputError(
            f"{what} holds text or categories, but the formula computes with it. "
            "Convert it to numbers, or use it as a factor."
        )
    return values.astype(np.float64, copy=False)
