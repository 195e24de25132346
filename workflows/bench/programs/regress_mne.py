"""Usage: regress_mne.py write FOLDER OPTIONS, and then regress_mne.py fit FOLDER.

The first saves simulated recordings as FIF files. The second is what a user of MNE would run.
"""

import json
import sys
from pathlib import Path

import mne


def write(folder: Path, options: str) -> None:
    from mssm_dist.importers.simulate_continuous import RATE, WINDOWS, ContinuousStudy

    study = ContinuousStudy(**json.loads(options))
    for subject in range(study.subjects):
        raw = mne.io.RawArray(study.signal(subject), mne.create_info(study.channels, RATE, "eeg"))
        events = study.events_of(subject)
        raw.set_annotations(mne.Annotations(events["sample"] / RATE, 0, list(events["event"])))
        raw.save(folder / f"{subject}_raw.fif")
    (folder / "windows.json").write_text(json.dumps(WINDOWS))


def fit(folder: Path) -> None:
    windows = json.loads((folder / "windows.json").read_text())
    ends = [{event: window[k] / 1000 for event, window in windows.items()} for k in (0, 1)]
    found = []
    for path in folder.glob("*_raw.fif"):
        raw = mne.io.read_raw_fif(path)
        found.append(mne.stats.linear_regression_raw(raw, *mne.events_from_annotations(raw), *ends))
    for event in windows:
        mne.grand_average([each[event] for each in found])


if __name__ == "__main__":
    mne.set_log_level("ERROR")
    if sys.argv[1] == "write":
        write(Path(sys.argv[2]), sys.argv[3])
    else:
        fit(Path(sys.argv[2]))
