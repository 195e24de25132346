"""Read lme4's `(effects | group)` as smooths with the basis "re"."""

from collections.abc import Sequence
from dataclasses import replace

from mssm_dist.errors import InputError
from mssm_dist.formula.expansion import expand
from mssm_dist.formula.expression import Expression, read_expression, read_regressor, read_variable
from mssm_dist.formula.limits import MAX_TERMS, Budget
from mssm_dist.formula.smooths import first_repeated
from mssm_dist.formula.specs import MarginSpec, SmoothSpec
from mssm_dist.formula.syntax import Argument, Call, Chain, Node, brief, ungrouped


def read_random_effects(bar: Chain, budget: Budget) -> list[SmoothSpec]:
    """One smooth for each level of nesting, in lme4's order, and with `||` for each effect."""
    if len(bar.operators) > 1:
        raise InputError(f"{brief(bar)}: give each random effect its own brackets, as in (1|g).")
    left, right = bar.operands
    expansion = expand(left, lambda node: [read_regressor(node)], budget)
    effects = [()] * expansion.intercept + list(expansion.terms)
    if not effects:
        raise InputError(f"({brief(bar)}) has no effect in it. Write (1|g) or (0 + x|g).")
    nesting = [[_unwrapped(node) for node in _split(part, ":")] for part in _split(right, "/")]
    n_factors = sum(map(len, nesting))
    budget.spend(len(effects) * len(nesting) * n_factors * MAX_TERMS)
    groups = [
        [node for part in reversed(nesting[:depth]) for node in part]
        for depth in range(len(nesting), 0, -1)
    ]
    if len(effects) > 1 and bar.operators == ("|",):
        return [_correlated(bar, group, effects) for group in groups]
    return [_smooth(bar, group, effect) for effect in effects for group in groups]


def _smooth(bar: Chain, group: Sequence[Node], effect: Sequence[Expression]) -> SmoothSpec:
    plain = [*map(read_variable, group), *effect]
    if repeated := first_repeated(plain):
        raise InputError(f"({brief(bar)}): {repeated.label!r} is repeated. Name it once.")
    factors = [read_expression(Call("factor", (Argument(None, node),))) for node in group]
    label = f"s({','.join(variable.text for variable in plain)})"
    return SmoothSpec("s", label, (MarginSpec((*factors, *effect), "re"),), slopes=tuple(effect))


def _correlated(
    bar: Chain, group: Sequence[Node], effects: Sequence[tuple[Expression, ...]]
) -> SmoothSpec:
    variables = dict.fromkeys(variable for effect in effects for variable in effect)
    return replace(_smooth(bar, group, list(variables)), effects=tuple(effects))


def _split(node: Node, operator: str) -> tuple[Node, ...]:
    node = ungrouped(node)
    if isinstance(node, Chain) and set(node.operators) == {operator}:
        return node.operands
    return (node,)


def _unwrapped(node: Node) -> Node:
    """A grouping variable, without the factor() that it is about to be given."""
    match node := ungrouped(node):
        case Call("factor" | "as.factor", (Argument(None, inner),)):
            return ungrouped(inner)
        case Chain():
            raise InputError(
                f"{brief(node)} cannot group a random effect. Write g, a:b or a/b after the bar, "
                "and (1|a) + (1|b) for crossed groups."
            )
    return node
