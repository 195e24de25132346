"""Find where MNE's epochs lie in their recording, if their events' samples can be trusted.

Those numbers mislead after decimation or resampling, in an EpochsArray that made them up, and
after `concatenate_epochs`, which shifts them.
"""

from itertools import pairwise
from typing import Any

import numpy as np

from mssm_dist.arrays import Floats, Ints
from mssm_dist.extras import from_mne_extra
from mssm_dist.importers.recordings.continuous import is_break, samples_after
from mssm_dist.importers.recordings.recording import EventPlaces

# `concatenate_epochs` puts at least this, plus the epochs' last time, between its parts.
_CONCATENATION_GAP_S = 10
# Of an epoch's largest value. FIF rounds to single precision.
_ROUNDING = 1e-6


def places_of(epochs: Any, n_lost: int) -> EventPlaces | None:
    rate, zeros = epochs.info["sfreq"], epochs.events[:, 0].astype(np.int64)
    # No public attribute tells the rate at which the events were counted.
    if not len(zeros) or not np.isclose(getattr(epochs, "_raw_sfreq", 0), rate, rtol=1e-6):
        return None
    if not (_is_cut_from_one_raw(epochs) or _can_be_checked(epochs, zeros)):
        return None
    is_corrected = epochs.baseline is not None or epochs.detrend is not None
    if not _overlaps_agree(epochs.get_data(copy=False), zeros, is_corrected):
        return None
    breaks = _breaks(epochs)
    ends = zeros + np.round(epochs.times[[0, -1], np.newaxis] * rate)
    first, last = np.searchsorted(breaks, ends, side="right")
    return None if (first != last).any() else EventPlaces(first, zeros, is_corrected, n_lost)


def _is_cut_from_one_raw(epochs: Any) -> bool:
    """A file shows it by its annotations, which arrays and concatenated epochs lack."""
    return isinstance(epochs, from_mne_extra("mne", "Epochs").Epochs) or bool(epochs.annotations)


def _can_be_checked(epochs: Any, zeros: Ints) -> bool:
    """Whether some epochs share samples, and no gap could be that of a concatenation."""
    lags = np.diff(np.sort(zeros))
    gap = int((_CONCATENATION_GAP_S + epochs.times[-1]) * epochs.info["sfreq"])
    return bool((lags < len(epochs.times) - 2).any() and (lags < gap).all())


def _overlaps_agree(signals: Floats, zeros: Ints, is_corrected: bool) -> bool:
    """Whether neighbours hold the same values, up to a straight line if `is_corrected`."""
    n_times = signals.shape[2]
    for earlier, later in pairwise(np.argsort(zeros)):
        if (lag := zeros[later] - zeros[earlier]) >= n_times:
            continue
        limit = _ROUNDING * np.fmax.reduce(np.abs(signals[[earlier, later]]), axis=(0, 2))
        with np.errstate(invalid="ignore"):
            difference = signals[earlier, :, lag:] - signals[later, :, : n_times - lag]
            difference = np.diff(difference, 2 if is_corrected else 0)
        if (np.abs(difference) > limit[:, np.newaxis]).any():
            return False
    return True


def _breaks(epochs: Any) -> Ints:
    onsets = [each["onset"] for each in epochs.annotations or () if is_break(each["description"])]
    return np.unique(samples_after(np.array(onsets) * epochs.info["sfreq"]))
