"""Contrasts over time, each a product of weights on the values of every predictor."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from math import prod
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from mssm_dist.arrays import Floats, Sparse, slices
from mssm_dist.design.design import Design
from mssm_dist.inference.by_unit.common_design import fingerprint
from mssm_dist.terms.rows import Rows
from mssm_dist.terms.term import Term

_ROWS_AT_ONCE = 2**15
_ROUNDING = 1e-9


class Weights(NamedTuple):
    """A weighted sum over some values of one predictor."""

    values: Sequence[Any]
    weights: Floats

    @classmethod
    def mean_of(cls, values: Sequence[Any]) -> "Weights":
        return cls(values, np.full(len(values), 1 / len(values)))

    @property
    def total(self) -> float:
        """What the sum makes of a term that does not depend on the predictor."""
        total = float(self.weights.sum())
        return 0.0 if abs(total) < _ROUNDING * np.abs(self.weights).sum() else total


@dataclass(frozen=True, eq=False)
class Contrasts:
    """`weights` has each contrast by its label. The points are the `times` of one after another.

    `dtypes` has the types of the factors' columns. Of the random terms only those `included` count.
    """

    weights: Mapping[str, Mapping[str, Weights]]
    time: str
    times: Floats
    dtypes: Mapping[str, Any]
    included: frozenset[str] = frozenset()
    event: str | None = None
    _blocks: dict[Hashable, Sparse] = field(default_factory=dict)

    @property
    def labels(self) -> list[str]:
        return list(self.weights)

    @property
    def points(self) -> Any:
        """The number of each point, shape (n_contrasts, n_times)."""
        return np.arange(len(self.weights) * len(self.times)).reshape(len(self.weights), -1)

    def matrix(self, design: Design) -> Sparse:
        """Channels with the same basis share each term's work."""
        blocks = []
        for term in design.terms:
            is_other = (term.parameter, term.event) != (0, self.event)
            if is_other or (term.random and term.label not in self.included):
                blocks.append(sparse.csr_array((self.points.size, term.n_coef)))
                continue
            if (key := fingerprint(term)) not in self._blocks:
                self._blocks[key] = self._block(term)
            blocks.append(self._blocks[key])
        return sparse.hstack(blocks, format="csr")

    def _block(self, term: Term) -> Sparse:
        raw = sparse.vstack([self._raw(term, each) for each in self.weights.values()], format="csr")
        return raw if term.constraint is None else sparse.csr_array(raw @ term.constraint)

    def _raw(self, term: Term, weights: Mapping[str, Weights]) -> Sparse:
        """The term's raw columns at each time, summed over the grid of its own predictors."""
        own = {name: each for name, each in weights.items() if name in term.columns}
        total = sparse.csr_array((len(self.times), term.n_raw))
        if not (factor := prod(each.total for name, each in weights.items() if name not in own)):
            return total
        shape = [*(len(each.values) for each in own.values()), len(self.times)]
        sizes = total.copy()
        for run in slices(prod(shape), _ROWS_AT_ONCE):
            *places, moments = np.unravel_index(np.arange(run.start, run.stop), shape)
            columns: dict[str, Any] = {self.time: self.times[moments]}
            shares = np.full(len(moments), factor)
            for (name, each), place in zip(own.items(), places, strict=True):
                values = pd.Series(list(each.values), dtype=self.dtypes.get(name, float))
                columns[name], shares = values.array.take(place), shares * each.weights[place]
            entries = shares, (moments, np.arange(len(moments)))
            summing = sparse.csr_array(entries, shape=(len(self.times), len(moments)))
            raw = term.raw_columns(Rows(pd.DataFrame(columns)))
            total, sizes = total + summing @ raw, sizes + abs(summing) @ abs(raw)
        # What cancels must be exactly zero, or its rounding would be tested as an effect.
        return sparse.csr_array(total * (abs(total) > _ROUNDING * sizes))
