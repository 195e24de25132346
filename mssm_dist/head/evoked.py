"""Turn a curve for each channel into an `mne.Evoked`."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mssm_dist.arrays import Floats
from mssm_dist.errors import InputError, listing
from mssm_dist.extras import from_mne_extra
from mssm_dist.fitting.estimate import Estimate
from mssm_dist.model.newdata import warn_caller
from mssm_dist.model.prediction import COLUMNS
from mssm_dist.model.quantities import name_and_unit
from mssm_dist.model.ranges import Range
from mssm_dist.store.study_format import CHANNEL

# No EEG is sampled this fast, so such times were given in seconds.
_SHORTEST_STEP_MS = 0.05
_UNEVEN = 0.1
_SHORTEST_EPOCH_MS = 10
_IN_MS = {"ms": 1, "s": 1000}
_CONTRAST, _OF_A_TEST = "contrast", ("statistic", "p_corrected", "cluster")


def as_evoked(
    curves: Any,
    times_ms: ArrayLike | None,
    channels: Sequence[str],
    positions: Floats | None,
    regions: Collection[str],
) -> Any:
    """`curves` are for some or all of the `channels` that `positions` places.

    Microvolts become volts. A statistic, a p-value and a cluster's number stay as they are, as in
    MNE's own regression. Regions have no place in MNE's maps, and are kept only on their own.
    """
    mne = from_mne_extra("mne", "to_evoked")
    values = _over_channels(curves, channels)
    if electrodes := [name for name in values[CHANNEL].values if name not in regions]:
        values = values.sel({CHANNEL: electrodes})
    names, data = [str(name) for name in values[CHANNEL].values], values.to_numpy()
    first, step = _grid(times_ms, data.shape[1])
    info = mne.create_info(names, 1000 / step, "eeg")
    info["bads"] = [name for name, row in zip(names, data, strict=True) if np.isnan(row).all()]
    scale = 1e-6 if values.name in COLUMNS else 1.0
    comment = " of ".join(map(str, filter(None, [values.name, values.attrs.get("term")])))
    comment = str(values[_CONTRAST].item()) if _CONTRAST in values.coords else comment
    comment += f", at {values.attrs['at']}" if "at" in values.attrs else ""
    evoked = mne.EvokedArray(data * scale, info, comment=comment, verbose="error")
    # The constructor would round the first time to a multiple of the step.
    evoked.shift_time(first / 1000, relative=False)
    if positions is not None:
        places = {name: positions[channels.index(name)] for name in names}
        known = {name: at for name, at in places.items() if np.isfinite(at).all()}
        montage = mne.channels.make_dig_montage(known, coord_frame="head")
        evoked.set_montage(montage, on_missing="ignore", verbose="error")
    return evoked


def warn_of_times(times_ms: Floats, estimate: Estimate | None, units: Mapping[str, str]) -> None:
    """Compare with the fitted times if their unit is known, and else with any epoch's length."""
    time = "" if estimate is None else str(estimate.spec.time)
    factor = _IN_MS.get(name_and_unit(time, units)[1] or "")
    if estimate is not None and factor and time in estimate.design.ranges:
        low, high = (end * factor for end in estimate.design.ranges[time])
        if doubt := Range("times_ms", low, high, is_time=True).doubt(times_ms):
            warn_caller(doubt)
    elif np.abs(times_ms).max() < _SHORTEST_EPOCH_MS:
        warn_caller(
            f"'times_ms' runs only from {times_ms[0]:g} to {times_ms[-1]:g}. If you gave seconds "
            "for milliseconds, multiply by 1000."
        )


def _over_channels(curves: Any, channels: Sequence[str]) -> Any:
    import xarray

    values = curves.get("fit") if isinstance(curves, xarray.Dataset) else curves
    names = (*COLUMNS, *_OF_A_TEST)
    if isinstance(values, xarray.DataArray) and values.name in names and CHANNEL in values.coords:
        values = _one_contrast(values)
        values = values if CHANNEL in values.dims else values.expand_dims(CHANNEL)
        if values.ndim == 2 and set(values[CHANNEL].values) <= set(channels):
            return values.transpose(CHANNEL, ...)
    raise InputError(
        "to_evoked takes a prediction, an effect's curves or a test of these results, or one of "
        f"its variables {', '.join(names)}."
    )


def _one_contrast(values: Any) -> Any:
    if values.sizes.get(_CONTRAST, 1) > 1:
        labels = values[_CONTRAST].values.tolist()
        raise InputError(
            f"An Evoked holds one contrast, and these are {listing(labels)}. Choose one, as in "
            f".sel(contrast={labels[0]!r})."
        )
    return values.squeeze(_CONTRAST) if _CONTRAST in values.dims else values


def own_times(curves: Any) -> Any:
    """In milliseconds, which times of an unknown unit are taken to be."""
    if "time" not in getattr(curves, "coords", ()):
        return None
    return curves["time"].to_numpy() * _IN_MS.get(curves.attrs.get("time_units"), 1)


def _grid(times_ms: ArrayLike | None, n_rows: int) -> tuple[float, float]:
    """The first time and the step."""
    try:
        times = np.asarray(times_ms, dtype=float)
    except (TypeError, ValueError):
        times = np.empty(0)
    if times.shape != (n_rows,) or n_rows < 2:
        raise InputError(
            f"times_ms must be a number for each of the {n_rows} rows, and there must be two or "
            "more. Pass the time column of the frame that you predicted for."
        )
    step = (times[-1] - times[0]) / (n_rows - 1)
    if not np.abs(times - times[0] - step * np.arange(n_rows)).max() < _UNEVEN * step:
        raise InputError(
            "An Evoked needs times that rise in even steps. Predict for one condition at a time, "
            "on an even grid."
        )
    if step < _SHORTEST_STEP_MS:
        raise InputError(f"The times are {step:g} apart, as in seconds. Give them in milliseconds.")
    return times[0], step
