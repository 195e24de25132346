"""Choosing how to factor the border, from its form and from the factors that it holds."""

from functools import cached_property

import numpy as np
from scipy import sparse

from mssm_dist.arrays import Ints, Matrix
from mssm_dist.design.design import Design
from mssm_dist.design.layout import DENSE_BORDER, Grouping, groupings_of
from mssm_dist.errors import InputError, listing
from mssm_dist.linalg.block_factor import BlockFactor, suits_blocks
from mssm_dist.linalg.cholesky import CholeskyFactor, DenseFactor
from mssm_dist.linalg.curves_factor import CurvesFactor
from mssm_dist.linalg.matrices import dense
from mssm_dist.linalg.product_matrix import form_of
from mssm_dist.linalg.sparse_cholesky import SparseCholesky
from mssm_dist.linalg.system import EXACT_PRODUCTS
from mssm_dist.memory import dense_bytes, require_memory

_BYTES_PER_COUPLING_ENTRY = 48
_FEW_CORRELATED = 250


class BorderFactorizer:
    """Factors matrices on the coefficients `border` of a design."""

    def __init__(self, design: Design, border: Ints) -> None:
        self._design, self._border, self._sparse = design, border, SparseCholesky(border=True)

    def keeping(self, columns: Ints) -> "BorderFactorizer":
        return BorderFactorizer(self._design, self._border[columns])

    def __call__(self, matrix: Matrix) -> CholeskyFactor:
        if form_of(matrix) == "product":
            return CurvesFactor(matrix)
        if found := self._blocks(matrix):
            grouping, n_rest = found[0], len(self._border) - found[1].size
            labels = listing(self._design.terms[index].label for index in grouping.terms)
            require_memory(
                dense_bytes(n_rest) + _BYTES_PER_COUPLING_ENTRY * grouping.n_coef * n_rest,
                f"{labels}, crossed with {n_rest:,} other coefficients,",
                "Lower k in the random smooths, or give one factor a random intercept only.",
            )
            return BlockFactor(sparse.csr_array(matrix), found[1])
        if not self._is_large(matrix):
            return DenseFactor.of(dense(matrix))
        try:
            return self._sparse(matrix)
        except InputError as error:
            design = self._design
            terms = np.searchsorted(design.starts, self._border, side="right") - 1
            largest = design.terms[np.bincount(terms).argmax()].label
            raise InputError(
                f"{error} The largest term that is not eliminated is {largest!r}."
            ) from None

    def in_best_form(self, matrix: Matrix) -> Matrix:
        """An assembled matrix, which is sparse only where its factor can use that."""
        if self._design.correlated and matrix.shape[0] > _FEW_CORRELATED:
            matrix = sparse.csr_array(matrix)
        stays = self._is_large(matrix) or self._blocks(matrix)
        return sparse.csr_array(matrix) if stays else dense(matrix)

    def _is_large(self, matrix: Matrix) -> bool:
        return sparse.issparse(matrix) and matrix.shape[0] > DENSE_BORDER

    def _blocks(self, matrix: Matrix) -> tuple[Grouping, Ints] | None:
        """The largest factor whose levels are worth eliminating, and their places."""
        candidates = self._candidates if sparse.issparse(matrix) else []
        return next((each for each in candidates if suits_blocks(matrix, each[1])), None)

    @cached_property
    def _candidates(self) -> list[tuple[Grouping, Ints]]:
        border = self._border
        # A dense factor gives all trace products, which save more iterations than it costs.
        if len(border) <= EXACT_PRODUCTS and not self._design.correlated:
            return []
        return [
            (grouping, np.searchsorted(border, grouping.columns))
            for grouping in sorted(groupings_of(self._design), key=lambda each: -each.n_coef)
            if 3 * grouping.n_coef > len(border) and np.isin(grouping.columns, border).all()
        ]
