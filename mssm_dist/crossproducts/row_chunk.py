"""Cross-products of rows with no product form: dense columns by BLAS, and the rest sparse."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from mssm_dist.arrays import Floats, Matrix, Sparse
from mssm_dist.crossproducts.products import Gram, Responses
from mssm_dist.design.error_model import ErrorModel
from mssm_dist.design.layout import Layout, is_wide
from mssm_dist.design.weighting import Weighting
from mssm_dist.linalg.matrices import DENSE_GRAM, congruence
from mssm_dist.linalg.posterior import Posterior
from mssm_dist.terms.rows import Rows
from mssm_dist.terms.term import dense_columns

_WHOLE_COVARIANCE = 2000


class RowChunk:
    def __init__(self, layout: Layout, rows: Rows) -> None:
        design = layout.design
        narrow = [index for index, term in enumerate(design.terms) if not is_wide(term)]
        wide = [index for index, term in enumerate(design.terms) if is_wide(term)]
        # One term at a time, since fresh memory costs more than these columns' values.
        self._dense, start = np.empty((len(rows), sum(design.terms[i].n_raw for i in narrow))), 0
        for term in (design.terms[index] for index in narrow):
            run, start = slice(start, start + term.n_raw), start + term.n_raw
            self._dense[:, run] = dense_columns(term.factors, term.margins, rows)
        blocks = [design.terms[index].raw_columns(rows) for index in wide]
        self._sparse = sparse.hstack([sparse.csr_array((len(rows), 0)), *blocks], format="csr")
        order = np.argsort(design.columns_of(narrow + wide))
        self._transform = design.constraints(narrow + wide)[:, order]
        terms = [design.terms[index] for index in narrow + wide]
        self._parameters = np.repeat([t.parameter for t in terms], [t.n_raw for t in terms])
        self._n_parameters = design.n_parameters

    def gram(self, weighting: Weighting, errors: ErrorModel) -> Gram:
        whitening = errors.whitening(weighting)
        dense, rest = whitening.times(self._dense, self._sparse)
        matrix = self._joined(dense, rest, dense, rest)
        return Gram(matrix, weighting.n_rows, whitening.log_jacobian)

    def responses(self, values: Floats, weighting: Weighting, errors: ErrorModel) -> Responses:
        whiten = errors.whitening(weighting).matrix
        white = whiten @ values
        weighted = whiten.T @ white
        raw = np.vstack([self._dense.T @ weighted, self._sparse.T @ weighted])
        return Responses((self._transform.T @ raw).T, np.einsum("ij,ij->j", white, white))

    def times(self, coef: Floats) -> Floats:
        raw = (self._transform @ coef)[:, None] * np.eye(self._n_parameters)[self._parameters]
        on_dense, on_sparse = np.split(raw, [self._dense.shape[1]])
        return self._dense @ on_dense + self._sparse @ on_sparse

    def transposed(self, values: Floats, squares: float) -> Responses:
        raw = np.vstack([self._dense.T @ values, self._sparse.T @ values])
        own = raw[np.arange(len(raw)), self._parameters]
        return Responses((own @ self._transform)[None], np.array([squares]))

    def curvature(self, information: Floats) -> Gram:
        on_dense, on_sparse = np.split(self._parameters, [self._dense.shape[1]])
        rows, entries = self._sparse.tocoo().coords
        parts = []
        for parameter, weights in enumerate(information.transpose(1, 0, 2)):
            dense, rest = self._dense, self._sparse
            weighted = rest.copy()
            weighted.data *= weights[rows, on_sparse[entries]]
            if self._n_parameters > 1:
                dense, rest = dense * (on_dense == parameter), rest.copy()
                rest.data *= on_sparse[entries] == parameter
                rest.eliminate_zeros()
                weights = weights[:, on_dense]
            parts.append((dense, rest, self._dense * weights, weighted))
        dense, rest, weighted_dense, weighted_rest = zip(*parts, strict=True)
        stacked = (
            parts[0]
            if len(parts) == 1
            else (np.vstack(dense), _stack(rest), np.vstack(weighted_dense), _stack(weighted_rest))
        )
        return Gram(self._joined(*stacked), len(information), 0.0)

    def variances(self, posterior: Posterior) -> Floats:
        """x'H⁻¹x for each row x, through the whole of H⁻¹ where that is the smaller work."""
        (n_rows, width), n_raw = self._dense.shape, self._transform.shape[0]
        if n_raw > min(n_rows, _WHOLE_COVARIANCE):
            raw = sparse.hstack([sparse.csr_array(self._dense), self._sparse], format="csr")
            return posterior.variances(raw @ self._transform)
        covariance = posterior.covariance(sparse.csr_array(self._transform))
        half = self._dense @ covariance[:width, :width]
        half += 2 * (self._sparse @ covariance[width:, :width])
        of_sparse = _quadratic_forms(self._sparse, covariance[width:, width:])
        return np.einsum("ij,ij->i", half, self._dense) + of_sparse

    def _joined(
        self, dense: Floats, rest: Sparse, weighted_dense: Floats, weighted_rest: Sparse
    ) -> Matrix:
        """The symmetric [dense rest]'[weighted_dense weighted_rest], under the constraints."""
        first, mixed = dense.T @ weighted_dense, rest.T @ weighted_dense
        last = rest.T.tocsr() @ weighted_rest
        raw: Matrix
        if self._transform.shape[1] <= DENSE_GRAM:
            raw = np.block([[first, mixed.T], [mixed, last.toarray()]])
        else:
            blocks = [[first, mixed.T], [mixed, last]]
            raw = sparse.block_array([[sparse.coo_array(b) for b in row] for row in blocks]).tocsr()
        return congruence(raw, self._transform)


def _quadratic_forms(rows: Sparse, matrix: Floats) -> Floats:
    """x'Ax for each row x, from only the entries of the symmetric A that x touches."""
    counts, total = np.diff(rows.indptr), np.zeros(rows.shape[0])
    places = np.arange(counts.max(initial=0))[:, None]
    entries = np.minimum(rows.indptr[:-1] + places, rows.nnz - 1)
    columns, values = rows.indices[entries].astype(np.intp), rows.data[entries] * (places < counts)
    flat = matrix.ravel()
    for place, (column, value) in enumerate(zip(columns, values, strict=True)):
        products = flat[column * len(matrix) + columns[place:]] * values[place:]
        total += value * (2 * products.sum(axis=0) - products[0])
    return total


def _stack(matrices: Sequence[Sparse]) -> Sparse:
    return sparse.vstack(matrices, format="csr")
