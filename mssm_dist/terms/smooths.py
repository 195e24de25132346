"""Smooth and random terms, from their descriptions and the rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from math import prod

import numpy as np
from scipy import sparse

from mssm_dist.arrays import Floats, Sparse, slices
from mssm_dist.errors import InputError
from mssm_dist.formula import Expression, MarginSpec, SmoothSpec
from mssm_dist.memory import require_memory
from mssm_dist.terms.adaptive import adaptive, n_adaptive_penalties
from mssm_dist.terms.basis import Basis, Functions, Sample
from mssm_dist.terms.catalogue import basis_size, make_basis
from mssm_dist.terms.parametric import linear_margin, make_factor, require_term_fits
from mssm_dist.terms.rows import Rows
from mssm_dist.terms.side_conditions import with_side_conditions
from mssm_dist.terms.tensors import component_penalties, margin_penalties
from mssm_dist.terms.term import Factor, Margin, Penalty, Term, row_kronecker

_ROWS_AT_ONCE = 2**16
_COPIES_OF_PENALTIES = 3
_SHARE_DISTINCT = 0.9


@dataclass(frozen=True)
class _Smooth:
    """A smooth before its `by`. Each of its `penalties` is repeated `repeats` times."""

    margins: tuple[Margin, ...]
    penalties: Sequence[Floats]
    factors: tuple[Factor, ...] = ()
    constraint: Sparse | None = None
    repeats: int = 1


@dataclass(frozen=True)
class _SmoothInputs:
    """What a smooth is made from. Smooths with one `id` are `linked`, and share their bases."""

    spec: SmoothSpec
    linked: Sequence[SmoothSpec]
    rows: Rows

    def numeric(self, margin: int, spec: SmoothSpec | None = None) -> tuple[Expression, ...]:
        spec = spec or self.spec
        variables = spec.margins[margin].variables
        numeric = tuple(v for v in variables if not self.rows.is_factor(v.text))
        if numeric != variables and spec.margins[margin].bs not in ("re", "fs", "sz"):
            name = next(v.label for v in variables if v not in numeric)
            raise InputError(
                f"{spec.label}: {name!r} is a factor, but this smooth needs numbers. Convert the "
                f'column to numbers, or use by={name}, bs="fs" or bs="re".'
            )
        return numeric

    def names(self, margin: int, spec: SmoothSpec | None = None) -> tuple[str, ...]:
        return tuple(variable.text for variable in self.numeric(margin, spec))

    def factors(self, *, random: bool) -> tuple[Factor, ...]:
        variables = [v for v in self.spec.variables if v not in self.numeric(0)]
        return tuple(make_factor(variable, self.rows, random=random) for variable in variables)

    def sample(self, margin: int) -> Sample:
        """The rows of all linked smooths together."""
        found = [self.rows.points(self.names(margin, spec)) for spec in self.linked]
        if len(found) == 1:
            return Sample(found[0].values, found[0].counts())
        points, where = np.unique(np.vstack([p.values for p in found]), axis=0, return_inverse=True)
        counts = np.bincount(where.ravel(), np.concatenate([p.counts() for p in found]))
        return Sample(points, counts.astype(np.int64))

    def point(self, margin: int) -> Sample | None:
        """Where `pc` holds the smooth at 0."""
        point = self.spec.margins[margin].point
        return Sample(np.array([point]), np.ones(1, dtype=np.int64)) if point else None

    def basis(self, margin: int) -> Basis:
        return make_basis(self.spec.label, self._basis_spec(margin), self.sample(margin))

    def size(self, margin: int) -> int:
        return basis_size(self.spec.label, self._basis_spec(margin), self.sample(margin))

    def widths(self) -> list[int]:
        """The sizes whose product is the number of raw columns, found without any basis."""
        spec, rows = self.spec, self.rows
        variables = spec.variables if spec.by is None else (*spec.variables, spec.by)
        sizes = [
            self.size(index)
            for index, margin in enumerate(spec.margins)
            if margin.bs != "re" and self.numeric(index)
        ]
        return sizes + [len(rows.levels(v.text).names) for v in variables if rows.is_factor(v.text)]

    def _basis_spec(self, margin: int) -> MarginSpec:
        return replace(self.linked[0].margins[margin], variables=self.numeric(margin))

    @property
    def is_random(self) -> bool:
        return self.spec.is_random

    @property
    def is_centred(self) -> bool:
        by = self.spec.by
        if by is None or self.rows.is_factor(by.text):
            return True
        return len(self.rows.points((by.text,)).values) == 1


def smooth_terms(
    specs: Sequence[SmoothSpec], rows: Rows, *, select: bool, has_constant: bool
) -> list[Term]:
    """`has_constant` says whether the parametric terms can add up to 1."""
    builders = {"re": _random_effect, "fs": _random_smooth, "sz": _sum_to_zero_smooth}
    terms: list[Term] = []
    random_tensors = {}
    for spec in specs:
        inputs = _SmoothInputs(spec, _linked(spec, specs, rows), rows)
        if spec.bs in ("fs", "sz"):
            _require_number_and_factor(inputs)
        is_penalized_by_level = inputs.is_random and not spec.margins[0].fx
        require_term_fits(spec.label, inputs.widths(), random=is_penalized_by_level)
        build = builders.get(spec.bs, _single if spec.kind == "s" else _tensor)
        if spec.is_random and spec.kind in ("te", "ti") and spec.by is None:
            random_tensors[len(terms)] = inputs
        terms.append(_with_by(inputs, build(inputs), select=select))
    for place, inputs in random_tensors.items():
        if smooth := [i for i, margin in enumerate(inputs.spec.margins) if margin.bs != "re"]:
            functions = _marginal_basis(inputs, smooth[0]).functions
            terms[place] = with_side_conditions(
                terms[place], functions, terms, rows, has_constant=has_constant
            )
    return terms


def _linked(spec: SmoothSpec, specs: Sequence[SmoothSpec], rows: Rows) -> list[SmoothSpec]:
    if spec.id is None:
        return [spec]

    def shape(smooth: SmoothSpec) -> object:
        special = smooth.bs if smooth.bs in ("fs", "sz") else None
        n_factors = sum(rows.is_factor(variable.text) for variable in smooth.variables)
        margins = [(len(m.variables), m.bs == "re") for m in smooth.margins]
        return smooth.kind, smooth.full, special, n_factors, margins

    linked = [other for other in specs if other.id == spec.id]
    if spec.bs == "re":
        raise InputError(f'{spec.label}: bs="re" takes no id, as in mgcv. Remove it.')
    if unlike := [other for other in linked if shape(other) != shape(spec)]:
        raise InputError(
            f"{spec.label} and {unlike[0].label} share id={spec.id}, but are not the same kind of "
            "smooth of as many variables. Give them different ids."
        )
    return linked


def _single(inputs: _SmoothInputs) -> _Smooth:
    basis, first = inputs.basis(0), inputs.linked[0].margins[0]
    centring = inputs.point(0)
    if centring is None and inputs.is_centred:
        centring = _centring_sample(inputs, inputs.sample(0))
    if first.bs == "ad":
        functions, penalties = adaptive(basis.functions, n_adaptive_penalties(first), centring)
    else:
        functions, penalty = (basis if centring is None else basis.centred(centring)).diagonalized()
        penalties = [penalty]
    margins = (Margin(inputs.names(0), functions),)
    return _Smooth(margins, [] if inputs.spec.margins[0].fx else penalties)


def _tensor(inputs: _SmoothInputs) -> _Smooth:
    """A tensor product smooth. With a margin "re", each level of that has a copy of the rest."""
    spec, margins, diagonals = inputs.spec, [], []
    smooth = [index for index, margin in enumerate(spec.margins) if margin.bs != "re"]
    factors = _random_margins(inputs)
    for index in smooth:
        functions, diagonal = _marginal(inputs, index)
        margins.append(Margin(inputs.names(index), functions))
        diagonals.append(diagonal)
    for index, margin in enumerate(spec.margins):
        if margin.bs == "re":
            diagonals.insert(index, np.ones(1))
    if spec.kind == "t2":
        penalties = component_penalties(diagonals, full=spec.full)
    else:
        pairs = zip(margin_penalties(diagonals), spec.margins, strict=True)
        penalties = [penalty for penalty, margin in pairs if not margin.fx]
    if factors:
        return _Smooth(tuple(margins), penalties, factors, repeats=prod(f.width for f in factors))
    free = sum(penalties, np.zeros(prod(map(len, diagonals)))) == 0
    if spec.margins[0].point:
        at = [m.functions(np.array([spec.margins[i].point]))[0] for i, m in enumerate(margins)]
        constraint = _sum_to_zero(reduce(np.kron, at), free)
    elif spec.kind == "ti" or not inputs.is_centred or (spec.kind == "t2" and not free.any()):
        return _Smooth(tuple(margins), penalties)
    else:
        constraint = _sum_to_zero(_column_sums(inputs, margins), free)
    return _Smooth(
        tuple(margins), [_constrained_penalty(constraint, p) for p in penalties], (), constraint
    )


def _marginal(inputs: _SmoothInputs, index: int) -> tuple[Functions, Floats]:
    """The functions of one margin of a tensor product, and their diagonal penalty."""
    if inputs.spec.kind == "t2":
        return inputs.basis(index).split(inputs.sample(index))
    return _marginal_basis(inputs, index).diagonalized()


def _marginal_basis(inputs: _SmoothInputs, index: int) -> Basis:
    spec, basis, sample = inputs.spec, inputs.basis(index), inputs.sample(index)
    if spec.kind == "ti":
        basis = basis.centred(_centring_sample(inputs, sample))
    return basis.as_values(sample).normalized() if spec.np else basis


def _random_margins(inputs: _SmoothInputs) -> tuple[Factor, ...]:
    spec, rows = inputs.spec, inputs.rows
    variables = [v for margin in spec.margins if margin.bs == "re" for v in margin.variables]
    if numeric := [variable for variable in variables if not rows.is_factor(variable.text)]:
        raise InputError(
            f'{spec.label}: a margin "re" needs a factor, but {numeric[0].label!r} holds numbers. '
            f"If they name groups, write factor({numeric[0].text})."
        )
    return tuple(make_factor(variable, rows, random=True) for variable in variables)


def _centring_sample(inputs: _SmoothInputs, sample: Sample) -> Sample:
    """Terms that an id links are centred together. mgcv then counts often tied values once."""
    is_often_tied = len(sample.points) < _SHARE_DISTINCT * sample.counts.sum()
    if len(inputs.linked) > 1 and sample.points.shape[1] == 1 and is_often_tied:
        return Sample(sample.points, np.ones_like(sample.counts))
    return sample


def _column_sums(inputs: _SmoothInputs, margins: Sequence[Margin]) -> Floats:
    """The sums of a tensor product's columns over the rows of all linked smooths."""
    sums = np.zeros(prod(margin.width for margin in margins))
    for spec in inputs.linked:
        own = [replace(m, variables=inputs.names(i, spec)) for i, m in enumerate(margins)]
        for piece in map(inputs.rows.take, slices(len(inputs.rows), _ROWS_AT_ONCE)):
            *first, last = (margin.values(piece) for margin in own)
            sums += (row_kronecker(first, len(piece)).T @ last).ravel()
    return sums


