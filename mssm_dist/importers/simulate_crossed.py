"""Simulate a priming study with crossed subjects and items, whose true curves are known.

Every subject sees every item once, in one cell of a 2 × 2 Latin square. Subjects, subject × cell,
items and trials each have a random curve. Times are in milliseconds, the signal in microvolts.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from mssm_dist.arrays import Floats, slices
from mssm_dist.errors import InputError
from mssm_dist.importers.simulate import (
    NOISE_SD,
    channel_names,
    correlate,
    numbered,
    require_settings,
)
from mssm_dist.store.files import Location
from mssm_dist.store.study_format import EEG, MICROVOLTS, MILLISECONDS
from mssm_dist.store.study_writer import Block, StudyMetadata, write_study
from mssm_dist.terms.series import label_series

PRIMES, FREQUENCIES = ("related", "unrelated"), ("high", "low")
CELLS = tuple(f"{prime}_{frequency}" for prime in PRIMES for frequency in FREQUENCIES)
TIMES = np.arange(-100.0, 700.0, 8.0)

_REJECTED = 0.1
_N_HARMONICS = 12
# Of each random curve's constant. Its harmonics fall as 1/f.
_SDS = {"subject": 1.5, "subject_cell": 0.5, "item": 0.6, "trial": 4.0}
_HEAD_METRES = 0.095
_ROWS = {"Fp": 4, "AF": 3, "F": 2, "FC": 1, "FT": 1, "C": 0, "T": 0, "CP": -1, "TP": -1, "P": -2}
_ROWS |= {"PO": -3, "O": -4, "I": -5}
_TRIALS_PER_BLOCK = 512


@dataclass(frozen=True)
class CrossedStudy:
    """`missing` is the share of the kept trials that each channel lacks besides."""

    subjects: int = 32
    items: int = 240
    channels: int = 64
    seed: int = 0
    ar1: float = 0.0
    missing: float = 0.0

    def __post_init__(self) -> None:
        require_settings(self, subjects=2, items=len(CELLS), channels=1, seed=0)
        if not 0 <= self.missing < 1:
            raise InputError(f"missing must be a share from 0 to below 1, not {self.missing!r}.")

    def write(
        self,
        path: Location,
        *,
        overwrite: bool = False,
        progress: Callable[[int, int], None] | None = None,
    ) -> None:
        trials, keys = self._trials, ("subject", "trial")
        metadata = StudyMetadata(
            series_keys=keys,
            time="time",
            channels=channel_names(self.channels),
            labels=list(label_series(trials, keys).categories),
            lengths=np.full(len(trials), len(TIMES)),
            per_series={name: column.values for name, column in trials.items()},
            units={EEG: MICROVOLTS, "time": MILLISECONDS},
            positions=self.positions,
        )
        write_study(path, metadata, self._blocks(progress), overwrite=overwrite)

    def frame(self) -> pd.DataFrame:
        """The same data as a wide table."""
        rows = self._trials.loc[self._trials.index.repeat(len(TIMES))].reset_index(drop=True)
        signal = np.concatenate([block.signal for block in self._blocks(None)])
        channels = dict(zip(channel_names(self.channels), signal.T, strict=True))
        return rows.assign(time=np.tile(TIMES, len(self._trials)), **channels)

    @cached_property
    def positions(self) -> Floats:
        return head_positions(self.channels)

    @cached_property
    def true_curves(self) -> Floats:
        """Shape (n_cells, n_channels, n_times). The prime acts broadly, and frequency near PO7."""

        def source(site: str, spread: float, latency: float, width: float) -> Floats:
            course = np.exp(-0.5 * ((TIMES - latency) / width) ** 2)
            return np.outer(topography(self.positions, site, spread), course)

        common = 4 * source("Oz", 0.7, 100, 30) + 5 * source("FCz", 0.9, 220, 45)
        common += 4 * source("Pz", 0.9, 580, 110)
        n400, early = source("CPz", 0.9, 400, 70), source("PO7", 0.25, 190, 35)
        return np.array(
            [common - (2 + 2 * a) * n400 - 1.5 * b * early for a in (0, 1) for b in (0, 1)]
        )

    @cached_property
    def _trials(self) -> pd.DataFrame:
        random = self._random(0)
        subject = np.repeat(np.arange(self.subjects), self.items)
        item = random.permuted(np.tile(np.arange(self.items), (self.subjects, 1)), axis=1).ravel()
        cell = (subject + item) % len(CELLS)
        table = pd.DataFrame(
            {
                "subject": pd.Categorical.from_codes(subject, numbered("s", self.subjects)),
                "trial": np.tile(np.arange(self.items) + 1, self.subjects),
                "item": pd.Categorical.from_codes(item, numbered("i", self.items)),
                "prime": pd.Categorical.from_codes(cell // 2, PRIMES),
                "frequency": pd.Categorical.from_codes(cell % 2, FREQUENCIES),
                "cell": pd.Categorical.from_codes(cell, CELLS),
            }
        )
        return table[random.random(len(table)) >= _REJECTED].reset_index(drop=True)

    def _blocks(self, progress: Callable[[int, int], None] | None) -> Iterator[Block]:
        codes = {name: self._trials[name].cat.codes.to_numpy(int) for name in ("subject", "item")}
        cell = self._trials["cell"].cat.codes.to_numpy(int)
        codes["subject_cell"] = len(CELLS) * codes["subject"] + cell
        random = self._random(1)
        effects = {name: self._curves(name, each.max() + 1, random) for name, each in codes.items()}
        cosines = np.cos(np.outer(np.arange(_N_HARMONICS), np.linspace(0, np.pi, len(TIMES))))
        for run in slices(len(cell), _TRIALS_PER_BLOCK):
            random, count = self._random(2, run.start), len(cell[run])
            noise = random.standard_normal((self.channels, count * len(TIMES)), dtype=np.float32)
            correlate(noise, len(TIMES) * np.arange(count), np.full(count, len(TIMES)), self.ar1)
            curves = self._curves("trial", count, random)
            curves += sum(effects[name][each[run]] for name, each in codes.items())
            signal = curves @ cosines + self.true_curves[cell[run]]
            signal[random.random(signal.shape[:2]) < self.missing] = np.nan
            signal = NOISE_SD * noise + signal.swapaxes(0, 1).reshape(noise.shape).astype(
                np.float32
            )
            yield Block({"time": np.tile(TIMES, count)}, signal.T)
            if progress:
                progress(run.stop, len(cell))

    def _curves(self, name: str, count: int, random: np.random.Generator) -> Floats:
        """The weights of the harmonics, which neighbouring channels share in part."""
        distances = np.linalg.norm(self.positions[:, None] - self.positions, axis=2) / _HEAD_METRES
        mixing = np.exp(-((distances / 0.4) ** 2))
        mixing /= np.linalg.norm(mixing, axis=1, keepdims=True)
        weights = mixing @ random.standard_normal((count, self.channels, _N_HARMONICS))
        return weights * _SDS[name] / np.arange(1, _N_HARMONICS + 1)

    def _random(self, *stream: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=stream))


def head_positions(n_channels: int) -> Floats:
    """The simulated channels' positions in metres, shape (n_channels, 3)."""
    places = [_place(name, index) for index, name in enumerate(channel_names(n_channels))]
    return _HEAD_METRES * np.array(places)


