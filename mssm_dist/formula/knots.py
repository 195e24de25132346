"""Read the places that a smooth is given: its `knots`, and the point `pc` at which it is 0."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from mssm_dist.errors import suggestion
from mssm_dist.formula.expression import Expression
from mssm_dist.formula.options import Options
from mssm_dist.formula.specs import FACTOR_BASES, MarginSpec
from mssm_dist.formula.syntax import Call, Node

_MOST_KNOTS = 10_000


def with_knots(margins: Sequence[MarginSpec], options: Options) -> tuple[MarginSpec, ...]:
    """Give each margin its part of `knots`, which is a vector or a list by variable."""
    node = options.node("knots")
    if node is None:
        return tuple(margins)
    places = {
        variable.label: index
        for index, margin in enumerate(margins)
        for variable in margin.variables
        if margin.bs in FACTOR_BASES or (margin.bs != "re" and len(margin.variables) == 1)
        if not variable.as_factor
    }
    if not places:
        raise options.error("knots= is supported only for a basis of one numeric variable.")
    expected = f"a list that names the variable, such as list({next(iter(places))}=c(0, 24))"
    if not (isinstance(node, Call) and node.function == "list"):
        if len(margins) > 1:
            raise options.mistyped("knots", expected)
        return (replace(margins[0], knots=_knots(node, options)),)
    knots: dict[int, tuple[float, ...]] = {}
    for entry in node.arguments:
        if entry.name is None:
            raise options.mistyped("knots", expected)
        if entry.name not in places:
            nearest = suggestion(entry.name, places)
            raise options.error(f"knots names {entry.name!r}, which takes none here. {nearest}")
        if places[entry.name] in knots:
            raise options.error("knots gives those of one basis twice. Remove one.")
        knots[places[entry.name]] = _knots(entry.value, options)
    return tuple(replace(m, knots=knots.get(index, ())) for index, m in enumerate(margins))


def _knots(node: Node, options: Options) -> tuple[float, ...]:
    is_sequence = isinstance(node, Call) and node.function == "seq"
    knots = _sequence(node, options) if is_sequence else _numbers("knots", node, options)
    if len(knots) < 2 or not all(low < high for low, high in pairwise(knots)):
        raise options.mistyped("knots", "two or more increasing numbers, such as c(0, 24)")
    return knots


def _sequence(node: Node, options: Options) -> tuple[float, ...]:
    """R's seq(from, to, by) or seq(from, to, length.out=)."""
    assert isinstance(node, Call)
    names = [argument.name for argument in node.arguments]
    values = [x for argument in node.arguments for x in _numbers("knots", argument.value, options)]
    match names, values:
        case [None | "from", None | "to", "length" | "length.out"], [low, high, count]:
            if count.is_integer() and 0 < count <= _MOST_KNOTS:
                return tuple(np.linspace(low, high, int(count)).tolist())
        case [None | "from", None | "to", None | "by"], [low, high, step]:
            if 0 < high - low <= _MOST_KNOTS * step:
                steps = np.arange(int((high - low) / step + 1e-10) + 1)
                return tuple(np.minimum(low + step * steps, high).tolist())
    raise options.mistyped("knots", "a sequence such as seq(0, 1, length=5) or seq(0, 1, by=0.25)")


def _numbers(name: str, node: Node, options: Options) -> tuple[float, ...]:
    values = options.vector(name, node)
    numbers = tuple(x for x in values if isinstance(x, float) and np.isfinite(x))
    if len(numbers) < len(values):
        raise options.mistyped(name, "finite numbers")
    return numbers


def with_point(margins: Sequence[MarginSpec], options: Options) -> tuple[MarginSpec, ...]:
    """Give each margin its coordinates of `pc`."""
    node = options.node("pc")
    if node is None:
        return tuple(margins)
    if special := [margin.bs for margin in margins if margin.bs in ("re", *FACTOR_BASES)]:
        raise options.error(f'pc= does not apply to bs="{special[0]}". Remove it.')
    point = _point(node, [v for margin in margins for v in margin.variables], options)
    return tuple(replace(m, point=tuple(point[v.label] for v in m.variables)) for m in margins)


def _point(node: Node, variables: Sequence[Expression], options: Options) -> Mapping[str, float]:
    """One number for each variable, by name or else in their order."""
    labels = [variable.label for variable in variables]
    if isinstance(node, Call) and node.function in ("c", "list"):
        names = [argument.name for argument in node.arguments]
        values = [x for argument in node.arguments for x in _numbers("pc", argument.value, options)]
    else:
        names, values = [None], list(_numbers("pc", node, options))
    keys = [name or "" for name in names] if any(names) else labels
    if len(values) != len(labels) or sorted(keys) != sorted(labels):
        raise options.mistyped("pc", f"one number for each of {', '.join(labels)}")
    return dict(zip(keys, values, strict=True))
