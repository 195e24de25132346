"""Correlated random effects: a term for each effect before lme4's bar."""

from math import prod

import numpy as np

from mssm_dist.errors import InputError
from mssm_dist.formula import Formula, ParametricSpec, SmoothSpec
from mssm_dist.terms.parametric import is_factor, make_factor, parametric_terms, require_term_fits
from mssm_dist.terms.rows import Rows
from mssm_dist.terms.term import Penalty, Term

MOST_CORRELATED = 20
"""This many effects have 210 variances and correlations."""


def is_correlated(spec: SmoothSpec, rows: Rows) -> bool:
    """One effect is correlated too if it has several columns, as a factor or poly() has."""
    return bool(spec.effects) or any(v.poly_call or is_factor(v, rows) for v in spec.slopes)


def correlated_terms(spec: SmoothSpec, rows: Rows) -> list[Term]:
    """Each column has a penalty for its variance, after an empty one for each correlation."""
    group = [variable for variable in spec.variables if variable not in spec.slopes]
    factors = tuple(make_factor(variable, rows, random=True) for variable in group[::-1])
    n_levels, effects = prod(factor.width for factor in factors), _coded(spec, rows)
    if (size := sum(effect.n_raw for effect in effects)) > MOST_CORRELATED:
        raise InputError(
            f"{spec.label} has {size:,} correlated effects for each level, and at most "
            f"{MOST_CORRELATED} are supported. For one variance over all levels of a factor f, "
            "write (1|g:f)."
        )
    require_term_fits(spec.label, [n_levels, size, size], random=True)
    of_group = spec.label.removesuffix("".join(f",{v.text}" for v in spec.slopes) + ")")
    terms, names = [], list[str]()
    for place, effect in enumerate(effects, 1):
        label = of_group + (f",{effect.label})" if effect.variables else ")")
        penalties = []
        for part, column in zip(effect.parts, np.eye(effect.n_raw), strict=True):
            name = label if effect.n_raw == 1 else f"{label}:{part}"
            penalties += [Penalty(f"{name}~{other}", 0 * column, 0, n_levels) for other in names]
            penalties.append(Penalty(name, column, 0, n_levels))
            names.append(name)
        terms.append(
            Term(
                label,
                (*factors, *effect.factors),
                effect.margins,
                penalties=tuple(penalties),
                parts=(label,),
                smooth=True,
                random=True,
                correlated=place,
            )
        )
    return terms


def _coded(spec: SmoothSpec, rows: Rows) -> list[Term]:
    """The effects, coded as they would be in a formula of their own."""
    effects = spec.effects or (spec.slopes,)
    parametric = tuple(ParametricSpec(effect) for effect in effects if effect)
    return parametric_terms(Formula("", None, () in effects, parametric, (), (), ()), rows)
