"""A variable of a model: a column, or an elementwise function of columns."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from mssm_dist.errors import InputError
from mssm_dist.formula.evaluation import evaluate
from mssm_dist.formula.factors import FactorCall, read_factor_call
from mssm_dist.formula.functions import INFIX_OPERATORS, Values, ordered_arguments
from mssm_dist.formula.limits import MAX_LENGTH
from mssm_dist.formula.parser import parse_tree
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
    deparse,
    ungrouped,
)
from mssm_dist.formula.whole_columns import (
    PolyCall,
    as_written,
    read_flag,
    read_poly_call,
    uses_scale,
)

_PI = Constant(math.pi, "pi")


@dataclass(frozen=True)
class Expression:
    """A variable. Two are equal when R would print them alike."""

    text: str
    """As R deparses it. `parse_expression` reads it back."""
    columns: tuple[str, ...] = field(compare=False, repr=False)
    """The data columns that it uses, in order of appearance."""
    _tree: Node = field(compare=False, repr=False)
    factor_call: FactorCall | None = field(default=None, compare=False, repr=False)
    operands: tuple["Expression", ...] = field(default=(), compare=False, repr=False)
    """The variables from which `factor_call` makes a factor, or `poly_call` its columns."""
    poly_call: PolyCall | None = field(default=None, compare=False, repr=False)

    @property
    def is_scaled(self) -> bool:
        """Whether it holds a call of scale()."""
        return uses_scale(self._tree)

    @property
    def as_factor(self) -> bool:
        """Whether its values are to be taken as the levels of a factor."""
        return self.factor_call is not None

    @property
    def column(self) -> str | None:
        """The name of the column, if the expression is nothing more."""
        return self._tree.name if isinstance(self._tree, Name) and not self.as_factor else None

    @property
    def operand(self) -> "Expression":
        """What stands inside `factor()` and its kin. An interaction is its own operand."""
        return read_expression(self._tree)

    @property
    def label(self) -> str:
        """The text as it was written, but a bare column without backticks."""
        return self.column or as_written(self.text)

    def evaluate(self, columns: Mapping[str, Values]) -> Values:
        """The value in each row; for a factor, the value inside `factor()`.

        A bare column comes back as it is, and a comparison as booleans. Undefined values are NaN,
        and turn the booleans of a comparison into floats.
        """
        return evaluate(self._tree, columns)


def parse_expression(text: str) -> Expression:
    """Read one variable, such as `log(x)` or the text of an Expression."""
    # Deparsing adds spaces and digits, so the text of a variable can be longer than its formula.
    return read_expression(parse_tree(text, 3 * MAX_LENGTH))


def parse_variable(text: str) -> Expression:
    """Read a variable as it would stand in a term, where arithmetic needs I()."""
    return read_variable(parse_tree(text, MAX_LENGTH))


def column_variable(name: str) -> Expression:
    """A column, whatever characters its name has."""
    return read_expression(Name(name, backticked=True))


def read_expression(node: Node) -> Expression:
    """A variable in a place where operators mean arithmetic."""
    node = ungrouped(node)
    if call := read_factor_call(node):
        operands = tuple(map(read_expression, call.operands))
        columns = tuple(dict.fromkeys(name for each in operands for name in each.columns))
        tree = operands[0]._tree if len(operands) == 1 else node
        return Expression(deparse(node), columns, tree, call, operands)
    tree = _checked(node)
    columns = tuple(dict.fromkeys(_column_names(tree)))
    if not columns:
        raise InputError(
            f"{brief(node)} uses no column of the data. "
            "Write a column's name without quotes, or in `backticks`."
        )
    return Expression(deparse(node), columns, tree)


def read_variable(node: Node) -> Expression:
    """A variable in a place where R would not read an operator as arithmetic."""
    node = ungrouped(node)
    if isinstance(node, Chain | Prefix):
        _checked(node)
        raise InputError(f"Arithmetic in a term needs I(). Write I({brief(node)}).")
    return read_expression(node)


def read_regressor(node: Node) -> Expression:
    """A variable of a parametric term, where poly() can stand too."""
    node = ungrouped(node)
    if (call := read_poly_call(node)) is None:
        return read_variable(node)
    operand = read_expression(call.operand)
    if operand.as_factor:
        raise InputError(f"{brief(node)}: poly() takes numbers, and not a factor.")
    return Expression(deparse(node), operand.columns, node, operands=(operand,), poly_call=call)


def read_scale_call(call: Call) -> tuple[Expression, float | None, float | None]:
    """The variable of scale(), its centre and its spread. None is to be found from the rows."""
    named = {argument.name: argument.value for argument in call.arguments if argument.name}
    free = [name for name in ("x", "center", "scale") if name not in named]
    unnamed = [argument.value for argument in call.arguments if not argument.name]
    given = named | dict(zip(free, unnamed, strict=False))
    unknown = given.keys() - {"x", "center", "scale", ".centre", ".spread"}
    if len(given) != len(call.arguments) or "x" not in given or unknown:
        raise InputError(f"{brief(call)}: the arguments do not match scale(x, center, scale).")

    def setting(name: str, found: str, off: float) -> float | None:
        node = given.get(found, given.get(name, Name("T")))
        if (flag := read_flag(node)) is not None:
            return None if flag else off
        number = constant_value(node)
        if number is None or not math.isfinite(number) or (name == "scale" and number == 0):
            raise InputError(f"{brief(call)}: {name} must be TRUE, FALSE or a number to use.")
        return number

    variable = read_expression(given["x"])
    return variable, setting("center", ".centre", 0.0), setting("scale", ".spread", 1.0)


def constant_value(node: Node) -> float | None:
    """The value of arithmetic without columns, such as `2*pi`; None for anything else."""
    tree = _checked_operand(node)
    if any(_column_names(tree)):
        return None
    value = evaluate(tree, {})
    return float(value) if value.dtype.kind == "f" else None


def _column_names(node: Node) -> Iterator[str]:
    if isinstance(node, Name):
        yield node.name
    for child in children(node):
        yield from _column_names(child)


def _checked(node: Node) -> Node:
    """Refuse what cannot be evaluated, and give the tree with `pi` resolved."""
    match node:
        case Name("."):
            raise InputError("'.' for all other columns is not supported. Name each column.")
        case Constant(None, spelling):
            raise InputError(f"{spelling} cannot be used in a variable. Set it in the data.")
        case Group(inner):
            return Group(_checked(inner))
        case Prefix(operator, operand):
            return Prefix(operator, _checked_operand(operand))
        case Chain(operands, operators):
            if unknown := [op for op in operators if op not in INFIX_OPERATORS]:
                raise InputError(
                    f"{brief(node)}: {unknown[0]!r} is not supported within a variable. "
                    "Compute it as a column of the data."
                )
            return Chain(tuple(map(_checked_operand, operands)), operators)
        case Call("scale"):
            variable, centre, spread = read_scale_call(node)
            if variable.as_factor:
                raise InputError(f"{brief(node)}: scale() takes numbers, and not a factor.")
            numbers = [Constant(x, repr(x)) for x in (centre, spread) if x is not None]
            known = (variable._tree, *(numbers if len(numbers) == 2 else ()))
            return Call("scale", tuple(Argument(None, value) for value in known))
        case Call(function):
            values = map(_checked, ordered_arguments(node))
            return Call(function, tuple(Argument(None, value) for value in values))
    return node


def _checked_operand(node: Node) -> Node:
    """`pi` is the constant beside an operator, and a column elsewhere or in backticks."""
    return _PI if node == Name("pi") else _checked(node)
