"""One design for all channels that have the same bases, whichever random levels they lack."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from mssm_dist.arrays import Floats
from mssm_dist.design.design import Design
from mssm_dist.linalg.matrices import dense
from mssm_dist.terms.term import Factor, Term


def fingerprint(term: Term, *, with_random_levels: bool = True) -> Hashable:
    """Equal for terms that have the same columns and penalties."""
    factors = [
        (f.variable, f.skips_first, f.levels if with_random_levels or not _widens(term, f) else ())
        for f in term.factors
    ]
    arrays = [value for margin in term.margins for value in vars(margin.functions).values()]
    arrays += [penalty.matrix for penalty in term.penalties]
    arrays += [] if term.constraint is None else [dense(term.constraint)]
    return term.label, term.variables, *factors, *(np.asarray(each).tobytes() for each in arrays)


def with_all_levels(design: Design, levels_of: Callable[[str], Sequence[str]]) -> Design:
    """The design whose penalized random factors have the levels that `levels_of` names."""

    def widened(term: Term) -> Term:
        for variable in [f.variable for f in term.factors if _widens(term, f)]:
            levels = tuple(levels_of(variable))
            term = term.with_levels(variable, np.zeros(len(levels), dtype=int))
            factors = [
                replace(f, levels=levels) if f.random and f.variable == variable else f
                for f in term.factors
            ]
            term = replace(term, factors=tuple(factors))
        return term

    return replace(design, terms=tuple(map(widened, design.terms)))


def coefficients_in(common: Design, own: Design, coef: Floats) -> Floats:
    """The coefficients of `own` in the order of `common`, with 0 for the levels that it lacks."""
    parts = []
    for wide, term, values in zip(
        common.terms, own.terms, np.split(coef, own.starts[1:-1]), strict=True
    ):
        if not any(_widens(term, factor) for factor in term.factors):
            parts.append(values)
            continue
        places = [
            pd.Index(all_of.coded_levels, dtype=object).get_indexer(
                pd.Index(factor.coded_levels, dtype=object)
            )
            for all_of, factor in zip(wide.factors, term.factors, strict=True)
        ]
        table = np.zeros([*(factor.width for factor in wide.factors), wide.n_nonzero])
        table[np.ix_(*places)] = values.reshape(*map(len, places), -1)
        parts.append(table.ravel())
    return np.concatenate(parts)


def _widens(term: Term, factor: Factor) -> bool:
    return factor.random and bool(term.penalties and term.grouped_by)
