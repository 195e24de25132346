"""A test of a difference over all channels of a results store, from the rows of its study."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mssm_dist.arrays import Bools, Floats
from mssm_dist.errors import InputError, ModelWarning, listing, suggestion
from mssm_dist.inference.neighbours import Axis, point_neighbours
from mssm_dist.inference.nesting import decides
from mssm_dist.inference.unit_scores import FEWEST_EFFECTIVE_UNITS, UnitScores
from mssm_dist.linalg.threads import one_blas_thread
from mssm_dist.model.estimate import Estimate
from mssm_dist.model.head import Settings, Trial
from mssm_dist.model.unit_rows import Contrast, Question, UnitRows, Units, require_working_model
from mssm_dist.store.results_format import CHANNEL
from mssm_dist.store.study import Study
from mssm_dist.store.study_format import EEG
from mssm_dist.terms.series import SERIES

if TYPE_CHECKING:
    import xarray

_VALUES_AT_ONCE = 2**25
# A factor with fewer levels is more likely a condition than a sample.
_FEWEST_SAMPLED = 5


def head_test(
    curves: "xarray.Dataset",
    estimate_of: Callable[[str], Estimate],
    study: Study,
    frames: tuple[pd.DataFrame, pd.DataFrame],
    settings: Settings,
    adjacent: tuple[Bools, str],
) -> "xarray.Dataset":
    """Add the test to `curves`, the difference of the two `frames` at every channel.

    `adjacent` has the channels' neighbours, and where they come from.
    """
    channels, n_rows = curves[CHANNEL].values.tolist(), curves.sizes["row"]
    is_usable = (curves["status"] == "ok") & curves["fit"].notnull().any("row")
    if not (usable := curves[CHANNEL].values[is_usable.values].tolist()):
        raise InputError("No channel is ok and has a difference at these rows: nothing to test.")
    neighbours, source = adjacent
    question = _question(study, estimate_of(usable[0]), frames, settings)
    axis = Axis.of(*_with_time(question.contrast, frames[0], study.time), study.time)
    with one_blas_thread():
        scores = _scores(question, _signals(study, usable), estimate_of)
        by_slot = {channels.index(name): each for name, each in scores.items()}
        trial = Trial.of(by_slot, n_rows, point_neighbours(neighbours, axis), settings)
        p_values = trial.head.p_values([settings.method], trial.signs)[settings.method]
    _warn_of_thin_rows(scores, curves)
    _warn_of_larger_units(study, question, estimate_of(usable[0]).spec.variables)

    def spread(values: Any, blank: float) -> tuple[tuple[str, str], Floats]:
        table = np.full((len(channels), n_rows), blank)
        table.flat[trial.points] = values
        return (CHANNEL, "row"), table

    result = curves.assign(
        statistic=spread(trial.head.statistic, np.nan),
        p_corrected=spread(p_values, np.nan),
        cluster=spread(trial.head.clusters(p_values, settings.alpha), 0),
    ).assign_coords(
        time=("row", axis.values, {"long_name": axis.name}),
        curve=("row", axis.curves),
        tested=(CHANNEL, [name in scores for name in channels]),
    )
    left_out = ", ".join(name for name in channels if name not in scores)
    described = _described(trial, question.units, settings, source)
    return result.assign_attrs(described, left_out=left_out)


def _described(trial: Trial, units: Units, settings: Settings, source: str) -> dict[str, Any]:
    """Only text and numbers, which netCDF can hold."""
    n_flipped = int(trial.is_flipped.sum())
    is_exact = len(trial.signs) + 1 == 2 ** (n_flipped - 1)
    return {
        "method": settings.method,
        "over": settings.over,
        "level": float(settings.level),
        "n_units": n_flipped if units.n_blocks == units.count else units.count,
        "n_flipped": n_flipped,
        "n_resamples": len(trial.signs),
        "resamples": "all sign patterns" if is_exact else f"random, seed {settings.seed}",
        "neighbours": "none: clusters form over time alone" if source == "none" else source,
    } | ({"threshold": trial.head.threshold} if settings.method == "cluster" else {})


def _of_series(study: Study) -> list[str]:
    return [column.name for column in study.manifest.columns if column.dim == SERIES]


def _with_time(contrast: Contrast, a: pd.DataFrame, time: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The time orders the rows even where the formula does without it."""
    clock = {time: a[time].to_numpy()} if time in a else {}
    return contrast.a.assign(**clock), contrast.b


def _question(
    study: Study, estimate: Estimate, frames: tuple[pd.DataFrame, pd.DataFrame], settings: Settings
) -> Question:
    require_working_model(estimate)
    over = settings.over
    constant = [*_of_series(study), SERIES]
    if not isinstance(over, str) or over not in study.columns:
        raise InputError(
            f"over={over!r} names no column of the study. {suggestion(over, constant)}"
        )
    if over not in constant:
        raise InputError(
            f"over={over!r} varies within a series, so its values are no independent units. Choose "
            f"from {listing(constant)}."
        )
    table = study.frame({*estimate.spec.columns, SERIES, over} - {EEG})
    units = Units(over, pd.factorize(table[over].iloc[study.bounds[:-1]])[0])
    settings.require_units(units.count)
    return Question(table, frozenset(constant), units, Contrast.of(estimate, *frames))


def _signals(study: Study, channels: list[str]) -> Iterator[tuple[str, dict[str, Floats]]]:
    """Each channel with what it adds to the table: nothing, for a response that is a column."""
    if not set(channels) <= set(study.channels):
        yield from ((name, {}) for name in channels)
        return
    step = max(1, _VALUES_AT_ONCE // study.n_samples)
    for start in range(0, len(channels), step):
        names = channels[start : start + step]
        signal = study.signal([study.channels.index(name) for name in names])
        yield from ((name, {EEG: values}) for name, values in zip(names, signal.T, strict=True))


def _scores(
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
            stacklevel=4,
        )


def _warn_of_larger_units(study: Study, question: Question, in_model: tuple[str, ...]) -> None:
    """Trials pass for independent in a comparison of groups, if the model knows no subjects."""
    a, b, firsts = question.contrast.a, question.contrast.b, study.bounds[:-1]
    compared = [name for name in a if (a[name].to_numpy(object) != b[name].to_numpy(object)).any()]
    if not question.constant.issuperset(compared):
        return
    conditions = [pd.factorize(question.table[name].iloc[firsts])[0] for name in compared]
    units = question.units
    for name in (name for name in _of_series(study) if name not in in_model):
        column = study.frame([name])[name].iloc[firsts]
        codes, levels = pd.factorize(column, use_na_sentinel=False)
        # The last key is mostly a trial's number.
        is_factor = name in study.series_keys[:-1] or isinstance(column.dtype, pd.CategoricalDtype)
        is_larger = _FEWEST_SAMPLED <= len(levels) < units.count and decides(units.codes, codes)
        if is_factor and is_larger and all(decides(codes, each) for each in conditions):
            warnings.warn(
                f"a and b differ in {listing(compared)}, which is constant within each {name!r}. "
                f"If {name!r} has effects of its own, over={units.over!r} gives too many false "
                f"alarms. Use over={name!r}.",
                ModelWarning,
                stacklevel=4,
            )