def topography(positions: Floats, site: str, spread: float) -> Floats:
    """How strongly each channel sees a source under `site`. `spread` is in radii of the head."""
    distances = np.linalg.norm(positions / _HEAD_METRES - _place(site, 0), axis=1)
    return np.exp(-0.5 * (distances / spread) ** 2)


def _place(name: str, index: int) -> Floats:
    """A site of the 10-10 system on the unit sphere. Other channels lie on a spiral."""
    row, column = re.findall(r"([A-Za-z]+?)(z|\d+)$", name)[0]
    if row not in _ROWS:
        point = 4.5 * np.sqrt(index * 0.7548777 % 1) * np.exp(2.399963j * index)
    elif column == "z":
        point = 1j * _ROWS[row]
    else:
        # In steps of 18° from the vertex, each row runs from the midline to the ring at 4 steps.
        ring = 4 * np.exp(1j * np.radians(18 * _ROWS[row]))
        share = 1 if abs(_ROWS[row]) == 4 else (int(column) + 1) // 2 / 4
        point = (1 - share) * 1j * _ROWS[row] + share * ring
        point = -point.conjugate() if int(column) % 2 else point
    polar, azimuth = np.radians(22.5 * abs(point)), np.angle(point)
    return np.array(
        [np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)]
    )
