"""Read a whole formula into its response and terms."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial

from mssm_dist.errors import InputError
from mssm_dist.formula.expansion import Expansion, expand
from mssm_dist.formula.expression import Expression, read_expression, read_regressor
from mssm_dist.formula.limits import Budget
from mssm_dist.formula.parser import parse_sides
from mssm_dist.formula.random_effects import read_random_effects
from mssm_dist.formula.smooths import SMOOTH_KINDS, read_smooth
from mssm_dist.formula.specs import Formula, ParametricSpec, SmoothSpec
from mssm_dist.formula.syntax import Argument, Call, Chain, Node, brief


@dataclass(frozen=True)
class _Offset:
    variable: Expression

    @property
    def label(self) -> str:
        return f"offset({self.variable.text})"


_Leaf = Expression | SmoothSpec | _Offset


def parse_formula(text: str) -> Formula:
    """Read a formula in mgcv's notation, or raise an InputError that says what is wrong."""
    left, right = parse_sides(text)
    response, failures = _read_left(left)
    if isinstance(right, Chain) and _is_bar(right):
        raise InputError(f"{brief(right)}: put a random effect in brackets, as in x + (1|g).")
    budget = Budget()
    expansion = expand(right, partial(_read_leaves, budget=budget), budget)
    _check_terms(expansion, response)
    kept = {leaf for term in expansion.terms for leaf in term}
    leaves = [leaf for leaf in expansion.leaves if leaf in kept]
    _refuse_scaled([response, failures, *(x.variable for x in leaves if isinstance(x, _Offset))])
    variables = [each for leaf in (response, failures, *leaves) for each in _variables(leaf)]
    return Formula(
        text=text,
        response=response,
        intercept=expansion.intercept,
        parametric=_parametric(expansion.terms),
        smooths=tuple(term[0] for term in expansion.terms if isinstance(term[0], SmoothSpec)),
        offsets=tuple(leaf.variable for leaf in leaves if isinstance(leaf, _Offset)),
        columns=tuple(dict.fromkeys(name for variable in variables for name in variable.columns)),
        failures=failures,
    )


def _read_left(node: Node | None) -> tuple[Expression | None, Expression | None]:
    match node:
        case None:
            return None, None
        case Call("cbind", (successes, failures)):
            return read_expression(successes.value), read_expression(failures.value)
    return read_expression(node), None


def _refuse_scaled(variables: Iterable[Expression | None]) -> None:
    for variable in variables:
        if variable is not None and variable.is_scaled:
            raise InputError(
                f"{variable.text}: scale() is not supported in the response or an offset. Compute "
                "it as a column of the data."
            )


def _is_bar(chain: Chain) -> bool:
    return chain.operators[0] in ("|", "||")


def _read_leaves(node: Node, budget: Budget) -> Sequence[_Leaf]:
    match node:
        case Call(function) if function in SMOOTH_KINDS:
            return [read_smooth(node)]
        case Call("offset", (Argument(None, value),)):
            variable = read_expression(value)
            if variable.as_factor:
                raise InputError(f"{brief(node)}: an offset must be a number, not a factor.")
            return [_Offset(variable)]
        case Call("offset"):
            raise InputError(f"{brief(node)}: offset() takes one variable, as in offset(log(n)).")
        case Chain() if _is_bar(node):
            return read_random_effects(node, budget)
    return [read_regressor(node)]


def _check_terms(expansion: Expansion[_Leaf], response: Expression | None) -> None:
    for term in expansion.terms:
        if response in term:
            raise InputError(
                f"The response {response.label!r} is also on the right of the '~'. Remove it there."
            )
        for leaf in term:
            if len(term) > 1 and not isinstance(leaf, Expression):
                is_smooth = isinstance(leaf, SmoothSpec)
                remedy = "Use by= or ti()." if is_smooth else "Add it with '+'."
                raise InputError(f"{leaf.label} cannot be part of an interaction. {remedy}")
    for leaf in expansion.leaves:
        # R keeps an offset that is subtracted, with a plus sign, which is never what was meant.
        if isinstance(leaf, _Offset) and (leaf,) not in expansion.terms:
            raise InputError(
                f"{leaf.label} cannot be subtracted. Put the sign inside, as in + offset(-x)."
            )


def _parametric(terms: Iterable[tuple[_Leaf, ...]]) -> tuple[ParametricSpec, ...]:
    """Order the variables of each term as gam does, by their appearance in the sorted terms.

    So `b:a + a + b` has the interaction `a:b`, although lm calls it `b:a`.
    """
    rank: dict[Expression, int] = {}
    specs = []
    for term in terms:
        if variables := [leaf for leaf in term if isinstance(leaf, Expression)]:
            variables.sort(key=lambda variable: rank.setdefault(variable, len(rank)))
            specs.append(ParametricSpec(tuple(variables)))
    return tuple(specs)


def _variables(leaf: _Leaf | None) -> tuple[Expression, ...]:
    match leaf:
        case Expression():
            return (leaf,)
        case _Offset(variable):
            return (variable,)
        case SmoothSpec():
            return leaf.variables + _variables(leaf.by)
    return ()