def _sum_to_zero(sums: Floats, free: Floats) -> Sparse:
    """Solve the constraint for an unpenalized coefficient, which keeps the penalties diagonal."""
    pivot = int(np.argmax(np.abs(sums) * (free if free.any() else 1)))
    constraint = sparse.eye_array(len(sums), format="lil")
    constraint[[pivot], :] = -sums / sums[pivot]
    return constraint.tocsr()[:, np.arange(len(sums)) != pivot]


def _constrained_penalty(constraint: Sparse, diagonal: Floats) -> Floats:
    """C'SC for a diagonal S, as a diagonal again where it is one."""
    matrix = constraint.T @ sparse.diags_array(diagonal) @ constraint
    return matrix.toarray() if sparse.triu(matrix, 1).count_nonzero() else matrix.diagonal()


def _random_effect(inputs: _SmoothInputs) -> _Smooth:
    factors = inputs.factors(random=True)[::-1]
    widths = [factor.width for factor in factors]
    margins = tuple(linear_margin(variable) for variable in inputs.numeric(0))
    penalties = [] if inputs.spec.margins[0].fx else [np.ones(1)]
    return _Smooth(margins, penalties, factors, repeats=prod(widths))


def _random_smooth(inputs: _SmoothInputs) -> _Smooth:
    """A random smooth for each level (bs="fs"), whose null space is penalized too."""
    spec = inputs.spec
    factors = inputs.factors(random=True)
    if len(factors) > 1:
        raise InputError(
            f'{spec.label}: bs="fs" takes one factor. Join them with interaction(a, b).'
        )
    if spec.margins[0].fx:
        raise InputError(f"{spec.label}: a random smooth is always penalized. Remove fx.")
    try:
        functions, wiggliness = inputs.basis(0).natural(inputs.sample(0))
    except np.linalg.LinAlgError as error:
        raise InputError(
            f"{spec.label}: the numeric variables are collinear. Remove one of them."
        ) from error
    penalties = [wiggliness, *np.eye(len(wiggliness))[wiggliness == 0]]
    margins = (Margin(inputs.names(0), functions),)
    return _Smooth(margins, penalties, factors, repeats=factors[0].width)


