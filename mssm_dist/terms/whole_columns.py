"""scale() and poly(), set up once from all rows of a fit."""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from mssm_dist.arrays import Floats
from mssm_dist.errors import InputError
from mssm_dist.formula import Expression, Formula, parse_formula
from mssm_dist.formula.expression import read_scale_call
from mssm_dist.formula.parser import parse_sides
from mssm_dist.formula.syntax import Call, brief, deparse
from mssm_dist.formula.whole_columns import as_written, uses_scale, with_constants
from mssm_dist.terms.rows import Rows
from mssm_dist.terms.term import Margin, Term

_LEAST_SPREAD = 1e-13


def with_scaling(formula: Formula, rows: Rows) -> Formula:
    """The formula with the centre and the spread of these rows in each scale()."""
    left, right = parse_sides(formula.text)
    if not uses_scale(right):
        return formula
    terms = deparse(with_constants(right, partial(_centre_and_spread, rows=rows)))
    response = "" if left is None else deparse(left)
    return replace(parse_formula(f"{response} ~ {terms}"), text=formula.text)


def _centre_and_spread(call: Call, rows: Rows) -> tuple[float, float]:
    """As in R, the spread is the root mean square about the centre, with n − 1 below."""
    variable, centre, spread = read_scale_call(call)
    if not set(variable.columns) <= set(rows.frame):  # Its term was subtracted.
        return 0.0, 1.0
    if rows.is_factor(variable.text):
        raise InputError(as_written(f"{brief(call)}: {variable.label!r} must hold numbers."))
    points = rows.points((variable.text,))
    # Sorted, so that the last digits do not depend on the order of the rows.
    order = np.argsort(points.values[:, 0])
    x, counts = points.values[order, 0], points.counts()[order]
    if centre is None:
        centre = float(np.sum(counts * x) / len(rows))
    if spread is None:
        spread = float(np.sqrt(np.sum(counts * (x - centre) ** 2) / max(len(rows) - 1, 1)))
        if spread <= _LEAST_SPREAD * abs(centre):
            raise InputError(
                as_written(f"{brief(call)}: {variable.label!r} is constant. Remove it.")
            )
    return centre, spread


def labelled_as_written(term: Term) -> Term:
    return replace(
        term,
        label=as_written(term.label),
        parts=tuple(map(as_written, term.parts)),
        penalties=tuple(replace(p, name=as_written(p.name)) for p in term.penalties),
    )


@dataclass(frozen=True, eq=False)
class Polynomial:
    """Combinations of q₁, q₂ and so on, where q₀ = 1 and cⱼqⱼ₊₁ = (x − aⱼ)qⱼ − bⱼqⱼ₋₁.

    The rows of `recurrence` are (aⱼ, bⱼ, cⱼ).
    """

    recurrence: Floats
    weights: Floats

    name: ClassVar[str] = "polynomial"

    @property
    def width(self) -> int:
        return self.weights.shape[1]

    @property
    def pieces(self) -> None:
        return None

    def times(self, matrix: Floats) -> "Polynomial":
        return replace(self, weights=self.weights @ matrix)

    def __call__(self, points: Floats) -> Floats:
        x = points[:, 0]
        values = [np.zeros(len(x)), np.ones(len(x))]
        for a, b, c in self.recurrence:
            values.append(((x - a) * values[-1] - b * values[-2]) / c)
        return np.column_stack(values[2:]) @ self.weights


def poly_margin(variable: Expression, rows: Rows) -> Margin:
    """R's poly(): columns of length 1, orthogonal over the rows to each other and to a constant.

    They follow from the three-term recurrence: Forsythe (1957), Journal of the SIAM 5, 74.
    """
    call, (operand,) = variable.poly_call, variable.operands
    assert call is not None
    points = rows.points((operand.text,))
    x, shares = points.values[:, 0], points.counts() / len(rows)
    if call.raw:
        powers = np.tile([0.0, 0.0, 1.0], (call.degree, 1))
        return Margin((operand.text,), Polynomial(powers, np.eye(call.degree)))
    if len(x) <= call.degree:
        remedy = f"Use a degree of {len(x) - 1} or less." if len(x) > 1 else "Remove it."
        raise InputError(
            as_written(f"{variable.text}: {operand.label!r} has {len(x)} distinct values. {remedy}")
        )
    recurrence, before, last, b = [], np.zeros(len(x)), np.ones(len(x)), 0.0
    for _ in range(call.degree):
        a = shares @ (x * last**2)
        following = (x - a) * last - b * before
        c = float(np.sqrt(shares @ following**2))
        recurrence.append((a, b, c))
        before, last, b = last, following / c, c
    weights = np.eye(call.degree) / np.sqrt(len(rows))
    return Margin((operand.text,), Polynomial(np.array(recurrence), weights))
