"""Fisher scoring for the covariances of correlated random effects.

With b = Tu, a step leads to the covariance φT(I + Δ)T'. REML is replaced by a quadratic in the
entries of Δ, which is minimized among the positive definite matrices. So a singular optimum is
reached in as few steps as any other.

K is the mean over levels of I − var(u | y)/φ, the share of u that the data determine. With m
levels, REML's gradient in Δ is (mK − Σuu'/φ)/2.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from mssm_dist.arrays import Bools, Floats, Ints
from mssm_dist.linalg.covariances import Covariance
from mssm_dist.linalg.system import Solution, System

_LEAST_SHARES = 1e-6, 3e-3
_UNREADABLE, _UNDETERMINED = 1e-8, 1e-12
# Of the information that balanced data would give, so that a step is bounded on a ridge.
_LEAST_INFORMATION = 0.05
_MOST_PROJECTIONS = 300


def _none() -> Floats:
    return np.empty(0)


@dataclass(frozen=True)
class CovarianceSlopes:
    """REML's derivatives in the entries of all Δ, as multiples of the `Covariance.units`.

    Those of several responses add up. `owners` numbers each entry's smoothing parameter.
    """

    blocks: Sequence[Covariance] = ()
    owners: Ints = field(default_factory=lambda: np.empty(0, dtype=int))
    roots: Sequence[Floats] = ()
    chain: Floats = field(default_factory=lambda: np.empty((0, 0)))
    """The derivative of Δ (columns) in the logarithm of each parameter (rows)."""
    expected: Floats = field(default_factory=_none)
    """mK."""
    observed: Floats = field(default_factory=_none)
    """Σuu'/φ."""
    information: Floats = field(default_factory=_none)
    rounding: float = 0.0
    least_shares: Sequence[float] = ()
    """A direction of which the data determine no more than this counts as having no variance."""

    @classmethod
    def of(
        cls, system: System, solution: Solution, penalty_map: Floats, scale: float, df: float
    ) -> "CovarianceSlopes":
        """`df` are the degrees of freedom from which the scale was estimated."""
        if not (blocks := system.penalties.covariances):
            return cls()
        parts = [_Whitened(block, system.border, solution, scale) for block in blocks]
        probes = [part.probes() for part in parts]
        rhs = np.vstack([part.on_border(each) for part, each in zip(parts, probes, strict=True)])
        prior = linalg.block_diag(*(np.tensordot(each, each, ((1, 2), (1, 2))) for each in probes))
        expected = np.concatenate([part.expected for part in parts])
        twice = prior - rhs @ solution.factor.solve(rhs.T) - np.outer(expected, expected) / df
        return cls(
            blocks=blocks,
            owners=penalty_map[np.concatenate([block.numbers for block in blocks])].argmax(axis=1),
            roots=[block.root(solution.smoothing) for block in blocks],
            chain=linalg.block_diag(*(part.chain() for part in parts)),
            expected=expected,
            observed=np.concatenate([_entries(part.block, part.u.T @ part.u) for part in parts]),
            information=twice / 2,
            rounding=sum(part.rounding() for part in parts),
            least_shares=[part.least_share() for part in parts],
        )

    def __add__(self, other: "CovarianceSlopes") -> "CovarianceSlopes":
        return replace(self, **{n: getattr(self, n) + getattr(other, n) for n in _SUMMED})

    def __truediv__(self, count: int) -> "CovarianceSlopes":
        return replace(self, **{n: getattr(self, n) / count for n in _SUMMED})

    def with_pull(self, v: Floats, coef: Floats, smoothing: Floats) -> "CovarianceSlopes":
        """With −v'(dS)β/2 added to the gradient, as the change of the working weights adds it."""
        pulls = [_none()]
        for block in self.blocks:
            inverse = block.inverse_root(smoothing)
            products = v[block.columns].T @ coef[block.columns]
            pulls.append(_entries(block, inverse @ products @ inverse.T))
        return replace(self, observed=self.observed - np.concatenate(pulls))

    @property
    def gradient(self) -> Floats:
        """In the logarithms of the `owners`."""
        return self.chain @ (self.expected - self.observed) / 2

    @cached_property
    def runs(self) -> Sequence[Ints]:
        """Each block's places among the entries."""
        ends = np.cumsum([len(block.numbers) for block in self.blocks], dtype=int)
        return np.split(np.arange(len(self.owners)), ends)[:-1]

    @cached_property
    def shares(self) -> list[tuple[Floats, Floats]]:
        """The eigenvalues and eigenvectors of each block's K."""
        return [
            np.linalg.eigh(_matrix(block, self.expected[run]) / block.n_levels)
            for block, run in zip(self.blocks, self.runs, strict=True)
        ]

    @property
    def ranks(self) -> list[int]:
        pairs = zip(self.shares, self.least_shares, strict=True)
        return [int(np.sum(values > 3 * least)) for (values, _), least in pairs]


_SUMMED = ("expected", "observed", "information", "rounding")


