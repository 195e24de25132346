"""Simulate continuous recordings in which the waves of a stimulus and a response overlap.

The condition may change the stimulus' wave, delay the response, or both. Each subject has a random
curve for each kind of event. Times are in milliseconds, the signal in microvolts.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from mssm_dist.arrays import Floats, Ints
from mssm_dist.errors import InputError
from mssm_dist.importers.simulate import NOISE_SD, channel_names, numbered, require_settings
from mssm_dist.importers.simulate_crossed import head_positions, topography
from mssm_dist.store.files import Location
from mssm_dist.store.study_format import EEG, MICROVOLTS, MILLISECONDS, Placement
from mssm_dist.store.study_writer import Block, Places, StudyMetadata, write_study
from mssm_dist.terms.series import label_series

RATE = 100.0
WINDOWS = {"stimulus": (-200, 800), "response": (-400, 400)}
CONDITIONS = ("easy", "hard")

_STEP_MS = 10
_LAGS = {
    event: np.arange(low, high + 1, _STEP_MS) // _STEP_MS for event, (low, high) in WINDOWS.items()
}
# Each wave's site, amplitude, latency and width. All fade out within their event's window.
_WAVES = {
    "stimulus": (("Oz", 4.0, 100, 40), ("FCz", -3.0, 220, 50), ("Pz", 5.0, 400, 90)),
    "response": (("Cz", -4.0, -80, 70), ("CPz", 6.0, 110, 70)),
}
_EFFECT = ("Cz", 350, 70)
_N_HARMONICS = 6
_MARGIN = 100


@dataclass(frozen=True)
class ContinuousStudy:
    """`trials` counts those of each subject, and each trial has a stimulus and a response.

    In the hard condition, the stimulus' curve is higher by `effect` µV at Cz and 350 ms, and the
    response comes `delay` ms later. `subject_sd` is that of a subject curve's constant, and its
    harmonics fall as 1/f.
    """

    subjects: int = 20
    trials: int = 500
    channels: int = 64
    seed: int = 0
    ar1: float = 0.0
    effect: float = 2.0
    delay: float = 100.0
    subject_sd: float = 1.0

    def __post_init__(self) -> None:
        require_settings(self, subjects=1, trials=len(CONDITIONS), channels=1, seed=0)
        if not math.isfinite(self.effect):
            raise InputError(f"effect must be a number of µV, not {self.effect!r}.")
        if not 0 <= self.delay <= 10_000:
            raise InputError(f"delay must lie between 0 and 10,000 ms, not {self.delay!r}.")

    def write(
        self,
        path: Location,
        *,
        overwrite: bool = False,
        progress: Callable[[int, int], None] | None = None,
    ) -> None:
        """Write the study that an import of the recordings with `WINDOWS` would give."""
        events, keys = self.events, ("subject", "epoch")
        firsts, lengths = _firsts_and_lengths(events)
        stretches = events["subject"].cat.codes.to_numpy(np.int64)
        metadata = StudyMetadata(
            series_keys=keys,
            time="time_ms",
            channels=channel_names(self.channels),
            labels=list(label_series(events, keys).categories),
            lengths=lengths,
            per_series={name: column.values for name, column in events.items() if name != "sample"},
            positions=self.positions,
            units={EEG: MICROVOLTS} | dict.fromkeys(("time_ms", "rt_ms", "onset_ms"), MILLISECONDS),
            places=Places(Placement("event"), stretches, events["sample"].to_numpy() + firsts),
        )
        write_study(path, metadata, self._blocks(progress), overwrite=overwrite)

    @cached_property
    def events(self) -> pd.DataFrame:
        """A row for each series of the study. `sample` counts from 0 in the subject's signal."""
        random, shape = self._random(0), (self.subjects, self.trials)
        hard = random.permuted(np.broadcast_to(np.arange(self.trials) % 2, shape), axis=1)
        rt = np.round((250 + random.gamma(3, 60, shape) + self.delay * hard) / _STEP_MS).astype(int)
        pause = random.integers(300 // _STEP_MS, 700 // _STEP_MS, shape, endpoint=True)
        samples = _MARGIN + np.stack([pause, rt], axis=2).reshape(self.subjects, -1).cumsum(axis=1)
        subject, epoch = np.divmod(np.arange(samples.size), samples.shape[1])
        return pd.DataFrame(
            {
                "subject": pd.Categorical.from_codes(subject, numbered("s", self.subjects)),
                "epoch": epoch,
                "event": pd.Categorical.from_codes(epoch % 2, list(WINDOWS)),
                "trial": epoch // 2 + 1,
                "condition": pd.Categorical.from_codes(hard.repeat(2), CONDITIONS),
                "rt_ms": rt.repeat(2) * float(_STEP_MS),
                "onset_ms": samples.ravel() * float(_STEP_MS),
                "sample": samples.ravel(),
            }
        )

    def events_of(self, subject: int) -> pd.DataFrame:
        """The events of one subject, counted from 0."""
        return self.events.iloc[2 * self.trials * subject : 2 * self.trials * (subject + 1)]

    def signal(self, subject: int) -> Floats:
        """One subject's recording in µV at `RATE`, shape (n_channels, n_samples)."""
        random, events = self._random(1, subject), self.events_of(subject)
        samples, hard = events["sample"].to_numpy(), events["condition"].cat.codes.to_numpy()
        noise = random.standard_normal((samples[-1] + _MARGIN, self.channels))
        noise[1:] *= math.sqrt(1 - self.ar1**2)
        signal = lfilter([NOISE_SD], [1, -self.ar1], noise, axis=0)
        for index, (event, lags) in enumerate(_LAGS.items()):
            own = self._subject_curve(len(lags), random)
            curves = [(self.true_curve(event, condition) + own).T for condition in CONDITIONS]
            for first, code in zip(samples[index::2] + lags[0], hard[index::2], strict=True):
                signal[first : first + len(lags)] += curves[code]
        return signal.astype(np.float32).T

    @cached_property
    def positions(self) -> Floats:
        return head_positions(self.channels)

    @staticmethod
    def times(event: str) -> Floats:
        return _LAGS[event] * float(_STEP_MS)

    def true_curve(self, event: str, condition: str) -> Floats:
        """The population's response to one event alone, shape (n_channels, len(times(event)))."""
        waves = list(_WAVES[event])
        if event == "stimulus":
            waves.append((_EFFECT[0], self.effect * CONDITIONS.index(condition), *_EFFECT[1:]))
        curve = np.zeros((self.channels, len(_LAGS[event])))
        for site, amplitude, latency, width in waves:
            course = amplitude * np.exp(-0.5 * ((self.times(event) - latency) / width) ** 2)
            curve += np.outer(topography(self.positions, site, spread=0.9), course)
        return curve

    def _subject_curve(self, n_times: int, random: np.random.Generator) -> Floats:
        harmonics = np.arange(_N_HARMONICS)
        weights = random.standard_normal((self.channels, _N_HARMONICS)) / (harmonics + 1)
        return (
            self.subject_sd * weights @ np.cos(np.outer(harmonics, np.linspace(0, np.pi, n_times)))
        )

    def _blocks(self, progress: Callable[[int, int], None] | None) -> Iterator[Block]:
        lags = np.tile(np.concatenate(list(_LAGS.values())), self.trials)
        for subject in range(self.subjects):
            events = self.events_of(subject)
            samples = events["sample"].to_numpy().repeat(_firsts_and_lengths(events)[1]) + lags
            yield Block({"time_ms": lags * float(_STEP_MS)}, self.signal(subject).T[samples])
            if progress:
                progress(subject + 1, self.subjects)

    def _random(self, *stream: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=stream))


def _firsts_and_lengths(events: pd.DataFrame) -> tuple[Ints, Ints]:
    """Each epoch's first lag and its number of samples."""
    by_kind = np.array([(lags[0], len(lags)) for lags in _LAGS.values()])
    firsts, lengths = by_kind[events["event"].cat.codes.to_numpy()].T
    return firsts, lengths
