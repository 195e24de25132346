"""Cross-products of rows with no product form: dense columns by BLAS, and the rest sparse."""

import numpy as np
from scipy import sparse

from mssm_dist.arrays import Floats, Matrix
from mssm_dist.design.layout import Layout, is_wide
from mssm_dist.design.products import Gram, Responses
from mssm_dist.design.weighting import Weighting
from mssm_dist.linalg.matrices import DENSE_GRAM, congruence
from mssm_dist.terms.rows import Rows
from mssm_dist.terms.term import dense_columns


class RowChunk:
    def __init__(self, layout: Layout, rows: Rows) -> None:
        design = layout.design
        narrow = [index for index, term in enumerate(design.terms) if not is_wide(term)]
        wide = [index for index, term in enumerate(design.terms) if is_wide(term)]
        narrow_terms = [design.terms[index] for index in narrow]
        blocks = [dense_columns(term.factors, term.margins, rows) for term in narrow_terms]
        self._dense = np.hstack([np.empty((len(rows), 0)), *blocks])
        blocks = [design.terms[index].raw_columns(rows) for index in wide]
        self._sparse = sparse.hstack([sparse.csr_array((len(rows), 0)), *blocks], format="csr")
        order = np.argsort(design.columns_of(narrow + wide))
        self._transform = design.constraints(narrow + wide)[:, order]

    def gram(self, weighting: Weighting, ar1: float) -> Gram:
        whiten = weighting.operator(ar1)
        dense, rest = whiten @ self._dense, whiten @ self._sparse
        transposed = rest.T.tocsr()
        mixed = transposed @ dense
        raw: Matrix
        if self._transform.shape[1] <= DENSE_GRAM:
            raw = np.block([[dense.T @ dense, mixed.T], [mixed, (transposed @ rest).toarray()]])
        else:
            blocks = [[dense.T @ dense, mixed.T], [mixed, transposed @ rest]]
            raw = sparse.block_array([[sparse.coo_array(b) for b in row] for row in blocks]).tocsr()
        return Gram(congruence(raw, self._transform), weighting.n_rows, weighting.log_jacobian(ar1))

    def responses(self, values: Floats, weighting: Weighting, ar1: float) -> Responses:
        whiten = weighting.operator(ar1)
        white = whiten @ values
        weighted = whiten.T @ white
        raw = np.vstack([self._dense.T @ weighted, self._sparse.T @ weighted])
        return Responses((self._transform.T @ raw).T, np.einsum("ij,ij->j", white, white))

    def times(self, coef: Floats) -> Floats:
        on_dense, on_sparse = np.split(self._transform @ coef, [self._dense.shape[1]])
        return self._dense @ on_dense + self._sparse @ on_sparse
