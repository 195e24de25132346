"""Read s(), te(), ti() and t2() with mgcv's defaults."""

from collections.abc import Collection, Sequence
from itertools import islice
from typing import TypeVar

from mssm_dist.errors import listing, suggestion
from mssm_dist.formula.expression import Expression, read_expression, read_variable
from mssm_dist.formula.knots import with_knots, with_point
from mssm_dist.formula.options import Options
from mssm_dist.formula.specs import FACTOR_BASES, SPLINE_BASES, MarginSpec, SmoothKind, SmoothSpec
from mssm_dist.formula.syntax import Argument, Call

T = TypeVar("T")

SMOOTH_KINDS: dict[str, SmoothKind] = {"s": "s", "te": "te", "ti": "ti", "t2": "t2"}

_SHARED = ("k", "bs", "m", "by", "fx", "id", "xt", "knots", "pc")
_ARGUMENTS = {
    "s": _SHARED,
    "te": (*_SHARED, "d", "np"),
    "ti": (*_SHARED, "d", "np"),
    "t2": (*(name for name in _SHARED if name != "fx"), "d", "full"),
}
_UNIVARIATE_BASES = [
    name for name, kind in SPLINE_BASES.items() if kind in ("univariate", "cyclic")
]
_BASES = (*SPLINE_BASES, "re", *FACTOR_BASES)
# As in mgcv, a basis with several penalties cannot be part of another smooth.
_MARGIN_BASES = [*(name for name in SPLINE_BASES if name != "ad"), "re"]
_INNER_BASES = [name for name in SPLINE_BASES if name not in ("ad", "ts", "cs", "sos")]
_UNSUPPORTED_BASES = ("ds", "gp", "so", "sf", "sw", "mrf")
_DEFAULT_K = (None, -1)
_SMALLEST_MARGIN = 3
_XT_ELSEWHERE = 'xt= is supported only to name the basis inside bs="fs" or bs="sz", as in xt="ps".'


def read_smooth(call: Call) -> SmoothSpec:
    kind = SMOOTH_KINDS[call.function]
    options = Options(call, _ARGUMENTS[kind])
    variables = tuple(read_variable(arg.value) for arg in call.arguments if arg.name is None)
    if not variables:
        raise options.error(f"a smooth needs a variable, as in {kind}(x).")
    if repeated := first_repeated(variables):
        raise options.error(f"{repeated.label!r} is repeated. Name each variable once.")
    margins = [_sole_margin(variables, options)] if kind == "s" else _margins(variables, options)
    for margin in margins:
        _check_variable_count(margin, options)
    if kind == "ti" and options.node("pc") is not None:
        raise options.error("pc= is not supported in ti(), which centres every margin. Use te().")
    by = options.node("by")
    return SmoothSpec(
        kind=kind,
        label=f"{kind}({','.join(variable.text for variable in variables)})",
        margins=with_point(with_knots(margins, options), options),
        by=None if by is None else read_expression(by),
        id=_identifier(options),
        np=_single("np", options.flags("np") or [True], options),
        full=_single("full", options.flags("full") or [False], options),
    )


def first_repeated(variables: Sequence[Expression]) -> Expression | None:
    seen = set()
    for variable in variables:
        if variable in seen:
            return variable
        seen.add(variable)
    return None


def _sole_margin(variables: tuple[Expression, ...], options: Options) -> MarginSpec:
    bs = _single("bs", options.strings("bs") or ["tp"], options)
    _check_basis(bs, _BASES, "s()", options)
    k = _single("k", options.integers("k") or [None], options)
    if k is not None and k not in _DEFAULT_K and k < 1:
        raise options.mistyped("k", "positive, or -1 for the default")
    return MarginSpec(
        variables,
        bs,
        k=None if k in _DEFAULT_K else k,
        m=_orders(options.integers("m"), options),
        fx=_single("fx", options.flags("fx") or [False], options),
        xt=_inner_basis(bs, options),
    )


def _margins(variables: tuple[Expression, ...], options: Options) -> list[MarginSpec]:
    if options.node("xt") is not None:
        raise options.error(_XT_ELSEWHERE)
    dimensions = _dimensions(len(variables), options)
    n_margins = len(dimensions)
    bases = _recycled("bs", options.strings("bs") or ["cr"], n_margins, options)
    fixed = _recycled("fx", options.flags("fx") or [False], n_margins, options)
    sizes = _margin_sizes(dimensions, bases, options)
    orders = _margin_orders(n_margins, options)
    if set(bases) == {"re"} or ("re" in bases and any(fixed)):
        raise options.error(
            'a margin "re" needs a smooth margin beside it, and no fx. For groups alone, write '
            's(a, b, bs="re").'
        )
    remaining = iter(variables)
    margins = []
    for dimension, bs, k, m, fx in zip(dimensions, bases, sizes, orders, fixed, strict=True):
        _check_basis(bs, _MARGIN_BASES, "te(), ti() or t2()", options)
        # mgcv replaces a basis of one variable in a margin of several, unless it is cyclic.
        basis = "tp" if dimension > 1 and SPLINE_BASES.get(bs) == "univariate" else bs
        margins.append(MarginSpec(tuple(islice(remaining, dimension)), basis, k, m, fx))
    return margins


