"""The structure that makes a model cheap: the factor to eliminate, and the product form."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np

from mssm_dist.arrays import Ints
from mssm_dist.design.design import Design
from mssm_dist.terms.rows import Rows, combine_codes, decides, examples
from mssm_dist.terms.term import Factor, Margin, Term, cell_codes

DENSE_BORDER = 2500
"""A border of up to this many coefficients is factored as a dense matrix."""

_PASSES_OVER_LEVELS = 40
_BUILDS_IF_REWEIGHTED = 12
_NEGLIGIBLE_COST = 1e7
_MANY_ROWS = 2**16
# 2³² over the golden ratio, whose multiples spread evenly.
_SCRAMBLER = 0x9E3779B9


@dataclass(frozen=True)
class Pieces:
    """Some of a term's factors and margins."""

    factors: tuple[Factor, ...]
    margins: tuple[Margin, ...]
    parameter: int = 0

    @property
    def width(self) -> int:
        return prod(factor.width for factor in self.factors) * self.n_nonzero

    @property
    def n_nonzero(self) -> int:
        return prod(margin.width for margin in self.margins)

    @property
    def variables(self) -> list[str]:
        numeric = (variable for margin in self.margins for variable in margin.variables)
        return [*(factor.variable for factor in self.factors), *numeric]

    def is_like(self, other: "Pieces") -> bool:
        """Whether the two give the same columns, as random smooths of one basis do."""
        return self._values == other._values

    @cached_property
    def _values(self) -> object:
        margins = [
            (m.variables, [np.asarray(value).tobytes() for value in vars(m.functions).values()])
            for m in self.margins
        ]
        return self.factors, margins, self.parameter


def divide(term: Term, varying: frozenset[str]) -> tuple[Pieces, Pieces]:
    """The pieces that are constant within series, and those that vary."""
    factors = tuple(factor for factor in term.factors if factor.variable in varying)
    margins = tuple(margin for margin in term.margins if varying & set(margin.variables))
    constant = Pieces(
        tuple(factor for factor in term.factors if factor not in factors),
        tuple(margin for margin in term.margins if margin not in margins),
    )
    return constant, Pieces(factors, margins, term.parameter)


def positions(term: Term, first: Sequence[Factor | Margin]) -> Ints:
    """The term's raw columns, reordered so that the pieces `first` vary slowest."""
    pieces: list[Factor | Margin] = [*term.factors, *term.margins]
    axes = [pieces.index(piece) for piece in first]
    axes += [axis for axis in range(len(pieces)) if axis not in axes]
    return np.arange(term.n_raw).reshape([piece.width for piece in pieces]).transpose(axes).ravel()


@dataclass(frozen=True, eq=False)
class Grouping:
    """The random terms of one grouping factor, or of the cells of several."""

    design: Design
    variables: tuple[str, ...]

    @cached_property
    def terms(self) -> list[int]:
        return [
            index
            for index, term in enumerate(self.design.terms)
            if term.penalties and set(self.variables) <= set(term.grouped_by)
        ]

    @property
    def n_coef(self) -> int:
        return sum(self.design.terms[index].n_coef for index in self.terms)

    @property
    def n_levels(self) -> int:
        return prod(factor.width for factor in self._factors(self.terms[0]))

    @property
    def is_correlated(self) -> bool:
        """Correlated effects stay in the border, whose factor eliminates levels in its turn."""
        return any(self.design.terms[index].correlated for index in self.terms)

    @property
    def has_one_set_of_levels(self) -> bool:
        """The formulas of two kinds of event need not, as when the levels are series."""
        first, *others = ([f.levels for f in self._factors(index)] for index in self.terms)
        return all(levels == first for levels in others)

    def codes(self, rows: Rows) -> Ints:
        return cell_codes(self._factors(self.terms[0]), rows)

    @cached_property
    def columns(self) -> Ints:
        """Each level's coefficients, as a row."""
        design = self.design
        runs = [design.starts[i] + positions(design.terms[i], self._factors(i)) for i in self.terms]
        return np.hstack([run.reshape(self.n_levels, -1) for run in runs])

    def within_level(self) -> list[Pieces]:
        """What gives one level's columns, term by term."""
        return [
            Pieces(
                tuple(factor for factor in term.factors if factor not in self._factors(index)),
                term.margins,
                term.parameter,
            )
            for index, term in enumerate(self.design.terms)
            if index in self.terms
        ]

    def _factors(self, term: int) -> list[Factor]:
        by_name = {f.variable: f for f in self.design.terms[term].factors if f.random}
        return [by_name[variable] for variable in self.variables]


@dataclass(frozen=True, eq=False)
class Layout:
    """How a design's cross-products are built and held.

    With `varying`, the variables that change within series, chunks use the product form. With
    `shared`, the series are the levels of `grouping`, and equal time grids share their work.
    """

    design: Design
    grouping: Grouping | None = None
    varying: frozenset[str] | None = None
    shared: bool = False

    @property
    def assembled(self) -> list[int]:
        """The terms that chunks add up in one matrix."""
        apart = self.grouping.terms if self.shared and self.grouping else []
        return [index for index in range(len(self.design.terms)) if index not in apart]

    @cached_property
    def assembled_columns(self) -> Ints:
        return self.design.columns_of(self.assembled)

    @property
    def n_border(self) -> int:
        return self.design.n_coef - (self.grouping.n_coef if self.grouping else 0)


