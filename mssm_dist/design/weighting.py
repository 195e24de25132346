"""Prior weights, and the whitening of AR(1) errors within series."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mssm_dist.arrays import Floats, Ints, Matrix, Sparse
from mssm_dist.errors import InputError

_STEP_TOLERANCE = 0.1


@dataclass(frozen=True, eq=False)
class Weighting:
    """For rows in series and time order. A gap counts samples since the row before: 0 at a start.

    Row i is weighted, and then becomes (rᵢ − ρᵍrᵢ₋₁)/√(1 − ρ²ᵍ) after a gap g.
    """

    n_rows: int
    weights: Floats | None = None
    gaps: Ints | None = None

    def __getitem__(self, rows: slice) -> "Weighting":
        weights = None if self.weights is None else self.weights[rows]
        gaps = None if self.gaps is None else self.gaps[rows]
        return Weighting(len(range(self.n_rows)[rows]), weights, gaps)

    def bands(self, ar1: float) -> tuple[Floats, Floats | None]:
        """What multiplies each row itself, and what multiplies the row before it, if anything."""
        own = np.ones(self.n_rows) if self.weights is None else np.sqrt(self.weights)
        if self.gaps is None or ar1 == 0:
            return own, None
        powers = ar1 ** np.arange(self.gaps.max() + 1)
        powers[0] = 0
        inflation = 1 / np.sqrt(1 - powers**2)
        return own * inflation[self.gaps], -(powers * inflation)[self.gaps] * np.roll(own, 1)

    def operator(self, ar1: float) -> Sparse:
        own, before = self.bands(ar1)
        if before is None:
            return sparse.diags_array(own, format="csr")
        return sparse.diags_array([own, before[1:]], offsets=[0, -1], format="csr")

    def applied(self, ar1: float, *matrices: Matrix) -> tuple[Matrix, ...]:
        """The operator times each matrix. Where it changes nothing, they are not copied."""
        if self.weights is None and (self.gaps is None or ar1 == 0):
            return matrices
        operator = self.operator(ar1)
        return tuple(operator @ matrix for matrix in matrices)

    def log_jacobian(self, ar1: float) -> float:
        return float(np.log(self.bands(ar1)[0]).sum())


def find_gaps(
    time: Floats, bounds: Ints, name: str, interval: float | None = None
) -> tuple[Ints, float]:
    """Each row's gap, and the sampling interval: by default the most frequent step in a series."""
    steps = np.diff(time, prepend=np.nan)
    inside = np.ones(len(time), dtype=bool)
    inside[bounds[:-1]] = False
    if interval is None and not inside.any():
        raise InputError("AR(1) errors need series of two rows or more. Check the series columns.")
    interval = interval or most_frequent(steps[inside])
    multiples = np.where(inside, steps / interval, 0)
    gaps = np.round(multiples)
    if (uneven := inside & ((np.abs(multiples - gaps) > _STEP_TOLERANCE) | (gaps < 1))).any():
        row = int(np.argmax(uneven))
        raise InputError(
            f"AR(1) errors need evenly sampled series, but {name!r} steps from {time[row - 1]:g} "
            f"to {time[row]:g}, which is no multiple of the usual step {interval:g}. Use a column "
            "of sample numbers as the time, or leave out ar1."
        )
    return np.minimum(gaps, 2**15 - 1).astype(np.int16), interval


def most_frequent(steps: Floats) -> float:
    """Steps that differ only by rounding, as in times written with few digits, count as one."""
    values, counts = np.unique(steps, return_counts=True)
    totals = np.r_[0, np.cumsum(counts)]
    ends = np.searchsorted(values, values * 1.05, side="right")
    first = int(np.argmax(totals[ends] - totals[:-1]))
    return float(np.average(values[first : ends[first]], weights=counts[first : ends[first]]))
