"""What the whole-head test needs of a study: its units, its signals and its trials' factors."""

import warnings
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import pandas as pd

from mssm_dist.arrays import Bools, Floats, slices
from mssm_dist.errors import InputError, ModelWarning, listing, suggestion
from mssm_dist.fitting.estimate import Estimate
from mssm_dist.head.neighbours import Axis
from mssm_dist.head.permutation import channel_scores, head_test, with_time
from mssm_dist.head.resampling import Settings
from mssm_dist.head.unit_rows import Contrast, Question, Units, require_working_model
from mssm_dist.linalg.threads import one_blas_thread
from mssm_dist.store.study import Study
from mssm_dist.store.study_format import CHANNEL, EEG
from mssm_dist.terms.rows import decides
from mssm_dist.terms.series import SERIES

if TYPE_CHECKING:
    import xarray

_VALUES_AT_ONCE = 2**25
# A factor with fewer levels is more likely a condition than a sample.
_FEWEST_SAMPLED = 5


def head_test_on_study(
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
    is_usable = (curves["status"] == "ok") & curves["fit"].notnull().any("row")
    if not (usable := curves[CHANNEL].values[is_usable.values].tolist()):
        raise InputError("No channel is ok and has a difference at these rows: nothing to test.")
    first = estimate_of(usable[0])
    question = _question(study, first, frames, settings)
    axis = Axis.of(*with_time(question.contrast, frames[0], study.time), study.time)
    with one_blas_thread():
        scores = channel_scores(question, _signals(study, usable), estimate_of)
        tested = head_test(curves, scores, axis, question.units, settings, adjacent)
    _warn_of_larger_units(study, question, first.spec.variables)
    return tested


def _of_series(study: Study) -> list[str]:
    return [column.name for column in study.manifest.columns if column.dim == SERIES]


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
    for run in slices(len(channels), max(1, _VALUES_AT_ONCE // study.n_samples)):
        names = channels[run]
        signal = study.signal([study.channels.index(name) for name in names])
        yield from ((name, {EEG: values}) for name, values in zip(names, signal.T, strict=True))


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
