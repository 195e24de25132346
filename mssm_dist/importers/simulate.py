"""Simulate a lexical decision study of single-trial EEG, whose true curves are known.

Trials run from the stimulus to the response. Times are in milliseconds, the signal in microvolts.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mssm_dist.arrays import Floats, Ints
from mssm_dist.errors import InputError, listing
from mssm_dist.store.files import Location
from mssm_dist.store.study_format import EEG, MICROVOLTS, MILLISECONDS
from mssm_dist.store.study_writer import Block, StudyMetadata, write_study
from mssm_dist.terms.series import label_series

TYPES = ("pseudoword", "random", "word")
NOISE_SD = 5.0

_W_RANGES = np.array([[1.5, 5.5], [0.0, 3.5], [3.0, 7.0]])
_INTERVAL = 1000 / 256
_SHORTEST, _LONGEST = 300.0, 1600.0
# Standard deviations of the cosines that make up a trial's curve, from the constant upwards.
_TRIAL_SDS = 4.0 / (1 + np.arange(12) / 2)
_SUBJECT_SHARE = 0.5
_TRIALS_PER_BLOCK = 256
_SITES = """
    Cz Pz Fz Oz C3 C4 P3 P4 F3 F4 O1 O2 T7 T8 P7 P8 F7 F8 Fp1 Fp2 FCz CPz POz AFz Fpz Iz
    FC1 FC2 CP1 CP2 FC5 FC6 CP5 CP6 FC3 FC4 CP3 CP4 C1 C2 C5 C6 P1 P2 P5 P6 F1 F2 F5 F6
    AF3 AF4 AF7 AF8 PO3 PO4 PO7 PO8 FT7 FT8 TP7 TP8 P9 P10
"""


def simulate_study(
    path: Location,
    *,
    trials: int = 10948,
    channels: int = 64,
    subjects: int = 1,
    seed: int = 0,
    ar1: float = 0.0,
    jitter: bool = False,
    overwrite: bool = False,
    progress: Callable[[int, int], None] | None = None,
    positions: Floats | None = None,
) -> None:
    """Write a simulated study, without ever holding its signal in memory.

    The `trials` are shared out among the `subjects`. `ar1` is the correlation of the noise at
    neighbouring samples. `jitter` shifts each trial's times by its own fraction of a sample.
    `progress` is called with the number of trials done, and the number of all trials.
    """
    experiment = _Experiment(trials, channels, subjects, seed, ar1, jitter)
    metadata = replace(experiment.metadata, positions=positions)
    write_study(path, metadata, experiment.blocks(progress), overwrite=overwrite)


def simulate_frame(
    *,
    trials: int = 10948,
    channels: int = 64,
    subjects: int = 1,
    seed: int = 0,
    ar1: float = 0.0,
    jitter: bool = False,
) -> pd.DataFrame:
    """The data of `simulate_study` as a wide table, with a column for each channel."""
    experiment = _Experiment(trials, channels, subjects, seed, ar1, jitter)
    metadata, blocks = experiment.metadata, list(experiment.blocks())
    series_ids = np.repeat(np.arange(trials), metadata.lengths)
    columns = {name: values.take(series_ids) for name, values in metadata.per_series.items()}
    columns["time"] = np.concatenate([block.per_sample["time"] for block in blocks])
    signal = np.concatenate([block.signal for block in blocks])
    return pd.DataFrame(columns | dict(zip(metadata.channels, signal.T, strict=True)))


def true_curves(frame: pd.DataFrame, channel_index: int) -> Floats:
    """A channel's population mean at rows with the columns `type`, `time` and `w`."""
    types = pd.Index(TYPES).get_indexer(frame["type"].astype(object))
    if (types < 0).any():
        unknown = frame["type"].iloc[int(types.argmin())]
        raise InputError(f"The simulated types are {listing(TYPES)}, and not {unknown!r}.")
    sources = _sources(types, frame["time"].to_numpy(float), frame["w"].to_numpy(float))
    return _gains(np.array([channel_index]))[0] @ sources


def _sources(types: Ints, time: Floats, w: Floats) -> Floats:
    """Five components of the event-related potential, shape (5, rows)."""

    def peak(centre: float | Floats, width: float) -> Floats:
        return np.exp(-0.5 * ((time - centre) / width) ** 2)

    low, high = _W_RANGES[types].T
    familiarity = (2 * w - low - high) / (high - low)
    n400 = np.array([-7.0, -2.0, -4.0])[types] + np.array([-1.5, -0.5, 2.5])[types] * familiarity
    late = np.array([3.0, 6.0, 5.0])[types] + np.sin(2 * familiarity)
    return np.stack(
        [
            -3.0 * peak(110, 65),
            np.array([5.0, 3.5, 5.5])[types] * peak(230, 70),
            n400 * peak(420, 90),
            late * peak(np.array([760.0, 620.0, 680.0])[types], 150),
            np.array([-1.0, 0.5, 1.5])[types] * time / _LONGEST + 0.5 * familiarity,
        ]
    )


def _gains(channel_indices: Ints) -> Floats:
    """How strongly each channel sees each source, shape (channels, 5). Cz sees all in full."""
    # Irrational frequencies give every channel a mixture of its own.
    return 0.6 + 0.4 * np.cos(np.outer(channel_indices, np.sqrt([2, 3, 5, 7, 11]) / 2))


