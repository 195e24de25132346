"""Overlap correction against mgcv's linear functional terms, which `overlap.R` fits."""

import json
from pathlib import Path

import mne
import pandas as pd
import pytest

import mssm_dist as md
from tests.jobs.conftest import client  # noqa: F401
from tests.mgcv.agreement import TOLERANCES, assert_agrees

HERE = Path(__file__).parent
FORMULAS = {"stim": 'eeg ~ s(time_ms, bs="cr", k=9)', "press": 'eeg ~ s(time_ms, bs="cr", k=8)'}


@pytest.mark.parametrize(("name", "ar1"), [("independent", None), ("ar1", 0.5)])
def test_fit_agrees_with_mgcv(client, tmp_path, name, ar1):  # noqa: F811
    table = pd.read_csv(HERE / "data" / "overlap.csv")
    raw = mne.io.RawArray([table.y * 1e-6], mne.create_info(["Cz"], 50, "eeg"), verbose=False)
    events = table.event.dropna()
    raw.set_annotations(mne.Annotations(events.index / 50, 0, list(events)))
    study = tmp_path / "study.zarr"
    md.import_study(raw, study, epochs={"stim": (-100, 600), "press": (-200, 400)})
    job = md.Job(
        study=study, output=tmp_path / "fits.zarr", formula=FORMULAS, overlap=True, ar1=ar1
    )
    rows = pd.MultiIndex.from_product([FORMULAS, range(-100, 401, 50)], names=["event", "time_ms"])
    expected = json.loads((HERE / "overlap.json").read_text())[name]
    assert_agrees(job.run(client=client)["Cz"], rows.to_frame(), expected, TOLERANCES["exact"])
