"""mgcv's side conditions on a tensor product with a random margin, beside a smooth that it holds.

In `s(x) + te(x, g, bs=c("cr","re"))`, the levels' curves can add up to a part of `s(x)`. mgcv sets
as many coefficients of the levels to 0, and finds them by a pivoted QR decomposition: Wood (2017),
Generalized Additive Models, section 5.6.3.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg, sparse

from mssm_dist.arrays import Bools, Floats
from mssm_dist.errors import listing
from mssm_dist.terms.basis import Functions
from mssm_dist.terms.rows import Rows, expression
from mssm_dist.terms.term import Penalty, Term

# The search is cubic in the columns, and a term with side conditions is not eliminated.
MOST_COLUMNS = 2000
_RANK_TOLERANCE = 1e-12
_TIE_BREAK = 1e-10


def with_side_conditions(
    term: Term, functions: Functions, others: Sequence[Term], rows: Rows, *, has_constant: bool
) -> Term:
    """`functions` are the columns of each level as mgcv has them, of which ours are a rotation."""
    if len(term.factors) != 1 or len(term.margins) != 1 or term.n_raw > MOST_COLUMNS:
        return term
    (factor,), (margin,) = term.factors, term.margins
    held = [
        other.margins[0]
        for other in others
        if not other.factors and [each.variables for each in other.margins] == [margin.variables]
    ]
    if not held:
        return term
    points = rows.points(margin.variables)
    counts = sparse.csr_array((np.ones(len(rows)), (factor.codes(rows), points.codes)))
    fixed: list[Floats] = [np.ones((len(points.values), int(has_constant)))]
    fixed += [each.functions(points.values) for each in held]
    values = functions(points.values)
    is_deleted = _dependent_columns(values, np.hstack(fixed), counts)
    if not is_deleted.any():
        return term
    rotation = np.linalg.lstsq(values, margin.functions(points.values))[0]
    return _without(term, [rotation[each] for each in is_deleted])


def side_condition_warnings(terms: Sequence[Term]) -> Iterator[str]:
    for term in (term for term in terms if term.random and term.constraint is not None):
        factor, name = term.factors[0], expression(term.margins[0].variables[0]).label
        assert term.constraint is not None
        ranks = term.constraint.power(2).sum(axis=1).reshape(factor.width, -1).sum(axis=1)
        tied = np.compress(ranks < term.n_nonzero - 0.5, factor.levels).tolist()
        yield (
            f"{term.label} repeats a part of the smooth of {name}. As in mgcv, some coefficients "
            f"of {listing(tied)} are set to 0. That ties the population's curve to those levels, "
            "so do not trust it or its interval. To treat all levels alike, write "
            f's({name}, {expression(factor.variable).label}, bs="fs", m=1) in its place.'
        )


def _dependent_columns(values: Floats, fixed: Floats, counts: sparse.csr_array) -> Bools:
    """By level and function. `counts` has the number of rows at each level and point.

    There are none if ties decide, as in a balanced design. mgcv then chooses by rounding, and its
    fit changes with the order of the rows.
    """
    roots = np.sqrt(counts.sum(axis=0))[:, None]
    orthonormal = linalg.orth(fixed * roots) / roots
    shared = np.stack([counts @ (orthonormal * each[:, None]) for each in values.T], axis=1)
    shared = shared.reshape(-1, orthonormal.shape[1])
    own = np.stack([counts @ (values * each[:, None]) for each in values.T], axis=1)
    gram = linalg.block_diag(*own) - shared @ shared.T
    scales = np.linspace(1, 1 + _TIE_BREAK, len(gram))
    first, second = (_last_pivots(gram * np.outer(each, each)) for each in (scales, scales[::-1]))
    return (first & np.array_equal(first, second)).reshape(len(own), -1)


def _last_pivots(gram: Floats) -> Bools:
    _, pivots, rank, _ = linalg.lapack.dpstrf(gram, tol=_RANK_TOLERANCE * gram.max())
    return np.isin(np.arange(len(gram)), pivots[rank:] - 1)


def _without(term: Term, conditions: Sequence[Floats]) -> Term:
    """Each level's coefficients lose the directions in its `conditions`.

    One penalty is the identity, so a rotation within the level keeps both diagonal.
    """
    wiggliness = sum(penalty.matrix for penalty in term.penalties)
    blocks = []
    for each in conditions:
        kept = linalg.null_space(each) if len(each) else np.eye(term.n_nonzero)
        blocks.append(kept @ linalg.eigh(kept.T * wiggliness @ kept)[1] if len(each) else kept)
    constraint = sparse.csr_array(sparse.block_diag(blocks, format="csr"))
    constraint.eliminate_zeros()

    def constrained(penalty: Penalty) -> Penalty:
        diagonal = np.tile(penalty.matrix, len(blocks)) @ constraint.power(2)
        diagonal[diagonal < _RANK_TOLERANCE * diagonal.max()] = 0
        return Penalty(penalty.name, diagonal)

    return replace(term, constraint=constraint, penalties=tuple(map(constrained, term.penalties)))
