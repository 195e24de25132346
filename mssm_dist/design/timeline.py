"""From the rows of overlapping epochs to the samples of their recording, and back."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import sparse

from mssm_dist.arrays import Bools, Floats, Ints, Sparse
from mssm_dist.design.design import Design
from mssm_dist.design.error_model import ErrorModel
from mssm_dist.design.observations import complete_rows
from mssm_dist.design.specification import Specification
from mssm_dist.errors import InputError
from mssm_dist.terms.rows import Rows, combine_codes, examples
from mssm_dist.terms.series import SAMPLE

_ROWS_COMPARED = 512
_ROUNDING = 1e-5
_VALUES_AT_ONCE, _MOST_ROWS = 2**22, 2**16


@dataclass(frozen=True)
class Span:
    """Some `samples`, and the `series` that hold them and the one before."""

    samples: range
    series: slice

    @property
    def with_previous(self) -> range:
        return range(self.samples.start - 1, self.samples.stop)


def cut_spans(firsts: Ints, lengths: Ints, edges: Ints, n_channels: int) -> list[Span]:
    """Spans that cover all series, given their first samples. One begins at each of the `edges`."""
    order, stops = np.argsort(firsts, kind="stable"), firsts + lengths
    rising, most = firsts[order], int(np.clip(_VALUES_AT_ONCE // n_channels, 1, _MOST_ROWS))
    cuts = [stops.max(keepdims=True)]
    for run in filter(len, np.split(order, np.searchsorted(rising, np.sort(edges)))):
        n_spans = min(-(-int(lengths[run].sum()) // most), len(run))
        cuts.append(firsts[run[np.arange(n_spans) * len(run) // n_spans]])
    spans, longest = [], lengths.max()
    for start, stop in pairwise(np.unique(np.concatenate(cuts)).tolist()):
        near = order[slice(*np.searchsorted(rising, [start - longest, stop]))]
        near = near[stops[near] >= start]
        spans.append(Span(range(start, stop), slice(int(near.min()), int(near.max()) + 1)))
    return spans


@dataclass(frozen=True, eq=False)
class Timeline:
    """The `samples` that some epochs cover, rising. The table's row `rows[i]` is on `places[i]`.

    An event that lacks a covariate has an unknown response, so the samples of its window are out.
    """

    table: pd.DataFrame
    samples: Ints
    rows: Ints
    places: Ints

    @classmethod
    def of(cls, spec: Specification, table: pd.DataFrame, span: range | None = None) -> "Timeline":
        numbers = table[SAMPLE].to_numpy()
        span = span or range(numbers.min(), numbers.max() + 1)
        rows = np.flatnonzero((numbers >= span.start) & (numbers < span.stop))
        moments, is_used = numbers[rows] - span.start, np.zeros(len(span), dtype=bool)
        is_used[moments] = True
        covariates = table.drop(columns=list(spec.response.columns), errors="ignore")
        is_used[moments[~complete_rows(spec, covariates)[rows]]] = False
        kept = is_used[moments]
        places = (np.cumsum(is_used) - 1)[moments[kept]]
        return cls(table, np.flatnonzero(is_used) + span.start, rows[kept], places)

    def values(self, signal: Floats) -> Floats:
        """Each sample's values, from any epoch that has them. Channels lie on the first axis."""
        values = signal.take(self._sources, axis=1)
        rows, places = self._repeats
        stride = slice(None, None, len(rows) // _ROWS_COMPARED + 1)
        _require_agreement(values[:, places[stride]], signal[:, rows[stride]])
        for channel in np.flatnonzero(np.isnan(values).any(axis=1)):
            others = signal[channel, rows]
            is_there = ~np.isnan(others)
            values[channel, places[is_there]] = others[is_there]
        return values

    def source_of(self, place: int) -> int:
        """A row of the table that lies on this sample."""
        return int(self._sources[place])

    def links(self, is_present: Bools) -> Bools:
        """Which samples directly follow another. After a gap, the errors start anew."""
        follows = is_present[1:] & is_present[:-1] & (np.diff(self.samples) == 1)
        return np.r_[False, follows][: len(is_present)]

    def distinct_rows(self, design: Design) -> tuple[Rows, Ints]:
        """The rows that differ to the model, and which of them each of `rows` has."""
        names = {name for term in design.terms for name in term.columns}
        names |= set() if design.events is None else {design.events.column}
        columns = [pd.factorize(self.table[name])[0][self.rows] + 1 for name in sorted(names)]
        codes = combine_codes(columns, len(self.rows))
        return Rows(self.table.iloc[self.rows[examples(codes)]]), codes

    def adding(self, codes: Ints) -> Sparse:
        """The matrix that adds up, for each sample, the distinct rows with these `codes`."""
        shape = len(self.samples), int(codes.max(initial=-1)) + 1
        return sparse.csr_array((np.ones(len(codes)), (self.places, codes)), shape=shape)

    def by_row(self, values: Floats) -> Floats:
        """The samples' values in each row of the table, and NaN in the rows that are out."""
        found = np.full(len(self.table), np.nan)
        found[self.rows] = values[self.places]
        return found

    @cached_property
    def _sources(self) -> Ints:
        return self.rows[examples(self.places)]

    @cached_property
    def _repeats(self) -> tuple[Ints, Ints]:
        is_repeat = self._sources[self.places] != self.rows
        return self.rows[is_repeat], self.places[is_repeat]


def whitening_rows(errors: ErrorModel, places: Ints, links: Bools) -> tuple[Sparse, float]:
    """These rows of the whitening matrix of all samples, and their part of its log-determinant."""
    if not len(places):
        return sparse.csr_array((0, len(links))), 0.0
    bands = errors.bands(links[places].astype(np.int16))
    bands = bands if errors.correlation else bands[:1]
    columns = np.maximum(places[:, None] - np.arange(len(bands)), 0)
    entries = (
        np.column_stack(bands).ravel(),
        columns.ravel(),
        np.arange(len(places) + 1) * len(bands),
    )
    return sparse.csr_array(entries, shape=(len(places), len(links))), float(np.log(bands[0]).sum())


def _require_agreement(first: Floats, second: Floats) -> None:
    """Any change to single epochs shows in most of their samples, so that a few tell."""
    with np.errstate(invalid="ignore"):
        sizes = np.fmax.reduce(np.abs(first), axis=1, initial=0, keepdims=True)
        if (np.abs(first - second) > _ROUNDING * sizes).any():
            raise InputError(
                "Epochs that overlap have different values at the same sample, so they were "
                "baseline-corrected, filtered or cleaned one by one. Import the continuous "
                "recording with `epochs` (--epochs), and without a baseline."
            )
