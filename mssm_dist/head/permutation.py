"""A test of a difference over all channels, from the rows that they were fitted to."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mssm_dist.arrays import Bools, Floats
from mssm_dist.errors import InputError, ModelWarning
from mssm_dist.fitting.estimate import Estimate
from mssm_dist.head.neighbours import Axis, point_neighbours
from mssm_dist.head.resampling import Resampling, Settings
from mssm_dist.head.unit_rows import Contrast, Question, UnitRows, Units
from mssm_dist.head.unit_scores import FEWEST_EFFECTIVE_UNITS, UnitScores

if TYPE_CHECKING:
    import xarray

CHANNEL = "channel"


def head_test(
    curves: "xarray.Dataset",
    scores: Mapping[str, UnitScores],
    axis: Axis,
    units: Units,
    settings: Settings,
    adjacent: tuple[Bools, str],
) -> "xarray.Dataset":
    """Add the test to the differences. `adjacent` has the channels' neighbours and their source."""
    channels, n_rows = curves[CHANNEL].values.tolist(), curves.sizes["row"]
    neighbours, source = adjacent
    by_slot = {channels.index(name): each for name, each in scores.items()}
    resampling = Resampling.of(by_slot, n_rows, point_neighbours(neighbours, axis), settings)
    p_values = resampling.head.p_values([settings.method], resampling.signs)[settings.method]
    _warn_of_thin_rows(scores, curves)

    def spread(values: Any, blank: float) -> tuple[tuple[str, str], Floats]:
        table = np.full((len(channels), n_rows), blank)
        table.flat[resampling.points] = values
        return (CHANNEL, "row"), table

    result = curves.assign(
        statistic=spread(resampling.head.statistic, np.nan),
        p_corrected=spread(p_values, np.nan),
        cluster=spread(resampling.head.clusters(p_values, settings.alpha), 0),
    ).assign_coords(
        time=("row", axis.values, {"long_name": axis.name}),
        curve=("row", axis.curves),
        tested=(CHANNEL, [name in scores for name in channels]),
    )
    left_out = ", ".join(name for name in channels if name not in scores)
    described = _described(resampling, units, settings, source)
    return result.assign_attrs(described, left_out=left_out)


def _described(
    resampling: Resampling, units: Units, settings: Settings, source: str
) -> dict[str, Any]:
    """Only text and numbers, which netCDF can hold."""
    n_flipped = int(resampling.is_flipped.sum())
    is_exact = len(resampling.signs) + 1 == 2 ** (n_flipped - 1)
    return {
        "method": settings.method,
        "over": settings.over,
        "level": float(settings.level),
        "n_units": n_flipped if units.n_blocks == units.count else units.count,
        "n_flipped": n_flipped,
        "n_resamples": len(resampling.signs),
        "resamples": "all sign patterns" if is_exact else f"random, seed {settings.seed}",
        "neighbours": "none: clusters form over time alone" if source == "none" else source,
    } | ({"threshold": resampling.head.threshold} if settings.method == "cluster" else {})


def with_time(contrast: Contrast, a: pd.DataFrame, time: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The time orders the rows even where the formula does without it."""
    clock = {time: a[time].to_numpy()} if time in a else {}
    return contrast.a.assign(**clock), contrast.b


def channel_scores(
    question: Question,
    signals: Iterator[tuple[str, dict[str, Floats]]],
    estimate_of: Callable[[str], Estimate],
) -> dict[str, UnitScores]:
    rows: UnitRows | None = None
    found: dict[str, UnitScores] = {}
    refusals: dict[str, InputError] = {}
    for name, signal in signals:
        estimate = estimate_of(name)
        try:
            if rows is None or not rows.serves(estimate, signal):
                rows = None  # Its memory is free before the next is built.
                rows = UnitRows(question, estimate, signal)
            found[name] = rows.scores(estimate, signal)
        except InputError as error:
            refusals[name] = error
    if not found:
        raise next(iter(refusals.values()))
    for name, refusal in refusals.items():
        warnings.warn(f"{name!r} is left out. {refusal}", ModelWarning, stacklevel=4)
    return found


def _warn_of_thin_rows(scores: Mapping[str, UnitScores], curves: "xarray.Dataset") -> None:
    n_wanted = int((curves["se"].sel({CHANNEL: list(scores)}) > 0).sum())
    if n_thin := max(0, n_wanted - sum(len(each.rows) for each in scores.values())):
        warnings.warn(
            f"{n_thin:,} of {n_wanted:,} points are not tested, and have NaN as `p_corrected`: "
            f"there the difference rests on the penalties, or on fewer than "
            f"{FEWEST_EFFECTIVE_UNITS} units. Keep a and b where both conditions have data.",
            ModelWarning,
            stacklevel=5,
        )
