"""The intercept, factors, numbers and their interactions, coded and labelled as R does."""

from collections.abc import Sequence
from itertools import product
from math import prod

import numpy as np

from mssm_dist.errors import InputError, listing, suggestion
from mssm_dist.formula import Expression, Formula
from mssm_dist.memory import dense_bytes, require_memory
from mssm_dist.terms.basis import Linear
from mssm_dist.terms.rows import Rows
from mssm_dist.terms.series import level_name
from mssm_dist.terms.term import Factor, Margin, Term
from mssm_dist.terms.whole_columns import poly_margin

INTERCEPT = "(Intercept)"
_BYTES_PER_RANDOM_COEFFICIENT = 400


def make_factor(
    variable: Expression, rows: Rows, *, skips_first: bool = False, random: bool = False
) -> Factor:
    require_named_levels(variable, rows)
    levels = tuple(rows.levels(variable.text).names)
    if len(levels) < 2:
        raise InputError(
            f"The factor {variable.label!r} has only the level {levels[0]!r} in the rows that are "
            "used. Remove it from the formula."
        )
    if len(set(levels)) < len(levels) and len(variable.operands) > 1:
        raise InputError(
            f"Different combinations in {variable.text} get the same name. Join their levels with "
            'another mark, as in interaction(a, b, sep="|").'
        )
    if len(set(levels)) < len(levels):
        raise InputError(
            f"The factor {variable.label!r} has categories that are spelled alike, such as 1 and "
            "'1'. Give all its values one type."
        )
    return Factor(variable.text, levels, skips_first, random)


def require_named_levels(variable: Expression, rows: Rows) -> None:
    """Check what factor(), relevel() and a:b say against all rows of a fit."""
    if (call := variable.factor_call) is None:
        return
    for operand in variable.operands:
        require_named_levels(operand, rows)
        if call.function == ":" and not rows.is_factor(operand.text):
            raise InputError(
                f"{variable.text} combines factors, but {operand.label!r} holds numbers. If they "
                f"name conditions, write factor({operand.text}). For a slope in one condition, "
                'write by=I(w * (type == "word")).'
            )
    if not call.first:
        return
    named, found = list(map(level_name, call.first)), rows.levels(variable.text).names
    if call.function == "relevel" and named[0] not in found:
        raise InputError(
            f"{variable.text}: no row has the level {named[0]!r}. {suggestion(named[0], found)}"
        )
    if call.function != "relevel" and (others := [name for name in found if name not in named]):
        raise InputError(
            f"{variable.text}: the data also have {listing(others)}. List every level, or remove "
            "those rows from the data."
        )


def linear_margin(variable: Expression) -> Margin:
    return Margin((variable.text,), Linear(np.ones((1, 1))))


def parametric_terms(formula: Formula, rows: Rows) -> list[Term]:
    """A factor leaves out its first level where an earlier term holds the rest of its term."""
    terms = [Term(INTERCEPT, parts=(INTERCEPT,))] if formula.intercept else []
    earlier: list[set[Expression]] = [set()]
    needs_constant = not formula.intercept
    for spec in formula.parametric:
        factors, margins, names = [], [], []
        for variable in spec.variables:
            if variable.poly_call:
                margins.append(poly_margin(variable, rows))
                degrees = range(1, margins[-1].width + 1) if margins[-1].width > 1 else [""]
                names.append([f"{variable.text}{degree}" for degree in degrees])
                continue
            if not rows.is_factor(variable.text):
                margins.append(linear_margin(variable))
                names.append([variable.text])
                continue
            rest = set(spec.variables) - {variable}
            contrasts = not needs_constant and any(rest <= term for term in earlier)
            needs_constant = False
            factors.append(make_factor(variable, rows, skips_first=contrasts))
            names.append([variable.text + level for level in factors[-1].coded_levels])
        require_term_fits(spec.label, list(map(len, names)), random=False)
        parts = _column_names(names, [is_factor(variable, rows) for variable in spec.variables])
        terms.append(Term(spec.label, tuple(factors[::-1]), tuple(margins[::-1]), parts=parts))
        earlier.append(set(spec.variables))
    return terms


def is_factor(variable: Expression, rows: Rows) -> bool:
    return variable.poly_call is None and rows.is_factor(variable.text)


def _column_names(names: Sequence[Sequence[str]], are_factors: Sequence[bool]) -> tuple[str, ...]:
    """Factors vary slower than numbers. Within each kind the first varies fastest, as in R."""
    slowest_first = sorted(range(len(names)), key=lambda i: (are_factors[i], i), reverse=True)
    cells = product(*(names[place] for place in slowest_first))
    return tuple(":".join(cell[i] for i in np.argsort(slowest_first)) for cell in cells)


def require_term_fits(label: str, widths: Sequence[int], *, random: bool) -> None:
    """Refuse a term whose Kronecker product of these widths cannot fit in memory."""
    n_coef = prod(widths)
    require_memory(
        n_coef * _BYTES_PER_RANDOM_COEFFICIENT if random else dense_bytes(n_coef),
        f"{label} has about {n_coef:,} coefficients, and",
        'Lower k, or make a factor with many levels random, with bs="re" or bs="fs".',
    )
