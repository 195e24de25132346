"""Data sets that lack the effect that is tested, for the whole-head test."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from numpy.random import Generator

import mssm_dist as md

UCI_CHANNELS = ["FZ", "CZ", "PZ", "OZ"]
MUSE_CHANNELS = ["TP9", "AF7", "AF8", "TP10"]
LCF_CHANNELS = ["Fz", "Cz", "Pz", "Oz"]
_UCI_TRIALS, _MUSE_TRIALS, _MUSE_LIMIT = 4, 240, 100
_N_TIMES, _N_CHANNELS, _N_ITEMS = 16, 3, 30


@dataclass(frozen=True)
class Sample:
    """`table` is sorted by series and time, and `signal` has a column for each channel."""

    table: pd.DataFrame
    signal: np.ndarray

    def with_effect(self, size: float, width: float) -> "Sample":
        """A bump in condition "a", in the middle of the epoch, at all channels but the first.

        Its standard deviation is the share `width` of the epoch.
        """
        time = self.table["time"].to_numpy()
        bump = np.exp(-0.5 * ((time - time.mean()) / (width * np.ptp(time))) ** 2)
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
    """`term` is tested. `effect` is the size of the effect that is planted for power, if any is."""

    draw: Callable[[Generator], Sample]
    formula: str
    over: str = "subject"
    family: str = "gaussian"
    effect: float = 0.0
    term: str = "condition"
    joint: bool = False
    width: float = 0.1
    ar1: str | None = None


def _formula(k: int, *factors: str, fixed: str = "condition") -> str:
    curves = "".join(f' + s(time, {name}, bs="fs", m=1, k={k // 2})' for name in factors)
    return f"eeg ~ {fixed} + s(time, by={fixed}, k={k}){curves}"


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


def _muse_within(folder: Path) -> Case:
    """All trials that have no artefact, of recordings that differ much in their number."""
    frame = pd.read_csv(folder / "muse_n170_wide.csv.gz")
    trials = frame.groupby(["recording", "trial"])[MUSE_CHANNELS]
    frame = frame[(trials.transform("max") - trials.transform("min")).max(axis=1) < _MUSE_LIMIT]
    sample = _as_sample(frame, ["recording", "trial"], MUSE_CHANNELS)
    draw = partial(_within, sample, "recording", 0.5)
    return Case(draw, _formula(16, "recording", "series"), "recording", effect=0.45)


def _lcf_within(folder: Path) -> Case:
    frame = pd.read_csv(folder / "lcf_words_wide.csv.gz")
    frame = frame.rename(columns={"Subject": "subject", "Time": "time_ms"})
    draw = partial(_within, _as_sample(frame, ["subject", "Item"], LCF_CHANNELS), "subject", 0.5)
    return Case(draw, _formula(16, "subject", "series"), effect=0.6)


def as_suggested(case: Case) -> Case:
    """With the model that `predictors=["condition"]` gives these trials."""
    sample = case.draw(np.random.default_rng(0))
    with TemporaryDirectory() as folder:
        study, table = Path(folder) / "study.zarr", sample.table.assign(Cz=sample.signal[:, 0])
        table = table.rename(columns={"series": "trial"})
        md.import_study(table, study, series="trial", time="time", channels=["Cz"])
        formula = md.suggest_formula(study, ["condition"], subject=case.over)
    return replace(case, formula=formula, ar1="estimate")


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


def latin_square(random: Generator) -> Sample:
    """Twelve subjects see each item in one condition. Subjects and items differ in the effect."""
    subject, item = np.divmod(np.arange(12 * _N_ITEMS), _N_ITEMS)
    is_b = (subject + item) % 2 == 0
    curves = _curves(random, subject) + 0.3 * _curves(random, item)
    curves += 0.3 * (_curves(random, 2 * subject + is_b) + _curves(random, 2 * item + is_b))
    return _simulated(random, {"subject": subject, "item": item}, curves).labelled(is_b, "series")


def _bump(sizes: np.ndarray) -> np.ndarray:
    """A real effect, which is not the one that is tested."""
    return sizes[:, None, None] * np.exp(-20 * (np.linspace(0, 1, _N_TIMES)[:, None] - 0.6) ** 2)


def _unequal(n_subjects: int, n_cells: int) -> tuple[np.ndarray, np.ndarray]:
    """Each trial's subject and cell. The first cell has twice the trials, and subjects differ."""
    subject = np.arange(n_subjects).repeat((n_cells + 1) * (1 + np.arange(n_subjects) % 3))
    return subject, np.arange(len(subject)) % (n_cells + 1) % n_cells


