"""Read the calls that make a factor: factor(), ordered(), relevel(), interaction() and a:b."""

from dataclasses import dataclass

from mssm_dist.errors import InputError, listing
from mssm_dist.formula.functions import FACTOR_FUNCTIONS
from mssm_dist.formula.syntax import Call, Chain, Constant, Node, Prefix, brief, ungrouped

Level = float | bool | str

_OPTIONS = {"factor": ("levels", "ordered"), "ordered": ("levels",), "relevel": ("ref",)}


@dataclass(frozen=True)
class FactorCall:
    """How a factor's levels follow from those of its operands."""

    function: str
    operands: tuple[Node, ...]
    first: tuple[Level, ...] = ()
    """The levels that come first, in this order: all of `levels`, or the one `ref`."""
    ordered: bool | None = None
    """None keeps what the operand is."""
    separator: str = "."
    """What joins the levels of several operands."""


def read_factor_call(node: Node) -> FactorCall | None:
    """None if `node` is no such call."""
    if isinstance(node, Chain) and set(node.operators) == {":"}:
        return FactorCall(":", node.operands, ordered=False, separator=":")
    if not isinstance(node, Call) or node.function not in FACTOR_FUNCTIONS:
        return None
    if node.function == "interaction":
        return _interaction(node)
    given = _bound(node, ("x", *_OPTIONS.get(node.function, ())))
    if node.function == "relevel":
        return FactorCall("relevel", (given["x"],), (_reference(node, given.get("ref")),))
    ordered = True if node.function.endswith("ordered") else None
    if "ordered" in given:
        flag = _literal(node, given["ordered"])
        if not isinstance(flag, bool):
            raise InputError(f"{brief(node)}: ordered must be TRUE or FALSE.")
        ordered = flag
    levels = _levels(node, given["levels"]) if "levels" in given else ()
    return FactorCall("factor", (given["x"],), levels, ordered)


def _bound(call: Call, parameters: tuple[str, ...]) -> dict[str, Node]:
    """Only two may be given by position, since R's third is `labels`."""
    named = {argument.name: argument.value for argument in call.arguments if argument.name}
    free = [name for name in parameters[:2] if name not in named]
    unnamed = [argument.value for argument in call.arguments if not argument.name]
    bound = named | dict(zip(free, unnamed, strict=False))
    if len(bound) != len(call.arguments) or "x" not in bound or bound.keys() - parameters:
        options = f"only {listing(parameters[1:])}" if parameters[1:] else "no options"
        raise InputError(f"{brief(call)}: {call.function}() takes one variable and {options} here.")
    return bound


def _interaction(call: Call) -> FactorCall:
    operands = tuple(argument.value for argument in call.arguments if not argument.name)
    options = [argument for argument in call.arguments if argument.name]
    if not operands or [option.name for option in options] not in ([], ["sep"]):
        raise InputError(f"{brief(call)}: interaction() takes factors and only 'sep' here.")
    separator = _literal(call, options[0].value) if options else "."
    if not isinstance(separator, str):
        raise InputError(f"{brief(call)}: sep must be text in quotes.")
    return FactorCall("interaction", operands, ordered=False, separator=separator)


def _reference(call: Call, node: Node | None) -> str:
    # R takes a number for a level's position, which is easily mistaken for its name.
    if node is None or not isinstance(reference := _literal(call, node), str):
        raise InputError(f'{brief(call)}: name the first level in quotes, as in ref="word".')
    return reference


def _levels(call: Call, node: Node) -> tuple[Level, ...]:
    match ungrouped(node):
        case Call("c", arguments) if arguments:
            levels = tuple(_literal(call, argument.value) for argument in arguments)
        case _:
            levels = (_literal(call, node),)
    if len(set(levels)) < len(levels):
        raise InputError(f"{brief(call)}: a level is repeated. Name each once.")
    return levels


def _literal(call: Call, node: Node) -> Level:
    match ungrouped(node):
        case Constant(value) if value is not None:
            return value
        case Prefix("-", Constant(float(number))):
            return -number
    raise InputError(
        f"{brief(call)}: write out {brief(node)} as numbers, TRUE, FALSE or text in quotes, "
        'as in levels=c("low", "high").'
    )
