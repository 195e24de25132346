"""All terms of a formula, and warnings about formulas that are probably mistakes."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mssm_dist.errors import InputError
from mssm_dist.formula import Expression, Formula, MarginSpec, SmoothSpec
from mssm_dist.formula.whole_columns import as_written
from mssm_dist.terms.catalogue import BASES, MOST_CODES
from mssm_dist.terms.correlated import correlated_terms, is_correlated
from mssm_dist.terms.parametric import is_factor, parametric_terms, require_named_levels
from mssm_dist.terms.rows import Rows
from mssm_dist.terms.smooths import smooth_terms
from mssm_dist.terms.term import Term
from mssm_dist.terms.whole_columns import labelled_as_written, with_scaling

# How many standard deviations the mean of a numeric `by` may lie from 0. Values on both sides of 1
# may be meant as a gain on the curve, and get more room.
_OFF_CENTRE, _OFF_CENTRE_FOR_GAINS = 2.0, 3.0


def build_terms(
    formulas: Sequence[Formula], rows: Rows, *, select: bool, has_baseline: bool = False
) -> tuple[Term, ...]:
    """A model with a baseline of its own codes its factors as if it had an intercept."""
    _refuse_shared_ids(formulas)
    response = formulas[0].response
    if response is not None and set(response.columns) <= set(rows.frame):
        require_named_levels(response, rows)
    found: list[Term] = []
    for parameter, formula in enumerate(with_scaling(each, rows) for each in formulas):
        coded = replace(formula, intercept=True) if has_baseline else formula
        terms = parametric_terms(coded, rows)[has_baseline:]
        has_constant = any(term.is_constant for term in terms)
        smooths = _smooths(formula.smooths, rows, select=select, has_constant=has_constant)
        terms += _with_unique_labels(smooths)
        if not terms:
            remedy = "Add a term." if has_baseline else "Add an intercept or a term."
            raise InputError(f"The formula {formula.text!r} has no terms. {remedy}")
        found += [_of_parameter(term, parameter) if parameter else term for term in terms]
    return tuple(map(labelled_as_written, found))


def _smooths(
    specs: Sequence[SmoothSpec], rows: Rows, *, select: bool, has_constant: bool
) -> list[Term]:
    """In the order of the formula."""
    apart = {spec: correlated_terms(spec, rows) for spec in specs if is_correlated(spec, rows)}
    rest = [spec for spec in specs if spec not in apart]
    others = iter(smooth_terms(rest, rows, select=select, has_constant=has_constant))
    return [term for spec in specs for term in apart.get(spec) or [next(others)]]


def _refuse_shared_ids(formulas: Sequence[Formula]) -> None:
    ids = Counter(name for formula in formulas for name in {s.id for s in formula.smooths})
    for name, count in ids.items():
        if name is not None and count > 1:
            raise InputError(
                f"id={name} stands in {count} formulas, but links smooths within one only. Give "
                "each formula ids of its own."
            )


def _of_parameter(term: Term, parameter: int) -> Term:
    """With mgcv's labels for a later linear predictor: s.1(x), and x.1."""
    if term.smooth:
        labelled = _relabelled(term, term.label.replace("(", f".{parameter}(", 1))
    else:
        parts = tuple(f"{part}.{parameter}" for part in term.parts)
        labelled = replace(term, label=f"{term.label}.{parameter}", parts=parts)
    return replace(labelled, parameter=parameter)


def of_event(term: Term, key: str) -> Term:
    """With the key of its events before each label, as in square:s(time_ms)."""
    return replace(
        term,
        label=f"{key}:{term.label}",
        parts=tuple(f"{key}:{part}" for part in term.parts),
        penalties=tuple(replace(p, name=f"{key}:{p.name}") for p in term.penalties),
        event=key,
    )


def _relabelled(term: Term, label: str) -> Term:
    return replace(
        term,
        label=label,
        parts=tuple(part.replace(term.label, label, 1) for part in term.parts),
        penalties=tuple(
            replace(penalty, name=penalty.name.replace(term.label, label, 1))
            for penalty in term.penalties
        ),
    )


def _with_unique_labels(terms: list[Term]) -> list[Term]:
    """Two smooths of the same variables get different labels, so that they keep their own λ."""
    seen: Counter[str] = Counter()
    for index, term in enumerate(terms):
        seen[term.label] += 1
        if seen[term.label] > 1:
            terms[index] = _relabelled(term, f"{term.label}[{seen[term.label]}]")
    return terms