def _dimensions(n_variables: int, options: Options) -> list[int]:
    given = options.integers("d") or [1] * n_variables
    dimensions = [d for d in given if d is not None and d > 0]
    if len(dimensions) < len(given) or sum(dimensions) != n_variables:
        raise options.mistyped("d", f"positive numbers that sum to the {n_variables} variables")
    return dimensions


def _margin_sizes(dimensions: list[int], bases: list[str], options: Options) -> list[int]:
    given = _recycled("k", options.integers("k") or [None], len(dimensions), options)
    if all(k in _DEFAULT_K for k in given):
        return [5**dimension for dimension in dimensions]
    # The size of a random margin is its number of levels, whatever k says.
    given = [_SMALLEST_MARGIN if bs == "re" else k for bs, k in zip(bases, given, strict=True)]
    sizes = [k for k in given if k is not None and k >= _SMALLEST_MARGIN]
    if len(sizes) < len(given):
        raise options.mistyped("k", f"at least {_SMALLEST_MARGIN} for every margin")
    return sizes


def _margin_orders(n_margins: int, options: Options) -> list[tuple[int | None, ...]]:
    node = options.node("m")
    if isinstance(node, Call) and node.function == "list":
        given = [options.integers("m", argument.value) for argument in node.arguments]
    else:
        given = [[order] for order in options.integers("m") or [None]]
        given *= n_margins if len(given) == 1 else 1
    if len(given) != n_margins:
        expected = f"one number, or a c() or list() with one entry per margin ({n_margins})"
        raise options.mistyped("m", expected)
    return [_orders(orders, options) for orders in given]


def _orders(orders: list[int | None], options: Options) -> tuple[int | None, ...]:
    if len(orders) > 2 or any(order is not None and order < 0 for order in orders):
        raise options.mistyped("m", "one or two orders for a basis, each 0 or more")
    return () if all(order is None for order in orders) else tuple(orders)


def _single(name: str, values: Sequence[T], options: Options) -> T:
    if len(values) != 1:
        raise options.mistyped(name, "a single value")
    return values[0]


def _recycled(name: str, values: Sequence[T], n_margins: int, options: Options) -> list[T]:
    if len(values) not in (1, n_margins):
        raise options.mistyped(name, f"one value, or one per margin ({n_margins})")
    return list(values) * (n_margins // len(values))


def _check_basis(bs: str, allowed: Collection[str], place: str, options: Options) -> None:
    if bs in allowed:
        return
    if bs in _UNSUPPORTED_BASES:
        problem = f"the basis {bs!r} is in mgcv, but is not supported here."
    elif bs in _BASES:
        problem = f"the basis {bs!r} is not supported inside {place}."
    else:
        raise options.error(f"unknown basis {bs!r}. {suggestion(bs, allowed)}")
    raise options.error(f"{problem} Choose from {listing(allowed)}.")


def _inner_basis(bs: str, options: Options) -> str | None:
    node = options.node("xt")
    if node is None:
        return None
    if bs not in FACTOR_BASES:
        raise options.error(_XT_ELSEWHERE)
    match node:
        case Call("list", (Argument("bs", value),)):
            node = value
        case Call("list"):
            raise options.error(_XT_ELSEWHERE)
    inner = _single("xt", options.strings("xt", node), options)
    _check_basis(inner, _INNER_BASES, f'bs="{bs}"', options)
    return inner


def _check_variable_count(margin: MarginSpec, options: Options) -> None:
    bs, count = margin.bs, len(margin.variables)
    if bs in _UNIVARIATE_BASES and count > 1:
        raise options.error(
            f'bs="{bs}" takes one variable, not {count}. '
            'Use bs="tp", or te() with one margin for each variable.'
        )
    if bs == "sos" and count != 2:
        raise options.error(
            'bs="sos" takes latitude and longitude, as in s(lat, lon, bs="sos"). In a tensor '
            'product, write te(lat, lon, time, d=c(2,1), bs=c("sos","cr")).'
        )
    if bs in FACTOR_BASES and count < 2:
        raise options.error(f'bs="{bs}" needs a variable and a factor, as in s(x, g, bs="{bs}").')
    if bs == "fs" and margin.xt in _UNIVARIATE_BASES and count > 2:
        raise options.error(
            f'xt="{margin.xt}" takes one variable beside the factor, not {count - 1}. Use xt="tp".'
        )


def _identifier(options: Options) -> str | None:
    match options.vector("id"):
        case []:
            return None
        case [str(text)]:
            return text
        case [float(number)]:
            return f"{number:.15g}"
    raise options.mistyped("id", "one number, or text in quotes")
