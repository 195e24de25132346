"""The syntax tree, and its text as R's `deparse` writes it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import count

from mssm_dist.formula.tokens import continues_name


@dataclass(frozen=True)
class Name:
    name: str
    backticked: bool = False


@dataclass(frozen=True)
class Constant:
    """A literal, with the spelling that R prints. NA and NULL have the value None."""

    value: float | bool | str | None
    spelling: str


@dataclass(frozen=True)
class Prefix:
    operator: str
    operand: Node


@dataclass(frozen=True)
class Chain:
    """Operands joined from the left by operators of one precedence, as in `a + b - c`.

    Keeping a run flat makes the depth of the tree independent of the length of the formula.
    """

    operands: tuple[Node, ...]
    operators: tuple[str, ...]


@dataclass(frozen=True)
class Group:
    """Parentheses around one node."""

    inner: Node


@dataclass(frozen=True)
class Argument:
    name: str | None
    value: Node


@dataclass(frozen=True)
class Call:
    function: str
    arguments: tuple[Argument, ...]


Node = Name | Constant | Prefix | Chain | Group | Call

KEYWORDS = {
    "TRUE": Constant(True, "TRUE"),
    "True": Constant(True, "TRUE"),
    "FALSE": Constant(False, "FALSE"),
    "False": Constant(False, "FALSE"),
    "NA": Constant(None, "NA"),
    "NULL": Constant(None, "NULL"),
    "Inf": Constant(math.inf, "Inf"),
}
_RESERVED = {"if", "else", "repeat", "while", "function", "for", "in", "next", "break", "NaN"}
_UNSPACED = {"/", "^", ":", "%%", "%/%"}
_ESCAPED = str.maketrans({"\\": "\\\\", "\n": "\\n", "\t": "\\t", "\r": "\\r"})
_LONGEST_QUOTE = 80


def number_constant(literal: str) -> Constant:
    """The number in the shorter of fixed and scientific notation, as R prints it."""
    value = float(literal.removesuffix("L"))
    if literal.endswith("L") and value.is_integer() and value < 2**31:
        return Constant(value, f"{value:.0f}L")
    decimals = next(n for n in count() if float(f"{value:.{n}e}") == value)
    scientific = f"{value:.{decimals}e}"
    exponent = int(scientific.partition("e")[2])
    fixed = f"{value:.{max(decimals - exponent, 0)}f}"
    return Constant(value, min(fixed, scientific, key=len))


def string_constant(value: str) -> Constant:
    return Constant(value, _enclose(value, '"'))


def children(node: Node) -> tuple[Node, ...]:
    match node:
        case Prefix(_, inner) | Group(inner):
            return (inner,)
        case Chain(operands):
            return operands
        case Call(_, arguments):
            return tuple(argument.value for argument in arguments)
    return ()


def ungrouped(node: Node) -> Node:
    """The node inside any number of parentheses."""
    while isinstance(node, Group):
        node = node.inner
    return node


def deparse(node: Node) -> str:
    match node:
        case Name("pi", backticked=True):
            return "`pi`"
        case Name(name):
            return _spell_name(name)
        case Constant(_, spelling):
            return spelling
        case Prefix(operator, operand):
            return operator + deparse(operand)
        case Group(inner):
            return f"({deparse(inner)})"
        case Call(function, arguments):
            return f"{_spell_name(function)}({', '.join(map(_spell_argument, arguments))})"
    joints = [op if op in _UNSPACED else f" {op} " for op in node.operators]
    pieces = zip(["", *joints], node.operands, strict=True)
    return "".join(joint + deparse(operand) for joint, operand in pieces)


def brief(node: Node) -> str:
    """The text of a node, cut to a length that suits a message."""
    text = deparse(node)
    return text if len(text) <= _LONGEST_QUOTE else text[:_LONGEST_QUOTE] + "..."


def _spell_argument(argument: Argument) -> str:
    value = deparse(argument.value)
    return value if argument.name is None else f"{_spell_name(argument.name)} = {value}"


def _spell_name(name: str) -> str:
    starts_well = not name[1:2].isdigit() if name[0] == "." else name[0].isidentifier()
    is_plain = starts_well and name[0] != "_" and all(map(continues_name, name))
    is_taken = name in KEYWORDS or name in _RESERVED
    return name if is_plain and not is_taken else _enclose(name, "`")


def _enclose(content: str, quote: str) -> str:
    return quote + content.translate(_ESCAPED).replace(quote, "\\" + quote) + quote