def data_warnings(formula: Formula, rows: Rows) -> tuple[str, ...]:
    """Warnings about formulas that are valid, but rarely what was meant."""
    formula, found = with_scaling(formula, rows), []
    for spec in formula.smooths:
        first = spec.variables[0]
        if spec.bs == "re" and all(_is_whole(v.text, rows) for v in spec.variables):
            found.append(
                f"{spec.label}: {first.label!r} holds whole numbers, so this is one random slope "
                "and not an effect for each group. If they name groups, write "
                f"factor({first.text})."
            )
        if spec.by and rows.is_factor(spec.by.text) and _lacks_main_effect(spec, formula, rows):
            found.append(
                f"The smooths by {spec.by.label!r} are centred, but the formula has no main effect "
                f"of it, so its levels are forced to one mean. Add '+ {spec.by.text}'."
            )
        if spec.by and not rows.is_factor(spec.by.text) and not spec.is_random:
            found += _advice_on_multiplier(spec.by, rows)
        found += [f"{spec.label}: {ignored}" for ignored in _ignored_options(spec, formula)]
    return tuple(dict.fromkeys(map(as_written, found)))


def _advice_on_multiplier(by: Expression, rows: Rows) -> list[str]:
    """A numeric `by` that hardly varies about its mean makes its smooth a second main curve."""
    points = rows.points((by.text,))
    values, counts = points.values[:, 0], points.counts()
    if len(values) == 1 or (len(values) == 2 and 0 in values):
        return []
    low, high, mean = values.min(), values.max(), np.average(values, weights=counts)
    spread = np.sqrt(np.average((values - mean) ** 2, weights=counts))
    # Enough digits to come within a tenth of a standard deviation.
    centre = round(float(mean), 1 - int(np.floor(np.log10(spread))))
    centred = f"by=I({by.text} {'-' if mean > 0 else '+'} {abs(centre):.12g})"
    if by.column and len(values) <= MOST_CODES and low >= 0 and _is_whole(by.text, rows):
        codes = ", ".join(f"{value:g}" for value in np.sort(values))
        return [
            f"by={by.text} holds only the numbers {codes}, so it multiplies one curve by them. If "
            f"they name conditions, write by=factor({by.text}) and add '+ factor({by.text})'. If "
            f"they are amounts, centre them: {centred}."
        ]
    if abs(mean) <= spread * (_OFF_CENTRE_FOR_GAINS if low < 1 < high else _OFF_CENTRE):
        return []
    return [
        f"by={by.text} is not centred: it runs from {low:g} to {high:g}. Its smooth can then take "
        "over the main curve, and be significant without any effect. Write "
        f"{centred} to centre it, and keep the same smooth without `by` in the formula."
    ]


def _is_whole(variable: str, rows: Rows) -> bool:
    if rows.is_factor(variable):
        return False
    values = rows.points((variable,)).values
    return bool((values == np.round(values)).all())


def _lacks_main_effect(spec: SmoothSpec, formula: Formula, rows: Rows) -> bool:
    if spec.by is None or spec.is_random or spec.bs == "sz":
        return False
    effects = [term.variables for term in formula.parametric]
    effects += [s.variables for s in formula.smooths if s.bs == "re"]
    with_means = [effect for effect in effects if all(is_factor(v, rows) for v in effect)]
    with_means += [s.variables for s in formula.smooths if s.bs in ("fs", "sz")]
    covered = ({name for v in variables for name in v.columns} for variables in with_means)
    return not any(map(set(spec.by.columns).issubset, covered))


def _ignored_options(spec: SmoothSpec, formula: Formula) -> list[str]:
    """Options that mgcv accepts and then ignores in silence."""
    first = next((s for s in formula.smooths if spec.id is not None and s.id == spec.id), spec)
    if any(map(_differ, spec.margins, first.margins)):
        return [
            f"smooths with id={spec.id} all take the bs, k and m of the first, {first.label}, as "
            "in mgcv. Give them the same options."
        ]
    margins = [margin for margin in spec.margins if spec.kind == "s" or margin.bs != "re"]
    return [ignored for margin in margins if (ignored := _ignored_option(margin))]


def _differ(margin: MarginSpec, first: MarginSpec) -> bool:
    sizes_differ = margin.k is not None and margin.k != first.k
    orders_differ = bool(margin.m) and margin.m != first.m
    return margin.basis != first.basis or sizes_differ or orders_differ


def _ignored_option(margin: MarginSpec) -> str | None:
    name = margin.basis
    if name == "re":
        ignored = 'k and m have no effect on bs="re", as in mgcv. Remove them.'
        return ignored if margin.k is not None or margin.m else None
    if BASES[name].n_orders == 0 and set(margin.m) - {2, None}:
        return (
            f'm has no effect on the basis "{name}", which always penalizes the second '
            'derivative, as in mgcv. Remove m, or use "tp" or "ps".'
        )
    if BASES[name].n_orders == 1 and len(margin.m) > 1 and margin.m[1] is not None:
        return (
            f'the second number in m has no effect on the basis "{name}", as in mgcv. Give one '
            'number, or use "ps".'
        )
    return None
