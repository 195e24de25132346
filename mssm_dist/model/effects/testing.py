"""The test of any points over all channels. Regions are corrected apart, among themselves."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mssm_dist.arrays import Bools, Floats, slices
from mssm_dist.errors import InputError
from mssm_dist.inference.by_unit.methods import METHODS
from mssm_dist.inference.by_unit.neighbours import Axis, channel_neighbours, point_neighbours
from mssm_dist.inference.by_unit.resampling import Settings
from mssm_dist.inference.by_unit.sandwich import Sandwich
from mssm_dist.inference.by_unit.sign_flips import SignFlipTest
from mssm_dist.inference.by_unit.unit_rows import Contrast
from mssm_dist.inference.by_unit.unit_scores import FEWEST_EFFECTIVE_UNITS, UnitScores
from mssm_dist.linalg.threads import one_blas_thread
from mssm_dist.model.effects.fits import Fits, Runner, accepted
from mssm_dist.model.newdata import warn_caller

_TASKS_PER_WORKER = 2


def sandwiches_of(
    fits: Fits, channels: Sequence[str], contrast: Contrast, over: str, runner: Runner
) -> dict[str, Sandwich]:
    """A channel that has none is left out with a warning."""
    if not channels:
        raise InputError("No channel is ok, so there is nothing to estimate among units.")
    fits.trials(over)  # Bad input is refused before any task is sent.
    n_tasks = 1 if runner.n_workers == 1 else _TASKS_PER_WORKER * runner.n_workers
    parts = [channels[run] for run in slices(len(channels), -(-len(channels) // n_tasks))]
    found = runner.map("scores", _sandwiches, (fits, contrast, over), parts)
    return accepted({name: each for part in found for name, each in part.items()})


@dataclass(frozen=True, eq=False)
class Neighbourhood:
    """Which points are neighbours: `channels` is their adjacency, from the named `source`."""

    axis: Axis
    channels: Bools
    source: str

    @classmethod
    def of(cls, fits: Fits, axis: Axis, adjacency: Any) -> "Neighbourhood":
        """Regions have no neighbours, and `adjacency` no place for them."""
        own = [slot for slot, name in enumerate(fits.channels) if name not in fits.regions]
        positions = None if fits.positions is None else fits.positions[own]
        among, source = channel_neighbours(adjacency, [fits.channels[i] for i in own], positions)
        channels = np.zeros((len(fits.channels),) * 2, dtype=bool)
        channels[np.ix_(own, own)] = among
        return cls(axis, channels, source)


def corrected_test(
    fits: Fits,
    scores: Mapping[str, UnitScores],
    neighbourhood: Neighbourhood,
    settings: Settings,
    runner: Runner,
    *,
    is_joint: bool = False,
) -> tuple[dict[str, Floats], dict[str, Any]]:
    """`statistic`, `p_corrected` and `cluster` by channel and point, and how the test was run."""
    n_points = len(neighbourhood.axis.values)
    neighbours = point_neighbours(neighbourhood.channels, neighbourhood.axis)
    families = [
        {fits.channels.index(n): s for n, s in scores.items() if (n in fits.regions) == of_regions}
        for of_regions in (False, True)
    ]
    tests = [
        SignFlipTest(family, n_points, neighbours, settings, is_joint=is_joint)
        for family in families
        if family
    ]
    statistic, p_corrected = np.full((2, len(fits.channels), n_points), np.nan)
    cluster = np.zeros(statistic.shape, dtype=int)
    for test in tests:
        maxima = runner.map("resamples", partial(_maxima, settings.method), test, test.batches())
        p_values = test.p_values(settings.method, np.concatenate(maxima))
        numbers = test.clusters(p_values, settings.alpha)
        statistic.flat[test.points] = test.statistic ** (2 if is_joint else 1)
        p_corrected.flat[test.points] = p_values
        cluster.flat[test.points] = np.where(numbers, numbers + cluster.max(), 0)
    attrs = _attributes(fits, tests[0], settings, neighbourhood.source, is_joint)
    attrs["n_points"] = sum(len(test.points) for test in tests)
    attrs["left_out"] = ", ".join(name for name in fits.channels if name not in scores)
    return {"statistic": statistic, "p_corrected": p_corrected, "cluster": cluster}, attrs


def warn_of_untested_points(scores: Mapping[str, UnitScores], n_wanted: int) -> None:
    if n_untested := max(0, n_wanted - sum(len(each.points) for each in scores.values())):
        warn_caller(
            f"{n_untested:,} of {n_wanted:,} points are not tested, and are NaN: there the "
            f"estimate rests on the penalties, or on fewer than {FEWEST_EFFECTIVE_UNITS} units. "
            "Keep to the times and values at which all conditions have data."
        )


def _sandwiches(
    shared: tuple[Fits, Contrast, str], channels: Sequence[str]
) -> dict[str, Sandwich | InputError]:
    fits, contrast, over = shared
    return fits.sandwiches(channels, contrast, over)


def _maxima(method: str, test: SignFlipTest, resamples: slice) -> Floats:
    with one_blas_thread():
        return test.maxima(method, resamples)


def _attributes(
    fits: Fits, test: SignFlipTest, settings: Settings, source: str, is_joint: bool
) -> dict[str, Any]:
    """In text and numbers only, which netCDF can hold."""
    units = fits.trials(settings.over).units
    attrs = {
        "method": settings.method,
        "over": settings.over,
        "level": float(settings.level),
        "statistic": "F" if is_joint else "t",
        "n_units": test.n_flipped if units.n_blocks == units.count else units.count,
        "n_flipped": test.n_flipped,
        "n_resamples": len(test.signs),
        "resamples": "all sign patterns" if test.is_exact else f"random, seed {settings.seed}",
        "neighbours": "none: clusters form over time alone" if source == "none" else source,
        "crossed": ", ".join(test.of_crossed),
    }
    if fits.example.estimate.spec.overlap:
        attrs["overlap"] = "corrected"
    if METHODS[settings.method].has_threshold:
        attrs["threshold"] = test.threshold ** (2 if is_joint else 1)
    return attrs | ({"numerator_df": test.rank} if is_joint else {})
