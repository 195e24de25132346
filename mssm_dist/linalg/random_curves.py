"""Solving for nested and crossed random curves that share one basis and one time grid.

Their matrix is N ⊗ K + S. N counts the series that two levels have in common, K is the basis'
cross-product, and S is diagonal. The largest set of levels that share no series and have one
penalty is *eliminated*, and the others are *kept*. In the basis that diagonalizes K and that
penalty together, each function k has a scalar mixed model, with the matrix κₖN + α.

That would be all if each level's penalty were a multiple α of the eliminated one. It differs on
the few *free* functions, such as the constant of a random smooth. Their coefficients w are
therefore factored last, and the others are conditioned on them. Nothing is approximated.

Below, the coefficients of a level are scaled so that α times the eliminated penalty becomes I.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from mssm_dist.arrays import Floats, Ints, Sparse
from mssm_dist.linalg.cholesky import DenseFactor


@dataclass(frozen=True, eq=False)
class Incidence:
    """N, by its blocks. That of the eliminated levels is the diagonal `counts`."""

    eliminated: Ints
    kept: Ints
    counts: Floats
    cross: Floats
    inner: Floats

    @classmethod
    def of(cls, gram: Sparse, candidates: Ints) -> "Incidence":
        eliminated = apart(gram, candidates)
        kept = np.setdiff1d(np.arange(gram.shape[0]), eliminated)
        columns = gram[:, kept]
        return cls(
            eliminated,
            kept,
            gram.diagonal()[eliminated],
            columns[eliminated].toarray(),
            columns[kept].toarray(),
        )

    def weighted_squares(self, weights: Floats) -> Floats:
        """cross'·diag(w)·cross, for each row w of `weights`, which depends on `counts` alone."""
        examples, pooled = self._pooled
        if pooled is None:
            return np.array([(part := self.cross * np.sqrt(w)[:, None]).T @ part for w in weights])
        return np.tensordot(weights[:, examples], pooled, 1)

    @cached_property
    def _pooled(self) -> tuple[Ints, Floats | None]:
        """Levels with equally many series share their work."""
        counts, examples, kind = np.unique(self.counts, return_index=True, return_inverse=True)
        if 8 * len(counts) > len(self.counts):
            return examples, None
        parts = (self.cross[kind == number] for number in range(len(counts)))
        return examples, np.array([part.T @ part for part in parts])


def apart(gram: Sparse, candidates: Ints) -> Ints:
    """Many `candidates` that share no series: a greedy independent set, by ascending degree."""
    among = gram[candidates][:, candidates].tocsr()
    is_open, chosen = np.ones(len(candidates), dtype=bool), []
    for level in np.argsort(np.diff(among.indptr), kind="stable").tolist():
        if is_open[level]:
            chosen.append(level)
            is_open[among.indices[among.indptr[level] : among.indptr[level + 1]]] = False
    return np.sort(candidates[chosen])


