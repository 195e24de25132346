"""The cross-products of Z = AX, the model matrix of a recording, for many channels at once.

A channel that lacks samples has those of all channels, less the few rows that its gaps change.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from mssm_dist.arrays import Bools, Floats, Ints, Matrix, Sparse
from mssm_dist.crossproducts.products import Gram, Responses
from mssm_dist.crossproducts.statistics import Statistics
from mssm_dist.design.design import Design
from mssm_dist.design.error_model import ErrorModel
from mssm_dist.design.timeline import Timeline, whitening_rows
from mssm_dist.linalg.matrices import DENSE_GRAM

# A column that is filled in more than this share of the rows is multiplied faster by BLAS.
_DENSE_SHARE = 0.05
# Less than this share of a column's square is rounding, from subtracting all of its rows.
_EMPTIED = 1e-10


@dataclass(frozen=True, eq=False)
class _Columns:
    """Some rows of [Z 1], as `dense` columns and the `rest`. `order` numbers them."""

    dense: Floats
    rest: Sparse
    order: Ints
    size: int

    @classmethod
    def of(cls, design: Design, timeline: Timeline) -> "_Columns":
        rows, codes = timeline.distinct_rows(design)
        distinct, adding = design.matrix(rows), timeline.adding(codes)
        counts = np.bincount(codes).astype(float) @ (distinct != 0)
        is_dense = counts > _DENSE_SHARE * adding.shape[0]
        full, thin = np.flatnonzero(is_dense), np.flatnonzero(~is_dense & (counts > 0))
        dense = adding @ np.pad(distinct[:, full].toarray(), ((0, 0), (0, 1)))
        dense[:, -1] = 1
        order = np.r_[full, design.n_coef, thin]
        return cls(dense, adding @ distinct[:, thin], order, design.n_coef + 1)

    def after(self, matrix: Sparse) -> "_Columns":
        rest = matrix @ self.rest if self.rest.nnz else sparse.csr_array((matrix.shape[0], 0))
        return replace(self, dense=matrix @ self.dense, rest=rest)

    def square(self, signs: Floats | None = None) -> Sparse:
        """The sum of the rows' outer products, each with its sign."""
        signed = self.dense if signs is None else self.dense * signs[:, None]
        block = sparse.coo_array(self.dense.T @ signed)
        if self.rest.nnz:
            mixed = sparse.coo_array(self.rest.T @ signed)
            rest = self.rest if signs is None else sparse.diags_array(signs) @ self.rest
            block = sparse.block_array([[block, mixed.T], [mixed, self.rest.T @ rest]]).tocoo()
        places = self.order[block.row], self.order[block.col]
        return sparse.csr_array((block.data, places), shape=(self.size, self.size))

    def times(self, values: Floats) -> Floats:
        """The columns' products with those of `values`, a row for each of the latter."""
        found, n_dense = np.zeros((values.shape[1], self.size)), self.dense.shape[1]
        found[:, self.order[:n_dense]] = values.T @ self.dense
        if self.rest.nnz:
            found[:, self.order[n_dense:]] = (self.rest.T @ values).T
        return found


@dataclass(frozen=True, eq=False)
class ChannelSums:
    """For each node: a channel's products, and what its gaps change in the common Gram.

    All of them have a last column for a constant, which gives the null deviance.
    """

    responses: Sequence[Responses]
    changes: Sequence[Gram]

    @staticmethod
    def total(chunks: Sequence["ChannelSums"]) -> "ChannelSums":
        return ChannelSums(
            [Responses.total(each) for each in zip(*(c.responses for c in chunks), strict=True)],
            [
                Gram.total(each)
                for each in zip(*(c.changes for c in chunks if c.changes), strict=True)
            ],
        )

    def with_constant(self, common: Sequence[Gram]) -> Statistics:
        if not self.changes:
            return Statistics(common, self.responses)
        grams = [Gram.total(pair) for pair in zip(common, self.changes, strict=True)]
        is_filled = grams[0].matrix.diagonal() > _EMPTIED * common[0].matrix.diagonal()
        keep = sparse.diags_array(1.0 * is_filled)
        return Statistics(
            [replace(gram, matrix=sparse.csr_array(keep @ gram.matrix @ keep)) for gram in grams],
            [replace(each, vectors=each.vectors * is_filled) for each in self.responses],
        )


