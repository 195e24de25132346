"""Read the named arguments of a smooth as typed values."""

import math
from collections.abc import Collection
from typing import Any

from mssm_dist.errors import InputError, suggestion
from mssm_dist.formula.expression import constant_value
from mssm_dist.formula.syntax import Call, Constant, Name, Node, brief, ungrouped

Scalar = float | bool | str | None

_NAMED_VALUES: dict[str, Scalar] = {"T": True, "F": False, "None": None}
_UNSUPPORTED = {
    "sp": "Fix smoothing parameters through `control`, or use fx=TRUE for no penalty.",
    "ord": "t2() keeps the components of all orders.",
    "mc": "ti() centres every margin, and te() none.",
}
_OWNERS = {"d": "te(), ti() and t2()", "np": "te() and ti()", "full": "t2()"}
_LARGEST_INTEGER = 2**31 - 1


class Options:
    """The named arguments of one call. One that is NULL or NA counts as not given."""

    def __init__(self, call: Call, known: Collection[str]) -> None:
        self._call = call
        self._nodes: dict[str, Node] = {}
        for argument in call.arguments:
            if argument.name in self._nodes:
                raise self.error(f"{argument.name}= is given twice. Remove one.")
            if argument.name is not None:
                self._nodes[argument.name] = ungrouped(argument.value)
        for name in self._nodes:
            if name in _UNSUPPORTED:
                if self.node(name) is not None:
                    remedy = _UNSUPPORTED[name]
                    raise self.error(f"{name}= is in mgcv, but is not supported here. {remedy}")
            elif name in _OWNERS and name not in known:
                raise self.error(f"{name}= belongs to {_OWNERS[name]}. Remove it.")
            elif name not in known:
                raise self.error(f"unknown argument {name!r}. {suggestion(name, known)}")

    def error(self, problem: str) -> InputError:
        return InputError(f"{brief(self._call)}: {problem}")

    def mistyped(self, name: str, expected: str) -> InputError:
        return self.error(f"{name} must be {expected}, not {brief(self._nodes[name])}.")

    def node(self, name: str) -> Node | None:
        node = self._nodes.get(name)
        is_null = node == Name("None") or (isinstance(node, Constant) and node.value is None)
        return None if is_null else node

    def flags(self, name: str) -> list[bool]:
        return self._all_of(bool, "TRUE or FALSE", name)

    def strings(self, name: str, within: Node | None = None) -> list[str]:
        return self._all_of(str, "text in quotes", name, within)

    def _all_of(
        self, kind: type, expected: str, name: str, within: Node | None = None
    ) -> list[Any]:
        values = self.vector(name, within)
        if not all(isinstance(value, kind) for value in values):
            raise self.mistyped(name, expected)
        return values

    def integers(self, name: str, within: Node | None = None) -> list[int | None]:
        """Whole numbers, with None for NA."""
        integers: list[int | None] = []
        for value in self.vector(name, within):
            if value is None:
                integers.append(None)
            elif isinstance(value, float) and value.is_integer():
                if abs(value) > _LARGEST_INTEGER:
                    raise self.mistyped(name, f"at most {_LARGEST_INTEGER:,}")
                integers.append(int(value))
            else:
                raise self.mistyped(name, "a whole number")
        return integers

    def vector(self, name: str, within: Node | None = None) -> list[Scalar]:
        """The elements of an argument, or of the part of it given as `within`."""
        match within or self.node(name):
            case None:
                return []
            case Call("c", arguments):
                return [self._scalar(name, argument.value) for argument in arguments]
            case node:
                return [self._scalar(name, node)]

    def _scalar(self, name: str, node: Node) -> Scalar:
        match ungrouped(node):
            case Constant(value):
                return value
            case Name(word, backticked=False) if word in _NAMED_VALUES:
                return _NAMED_VALUES[word]
            case Call("c" | "list"):
                raise self.mistyped(name, "a single value or a plain c(...)")
        number = constant_value(node)
        if number is None:
            raise self.mistyped(name, "written out, as a number, TRUE, FALSE or text in quotes")
        if not math.isfinite(number):
            raise self.mistyped(name, "finite")
        return number
