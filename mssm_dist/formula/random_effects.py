"""Read lme4's `(effects | group)` as smooths with the basis "re"."""

from collections.abc import Sequence

from mssm_dist.errors import InputError
from mssm_dist.formula.expansion import expand
from mssm_dist.formula.expression import Expression, read_expression, read_variable
from mssm_dist.formula.limits import MAX_TERMS, Budget
from mssm_dist.formula.smooths import first_repeated
from mssm_dist.formula.specs import MarginSpec, SmoothSpec
from mssm_dist.formula.syntax import Argument, Call, Chain, Node, brief, ungrouped


def read_random_effects(bar: Chain, budget: Budget) -> list[SmoothSpec]:
    """One smooth for each effect and each level of nesting, in lme4's order."""
    if len(bar.operators) > 1:
        raise InputError(f"{brief(bar)}: give each random effect its own brackets, as in (1|g).")
    left, right = bar.operands
    expansion = expand(left, lambda node: [read_variable(node)], budget)
    effects = [()] * expansion.intercept + list(expansion.terms)
    if not effects:
        raise InputError(f"({brief(bar)}) has no effect in it. Write (1|g) or (0 + x|g).")
    if len(effects) > 1 and bar.operators == ("|",):
        separate = " + ".join(f"({_spell(effect)}|{brief(right)})" for effect in effects[:8])
        raise InputError(
            f"({brief(bar)}): correlated random effects are not supported. "
            f"For independent ones, write {separate}{' + ...' * (len(effects) > 8)}."
        )
    nesting = [[_unwrapped(node) for node in _split(part, ":")] for part in _split(right, "/")]
    n_factors = sum(map(len, nesting))
    budget.spend(len(effects) * len(nesting) * n_factors * MAX_TERMS)
    groups = [
        [node for part in reversed(nesting[:depth]) for node in part]
        for depth in range(len(nesting), 0, -1)
    ]
    return [_smooth(bar, group, effect) for effect in effects for group in groups]


def _smooth(bar: Chain, group: Sequence[Node], effect: Sequence[Expression]) -> SmoothSpec:
    plain = [*map(read_variable, group), *effect]
    if repeated := first_repeated(plain):
        raise InputError(f"({brief(bar)}): {repeated.label!r} is repeated. Name it once.")
    if any(variable.as_factor for variable in effect):
        raise InputError(
            f"({brief(bar)}): a factor before the bar asks for correlated random effects, which "
            "are not supported. For one variance over all its levels, write (1|g:f)."
        )
    factors = [read_expression(Call("factor", (Argument(None, node),))) for node in group]
    label = f"s({','.join(variable.text for variable in plain)})"
    return SmoothSpec("s", label, (MarginSpec((*factors, *effect), "re"),), slopes=tuple(effect))


def _spell(effect: Sequence[Expression]) -> str:
    return "0 + " + ":".join(variable.text for variable in effect) if effect else "1"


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
