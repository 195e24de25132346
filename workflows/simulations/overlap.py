"""Overlap correction against the truth: `python -m workflows.simulations.overlap`.

The hard condition delays the response by 100 ms. Each channel has noise and subjects' curves of
its own, and is tested alone as one data set.
"""

import argparse
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import mne
import numpy as np
import pandas as pd
from distributed import Client

import mssm_dist as md
from mssm_dist.arrays import Floats
from mssm_dist.importers.simulate_continuous import CONDITIONS, RATE, WINDOWS, ContinuousStudy
from mssm_dist.jobs.cluster.local import local_client
from workflows.bench.overlap import OVERLAP_MODEL

SIZES: dict[str, Any] = {"subjects": 12, "trials": 40, "channels": 20, "ar1": 0.6}
METHODS = ("max_t", "cluster")
TIMES = ContinuousStudy.times("stimulus")


def corrected(study: ContinuousStudy, folder: Path, client: Client) -> md.Results:
    study.write(folder / "study.zarr", overwrite=True)
    paths = {"study": folder / "study.zarr", "output": folder / "fits.zarr"}
    job = md.Job(**paths, formula=OVERLAP_MODEL, overlap=True, ar1="estimate")
    return job.run(client=client, overwrite=True)


def alarms(study: ContinuousStudy, folder: Path, client: Client) -> list[dict[str, bool]]:
    """Whether each test finds an effect of the condition on the stimulus' response."""
    results, found = corrected(study, folder, client), []
    for channel in results:
        effect = results[channel].effect("condition", event="stimulus")
        tests = {method: effect.test(method=method, n_resamples=499) for method in METHODS}
        found.append(
            {name: bool(test["p_corrected"].min() <= 0.05) for name, test in tests.items()}
        )
    rows = _stimulus_epochs(study)
    model = md.fit(
        OVERLAP_MODEL["stimulus"], rows, series=["subject", "trial"], time="time_ms", ar1="estimate"
    )
    found[0]["ordinary"] = bool(model.effect("condition").test()["p_corrected"].min() <= 0.05)
    return found


def errors(study: ContinuousStudy, folder: Path, client: Client) -> list[dict[str, object]]:
    """The root mean square distances of the curves, and of their difference, from the truth."""
    truth = np.stack([study.true_curve("stimulus", each) for each in CONDITIONS], axis=1)
    ours = corrected(study, folder, client).means("condition", event="stimulus").curves()["fit"]
    return [
        {
            "program": name,
            "curves": np.sqrt(np.mean((curves - truth) ** 2)),
            "difference": np.sqrt(np.mean(np.diff(curves - truth, axis=1) ** 2)),
        }
        for name, curves in (("mssm-dist", ours.values), ("MNE", _by_mne(study)))
    ]


def _by_mne(study: ContinuousStudy) -> Floats:
    """The mean of each subject's regression, with a curve for each condition and the response."""
    codes = {name: code for code, name in enumerate([*CONDITIONS, "response"], 1)}
    ends = [
        {name: WINDOWS.get(name, WINDOWS["stimulus"])[k] / 1000 for name in codes} for k in (0, 1)
    ]
    found = []
    for subject in range(study.subjects):
        raw = mne.io.RawArray(study.signal(subject), mne.create_info(study.channels, RATE, "eeg"))
        table = study.events_of(subject)
        names = np.where(table["event"] == "stimulus", table["condition"], "response")
        events = np.column_stack([table["sample"], 0 * table["sample"], [*map(codes.get, names)]])
        evoked = mne.stats.linear_regression_raw(raw, events, codes, *ends)
        found.append(np.stack([evoked[each].data for each in CONDITIONS], axis=1))
    return np.mean(found, axis=0)


def _stimulus_epochs(study: ContinuousStudy) -> pd.DataFrame:
    """Those of the channel where the response's wave is largest."""
    channel = int(np.abs(study.true_curve("response", CONDITIONS[0])).max(axis=1).argmax())
    stimuli = study.events[study.events["event"] == "stimulus"]
    signals = [study.signal(subject)[channel] for subject in range(study.subjects)]
    lags = np.round(TIMES * RATE / 1000).astype(int)
    pairs = zip(stimuli["subject"].cat.codes, stimuli["sample"], strict=True)
    eeg = np.concatenate([signals[subject][sample + lags] for subject, sample in pairs])
    return stimuli.loc[stimuli.index.repeat(len(TIMES))].assign(
        time_ms=np.tile(TIMES, len(stimuli)), eeg=eeg
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=25, help="each of 20 data sets")
    seeds = range(parser.parse_args().studies)
    mne.set_log_level("ERROR")
    with TemporaryDirectory() as folder, local_client(1) as client:
        found = [
            row
            for seed in seeds[:3]
            for row in errors(ContinuousStudy(**SIZES, seed=seed), Path(folder), client)
        ]
        print(pd.DataFrame(found).groupby("program").mean().round(3).to_string(), flush=True)
        null = [ContinuousStudy(**SIZES, seed=seed, effect=0) for seed in seeds]
        table = pd.DataFrame([row for study in null for row in alarms(study, Path(folder), client)])
    print(table.astype(float).agg(["mean", "count"]).round(3).to_string())


if __name__ == "__main__":
    main()