def without_constant(statistics: Statistics, *, may_be_dense: bool = True) -> Statistics:
    def cut(matrix: Sparse) -> Matrix:
        is_dense = may_be_dense and matrix.shape[0] <= DENSE_GRAM
        return matrix[:-1, :-1].toarray() if is_dense else matrix[:-1, :-1]

    return Statistics(
        [replace(gram, matrix=cut(gram.matrix)) for gram in statistics.grams],
        [replace(each, vectors=each.vectors[:, :-1]) for each in statistics.responses],
    )


def squares_about_mean(statistics: Statistics, errors: ErrorModel) -> float:
    """Of statistics with their constant."""
    at = statistics.at(errors)
    (gram,), (response,) = at.grams, at.responses
    return float(response.squares[0] - response.vectors[0, -1] ** 2 / gram.matrix[-1, -1])


def recording_sums(
    design: Design, timeline: Timeline, values: Floats, first: int, nodes: Sequence[ErrorModel]
) -> tuple[list[Gram], list[ChannelSums]]:
    """The Gram at each node of the samples that any channel has, and each channel's own sums.

    `values` has a row for each channel. Samples before number `first` only whiten the next.
    """
    columns, is_present = _Columns.of(design, timeline), ~np.isnan(values)
    is_common, is_counted = np.asarray(is_present.any(axis=0)), timeline.samples >= first
    y, links = np.ascontiguousarray(values.T, dtype=float), timeline.links(is_common)
    if not is_present.all():
        y[np.isnan(y)] = 0
    places, grams, responses = np.flatnonzero(is_common & is_counted), [], []
    for node in nodes:
        whiten, log_jacobian = whitening_rows(node, places, links)
        white, white_y = columns.after(whiten), whiten @ y
        grams.append(Gram(white.square(), len(places), log_jacobian))
        responses.append(Responses(white.times(white_y), np.einsum("ij,ij->j", white_y, white_y)))
    sums = [ChannelSums([each[n : n + 1] for each in responses], ()) for n in range(len(values))]
    for channels in _by_pattern(is_present, is_common):
        own = is_present[channels[0]]
        own_links = timeline.links(own)
        changed = places[(~own | (links != own_links))[places]]
        rows = (changed, links), (changed[own[changed]], own_links)
        changes = [_change(columns, y, channels, node, *rows) for node in nodes]
        for n, channel in enumerate(channels):
            mine = ChannelSums([r[n : n + 1] for _, r in changes], [gram for gram, _ in changes])
            sums[channel] = ChannelSums.total([sums[channel], mine])
    return grams, sums


def _by_pattern(is_present: Bools, is_common: Bools) -> list[list[int]]:
    """The channels that lack some of the common samples, grouped by which."""
    groups: dict[bytes, list[int]] = {}
    for channel in np.flatnonzero(is_present.sum(axis=1) < is_common.sum()).tolist():
        groups.setdefault(np.packbits(is_present[channel]).tobytes(), []).append(channel)
    return list(groups.values())


def _change(
    columns: _Columns,
    y: Floats,
    channels: list[int],
    node: ErrorModel,
    old: tuple[Ints, Bools],
    new: tuple[Ints, Bools],
) -> tuple[Gram, Responses]:
    """What the whitened rows `new` add, less what the rows `old` had added."""
    (removed, before), (added, after) = whitening_rows(node, *old), whitening_rows(node, *new)
    whiten = sparse.vstack([removed, added], format="csr")
    signs = np.repeat([-1.0, 1.0], [removed.shape[0], added.shape[0]])
    white = columns.after(whiten)
    used, entries = np.unique(whiten.indices, return_inverse=True)
    narrow = sparse.csr_array((whiten.data, entries, whiten.indptr), shape=(len(signs), len(used)))
    white_y = narrow @ y[used[:, None], channels]
    gram = Gram(white.square(signs), int(signs.sum()), after - before)
    return gram, Responses(white.times(white_y * signs[:, None]), signs @ white_y**2)
