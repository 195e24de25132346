"""What the whole-head test needs of a study: its units, its signals and its trials' factors."""

import warnings
from collections.abc import Iterator

import pandas as pd

from mssm_dist.arrays import Floats, slices
from mssm_dist.errors import InputError, ModelWarning, listing, suggestion
from mssm_dist.fitting.estimate import Estimate
from mssm_dist.head.resampling import Settings
from mssm_dist.head.unit_rows import Contrast, ContrastData, Units, require_working_model
from mssm_dist.store.study import Study
from mssm_dist.store.study_format import EEG
from mssm_dist.terms.rows import decides
from mssm_dist.terms.series import SERIES

_VALUES_AT_ONCE = 2**25
# A factor with fewer levels is more likely a condition than a sample.
_FEWEST_SAMPLED = 5


def _series_columns(study: Study) -> list[str]:
    return [column.name for column in study.manifest.columns if column.dim == SERIES]


def read_test_data(
    study: Study, estimate: Estimate, frames: tuple[pd.DataFrame, pd.DataFrame], settings: Settings
) -> ContrastData:
    """Read the covariates and the units. Raises InputError if `over` names no valid unit."""
    require_working_model(estimate)
    over = settings.over
    constant = [*_series_columns(study), SERIES]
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
    return ContrastData(table, frozenset(constant), units, Contrast.of(estimate, *frames))


def read_signals(study: Study, channels: list[str]) -> Iterator[tuple[str, dict[str, Floats]]]:
    """Each channel's name and signal. The signal is empty if the response is a table column."""
    if not set(channels) <= set(study.channels):
        yield from ((name, {}) for name in channels)
        return
    for run in slices(len(channels), max(1, _VALUES_AT_ONCE // study.n_samples)):
        names = channels[run]
        signal = study.signal([study.channels.index(name) for name in names])
        yield from ((name, {EEG: values}) for name, values in zip(names, signal.T, strict=True))


def warn_of_larger_units(study: Study, data: ContrastData, in_model: tuple[str, ...]) -> None:
    """Warn if the conditions vary only between groups of units that the model does not know.

    An example is a test over trials of two groups of subjects.
    """
    a, b, first_rows = data.contrast.a, data.contrast.b, study.bounds[:-1]
    compared = [name for name in a if (a[name].to_numpy(object) != b[name].to_numpy(object)).any()]
    if not data.constant.issuperset(compared):
        return
    conditions = [pd.factorize(data.table[name].iloc[first_rows])[0] for name in compared]
    units = data.units
    for name in (name for name in _series_columns(study) if name not in in_model):
        column = study.frame([name])[name].iloc[first_rows]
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
