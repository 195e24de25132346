"""R's algebra of terms: expand + - * : / ^ and %in% over the leaves of a tree."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import or_
from typing import Generic, TypeVar

from mssm_dist.errors import InputError
from mssm_dist.formula.limits import MAX_TERMS, Budget, too_many_terms
from mssm_dist.formula.syntax import Chain, Constant, Node, Prefix, brief, ungrouped

Leaf = TypeVar("Leaf", bound=Hashable)

# An ordered set of terms. A term is a set of leaves, held as the bits of an integer.
_Terms = dict[int, None]

_OPERATORS = {"+", "-", "*", "/", ":", "%in%"}


@dataclass(frozen=True)
class Expansion(Generic[Leaf]):
    intercept: bool
    terms: tuple[tuple[Leaf, ...], ...]
    """By degree and then by appearance, each with its leaves in order of appearance."""
    leaves: tuple[Leaf, ...]
    """In order of appearance, also those of terms that were removed."""


def expand(tree: Node, read: Callable[[Node], Sequence[Leaf]], budget: Budget) -> Expansion[Leaf]:
    """Expand `tree`. `read` turns each node that is not algebra into a sum of leaves."""
    expander = _Expander(read, budget)
    terms = sorted(expander.terms(tree, adding=True), key=int.bit_count)
    leaves = tuple(expander.bits)
    members = (tuple(leaves[i] for i in range(t.bit_length()) if t >> i & 1) for t in terms)
    return Expansion(expander.intercept, tuple(members), leaves)


def _within_limit(terms: _Terms) -> _Terms:
    if len(terms) > MAX_TERMS:
        raise too_many_terms()
    return terms


class _Expander(Generic[Leaf]):
    def __init__(self, read: Callable[[Node], Sequence[Leaf]], budget: Budget) -> None:
        self._read = read
        self._budget = budget
        self.bits: dict[Leaf, int] = {}
        self.intercept = True

    def terms(self, node: Node, adding: bool) -> _Terms:
        """The terms of `node`. `adding` is false under a minus, where 0 and 1 swap roles."""
        node = ungrouped(node)
        match node:
            case Constant(value) if value in (0, 1):
                self.intercept = bool(value) == adding
                return {}
            case Constant(float()):
                raise InputError(
                    f"The number {brief(node)} is not a term: only 0 and 1 are, for the intercept. "
                    "Put arithmetic inside I()."
                )
            case Prefix("+", operand):
                return self.terms(operand, adding)
            case Prefix("-", operand):
                self.terms(operand, not adding)
                return {}
            case Chain(_, ("^",)):
                return self._power(node, adding)
            case Chain(_, operators) if _OPERATORS.issuperset(operators):
                return self._chain(node, adding)
        bits = (self.bits.setdefault(leaf, 1 << len(self.bits)) for leaf in self._read(node))
        return _within_limit(dict.fromkeys(bits))

    def _chain(self, chain: Chain, adding: bool) -> _Terms:
        terms = self.terms(chain.operands[0], adding)
        for operator, operand in zip(chain.operators, chain.operands[1:], strict=True):
            other = self.terms(operand, adding != (operator == "-"))
            if operator == "+":
                terms |= other
            elif operator == "-":
                for term in other:
                    terms.pop(term, None)
            elif terms and other:
                terms = self._interact(terms, operator, other)
            else:
                raise InputError(
                    f"{brief(chain)}: {operator!r} needs a term on each side. "
                    "Put arithmetic inside I()."
                )
            _within_limit(terms)
        return terms

    def _interact(self, left: _Terms, operator: str, right: _Terms) -> _Terms:
        self._budget.spend(len(left) * len(right))
        if operator == ":":
            return _products(left, right)
        if operator == "*":
            return left | right | _products(left, right)
        if operator == "/":
            return left | _products([reduce(or_, left)], right)
        return _products(left, [reduce(or_, right)])

    def _power(self, chain: Chain, adding: bool) -> _Terms:
        match ungrouped(chain.operands[1]):
            case Constant(float(power)) if power.is_integer() and power >= 1:
                terms = base = self.terms(chain.operands[0], adding)
            case _:
                raise InputError(
                    f"{brief(chain)}: the power of a term must be a positive whole number. "
                    f"For arithmetic, write I({brief(chain)})."
                )
        # No product needs more factors than there are terms to multiply.
        for _ in range(min(int(power), len(base) + 1) - 1):
            previous, terms = terms, self._interact(base, ":", terms)
            if list(terms) == list(previous):
                break
        return terms


def _products(left: Iterable[int], right: Iterable[int]) -> _Terms:
    terms: _Terms = {}
    for first in left:
        terms |= dict.fromkeys(first | second for second in right)
        _within_limit(terms)
    return terms