def _sum_to_zero_smooth(inputs: _SmoothInputs) -> _Smooth:
    """A smooth for each cell of the factors, summing to zero over each factor.

    As in mgcv, a numeric `by` lifts that constraint.
    """
    spec = inputs.spec
    factors = inputs.factors(random=False)
    widths = [factor.width for factor in factors]
    if spec.id is None:
        require_memory(
            _COPIES_OF_PENALTIES * 8.0 * prod(widths) * (prod(widths) * inputs.size(0)) ** 2,
            f"{spec.label} has a penalty for each of {prod(widths):,} levels, which",
            'Let them share one with id=1, or use bs="fs".',
        )
    functions, wiggliness = inputs.basis(0).diagonalized()
    contrasts = [_contrast(n) if inputs.is_centred else sparse.eye_array(n) for n in widths]
    constraint = reduce(_kron, [*contrasts, sparse.eye_array(functions.width)])
    cells = np.eye(prod(widths)) if spec.id is None else np.ones((1, prod(widths)))
    penalties = [_constrained_penalty(constraint, np.kron(cell, wiggliness)) for cell in cells]
    margins = (Margin(inputs.names(0), functions),)
    return _Smooth(margins, [] if spec.margins[0].fx else penalties, factors, constraint)


def _contrast(n_levels: int) -> Sparse:
    return sparse.vstack([sparse.eye_array(n_levels - 1), -np.ones((1, n_levels - 1))])


