"""The rows' prior weights and gaps in time, and the banded matrix that whitens their errors."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mssm_dist.arrays import Bools, Floats, Ints, Matrix, Sparse
from mssm_dist.design.rounded_times import rounded_gaps
from mssm_dist.errors import InputError

_STEP_TOLERANCE = 0.1


@dataclass(frozen=True, eq=False)
class Weighting:
    """For rows in series and time order. A gap counts samples since the last row: 0 at a start."""

    n_rows: int
    weights: Floats | None = None
    gaps: Ints | None = None

    def __getitem__(self, rows: slice) -> "Weighting":
        weights = None if self.weights is None else self.weights[rows]
        gaps = None if self.gaps is None else self.gaps[rows]
        return Weighting(len(range(self.n_rows)[rows]), weights, gaps)

    @property
    def roots(self) -> Floats:
        return np.ones(self.n_rows) if self.weights is None else np.sqrt(self.weights)


@dataclass(frozen=True, eq=False)
class Whitening:
    """The matrix that makes errors independent and equal: `bands[lag][i]` is at (i, i − lag)."""

    bands: list[Floats]
    is_identity: bool = False

    @property
    def log_jacobian(self) -> float:
        """The matrix's log-determinant."""
        return float(np.log(self.bands[0]).sum())

    @property
    def matrix(self) -> Sparse:
        diagonals = [band[lag:] for lag, band in enumerate(self.bands)]
        return sparse.diags_array(diagonals, offsets=-np.arange(len(diagonals)), format="csr")

    def times(self, *matrices: Matrix) -> tuple[Matrix, ...]:
        """Where the product changes nothing, they are not copied."""
        if self.is_identity:
            return matrices
        whiten = self.matrix
        return tuple(whiten @ matrix for matrix in matrices)

    def precision_times(self, values: Floats) -> Floats:
        """The inverse of the errors' covariance, times a vector."""
        white = self.bands[0] * values
        for lag, band in enumerate(self.bands[1:], 1):
            white[lag:] += band[lag:] * values[:-lag]
        product = self.bands[0] * white
        for lag, band in enumerate(self.bands[1:], 1):
            product[:-lag] += band[lag:] * white[lag:]
        return product


def find_gaps(
    time: Floats, bounds: Ints, name: str, interval: float | None = None
) -> tuple[Ints, float]:
    """Each row's gap, and the sampling interval: by default the most frequent step in a series."""
    inside = np.ones(len(time), dtype=bool)
    inside[bounds[:-1]] = False
    if interval is None and not inside.any():
        raise InputError("AR(1) errors need series of two rows or more. Check the series columns.")
    multiples, interval = steps_in_samples(time, inside, interval)
    gaps = np.round(multiples)
    if (uneven := inside & ((np.abs(multiples - gaps) > _STEP_TOLERANCE) | (gaps < 1))).any():
        row = int(np.argmax(uneven))
        raise InputError(
            f"AR(1) errors need evenly sampled series, but {name!r} steps from {time[row - 1]:g} "
            f"to {time[row]:g}, which is no multiple of the usual step {interval:g}. Use a column "
            "of sample numbers as the time, or leave out ar1."
        )
    return np.minimum(gaps, 2**15 - 1).astype(np.int16), interval


def steps_in_samples(
    time: Floats, inside: Bools, interval: float | None = None
) -> tuple[Floats, float]:
    """The step to each row `inside` a series, or else 0, and the interval that they count."""
    if (found := rounded_gaps(time, inside, interval)) is not None:
        return found
    steps = np.diff(time, prepend=np.nan)
    interval = interval or _most_frequent(steps[inside])
    return np.where(inside, steps / interval, 0), interval


def _most_frequent(steps: Floats) -> float:
    """Steps that differ only by rounding, as in times written with few digits, count as one."""
    values, counts = np.unique(steps, return_counts=True)
    totals = np.r_[0, np.cumsum(counts)]
    ends = np.searchsorted(values, values * 1.05, side="right")
    first = int(np.argmax(totals[ends] - totals[:-1]))
    return float(np.average(values[first : ends[first]], weights=counts[first : ends[first]]))
