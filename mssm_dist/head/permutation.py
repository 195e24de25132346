"""The whole-head test of a difference, step by step.

1. `study_rows` reads the covariates, the independent units and the signals from the study.
2. `unit_rows` sums each channel's cross-products by series. `nesting` says how each random term
   enters them.
3. `unit_scores` turns those into a cluster-robust t, and the score of each unit.
4. `sign_flips` flips the signs of the scores, as the `Settings` in `resampling` say, and
   compares a statistic from `methods` with its null distribution.
"""

import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mssm_dist.arrays import Bools, Floats
from mssm_dist.errors import InputError, ModelWarning
from mssm_dist.fitting.estimate import Estimate
from mssm_dist.head.methods import METHODS
from mssm_dist.head.neighbours import Axis, point_neighbours
from mssm_dist.head.resampling import Settings
from mssm_dist.head.sign_flips import SignFlipTest
from mssm_dist.head.study_rows import read_signals, read_test_data, warn_of_larger_units
from mssm_dist.head.unit_rows import ContrastData, UnitRows, Units
from mssm_dist.head.unit_scores import FEWEST_EFFECTIVE_UNITS, UnitScores
from mssm_dist.linalg.threads import one_blas_thread
from mssm_dist.store.study import Study
from mssm_dist.store.study_format import CHANNEL

if TYPE_CHECKING:
    import xarray


def whole_head_test(
    curves: "xarray.Dataset",
    estimate_of: Callable[[str], Estimate],
    study: Study,
    frames: tuple[pd.DataFrame, pd.DataFrame],
    settings: Settings,
    adjacent: tuple[Bools, str],
) -> "xarray.Dataset":
    """Add the test to `curves`, the difference between the two `frames` at every channel.

    `adjacent` has the adjacency matrix of the channels, and the name of its source.
    """
    channels, n_rows = curves[CHANNEL].values.tolist(), curves.sizes["row"]
    is_usable = (curves["status"] == "ok") & curves["fit"].notnull().any("row")
    if not (usable := curves[CHANNEL].values[is_usable.values].tolist()):
        raise InputError("No channel is ok and has a difference at these rows: nothing to test.")
    first, (neighbours, source) = estimate_of(usable[0]), adjacent
    data = read_test_data(study, first, frames, settings)
    # The time orders the rows even where the formula does without it.
    times = {study.time: frames[0][study.time].to_numpy()} if study.time in frames[0] else {}
    axis = Axis.of(data.contrast.a.assign(**times), data.contrast.b, study.time)
    with one_blas_thread():
        scores = channel_scores(data, read_signals(study, usable), estimate_of)
        by_slot = {channels.index(name): each for name, each in scores.items()}
        test = SignFlipTest(by_slot, n_rows, point_neighbours(neighbours, axis), settings)
        p_values = test.p_values([settings.method])[settings.method]
    _warn_of_untested_points(scores, curves)
    warn_of_larger_units(study, data, first.spec.variables)

    def by_channel_and_row(values: Any, blank: float) -> tuple[tuple[str, str], Floats]:
        table = np.full((len(channels), n_rows), blank)
        table.flat[test.points] = values
        return (CHANNEL, "row"), table

    result = curves.assign(
        statistic=by_channel_and_row(test.statistic, np.nan),
        p_corrected=by_channel_and_row(p_values, np.nan),
        cluster=by_channel_and_row(test.clusters(p_values, settings.alpha), 0),
    ).assign_coords(
        time=("row", axis.values, {"long_name": axis.name}),
        curve=("row", axis.curves),
        tested=(CHANNEL, [name in scores for name in channels]),
    )
    left_out = ", ".join(name for name in channels if name not in scores)
    return result.assign_attrs(_attributes(test, data.units, settings, source), left_out=left_out)


def _attributes(
    test: SignFlipTest, units: Units, settings: Settings, source: str
) -> dict[str, Any]:
    """How the test was run, in text and numbers only, which netCDF can hold."""
    is_exact = len(test.signs) + 1 == 2 ** (test.n_flipped - 1)
    return {
        "method": settings.method,
        "over": settings.over,
        "level": float(settings.level),
        "n_units": test.n_flipped if units.n_blocks == units.count else units.count,
        "n_flipped": test.n_flipped,
        "n_resamples": len(test.signs),
        "resamples": "all sign patterns" if is_exact else f"random, seed {settings.seed}",
        "neighbours": "none: clusters form over time alone" if source == "none" else source,
    } | ({"threshold": test.threshold} if METHODS[settings.method].has_threshold else {})


def channel_scores(
    data: ContrastData,
    signals: Iterator[tuple[str, dict[str, Floats]]],
    estimate_of: Callable[[str], Estimate],
) -> dict[str, UnitScores]:
    """The units' scores for each channel. One that cannot be tested is left out with a warning."""
    rows: UnitRows | None = None
    found: dict[str, UnitScores] = {}
    refusals: dict[str, InputError] = {}
    for name, signal in signals:
        estimate = estimate_of(name)
        try:
            if rows is None or not rows.applies_to(estimate, signal):
                rows = None  # Its memory is free before the next is built.
                rows = UnitRows(data, estimate, signal)
            found[name] = rows.scores(estimate, signal)
        except InputError as error:
            refusals[name] = error
    if not found:
        raise next(iter(refusals.values()))
    for name, refusal in refusals.items():
        warnings.warn(f"{name!r} is left out. {refusal}", ModelWarning, stacklevel=4)
    return found


def _warn_of_untested_points(scores: Mapping[str, UnitScores], curves: "xarray.Dataset") -> None:
    n_wanted = int((curves["se"].sel({CHANNEL: list(scores)}) > 0).sum())
    if n_untested := max(0, n_wanted - sum(len(each.rows) for each in scores.values())):
        warnings.warn(
            f"{n_untested:,} of {n_wanted:,} points are not tested, and have NaN as `p_corrected`: "
            f"there the difference rests on the penalties, or on fewer than "
            f"{FEWEST_EFFECTIVE_UNITS} units. Keep a and b where both conditions have data.",
            ModelWarning,
            stacklevel=4,
        )