def _kron(left: Sparse, right: Sparse) -> Sparse:
    return sparse.csr_array(sparse.kron(left, right, format="csr"))


def _require_number_and_factor(inputs: _SmoothInputs) -> None:
    spec = inputs.spec
    needs = f'{spec.label}: bs="{spec.bs}" needs a numeric variable and a factor'
    if inputs.numeric(0) == spec.variables:
        name = spec.variables[-1].text
        raise InputError(
            f"{needs}, but {name!r} holds numbers. If they name groups, write factor({name})."
        )
    if not inputs.numeric(0):
        raise InputError(f'{needs}, but has only factors. Convert one to numbers, or use bs="re".')


def _with_by(inputs: _SmoothInputs, smooth: _Smooth, *, select: bool) -> Term:
    """Multiply by a numeric `by`, or repeat for each level of a factor `by` with λ of its own."""
    spec, rows = inputs.spec, inputs.rows
    factors, margins, constraint = smooth.factors, smooth.margins, smooth.constraint
    label = spec.label if spec.by is None else f"{spec.label}:{spec.by.label}"
    parts = [label]
    if spec.by is not None and rows.is_factor(spec.by.text):
        by = make_factor(spec.by, rows, skips_first=rows.levels(spec.by.text).ordered)
        factors, parts = (by, *factors), [label + level for level in by.coded_levels]
        if constraint is not None:
            constraint = _kron(sparse.eye_array(by.width), constraint)
    elif spec.by is not None:
        margins = (*margins, linear_margin(spec.by))
    matrices = list(smooth.penalties)
    if select and matrices:
        free = sum(np.diag(matrix) if matrix.ndim == 2 else matrix for matrix in matrices) == 0
        matrices += [np.asarray(free, dtype=float)] if np.any(free) else []
    suffixes = [str(n + 1) if len(matrices) > 1 else "" for n in range(len(matrices))]
    penalties = tuple(
        Penalty(
            name=(part if spec.id is None else f"id={spec.id}:") + suffix,
            matrix=matrix,
            start=index * len(matrix) * smooth.repeats,
            repeats=smooth.repeats,
        )
        for index, part in enumerate(parts)
        for suffix, matrix in zip(suffixes, matrices, strict=True)
    )
    return Term(
        label, factors, margins, constraint, penalties, tuple(parts), True, inputs.is_random
    )