def interaction(random: Generator) -> Sample:
    """2 × 2 within 12 subjects, with both main effects."""
    subject, cell = _unequal(12, 4)
    curves = _curves(random, subject) + 0.7 * _curves(random, 4 * subject + cell)
    trials = {"subject": subject, "condition": cell // 2, "other": cell % 2}
    return _simulated(random, trials, curves + _bump(2 * (cell // 2) + cell % 2))


def three_levels(random: Generator) -> Sample:
    """Within 12 subjects, who differ most in the last level, so that sphericity fails."""
    subject, cell = _unequal(12, 3)
    own = _curves(random, 3 * subject + cell) * np.where(cell == 2, 1.2, 0.4)[:, None, None]
    trials = {"subject": subject, "condition": cell}
    return _simulated(random, trials, _curves(random, subject) + own)


def covariate(random: Generator) -> Sample:
    """A skewed covariate of the trials, in whose slope 12 subjects differ around zero."""
    subject, cell = _unequal(12, 4)
    w = np.random.default_rng(0).gamma(3, 0.6, len(subject))
    curves = _curves(random, subject) + 0.5 * w[:, None, None] * _curves(random, subject)
    trials = {"subject": subject, "condition": cell % 2}
    sample = _simulated(random, trials, curves + _bump(2 * (cell % 2)))
    return replace(sample, table=sample.table.assign(w=w.repeat(_N_TIMES)))


def mixed(random: Generator) -> Sample:
    """Groups of 10 and 6 × two conditions, with both main effects. The smaller varies more."""
    subject, cell = _unequal(16, 2)
    group = (subject >= 10).astype(int)
    own = _curves(random, 2 * subject + cell) * (0.5 + 0.5 * group)[:, None, None]
    trials = {"subject": subject, "condition": cell, "group": group}
    return _simulated(random, trials, _curves(random, subject) + own + _bump(2 * cell + group))


def counts(random: Generator) -> Sample:
    sample = groups(8, 6, 1.0, random)
    return replace(sample, signal=random.poisson(np.exp(sample.signal[:, :1] / 4)).astype(float))


_NESTED = _formula(10, "subject", "series")
SIMULATED = {
    "groups_14_6": Case(partial(groups, 14, 6, 2.0), _NESTED),
    "groups_4_4": Case(partial(groups, 4, 4, 1.0), _NESTED),
    "repeated": Case(partial(repeated, 12), _NESTED),
    "items": Case(items, _formula(10, "subject", "item", "series")),
    "latin_square": Case(latin_square, _formula(10, "subject", "item", "series")),
    "interaction": Case(
        interaction,
        _formula(10, "subject", "series", fixed="interaction(condition, other)"),
        term="condition:other",
    ),
    "three_levels": Case(three_levels, _NESTED, joint=True),
    "covariate": Case(covariate, _NESTED + " + s(time, by=w, k=10)", term="w"),
    "mixed": Case(
        mixed,
        _formula(10, "subject", "series", fixed="interaction(group, condition)"),
        term="group:condition",
    ),
    "counts": Case(counts, _formula(10, "subject"), family="poisson"),
}
ON_EEG: dict[str, Callable[[Path], Case]] = {
    "uci_10_10": partial(_uci, _swapped, 10, 8.0),
    "uci_14_6": partial(_uci, _swapped, 6, 0.0),
    "uci_within": partial(_uci, _within, 0.5, 5.0),
    "lcf_within": _lcf_within,
    "muse_within": _muse_within,
    "muse_trials": partial(_muse, _within, 0.3, "series"),
    "muse_between": partial(_muse, _between, 6, "recording"),
}
