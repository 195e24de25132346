"""What the manual's examples take for granted, small and simulated, under the pages' names."""

import mne
import numpy as np
import pandas as pd

import mssm_dist as md
from mssm_dist.importers.simulate_continuous import RATE, ContinuousStudy
from tests.importers.recordings import makers

CHANNELS = ["Fz", "Cz", "Pz"]
TIMES = np.linspace(0, 800, 21)
FORMULA = 'eeg ~ type + s(time, by=type) + s(time, subject, bs="fs", m=1, k=5)'


def samples():
    """Eight subjects with six trials each, and a column for all that some example models."""
    random, n = np.random.default_rng(0), 48
    trials = pd.DataFrame(
        {
            "subject": np.repeat(list("abcdefgh"), 6),
            "trial": np.arange(n),
            "type": np.resize(["word", "pseudoword"], n),
            "item": random.choice(list("uvwxyz"), n),
            "w": random.uniform(2, 6, n),
        }
    )
    rows = trials.merge(pd.DataFrame({"time": TIMES}), how="cross")
    wave = np.sin(rows["time"] / 150)
    for name in CHANNELS:
        own = random.normal(size=n)[rows["trial"]] + random.normal(size=8)[rows["trial"] // 6]
        rows[name] = wave * (own + 4 * (rows["type"] == "word")) + random.normal(size=len(rows))
    return rows


def behaviour(n):
    random = np.random.default_rng(1)
    frequency, minutes = random.uniform(0, 1, n), random.uniform(1, 3, n)
    return {
        "frequency": frequency,
        "correct": random.random(n) < 0.6 + 0.3 * frequency,
        "rt": random.gamma(20, 30 - 10 * frequency),
        "responded": random.random(n) < 0.9,
        "block": random.integers(12, size=n),
        "minutes": minutes,
        "blinks": random.negative_binomial(3, 1 / (1 + minutes)),
    }


def write_continuous(folder):
    simulated = ContinuousStudy(subjects=6, trials=20, channels=len(CHANNELS))
    for subject in range(simulated.subjects):
        events, info = simulated.events_of(subject), mne.create_info(CHANNELS, RATE, "eeg")
        stimuli = "stimulus/" + events["condition"].astype(str)
        names = stimuli.where(events["event"] == "stimulus", "response").tolist()
        raw = mne.io.RawArray(1e-6 * simulated.signal(subject), info, verbose="error")
        raw.set_annotations(mne.Annotations(events["sample"] / RATE, 0, names))
        raw.save(folder / f"sub-0{subject + 1}_raw.fif", verbose="error")


def write_sources(folder):
    """The files that the examples import."""
    write_continuous(folder)
    wide = samples().rename(columns={"time": "time_ms", "Fz": "FP1", "Cz": "CZ", "Pz": "CPZ"})
    wide.to_csv(folder / "epochs.csv.gz", index=False)
    long = samples().rename(columns={"trial": "epoch"}).melt(["epoch", "time"], CHANNELS)
    long.set_axis(["epoch", "time_ms", "channel", "eeg"], axis=1).to_csv(folder / "long.csv")
    long.set_axis(["epoch", "time", "electrode", "amplitude"], axis=1).to_csv(
        folder / "eegutils.csv"
    )
    for subject in (1, 2):
        signal = makers.microvolts(n_trials=4, seed=subject)
        recorded = makers.epochs(signal).set_montage(makers.STANDARD)
        recorded.save(folder / f"sub-0{subject}-epo.fif", verbose="error")
        makers.eeglab(folder / f"sub-0{subject}.set", signal)
    answers = pd.MultiIndex.from_product([[1, 2], [1, 2, 3, 4]], names=["subject", "epoch"])
    pd.DataFrame({"rt": 150}, answers).to_csv(folder / "behaviour.csv")


def write_stores(folder, client):
    """`study.zarr`, and `fits.zarr` and `small.zarr` with two models of it."""
    study = folder / "study.zarr"
    options = {"channels": CHANNELS, "montage": makers.STANDARD}
    md.import_study(samples(), study, series=["subject", "trial"], time="time", **options)
    for output, formula in {"fits.zarr": FORMULA, "small.zarr": "eeg ~ s(time)"}.items():
        md.Job(study=study, output=folder / output, formula=formula).run(client=client)


def names(stores):
    """The variables that a page may use without defining them."""
    results, small = (md.open_results(stores / name) for name in ("fits.zarr", "small.zarr"))
    rows = samples()
    return {
        "md": md,
        "np": np,
        "pd": pd,
        "data": rows.assign(eeg=rows["Cz"], **behaviour(len(rows))),
        "epochs": makers.epochs(),
        "words": pd.DataFrame({"frequency": [0.2, 0.8], "trial": 10}),
        "results": results,
        "results_large": results,
        "results_small": small,
        "model": results["Cz"],
        "large": results["Cz"],
        "small": small["Cz"],
    }