class RandomCurves:
    """The factored matrix. `penalty` has a row for each level.

    Vectors have the shape (n_functions, n_levels, n_vectors).
    """

    def __init__(self, incidence: Incidence, kernel: Floats, penalty: Floats) -> None:
        self._incidence = incidence
        reference = penalty[incidence.eliminated[0]]
        ratios = penalty[incidence.kept] / reference
        self._free = np.flatnonzero((ratios != ratios[:, :1]).any(axis=0))
        self._units, self._levels = reference**-0.5, ratios[:, 0] ** -0.5
        self._relative = (ratios[:, self._free] / ratios[:, :1]).T
        self._rotation, self._values = _spectrum(kernel, self._units)
        values = self._values[:, None]
        self._pivots = 1 + values * incidence.counts
        self._gains = values / self._pivots

        data = values[:, :, None] * incidence.inner
        data -= incidence.weighted_squares(values * self._gains)
        data *= np.outer(self._levels, self._levels)
        self._scalar = [DenseFactor.of(each + np.eye(len(each))) for each in data]
        self._inverses = np.array([each.covariance for each in self._scalar])

        # With the scalar models' penalty, w would have the covariance C, and the precision C⁻¹
        # would exceed that penalty by C⁻¹(I − C). A product keeps the digits of I − C.
        self._reference = DenseFactor.of(self._on_free(self._inverses))
        excess = self._reference.covariance @ self._on_free(self._inverses @ data)
        self._marginal = DenseFactor.of((excess + excess.T) / 2 + np.diag(self._relative.ravel()))

    @property
    def log_determinant(self) -> float:
        n_levels = len(self._incidence.eliminated) + len(self._levels)
        scales = n_levels * np.log(self._units).sum()
        scales += len(self._units) * np.log(self._levels).sum()
        factors = [*self._scalar, self._reference, self._marginal]
        return float(
            np.log(self._pivots).sum() - 2 * scales + sum(f.log_determinant for f in factors)
        )

    def solve(self, rhs: Floats) -> Floats:
        incidence = self._incidence
        rotated = _mixed(self._rotation.T * self._units, rhs)
        eliminated = rotated[:, incidence.eliminated]
        reduced = rotated[:, incidence.kept] - incidence.cross.T @ (
            self._gains[:, :, None] * eliminated
        )
        kept = _mixed(self._rotation, self._inverses @ (reduced * self._levels[:, None]))
        dual = self._reference.solve(kept[self._free].reshape(-1, rhs.shape[2]))
        return self._completed(
            kept, self._marginal.solve(dual), eliminated / self._pivots[:, :, None]
        )

    def coloured(self, noise: Floats) -> Floats:
        """Vectors with the inverse matrix as their covariance, from vectors with the identity."""
        roots = np.array([each.inverse_root.T for each in self._scalar])
        kept = _mixed(self._rotation, roots @ noise[:, self._incidence.kept])
        white = self._reference.inverse_root @ kept[self._free].reshape(-1, noise.shape[2])
        own = noise[:, self._incidence.eliminated] / np.sqrt(self._pivots)[:, :, None]
        return self._completed(kept, self._marginal.inverse_root.T @ white, own)

    def _completed(self, kept: Floats, free: Floats, own: Floats) -> Floats:
        """Move the scalar models' solution to given `free` coefficients, and substitute back."""
        incidence, n_vectors = self._incidence, kept.shape[2]
        if len(free):
            shift = self._reference.solve(free - kept[self._free].reshape(free.shape))
            kept += self._responses @ shift
            kept[self._free] = free.reshape(len(self._free), -1, n_vectors)
        kept *= self._levels[:, None]
        own -= self._gains[:, :, None] * (incidence.cross @ _mixed(self._rotation.T, kept))
        solution = np.empty((len(kept), own.shape[1] + kept.shape[1], n_vectors))
        solution[:, incidence.kept] = kept
        solution[:, incidence.eliminated] = _mixed(self._rotation, own)
        solution *= self._units[:, None, None]
        return solution

    def variances(self) -> Floats:
        """The inverse's diagonal, shape (n_functions, n_levels)."""
        incidence, (eliminated, kept) = self._incidence, self._level_blocks
        found = np.empty((len(self._units), len(eliminated) + len(kept)))
        found[:, incidence.eliminated] = np.einsum("lii->il", eliminated)
        found[:, incidence.kept] = np.einsum("lii->il", kept) * self._levels**2
        return found * self._units[:, None] ** 2

    def kernel_gradient(self) -> Floats:
        """The log-determinant's derivative Γ in K. Since (N ⊗ K + S)V = I, KΓ is Σ (I − SV)ₗₗ."""
        eliminated, kept = self._level_blocks
        weights = np.ones(kept.shape[:2])
        weights[:, self._free] = self._relative.T
        shrunk = eliminated.sum(axis=0) + np.einsum("li,lij->ij", weights, kept)
        left = (len(eliminated) + len(kept)) * np.eye(len(shrunk)) - shrunk
        gradient = self._rotation.T @ left @ self._rotation / self._values[:, None]
        # Of two equal entries, the one that was divided by the larger κ has more digits.
        gradient = np.triu(gradient) + np.triu(gradient, 1).T
        basis = self._units[:, None] * self._rotation
        return basis @ gradient @ basis.T

    def squares(self, vectors: Floats) -> Floats:
        """Σ v'Nv over the vectors, for each pair of functions."""
        incidence, size = self._incidence, len(vectors)
        own, kept = vectors[:, incidence.eliminated], vectors[:, incidence.kept]
        half = incidence.cross.T @ own + incidence.inner @ kept / 2
        half = half.reshape(size, -1) @ kept.reshape(size, -1).T
        weighted = (own * np.sqrt(incidence.counts)[:, None]).reshape(size, -1)
        return weighted @ weighted.T + half + half.T

    def _on_free(self, stack: Floats) -> Floats:
        """A matrix that is block-diagonal over the rotated functions, among the free ones."""
        free, size = self._rotation[self._free], len(self._free) * len(self._levels)
        blocks = np.tensordot(free[:, None] * free, stack, 1)
        return blocks.transpose(0, 2, 1, 3).reshape(size, size)

    @cached_property
    def _responses(self) -> Floats:
        """In the scalar models, the covariances of each function's coefficients with w."""
        return self._with_free(self._inverses)

    def _with_free(self, stack: Floats) -> Floats:
        """A matrix that is block-diagonal over the rotated functions, at the columns of w."""
        blocks = np.tensordot(self._rotation[:, None] * self._rotation[self._free], stack, 1)
        shape = *stack.shape[:2], len(self._free) * len(self._levels)
        return blocks.transpose(0, 2, 1, 3).reshape(shape)

    @cached_property
    def _level_blocks(self) -> tuple[Floats, Floats]:
        """The inverse's block of each eliminated level, and of each kept one."""
        rotation, free, n_kept = self._rotation, self._free, len(self._levels)
        regression = self._marginal.covariance @ self._reference.covariance
        change = self._reference.covariance @ regression - self._reference.covariance

        def blocks(diagonals: Floats, responses: Floats) -> Floats:
            through_free = (responses @ change).transpose(1, 0, 2) @ responses.transpose(1, 2, 0)
            return rotation * diagonals.T[:, None] @ rotation.T + through_free

        kept = blocks(np.einsum("kll->kl", self._inverses), self._responses)
        # For w itself, the sum above would cancel.
        for number, function in enumerate(free):
            own = regression[number * n_kept : (number + 1) * n_kept]
            kept[:, function] = kept[:, :, function] = np.einsum("tlj,lj->lt", self._responses, own)
        marginal = self._marginal.covariance.reshape(len(free), n_kept, len(free), n_kept)
        kept[:, free[:, None], free] = np.einsum("iljl->lij", marginal)

        cross = self._incidence.cross * self._levels
        solved = self._gains[:, :, None] * (cross @ self._inverses)
        diagonals = 1 / self._pivots + self._gains * np.einsum("kij,ij->ki", solved, cross)
        return blocks(diagonals, self._with_free(solved)), kept


def _mixed(matrix: Floats, stack: Floats) -> Floats:
    return (matrix @ stack.reshape(len(stack), -1)).reshape(stack.shape)


def _spectrum(kernel: Floats, units: Floats) -> tuple[Floats, Floats]:
    """Eigenvectors and falling eigenvalues of K in these units, which may differ by many digits.

    One-sided Jacobi rotations keep the relative accuracy of the small ones: Drmač and Veselić
    (2008), SIAM J. Matrix Anal. Appl. 29, 1322.
    """
    root = linalg.cholesky(kernel) * units
    values, _, vectors, scale, _, failed = linalg.lapack.dgejsv(root, joba=0, jobr=0, jobp=0)
    if failed or not values.all():
        raise linalg.LinAlgError("The matrix is not positive definite.")
    return vectors, (values * scale[0] / scale[1]) ** 2