@dataclass
class _Experiment:
    """The trials of one simulated study, whose samples are drawn a block at a time."""

    trials: int
    channels: int
    subjects: int
    seed: int
    ar1: float
    jitter: bool

    def __post_init__(self) -> None:
        require_settings(self, trials=1, channels=1, subjects=1, seed=0)
        if self.subjects > self.trials:
            raise InputError(
                f"{self.subjects} subjects need at least as many trials, not {self.trials}: "
                "trials counts those of all subjects together."
            )
        self._draw_trials()

    def _draw_trials(self) -> None:
        trials, random = self.trials, self._random(0)
        self._subject = np.arange(trials) * self.subjects // trials
        self._type = random.permutation(np.arange(trials) % len(TYPES))
        self._w = random.uniform(*_W_RANGES[self._type].T)
        response = np.minimum(_SHORTEST + random.gamma(2.5, 142.0, trials), _LONGEST)
        self._lengths = (response // _INTERVAL).astype(np.int64) + 1
        self._onset = random.uniform(0, _INTERVAL, trials) * bool(self.jitter)
        shape = (self.subjects, self.channels, len(_TRIAL_SDS))
        share = _SUBJECT_SHARE if self.subjects > 1 else 0.0
        self._subject_curves = share * _TRIAL_SDS * random.standard_normal(shape)

    def _random(self, *stream: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=stream))

    @property
    def metadata(self) -> StudyMetadata:
        subjects = numbered("s", self.subjects)
        first_trial = np.searchsorted(self._subject, self._subject)
        per_series = {
            "subject": pd.Categorical.from_codes(self._subject, subjects),
            "trial": np.arange(self.trials) - first_trial + 1,
            "type": pd.Categorical.from_codes(self._type, TYPES),
            "w": self._w,
        }
        keys = ("subject", "trial")
        return StudyMetadata(
            series_keys=keys,
            time="time",
            channels=channel_names(self.channels),
            labels=list(label_series(pd.DataFrame(per_series), keys).categories),
            lengths=self._lengths,
            per_series=per_series,
            units={EEG: MICROVOLTS, "time": MILLISECONDS},
        )

    def blocks(self, progress: Callable[[int, int], None] | None = None) -> Iterator[Block]:
        for start in range(0, self.trials, _TRIALS_PER_BLOCK):
            stop = min(self.trials, start + _TRIALS_PER_BLOCK)
            yield self._block(np.arange(start, stop), self._random(1, start))
            if progress:
                progress(stop, self.trials)

    def _block(self, trials: Ints, random: np.random.Generator) -> Block:
        n_channels, lengths = self.channels, self._lengths[trials]
        starts = np.cumsum(lengths) - lengths
        series_ids = np.repeat(trials, lengths)
        position = np.arange(len(series_ids)) - np.repeat(starts, lengths)
        time = self._onset[series_ids] + position * _INTERVAL

        signal = random.standard_normal((n_channels, len(time)), dtype=np.float32)
        if self.ar1:
            correlate(signal, starts, lengths, self.ar1)
        signal *= NOISE_SD
        sources = _sources(self._type[series_ids], time, self._w[series_ids]).astype(np.float32)
        signal += _gains(np.arange(n_channels)).astype(np.float32) @ sources

        curves = _TRIAL_SDS * random.standard_normal((len(trials), n_channels, len(_TRIAL_SDS)))
        curves = (curves + self._subject_curves[self._subject[trials]]).astype(np.float32)
        phases = np.outer(np.arange(len(_TRIAL_SDS)), time * np.pi / _LONGEST)
        cosines = np.cos(phases.astype(np.float32))
        for curve, start, stop in zip(curves, starts, starts + lengths, strict=True):
            signal[:, start:stop] += curve @ cosines[:, start:stop]
        return Block({"time": time}, signal.T)


def require_settings(settings: Any, **least: int) -> None:
    for name, lowest in least.items():
        value = getattr(settings, name)
        if not isinstance(value, int | np.integer) or value < lowest:
            raise InputError(f"{name} must be a whole number from {lowest} up, not {value!r}.")
    if not -1 < settings.ar1 < 1:
        raise InputError(f"ar1 must lie strictly between -1 and 1, not {settings.ar1!r}.")


def numbered(prefix: str, count: int) -> list[str]:
    return [f"{prefix}{number + 1:0{max(2, len(str(count)))}}" for number in range(count)]


def channel_names(count: int) -> tuple[str, ...]:
    sites = _SITES.split()
    return (*sites[:count], *(f"E{index + 1}" for index in range(len(sites), count)))


def correlate(noise: Floats, starts: Ints, lengths: Ints, ar1: float) -> None:
    """Turn white noise, shape (channels, rows), into AR(1) noise of equal variance per trial."""
    by_row = np.ascontiguousarray(noise.T)
    innovation = (1 - ar1**2) ** 0.5
    for position in range(1, int(lengths.max())):
        rows = starts[lengths > position] + position
        by_row[rows] = ar1 * by_row[rows - 1] + innovation * by_row[rows]
    noise[:] = by_row.T