def choose_layout(
    design: Design,
    rows: Rows,
    series: Ints | None,
    *,
    eliminate: bool,
    keep_series: bool,
    whitened: bool,
    reweighted: bool = False,
) -> tuple[Layout, Ints | None]:
    """The cheapest layout, and each row's series if it needs any.

    `series` are those of the caller. Unless they must be kept, other ways to cut the rows into
    series are tried too, so that the structure is found from the covariates alone. If the
    rows are `reweighted`, their cross-products will be built in every iteration.
    """
    groupings = [g for g in groupings_of(design) if eliminate and not g.is_correlated]
    if whitened and series is not None:
        # Whitening mixes neighbouring rows, which must therefore lie in one level.
        groupings = [g for g in groupings if decides(series, g.codes(rows))]
    grouping = max(groupings, key=lambda g: (g.n_coef, g.n_levels), default=None)
    best: tuple[Layout, Ints | None] = Layout(design, grouping), series if keep_series else None
    n_builds = _BUILDS_IF_REWEIGHTED if reweighted else 1
    lowest = _cost(best[0], len(rows), 0, n_builds)
    if lowest < _NEGLIGIBLE_COST:
        return best
    candidates = [] if series is None else [series]
    for candidate in (
        candidates if keep_series else [*candidates, *_ways_to_cut(design, grouping, rows)]
    ):
        layout = layout_for(design, grouping, rows, candidate)
        if (cost := _cost(layout, len(rows), int(candidate.max()) + 1, n_builds)) < lowest:
            best, lowest = (layout, candidate), cost
    return best


def layout_for(design: Design, grouping: Grouping | None, rows: Rows, series: Ints) -> Layout:
    """The product form on these series, which are numbered without gaps."""
    example = examples(series)[series]
    varying = frozenset(
        variable
        for variable in design.variables
        if not np.array_equal(rows.codes(variable), rows.codes(variable)[example])
    )
    shared = (
        grouping is not None
        and len(grouping.terms) < len(design.terms)
        and not varying & set(grouping.variables)
        and series.max() + 1 == grouping.n_levels
        and len(np.unique(grouping.codes(rows.take(examples(series))))) == grouping.n_levels
    )
    return Layout(design, grouping, varying, bool(shared))


def groupings_of(design: Design) -> list[Grouping]:
    cells = [term.grouped_by for term in design.terms if term.penalties]
    choices = [*cells, *((variable,) for variables in cells for variable in variables)]
    found = (Grouping(design, variables) for variables in dict.fromkeys(choices) if variables)
    return [grouping for grouping in found if grouping.has_one_set_of_levels]


def _ways_to_cut(design: Design, grouping: Grouping | None, rows: Rows) -> Iterator[Ints]:
    """By the grouping factor, and by all variables but one, which then serves as the time."""
    if grouping is not None:
        levels = combine_codes([grouping.codes(rows)], len(rows))
        yield levels
        if sum(not decides(levels, rows.codes(v)) for v in design.variables) <= 1:
            return
    smoothed = (m for term in design.terms for m in term.margins if m.width > 1)
    for time in dict.fromkeys(variable for margin in smoothed for variable in margin.variables):
        if 4 * len(rows.points((time,)).values) < len(rows):
            others = [rows.codes(variable) for variable in design.variables if variable != time]
            if len(rows) < _MANY_ROWS or _has_repeats(others):
                yield combine_codes(others, len(rows))


def _has_repeats(codes: Sequence[Ints]) -> bool:
    """Whether combinations have two rows or more on average, judged by a sample of whole ones."""
    mixed = np.zeros(len(codes[0]) if codes else 0, dtype=np.uint32)
    for code in codes:
        mixed += code.astype(np.uint32)
        mixed *= _SCRAMBLER
    sample = np.flatnonzero(mixed < 2**32 // 64)
    found = combine_codes([code[sample] for code in codes], len(sample))
    return 2 * len(examples(found)) <= len(sample)


def is_wide(term: Term) -> bool:
    """Whether a term's columns are so sparse that dense products would waste their time."""
    return prod(factor.width for factor in term.factors) > 4


def _cost(layout: Layout, n_rows: int, n_series: int, n_builds: int) -> float:
    """Roughly the nanoseconds of building the cross-products and of the passes over the levels."""
    terms, grouping = [layout.design.terms[index] for index in layout.assembled], layout.grouping
    n_nonzero = [term.n_nonzero for term in terms]
    n_levels = 0 if grouping is None else grouping.n_levels
    size = 0 if grouping is None else grouping.n_coef // n_levels
    general = n_levels * size * min(layout.n_border**2 / 15, 4 * sum(n_nonzero) ** 2)
    if layout.varying is None:
        n_sparse = sum(n for n, term in zip(n_nonzero, terms, strict=True) if is_wide(term))
        n_dense = sum(term.n_raw for term in terms if not is_wide(term))
        per_row = n_dense**2 / 20 + n_sparse * (n_dense + 8 * n_sparse) + 8 * (n_dense + n_sparse)
        return n_builds * n_rows * per_row + _PASSES_OVER_LEVELS * general
    divided = [divide(term, layout.varying) for term in terms]
    n_constant = sum(constant.n_nonzero for constant, _ in divided)
    n_times = sum(varying.width for _, varying in divided if varying.variables) + 1
    n_times += size * layout.shared
    per_pass = n_series * n_times**2 * (3 + size / 5) if layout.shared else general
    build = n_series * (2000.0 + 30 * n_constant**2 + 5 * n_times**2)
    build += n_rows * (60 + 5 * n_times + n_times**2 / 10)
    overhead = 1.25e5 * (3 + n_builds) * len(terms) ** 2
    return overhead + n_builds * build + _PASSES_OVER_LEVELS * per_pass