class _Whitened:
    """One block's effects u = T⁻¹b/√φ at a solution."""

    def __init__(self, block: Covariance, border: Ints, solution: Solution, scale: float) -> None:
        self.block, self._solution, self._n_border = block, solution, len(border)
        self._places = np.searchsorted(border, block.columns)
        self._inverse = inverse = block.inverse_root(solution.smoothing)
        self._effects = solution.coef[self._places] / np.sqrt(scale)
        self.u = self._effects @ inverse.T
        self._spread = solution.spread(block, border)
        undetermined = inverse @ self._spread @ inverse.T
        self.expected = _entries(block, block.n_levels * np.eye(block.size) - undetermined)

    def probes(self) -> Floats:
        """Δu for each unit Δ, with u stretched until Σuu' is its expectation.

        The average information (Gilmour, Thompson and Cullis 1995, Biometrics 51, 1440) of these
        is the expected one where the data are balanced, and the usual one at the optimum.
        """
        values, vectors = np.linalg.eigh(_matrix(self.block, self.expected))
        sizes = np.sqrt(np.maximum(values, _UNREADABLE * self.block.n_levels))
        left, _, right = np.linalg.svd(self.u @ vectors / sizes, full_matrices=False)
        return left @ right * sizes @ vectors.T @ self.block.units

    def on_border(self, probes: Floats) -> Floats:
        rows = np.zeros((len(probes), self._n_border))
        rows[:, self._places] = probes @ self._inverse
        return rows

    def chain(self) -> Floats:
        halves = self._inverse @ self.block.root_slopes(self._solution.smoothing)
        return 2 * np.tensordot(halves, self.block.units, ((1, 2), (1, 2)))

    def rounding(self) -> float:
        """Near a singular covariance the penalty's large entries cancel."""
        squares = np.sum(self._effects**2, axis=0) + np.diag(self._spread)
        return float(1e-15 * np.sum(self._inverse**2, axis=0) @ squares)

    def least_share(self) -> float:
        """Where that rounding, which grows as 1/share, equals what a smaller share could gain.

        It rises above its floor for the slope of a covariate that lies far from 0.
        """
        n_levels = self.block.n_levels
        share = np.linalg.eigvalsh(_matrix(self.block, self.expected))[0] / n_levels
        return float(np.clip(np.sqrt(self.rounding() * abs(share)), *_LEAST_SHARES))


class CovarianceStep:
    """The scoring step of the blocks that are `estimated`, and the `gain` that it promises.

    It works on E = K^½ΔK^½, in which the information is near a multiple of the identity.
    """

    def __init__(self, slopes: CovarianceSlopes, log_smoothing: Floats, estimated: Bools) -> None:
        self._slopes, self._log_smoothing = slopes, log_smoothing
        self._is_free = estimated[slopes.owners]
        self._shares = [np.maximum(values, _UNREADABLE) for values, _ in slopes.shares]
        self._frames = [
            vectors / np.sqrt(shares)
            for shares, (_, vectors) in zip(self._shares, slopes.shares, strict=True)
        ]
        to_units = linalg.block_diag(*map(_change_of_units, slopes.blocks, self._frames))
        # The data say nothing of a combination of effects whose columns cancel. It stays as it is.
        self._moves = self._is_free & np.concatenate(
            [
                np.abs(values)[np.array(block.pairs)].min(axis=0) > _UNDETERMINED
                for block, (values, _) in zip(slopes.blocks, slopes.shares, strict=True)
            ]
        )
        gradient = self._moves * (to_units @ (slopes.expected - slopes.observed)) / 2
        values, vectors = np.linalg.eigh(to_units @ slopes.information @ to_units.T)
        information = vectors * np.maximum(values, _LEAST_INFORMATION) @ vectors.T
        self._step = self._minimum(gradient, information)
        self.gain = float(-gradient @ self._step)

    def change(self, share: float) -> Floats:
        """That of the log smoothing parameters, for a share of the step."""
        slopes, change = self._slopes, np.zeros(len(self._log_smoothing))
        for index, (block, run) in enumerate(zip(slopes.blocks, slopes.runs, strict=True)):
            moved = np.diag(self._shares[index]) + share * self._in_block(index, self._step)
            factor = slopes.roots[index] @ self._frames[index] @ np.linalg.cholesky(moved)
            owners = slopes.owners[run]
            difference = block.parameters_of(factor) - self._log_smoothing[owners]
            change[owners] = self._is_free[run] * difference
        return change

    def _in_block(self, index: int, step: Floats) -> Floats:
        block = self._slopes.blocks[index]
        return _matrix(block, step[self._slopes.runs[index]]) / np.sqrt(block.n_levels)

    def _minimum(self, gradient: Floats, information: Floats) -> Floats:
        """By projected gradients with momentum, restarted whenever it leads uphill."""
        rate = 1 / np.linalg.eigvalsh(information)[-1]
        step, ahead, count = 0 * gradient, 0 * gradient, 0
        for _ in range(_MOST_PROJECTIONS):
            last, step = step, self._projected(ahead - rate * (gradient + information @ ahead))
            if np.linalg.norm(step - ahead) <= 1e-3 * rate * np.linalg.norm(step):
                break
            count = 0 if (ahead - step) @ (step - last) > 0 else count + 1
            ahead = step + count / (count + 3) * (step - last)
        return step

    def _projected(self, step: Floats) -> Floats:
        """The nearest step that leaves each direction its least variance."""
        parts = []
        for index, block in enumerate(self._slopes.blocks):
            room = np.diag(np.maximum(self._shares[index] - self._slopes.least_shares[index], 0))
            values, vectors = np.linalg.eigh(room + self._in_block(index, step))
            inside = vectors * np.maximum(values, 0) @ vectors.T
            parts.append(np.sqrt(block.n_levels) * _entries(block, inside - room))
        return self._moves * np.concatenate(parts)


def _change_of_units(block: Covariance, frame: Floats) -> Floats:
    """Each row has the entries of the Δ that belongs to one unit of √m·E."""
    moved = frame @ block.units @ frame.T
    return np.tensordot(moved, block.units, ((1, 2), (1, 2))) / np.sqrt(block.n_levels)


def _entries(block: Covariance, matrix: Floats) -> Floats:
    return block.units.reshape(len(block.units), -1) @ matrix.ravel()


def _matrix(block: Covariance, entries: Floats) -> Floats:
    return (entries @ block.units.reshape(len(entries), -1)).reshape(block.size, block.size)
