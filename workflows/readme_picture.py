"""Draw the README's picture: a simulated N400 effect, fitted and tested on a whole head.

Run it as `python -m workflows.readme_picture docs/result.png`. It needs the extra `mne`.
"""

import argparse
from pathlib import Path
from tempfile import TemporaryDirectory

import matplotlib.pyplot as plt
import mne
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

import mssm_dist as md

MONTAGE = "biosemi32"
N_SUBJECTS, N_TRIALS = 20, 30
TIMES = np.arange(0, 801, 10)
FORMULA = """eeg ~ prime + s(time_ms, by=prime, k=20)
    + s(time_ms, subject, bs="fs", m=1) + s(time_ms, series, bs="fs", m=1)"""


def peak(centre: float, width: float) -> np.ndarray:
    return np.exp(-0.5 * ((TIMES - centre) / width) ** 2)


def simulate(positions: dict[str, np.ndarray]) -> pd.DataFrame:
    """A wide table in which unrelated primes deepen a centro-parietal N400."""
    random, n_series = np.random.default_rng(0), N_SUBJECTS * N_TRIALS
    subject, unrelated = np.arange(n_series) // N_TRIALS, np.arange(n_series) % 2
    prime = np.where(unrelated, "unrelated", "related")
    trials = pd.DataFrame({"subject": subject, "trial": np.arange(n_series), "prime": prime})
    rows = trials.merge(pd.DataFrame({"time_ms": TIMES}), how="cross")
    cosines = np.cos(np.outer(np.arange(8), np.pi * TIMES / TIMES[-1])) / np.arange(2, 10)[:, None]
    focus = (positions["Cz"] + positions["Pz"]) / 2
    for channel, position in positions.items():
        gain = np.exp(-0.5 * (np.linalg.norm(position - focus) / 0.06) ** 2)
        mean = 5 * peak(210, 45) - 3 * peak(100, 35) + 4 * peak(640, 100)
        mean = mean - np.outer(1 + 5 * gain * unrelated, peak(400, 70))
        drift = 5 * random.normal(size=(n_series, 8)) + random.normal(size=(N_SUBJECTS, 8))[subject]
        rows[channel] = (mean + drift @ cosines + 4 * random.normal(size=mean.shape)).ravel()
    return rows


def draw(results: md.Results, test: xr.Dataset) -> Figure:
    figure, (curves, head, scalp) = plt.subplots(
        1, 3, figsize=(12, 3.8), width_ratios=[1, 1, 1], layout="constrained"
    )
    md.plot.curves(results["Pz"], by="prime", ax=curves)
    front_to_back = np.argsort(-results.positions[:, 1])
    md.plot.channel_time(test.isel(channel=front_to_back), ax=head)
    md.plot.scalp(test, results.positions, at=[400], ax=scalp)
    curves.set(title="Fitted curves at Pz", xlabel="Time (ms)", ylabel="Amplitude (µV)")
    head.set(title="Unrelated − related", xlabel="Time (ms)")
    head.tick_params(axis="y", labelsize=6)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("picture", type=Path)
    picture = parser.parse_args().picture
    positions = mne.channels.make_standard_montage(MONTAGE).get_positions()["ch_pos"]
    with TemporaryDirectory() as folder:
        study, output = Path(folder, "study.zarr"), Path(folder, "fits.zarr")
        columns = {"series": ["subject", "trial"], "time": "time_ms", "channels": list(positions)}
        md.import_study(simulate(positions), study, factors=["subject"], montage=MONTAGE, **columns)
        results = md.Job(study=study, output=output, formula=FORMULA).run()
        unrelated = pd.DataFrame({"prime": "unrelated", "time_ms": TIMES})
        test = results.test_difference(unrelated, unrelated.assign(prime="related"), over="subject")
        draw(results, test).savefig(picture, dpi=115)


if __name__ == "__main__":
    main()
