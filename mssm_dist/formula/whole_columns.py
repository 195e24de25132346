"""Read scale() and poly(), whose value in one row depends on all rows of the fit.

A fit writes the centre and the spread that it finds into the call, as in
`scale(x, .centre = 2.5, .spread = 0.7)`. From then on the variable is elementwise, so its text
gives the same values on new data, in a saved model and on any chunk of rows. Labels leave them out.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace

from mssm_dist.errors import InputError
from mssm_dist.formula.syntax import (
    Argument,
    Call,
    Chain,
    Constant,
    Group,
    Name,
    Node,
    Prefix,
    brief,
    children,
    number_constant,
)

MAX_DEGREE = 25
_FITTED = re.compile(r", \.centre = [-+.e\d]+, \.spread = [-+.e\d]+")


@dataclass(frozen=True)
class PolyCall:
    """Polynomials of the degrees 1 to `degree`: orthogonal ones, or `raw` powers."""

    operand: Node
    degree: int
    raw: bool


def read_poly_call(node: Node) -> PolyCall | None:
    """None if `node` is no such call."""
    if not isinstance(node, Call) or node.function != "poly":
        return None
    named = {argument.name: argument.value for argument in node.arguments if argument.name}
    unnamed = [argument.value for argument in node.arguments if not argument.name]
    given = named | dict(zip([n for n in ("x", "degree") if n not in named], unnamed, strict=False))
    is_bound = len(given) == len(node.arguments) and given.keys() <= {"x", "degree", "raw"}
    match given.get("degree", number_constant("1")), read_flag(given.get("raw", Name("F"))):
        case Constant(float(degree)), bool(raw) if is_bound and "x" in given:
            if degree.is_integer() and 1 <= degree <= MAX_DEGREE:
                return PolyCall(given["x"], int(degree), raw)
    raise InputError(
        f"{brief(node)}: poly() takes one variable, a degree from 1 to {MAX_DEGREE} and raw=, as "
        "in poly(x, 2). For several variables, write poly(x, 2) * poly(z, 2)."
    )


def read_flag(node: Node) -> bool | None:
    """TRUE or FALSE in any of their spellings, and None for all else."""
    match node:
        case Constant(bool(flag)):
            return flag
        case Name("T" | "F" as letter, backticked=False):
            return letter == "T"
    return None


def uses_scale(node: Node) -> bool:
    is_scale = isinstance(node, Call) and node.function == "scale"
    return is_scale or any(map(uses_scale, children(node)))


def with_constants(node: Node, find: Callable[[Call], tuple[float, float]]) -> Node:
    """The tree with the centre and spread from `find` in each scale(), inner ones first."""
    match node:
        case Group(inner):
            return Group(with_constants(inner, find))
        case Prefix(operator, operand):
            return Prefix(operator, with_constants(operand, find))
        case Chain(operands, operators):
            return Chain(tuple(with_constants(each, find) for each in operands), operators)
        case Call(function, arguments):
            given = tuple(replace(a, value=with_constants(a.value, find)) for a in arguments)
            if function == "scale":
                centre, spread = map(_number, find(Call(function, given)))
                given += (Argument(".centre", centre), Argument(".spread", spread))
            return Call(function, given)
    return node


def as_written(text: str) -> str:
    """A variable or a label without the constants that `with_constants` put into it."""
    return _FITTED.sub("", text)


def _number(value: float) -> Node:
    size = number_constant(repr(abs(float(value))))
    return Prefix("-", size) if value < 0 else size
