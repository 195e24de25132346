"""The terms of a model side by side: where each coefficient stands, and the model matrix."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import groupby

import numpy as np
from scipy import sparse

from mssm_dist.arrays import Floats, Ints, Sparse, slices
from mssm_dist.design.events import Events
from mssm_dist.linalg.covariances import Covariance
from mssm_dist.linalg.penalties import Penalties, PenaltyBlock
from mssm_dist.terms.rows import Rows
from mssm_dist.terms.term import Term

_ROWS_AT_ONCE = 2**15


@dataclass(frozen=True, eq=False)
class Design:
    """`offset_parameters` numbers the linear predictor of each of the `offsets`.

    `ranges` has the least and the largest value of each numeric variable in the fitted rows. If
    the design `overlaps`, a row is the response to one event, and the data are sums of such rows.
    """

    terms: tuple[Term, ...]
    offsets: tuple[str, ...] = ()
    offset_parameters: tuple[int, ...] = ()
    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    overlaps: bool = False
    events: Events | None = None

    @cached_property
    def starts(self) -> list[int]:
        """Each term's first coefficient, and last of all the number of coefficients."""
        return np.cumsum([0, *(term.n_coef for term in self.terms)]).tolist()

    @property
    def n_coef(self) -> int:
        return self.starts[-1]

    @property
    def n_parameters(self) -> int:
        """The number of linear predictors."""
        return self.terms[-1].parameter + 1

    @cached_property
    def parameters(self) -> Ints:
        """The linear predictor of each coefficient."""
        return np.repeat([term.parameter for term in self.terms], np.diff(self.starts))

    @property
    def variables(self) -> list[str]:
        return list(dict.fromkeys(variable for term in self.terms for variable in term.variables))

    def columns_of(self, terms: Sequence[int]) -> Ints:
        runs = [np.arange(self.starts[index], self.starts[index + 1]) for index in terms]
        return np.concatenate([np.empty(0, dtype=int), *runs])

    def parts(self) -> Iterator[tuple[str, Term, slice]]:
        """The label, the term and the coefficients of each smooth or parametric term."""
        for term, start in zip(self.terms, self.starts, strict=False):
            size = term.n_coef // len(term.labels)
            for index, label in enumerate(term.labels):
                yield label, term, slice(start + index * size, start + (index + 1) * size)

    def label_of(self, column: int) -> str:
        return next(label for label, _, run in self.parts() if column < run.stop)

    @cached_property
    def penalties(self) -> Penalties:
        blocks = [
            PenaltyBlock(start + offset, repeats, tuple(penalty.matrix for penalty in group))
            for term, start in zip(self.terms, self.starts, strict=False)
            for (offset, repeats), group in groupby(term.penalties, lambda p: (p.start, p.repeats))
        ]
        return Penalties(tuple(blocks), self.n_coef, tuple(map(self._covariance, self.correlated)))

    @cached_property
    def correlated(self) -> list[list[int]]:
        """The numbers of each run of terms whose effects are correlated."""
        runs: dict[int, list[int]] = {}
        for index, term in enumerate(self.terms):
            if term.correlated:
                runs.setdefault(index - term.correlated, []).append(index)
        return list(runs.values())

    def _covariance(self, terms: list[int]) -> Covariance:
        n_levels = self.terms[terms[0]].penalties[0].repeats
        columns = np.hstack([self.columns_of([index]).reshape(n_levels, -1) for index in terms])
        return Covariance(columns, sum(len(term.penalties) for term in self.terms[: terms[0]]))

    @cached_property
    def smoothing_names(self) -> list[str]:
        return list(dict.fromkeys(p.name for term in self.terms for p in term.penalties))

    @cached_property
    def penalty_map(self) -> Floats:
        """1 where a penalty (row) has a smoothing parameter (column), else 0."""
        number = {name: index for index, name in enumerate(self.smoothing_names)}
        owners = [number[penalty.name] for term in self.terms for penalty in term.penalties]
        return np.eye(len(number))[owners]

    @property
    def constant(self) -> slice | None:
        return self.constant_of(0)

    def constant_of(self, parameter: int) -> slice | None:
        """Unpenalized coefficients whose columns add up to 1 in this linear predictor."""
        for _, term, run in self.parts():
            if term.parameter == parameter and term.is_constant and not self.overlaps:
                return run
        return None

    def shifted(self, coef: Floats, centres: Floats) -> Floats:
        """Coefficients that add a constant to each linear predictor that has one."""
        coef = coef.copy()
        for parameter, centre in enumerate(centres):
            coef[self.constant_of(parameter) or slice(0)] += centre
        return coef

    def with_levels(self, variable: str, kept: Ints) -> "Design":
        """With only some levels of a random factor."""
        terms = [
            t.with_levels(variable, kept) if variable in t.grouped_by else t for t in self.terms
        ]
        return replace(self, terms=tuple(terms))

    def constraints(self, terms: Sequence[int]) -> Sparse:
        """The map from the coefficients of some terms to their raw columns."""
        chosen = [self.terms[index] for index in terms]
        if all(term.constraint is None for term in chosen):
            return sparse.eye_array(sum(term.n_raw for term in chosen), format="csr")
        blocks = [
            sparse.eye_array(term.n_raw) if term.constraint is None else term.constraint
            for term in chosen
        ]
        return sparse.csr_array(sparse.block_diag(blocks, format="csr"))

    def matrix(self, rows: Rows, left_out: Collection[str] = ()) -> Sparse:
        """The model matrix. Parts whose labels are `left_out` are zero, and need no variables."""
        if self.events is not None and self.events.column in rows.frame:
            return self._matrix_by_event(self.events.rows(rows.frame), rows, left_out)
        return self._matrix(rows, left_out)

    def labels_beside(self, key: str) -> set[str]:
        """Those of the terms of all other events."""
        return {label for label, term, _ in self.parts() if term.event != key}

    def ranges_of(self, key: str | None) -> Mapping[str, tuple[float, float]]:
        return self.ranges if key is None or self.events is None else self.events.ranges[key]

    def _matrix_by_event(
        self, parts: Mapping[str, Ints], rows: Rows, left_out: Collection[str]
    ) -> Sparse:
        blocks = [
            self._matrix(rows.take(chosen), {*left_out, *self.labels_beside(key)})
            for key, chosen in parts.items()
        ]
        return sparse.vstack(blocks, format="csr")[np.argsort(np.concatenate([*parts.values()]))]

    def _matrix(self, rows: Rows, left_out: Collection[str]) -> Sparse:
        blocks = []
        for term in self.terms:
            labels = term.labels
            wanted = np.array([label not in left_out for label in labels], dtype=float)
            if not wanted.any():
                blocks.append(sparse.csr_array((len(rows), term.n_coef)))
                continue
            block = term.raw_columns(rows)
            if term.constraint is not None:
                block = block @ term.constraint
            if not wanted.all():
                block = block @ sparse.diags_array(np.repeat(wanted, term.n_coef // len(labels)))
            blocks.append(block.tocsr())
        return sparse.hstack(blocks, format="csr")

    def offset(self, rows: Rows, parameter: int = 0) -> Floats:
        pairs = zip(self.offsets, self.offset_parameters, strict=True)
        return sum((rows.numbers(text) for text, k in pairs if k == parameter), np.zeros(len(rows)))

    def offsets_of(self, rows: Rows) -> Floats:
        return np.column_stack([self.offset(rows, k) for k in range(self.n_parameters)])

    def by_parameter(self, coef: Floats) -> Floats:
        """A column for each linear predictor, with zeros for the coefficients of the others."""
        return coef[:, None] * np.eye(self.n_parameters)[self.parameters]

    def linear_predictors(self, rows: Rows, coef: Floats) -> Floats:
        """Shape (n_rows, n_parameters)."""
        apart, pieces = self.by_parameter(coef), map(rows.take, slices(len(rows), _ROWS_AT_ONCE))
        return np.vstack([self.matrix(piece) @ apart for piece in pieces]) + self.offsets_of(rows)
