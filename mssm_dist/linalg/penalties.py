"""The penalty matrix S = Σ λᵣSᵣ, and its pseudo-determinant with derivatives."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import linalg, sparse

from mssm_dist.arrays import Bools, Floats, Ints, Sparse
from mssm_dist.linalg.covariances import Covariance


@dataclass(frozen=True, eq=False)
class PenaltyBlock:
    """Penalties on one run of coefficients, each `repeats` copies of a matrix down the diagonal.

    A one-dimensional matrix is a diagonal. The penalties together have full rank on the
    coefficients that they touch, and only diagonal penalties are repeated.
    """

    start: int
    repeats: int
    matrices: tuple[Floats, ...]

    @cached_property
    def diagonals(self) -> Floats:
        return np.array(
            [np.diag(matrix) if matrix.ndim == 2 else matrix for matrix in self.matrices]
        )

    @cached_property
    def touched(self) -> Bools:
        return np.asarray(self.diagonals.any(axis=0))

    @cached_property
    def overlaps(self) -> bool:
        return bool(((self.diagonals > 0).sum(axis=0) > 1).any())

    def shares(self, smoothing: Floats) -> tuple[float, Floats, Floats]:
        """log|S|₊ of one copy, its root R, and each R⁻ᵀλᵣSᵣR⁻¹ as a flat row."""
        weighted = smoothing[:, None] * self.diagonals[:, self.touched]
        total = weighted.sum(axis=0)
        if all(matrix.ndim == 1 for matrix in self.matrices):
            return float(np.log(total).sum()), np.sqrt(total), weighted / total
        inside = np.ix_(self.touched, self.touched)
        full = [
            weight * (np.diag(matrix) if matrix.ndim == 1 else matrix)[inside]
            for weight, matrix in zip(smoothing, self.matrices, strict=True)
        ]
        root = linalg.cholesky(np.sum(full, axis=0))
        inverse = linalg.solve_triangular(root, np.eye(len(root)))
        shares = np.array([(inverse.T @ matrix @ inverse).ravel() for matrix in full])
        return float(2 * np.log(np.diag(root)).sum()), root, shares


@dataclass(frozen=True)
class PenaltyDeterminant:
    """log|S|₊, tr(S⁻λᵣSᵣ) and tr(S⁻λᵣSᵣS⁻λₛSₛ)."""

    log_determinant: float
    traces: Floats
    trace_products: Floats


@dataclass(frozen=True, eq=False)
class Penalties:
    """All penalties on `n_coef` coefficients, numbered block by block.

    The blocks hold correlated effects as if they were independent, with an empty penalty for each
    correlation. `covariances` add the rest of S, which is not linear in their parameters.
    """

    blocks: tuple[PenaltyBlock, ...]
    n_coef: int
    covariances: tuple[Covariance, ...] = ()

    def __len__(self) -> int:
        return sum(len(block.matrices) for block in self.blocks)

    @cached_property
    def _numbered(self) -> list[tuple[slice, PenaltyBlock]]:
        ends = np.cumsum([len(block.matrices) for block in self.blocks], dtype=int)
        return [
            (slice(end - len(block.matrices), end), block)
            for end, block in zip(ends, self.blocks, strict=True)
        ]

    @property
    def rank(self) -> int:
        return sum(block.repeats * int(block.touched.sum()) for block in self.blocks)

    @cached_property
    def starts(self) -> Ints:
        """The first coefficient of each penalty's block."""
        return np.array([block.start for block in self.blocks for _ in block.matrices], dtype=int)

    @cached_property
    def is_repeated(self) -> Bools:
        """Which penalties are those of random terms."""
        return np.array([block.repeats > 1 for block in self.blocks for _ in block.matrices], bool)

    @cached_property
    def is_correlated(self) -> Bools:
        """Which penalties stand for the parameters of covariances."""
        return np.isin(np.arange(len(self)), [n for c in self.covariances for n in c.numbers])

    @cached_property
    def is_weight(self) -> Bools:
        """False for the correlations. S grows in proportion to all others together."""
        variances = [number for each in self.covariances for number in each.variances]
        return ~self.is_correlated | np.isin(np.arange(len(self)), variances)

    @cached_property
    def only_diagonal(self) -> Bools:
        """Which coefficients have a penalty that ties them to no other."""
        found = self.touched.copy()
        for block in self.blocks:
            if any(matrix.ndim == 2 for matrix in block.matrices):
                found[block.start : block.start + len(block.touched)] = False
        return found

    @cached_property
    def touched(self) -> Bools:
        """Which coefficients are penalized."""
        touched = np.zeros(self.n_coef, dtype=bool)
        for block in self.blocks:
            copies = np.tile(block.touched, block.repeats)
            touched[block.start : block.start + len(copies)] |= copies
        return touched

    def among(self, smoothing: Floats, columns: Ints) -> Floats:
        """S as a dense matrix, at the coefficients of whole blocks."""
        matrix = np.diag(smoothing @ self.diagonals(columns))
        for number, full in self.full(np.arange(self.n_coef)).items():
            inside = full[columns][:, columns].toarray()
            matrix += smoothing[number] * (inside - np.diag(np.diag(inside)))
        for each in self.covariances if len(columns) else ():
            matrix += each.repeated(each.excess(smoothing), columns).toarray()
        return matrix

    def diagonals(self, columns: Ints) -> Floats:
        """Each penalty's diagonal at some coefficients: shape (n_penalties, n_columns).

        The last few are kept, since each value of ρ has a system of its own that asks again.
        """
        return self._diagonals(columns.astype(np.int64).tobytes())

    @cached_property
    def _diagonals(self) -> Callable[[bytes], Floats]:
        return lru_cache(maxsize=4)(self._read_diagonals)

    def __getstate__(self) -> dict[str, object]:
        return {"blocks": self.blocks, "n_coef": self.n_coef, "covariances": self.covariances}

    def _read_diagonals(self, key: bytes) -> Floats:
        columns = np.frombuffer(key, np.int64)
        values = np.zeros((len(self), len(columns)))
        for numbers, block in self._numbered:
            size = block.diagonals.shape[1]
            position = columns - block.start
            inside = (position >= 0) & (position < size * block.repeats)
            values[numbers, inside] = block.diagonals[:, position[inside] % size]
        values.flags.writeable = False
        return values

    def times(self, smoothing: Floats, coef: Floats) -> Floats:
        """Sβ."""
        product = np.zeros(self.n_coef)
        for numbers, block in self._numbered:
            run = slice(block.start, block.start + block.repeats * block.diagonals.shape[1])
            copies = coef[run].reshape(block.repeats, -1)
            for weight, matrix in zip(smoothing[numbers], block.matrices, strict=True):
                product[run] += (
                    weight * (copies * matrix if matrix.ndim == 1 else copies @ matrix).ravel()
                )
        for each in self.covariances:
            product[each.columns] += coef[each.columns] @ each.excess(smoothing)
        return product

    def mean_over_repeats(self, columns: Ints, values: Floats) -> Floats:
        """Values at some coefficients, each replaced by the mean over its block's copies."""
        first = columns.copy()
        for block in self.blocks:
            size = block.diagonals.shape[1]
            inside = (columns >= block.start) & (columns < block.start + size * block.repeats)
            first[inside] = block.start + (columns[inside] - block.start) % size
        return np.bincount(first, values)[first] / np.bincount(first)[first]

    def full(self, columns: Ints) -> dict[int, Sparse]:
        """The penalties that are not diagonal, by number, on sorted `columns` that hold them."""
        found = {}
        for numbers, block in self._numbered:
            for number, matrix in enumerate(block.matrices, numbers.start):
                if matrix.ndim == 2:
                    i, j = np.nonzero(matrix)
                    at = np.searchsorted(columns, block.start + np.array([i, j]))
                    found[number] = sparse.csr_array((matrix[i, j], at), shape=(len(columns),) * 2)
        return found

    def determinant(self, smoothing: Floats) -> PenaltyDeterminant:
        total, traces, products = 0.0, np.zeros(len(self)), np.zeros((len(self), len(self)))
        for numbers, block in self._numbered:
            log_determinant, root, shares = block.shares(smoothing[numbers])
            on_diagonal = shares if root.ndim == 1 else shares[:, :: len(root) + 1]
            total += block.repeats * log_determinant
            traces[numbers] = block.repeats * on_diagonal.sum(axis=1)
            products[numbers, numbers] = block.repeats * shares @ shares.T
        total += sum(each.log_excess(smoothing) for each in self.covariances)
        return PenaltyDeterminant(total, traces, products)

    @cached_property
    def overlap_in_levels(self) -> bool:
        return any(block.overlaps and block.repeats > 1 for block in self.blocks)

    def prior_products(
        self, smoothing: Floats, wiggliness: Floats, columns: Ints, coef: Floats
    ) -> Floats:
        """β'λᵣSᵣS⁻λₛSₛβ, from each β'λᵣSᵣβ and from β at `columns`, where all overlaps lie."""
        products = np.diag(wiggliness)
        for numbers, block in self._numbered:
            if block.overlaps:
                _, root, shares = block.shares(smoothing[numbers])
                starts = block.start + len(block.touched) * np.arange(block.repeats)[:, None]
                copies = coef[np.searchsorted(columns, starts + np.flatnonzero(block.touched))]
                beta = copies[0] if block.repeats == 1 else np.linalg.norm(copies, axis=0)
                if root.ndim == 1:
                    gradients = shares * (root * beta)
                else:
                    gradients = shares.reshape(-1, *root.shape) @ (root @ beta)
                products[numbers, numbers] = gradients @ gradients.T
        return products
