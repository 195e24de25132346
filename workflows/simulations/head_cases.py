"""Data sets in which the conditions "a" and "b" do not differ, for the whole-head test."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.random import Generator

UCI_CHANNELS = ["FZ", "CZ", "PZ", "OZ"]
MUSE_CHANNELS = ["TP9", "AF7", "AF8", "TP10"]
_UCI_TRIALS, _MUSE_TRIALS = 4, 240
_N_TIMES, _N_CHANNELS, _N_ITEMS = 16, 3, 30


@dataclass(frozen=True)
class Sample:
    """`table` is sorted by series and time, and `signal` has a column for each channel."""

    table: pd.DataFrame
    signal: np.ndarray

    def with_effect(self, size: float) -> "Sample":
        """A bump in condition "a", in the middle of the epoch, at all channels but the first."""
        time = self.table["time"].to_numpy()
        bump = np.exp(-0.5 * ((time - time.mean()) / (0.1 * np.ptp(time))) ** 2)
        effect = size * bump * (self.table["condition"] == "a").to_numpy()
        gains = np.arange(self.signal.shape[1]) > 0
        return replace(self, signal=self.signal + np.outer(effect, gains))

    def labelled(self, is_b: np.ndarray, by: str) -> "Sample":
        """`is_b` has a value for each level of the factor `by`."""
        codes = is_b.astype(int)[self.table[by].cat.codes]
        condition = pd.Categorical.from_codes(codes, ["a", "b"])
        return replace(self, table=self.table.assign(condition=condition))


@dataclass(frozen=True)
class Case:
    """`effect` is the size of the effect that is planted for power, if any is."""

    draw: Callable[[Generator], Sample]
    formula: str
    over: str = "subject"
    family: str = "gaussian"
    effect: float = 0.0


def _formula(k: int, *factors: str) -> str:
    curves = "".join(f' + s(time, {name}, bs="fs", m=1, k={k // 2})' for name in factors)
    return f"eeg ~ condition + s(time, by=condition, k={k}){curves}"


def _between(sample: Sample, by: str, n_b: int, random: Generator) -> Sample:
    return sample.labelled(random.permutation(sample.table[by].nunique()) < n_b, by)


def _swapped(sample: Sample, by: str, n_b: int, random: Generator) -> Sample:
    """As `_between`, for levels of equal size that follow each other. The labels can then stay."""
    levels = sample.signal.reshape(sample.table[by].nunique(), -1)
    table = sample.labelled(np.arange(len(levels)) < n_b, by).table
    return Sample(table, random.permutation(levels).reshape(sample.signal.shape))


def _within(sample: Sample, by: str, share_b: float, random: Generator) -> Sample:
    """The labels stay, and the trials of each level of `by` change places."""
    owners = sample.table.drop_duplicates("series")[by].cat.codes
    is_b = owners.groupby(owners).rank(method="first", pct=True).to_numpy() <= share_b
    trials = sample.signal.reshape(len(owners), -1)
    moved = np.empty_like(trials)
    moved[np.argsort(owners.to_numpy())] = trials[np.lexsort((random.random(len(owners)), owners))]
    return Sample(sample.labelled(is_b, "series").table, moved.reshape(sample.signal.shape))


def _as_sample(frame: pd.DataFrame, keys: list[str], channels: list[str]) -> Sample:
    frame = frame.assign(series=frame.groupby(keys).ngroup()).sort_values(["series", "time_ms"])
    factors = frame.filter(["series", "subject", "recording"]).astype("category")
    table = factors.assign(time=frame["time_ms"]).reset_index(drop=True)
    return Sample(table, frame[channels].to_numpy(dtype=float))


def _uci(relabel: Callable[..., Sample], amount: float, effect: float, folder: Path) -> Case:
    frame = pd.read_csv(folder / "uci_small_wide.csv.gz")
    frame = frame[frame.groupby(["subject", "time_ms"]).cumcount() < _UCI_TRIALS]
    draw = partial(
        relabel, _as_sample(frame, ["subject", "epoch"], UCI_CHANNELS), "subject", amount
    )
    return Case(draw, _formula(16, "subject", "series"), effect=effect)


def _muse(relabel: Callable[..., Sample], amount: float, over: str, folder: Path) -> Case:
    """On a random part of the trials, with their artefacts."""
    frame = pd.read_csv(folder / "muse_n170_wide.csv.gz")
    trials = frame.groupby(["recording", "trial"]).ngroup()
    frame = frame[np.random.default_rng(0).permutation(trials.max() + 1)[trials] < _MUSE_TRIALS]
    sample = _as_sample(frame, ["recording", "trial"], MUSE_CHANNELS)
    return Case(
        partial(relabel, sample, "recording", amount), _formula(12, "recording", "series"), over
    )


def _curves(random: Generator, codes: np.ndarray) -> np.ndarray:
    """A random curve for each code, correlated between channels: (series, time, channel)."""
    cosines = np.cos(np.pi * np.outer(np.linspace(0, 1, _N_TIMES), range(5))) / np.arange(1, 6)
    weights = random.standard_normal((codes.max() + 1, 5, _N_CHANNELS + 1))
    return (cosines @ (weights[..., 1:] + weights[..., :1]) / np.sqrt(2))[codes]


def _simulated(random: Generator, trials: dict[str, np.ndarray], curves: np.ndarray) -> Sample:
    """Adds a peak that both conditions share, a curve for each trial, and noise."""
    series, time = np.arange(len(curves)), np.linspace(0, 1, _N_TIMES)
    signal = curves + _curves(random, series) + random.standard_normal(curves.shape)
    signal += 5 * np.exp(-50 * (time[:, None] - 0.3) ** 2)
    table = pd.DataFrame(trials | {"series": series}).astype("category")
    table = table.iloc[series.repeat(_N_TIMES)].assign(time=np.tile(time, len(series)))
    return Sample(table.reset_index(drop=True), signal.reshape(-1, _N_CHANNELS))


def groups(n_a: int, n_b: int, spread_b: float, random: Generator) -> Sample:
    """Subjects in two groups. Those of "b" differ `spread_b` times as much from each other."""
    subject = np.arange(n_a + n_b).repeat(3)
    is_b = subject >= n_a
    curves = _curves(random, subject) * np.where(is_b, spread_b, 1)[:, None, None]
    return _simulated(random, {"subject": subject}, curves).labelled(is_b, "series")


def repeated(n_subjects: int, random: Generator) -> Sample:
    """Subjects with 3 to 12 trials, a third in "b", and differences of their own around zero."""
    subject = np.arange(n_subjects).repeat(3 * (1 + np.arange(n_subjects) % 4))
    is_b = np.arange(len(subject)) % 3 == 0
    curves = _curves(random, subject) + 0.7 * _curves(random, 2 * subject + is_b)
    return _simulated(random, {"subject": subject}, curves).labelled(is_b, "series")


def items(random: Generator) -> Sample:
    """Eight subjects see the same items, half of which are in each condition."""
    subject, item = np.divmod(np.arange(8 * _N_ITEMS), _N_ITEMS)
    curves = _curves(random, subject) + 0.3 * _curves(random, item)
    sample = _simulated(random, {"subject": subject, "item": item}, curves)
    return sample.labelled(np.arange(_N_ITEMS) % 2 == 0, "item")


def counts(random: Generator) -> Sample:
    sample = groups(8, 6, 1.0, random)
    return replace(sample, signal=random.poisson(np.exp(sample.signal[:, :1] / 4)).astype(float))


_NESTED = _formula(10, "subject", "series")
SIMULATED = {
    "groups_14_6": Case(partial(groups, 14, 6, 2.0), _NESTED),
    "groups_4_4": Case(partial(groups, 4, 4, 1.0), _NESTED),
    "repeated": Case(partial(repeated, 12), _NESTED),
    "items": Case(items, _formula(10, "subject", "item", "series")),
    "counts": Case(counts, _formula(10, "subject"), family="poisson"),
}
ON_EEG: dict[str, Callable[[Path], Case]] = {
    "uci_10_10": partial(_uci, _swapped, 10, 8.0),
    "uci_14_6": partial(_uci, _swapped, 6, 0.0),
    "uci_within": partial(_uci, _within, 0.5, 5.0),
    "muse_trials": partial(_muse, _within, 0.3, "series"),
    "muse_between": partial(_muse, _between, 6, "recording"),
}
