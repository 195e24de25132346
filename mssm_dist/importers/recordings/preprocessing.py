"""Subtract a trial's baseline, resample it and crop it, in that order."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from numbers import Real
from typing import TypeAlias

import numpy as np
from scipy import sparse, special

from mssm_dist.arrays import Floats
from mssm_dist.errors import InputError
from mssm_dist.importers.recordings.recording import TOLERANCE

Window: TypeAlias = Sequence[float | None]
"""From and to in milliseconds, both included. None is the trial's own end."""

# The filter of scipy.signal.resample_poly: a sinc with ten lobes a side, under a Kaiser window.
_LOBES = 10
_KAISER = 5.0
# A lower limit for rejection must be in volts, as MNE would take it.
_LEAST_LIMIT = 0.1


@dataclass(frozen=True)
class Trial:
    """Sample i of `signal`, shape (n_channels, n_times), is at (start + i) / rate seconds."""

    signal: Floats
    start: float
    rate: float

    def part(self, window: Window) -> slice:
        low, high = (None if ms is None else ms * self.rate / 1000 - self.start for ms in window)
        first = 0 if low is None else max(0, math.ceil(low - TOLERANCE))
        return slice(first, None if high is None else max(first, math.floor(high + TOLERANCE) + 1))


def times_ms(start: float, rate: float, n_times: int) -> Floats:
    return (start + np.arange(n_times)) * 1000 / rate


@dataclass(frozen=True)
class Preprocessing:
    baseline: Window | None = None
    resample: float | None = None
    crop: Window | None = None
    reject: float | None = None

    def __post_init__(self) -> None:
        for option, window in (("baseline", self.baseline), ("crop", self.crop)):
            if window is not None:
                _check_window(option, window)
        if self.resample is not None and not (_is_number(self.resample) and self.resample > 0):
            raise InputError(f"resample must be a rate in Hz, such as 100, not {self.resample!r}.")
        if self.reject is not None and not (
            _is_number(self.reject) and self.reject >= _LEAST_LIMIT
        ):
            raise InputError(
                f"reject must be a peak-to-peak limit in µV, such as 150, not {self.reject!r}."
            )

    def apply(self, trial: Trial, place: str) -> Trial:
        if self.baseline is not None:
            trial = _subtract_baseline(trial, self.baseline, place)
        if self.resample is not None and self.resample != trial.rate:
            trial = resampled(trial, self.resample, place)
        if self.crop is not None:
            _refuse_seconds("crop", self.crop)
            part = trial.part(self.crop)
            trial = Trial(trial.signal[:, part], trial.start + part.start, trial.rate)
        return trial

    def sentences(self) -> list[str]:
        understood = {
            f"Each trial's mean {_in_words(self.baseline)} is subtracted.": self.baseline,
            f"The trials are resampled to {self.resample or 0:g} Hz.": self.resample,
            f"The trials are cropped {_in_words(self.crop)}.": self.crop,
        }
        return [sentence for sentence, option in understood.items() if option is not None]


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def _check_window(option: str, window: Window) -> None:
    pair = isinstance(window, list | tuple | np.ndarray) and len(window) == 2
    ends = [end for end in window if end is not None] if pair else []
    if not pair or not all(map(_is_number, ends)) or ends != sorted(set(ends)):
        raise InputError(
            f"{option} must be two rising times in milliseconds, such as (-200, 0), with None "
            f"for the trial's own end. It is {window!r}."
        )


def check_epoch_window(option: str, window: Window) -> None:
    """Raise InputError unless this is a window in milliseconds with both of its ends."""
    pair = isinstance(window, list | tuple | np.ndarray) and len(window) == 2
    if not pair or not all(map(_is_number, window)) or np.diff(np.array(window))[0] <= 0:
        raise InputError(
            f"{option} must be two rising times in milliseconds, such as (-200, 800). "
            f"It is {window!r}."
        )
    _refuse_seconds(option, window)


def _in_words(window: Window | None) -> str:
    low, high = window if window is not None else (None, None)
    start = "the start" if low is None else f"{low:g} ms"
    end = "the end" if high is None else f"{high:g} ms"
    return f"from {start} to {end}"


def _refuse_seconds(option: str, window: Window) -> None:
    """Refuse a window within 5 ms of zero. It is probably in seconds, as MNE would take it."""
    if 0 < max((abs(end) for end in window if end is not None), default=0) <= 5:
        meant = tuple(None if end is None else round(end * 1000) for end in window)
        raise InputError(f"{option} is in milliseconds. For {tuple(window)} seconds, give {meant}.")


def _subtract_baseline(trial: Trial, window: Window, place: str) -> Trial:
    _refuse_seconds("baseline", window)
    times = times_ms(trial.start - 1, trial.rate, trial.signal.shape[1] + 2)
    inside = trial.signal[:, trial.part(window)]
    if not inside.size or any(
        not times[0] <= end <= times[-1] for end in window if end is not None
    ):
        raise InputError(
            f"The baseline {_in_words(window)} is not within {place}, which runs from "
            f"{times[1]:g} to {times[-2]:g} ms. Choose one that is."
        )
    mean = np.ma.masked_invalid(inside).mean(axis=1).filled(np.nan)
    return Trial(trial.signal - mean[:, np.newaxis], trial.start, trial.rate)


def resampled(trial: Trial, rate: float, place: str) -> Trial:
    """Resample at multiples of the new interval, so that all trials and files share times."""
    if rate > 4 * trial.rate:
        raise InputError(f"resample={rate:g} is far above the {trial.rate:g} Hz of {place}.")
    n_times = trial.signal.shape[1]
    start, weights = _interpolation(trial.start, n_times, trial.rate / rate)
    margin = (weights.shape[1] - n_times) // 2
    padded = np.pad(trial.signal.T, ((margin, margin), (0, 0)), "reflect", reflect_type="odd")
    return Trial((weights @ padded).T, start, rate)


def filter_margin(step: float) -> int:
    """How many old samples the filter reaches to each side, with `step` of them to a new one."""
    return math.ceil(_LOBES * max(step, 1)) + 1


@lru_cache(maxsize=8)
def _interpolation(start: float, n_times: int, step: float) -> tuple[int, sparse.csr_array]:
    """The first new sample, and each new one's weights on the old ones, padded at both ends.

    SciPy and MNE begin at the first old sample, and MNE also stretches the time to fit.
    """
    first = math.ceil((start - TOLERANCE) / step)
    last = math.floor((start + n_times - 1 + TOLERANCE) / step)
    places = np.arange(first, last + 1) * step - start
    width = max(step, 1)
    margin = filter_margin(step)
    taps = places.round().astype(int)[:, np.newaxis] + np.arange(-margin, margin + 1)
    lobes = (taps - places[:, np.newaxis]) / width
    taper = special.i0(_KAISER * np.sqrt(np.clip(1 - (lobes / _LOBES) ** 2, 0, None)))
    weights = np.sinc(lobes) * taper * (np.abs(lobes) < _LOBES)
    weights /= weights.sum(axis=1, keepdims=True)
    bounds = np.arange(len(places) + 1) * taps.shape[1]
    shape = (len(places), n_times + 2 * margin)
    return first, sparse.csr_array((weights.ravel(), taps.ravel() + margin, bounds), shape=shape)
